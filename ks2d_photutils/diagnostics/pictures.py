"""A model and its data as images: every exposure summed, on the first file's pixels."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma
from scipy import ndimage

from .._typing import BoolArray, FloatArray
from ..data.grid import enlarge, rebin, whole_size
from ..data.plane import pixels_per_unit, to_pixels
from ..model.field import FieldModel
from ..model.light import BACKGROUND, COUNTS, EXPOSURE, OTHER
from ..model.sources import PSF_FWHM, X, Y, sizes
from ..model.window import NEGLIGIBLE

#: The ends of a residual's colour scale, in standard deviations.
RESIDUAL_SIGMAS = 5.0
_CELLS_PER_FWHM, _MOST_BLEND_CELLS = 4.0, 96
_MARGIN, _LEAST_MARGIN = 2.5, 5.0  # around a blend: in FWHM, and in cells
_WIDTH_NODES = 33  # a side, at which the PSF's width is looked up
_WIDTH_STEP = 1.6  # between the widths of smoothing, where the PSF varies
_LEAST_SIGMA = 0.8  # cells; a narrower Gaussian is not resolved


@dataclass(frozen=True)
class Cells:
    """A rectangle of cells of `size` pixels, from cell `left`, `bottom` of the first file."""

    size: float
    left: int
    bottom: int
    columns: int
    rows: int

    @classmethod
    def covering(cls, low: FloatArray, high: FloatArray, size: float) -> "Cells":
        """Return the cells between two corners."""
        first = np.floor((low + 0.5) / size + 1e-6).astype(int)
        end = np.maximum(np.ceil((high + 0.5) / size - 1e-6).astype(int), first + 1)
        return cls(float(size), *first.tolist(), *(end - first).tolist())

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """The left, right, bottom and top edges, in pixels."""
        x, y = self.left * self.size - 0.5, self.bottom * self.size - 0.5
        return x, x + self.columns * self.size, y, y + self.rows * self.size


def exposed_cells(model: FieldModel, most: int, longest: int) -> Cells:
    """Cover what any exposure saw, with at `most` so many cells and at most `longest` in a line."""
    corners = []
    for dataset in model.datasets:
        mask = dataset.observation.mask
        good = np.ones(dataset.shape, bool) if mask is None else ~mask
        rows = np.flatnonzero(good.any(axis=1))
        for ends in (good.argmax(axis=1), good.shape[1] - good[:, ::-1].argmax(axis=1)):
            corners += [dataset.from_pixels(np.c_[ends[rows], rows + k] - 0.5) for k in (0, 1)]
    low, high = np.min(np.concatenate(corners), axis=0), np.max(np.concatenate(corners), axis=0)
    least = max(np.sqrt(np.prod(high - low) / most), max(high - low) / longest)
    return Cells.covering(low, high, _cell_size(model, max(least, model.datasets[0].finest_cell)))


def cells_around(model: FieldModel, sources: FloatArray) -> Cells:
    """Cover some sources with a square of cells that resolve the PSF."""
    own, places = model.datasets[0].sizes, sources[:, [X, Y]]
    size = own[max(np.searchsorted(own, sources[:, PSF_FWHM].min() / _CELLS_PER_FWHM) - 1, 0)]
    margins = np.maximum(_MARGIN * sizes(sources), _LEAST_MARGIN * size)[:, None]
    low, high = (places - margins).min(axis=0), (places + margins).max(axis=0)
    side = max(high - low)
    size = _cell_size(model, max(size, side / _MOST_BLEND_CELLS))
    n = int(np.ceil(side / size))
    left, bottom = (round((middle + 0.5) / size - n / 2) for middle in (low + high) / 2)
    return Cells(size, left, bottom, n, n)


def _cell_size(model: FieldModel, least: float, d: int = 0) -> float:
    own = model.datasets[d].sizes
    return float(own[own >= least][0] if least < 1 else whole_size(least))


@dataclass(frozen=True, eq=False)
class Picture:
    """The counts and the expected counts in some cells, and which of those hold data.

    `fwhm` is the PSF's width in cells: one number, or one for each cell.
    """

    cells: Cells
    counts: FloatArray
    expected: FloatArray
    exposed: BoolArray
    fwhm: FloatArray

    @classmethod
    def of(cls, model: FieldModel, cells: Cells, fwhm: float | None = None) -> "Picture":
        """Draw a model. `fwhm`, in pixels, is by default that of the PSF at each place."""
        images = np.sum([_drawn(model, d, cells) for d in range(len(model.datasets))], axis=0)
        widths = _widths(model, cells) if fwhm is None else np.array(fwhm)
        expected = images[BACKGROUND] + images[OTHER]
        return cls(cells, images[COUNTS], expected, images[EXPOSURE] > 0, widths / cells.size)

    def smoothed(self, least: float = 0.0) -> FloatArray:
        """Return the local means of the counts and model, over a sigma of at `least` so much."""
        # Photons alone show little; 0.4 of the PSF's width blurs a blend by only 8%.
        means = np.zeros((2, *self.counts.shape))
        for sigma, box, where in self._scales(0.4, least):
            weight = _blurred(self.exposed[box].astype(float), sigma)
            where &= self.exposed[box]
            for image, mean in zip((self.counts, self.expected), means, strict=True):
                np.divide(_blurred(image[box], sigma), weight, out=mean[box], where=where)
        return means

    def residual(self) -> FloatArray:
        """Return data minus model, summed over the PSF's width, in standard deviations."""
        sigmas = np.zeros(self.counts.shape)
        for sigma, box, where in self._scales(1.0, _LEAST_SIGMA):
            # A Gaussian window has the noise of a plain sum over this many cells.
            area = 4 * np.pi * sigma**2
            # Anscombe's root gives Poisson counts unit variance, and lone photons no false weight.
            seen, due = (
                2 * np.sqrt(np.maximum(area * _blurred(image[box], sigma), 0) + 3 / 8)
                for image in (self.counts, self.expected)
            )
            np.copyto(sigmas[box], seen - due, where=where)
        return sigmas

    def _scales(self, factor: float, least: float) -> Iterator[tuple[float, Any, BoolArray]]:
        """Yield a few sigmas, near `factor` times the PSF's, each with a box and its part of that.

        The box has the margin that the smoothing needs.
        """
        sigmas = np.maximum(factor * gaussian_fwhm_to_sigma * self.fwhm, least)
        steps = np.rint(np.log(sigmas / sigmas.min()) / np.log(_WIDTH_STEP)).astype(int)
        steps = np.broadcast_to(steps, self.counts.shape)
        for n, sides in enumerate(ndimage.find_objects(steps + 1)):
            if sides is not None:
                margin = int(4 * (sigma := sigmas.min() * _WIDTH_STEP**n)) + 1
                box = tuple(slice(max(s.start - margin, 0), s.stop + margin) for s in sides)
                yield sigma, box, steps[box] == n


def brightness_scale(data: FloatArray, model: FloatArray) -> tuple[float, float, float]:
    """Return the lowest value to show, the rise above it at which asinh bends, and the highest."""
    if not data.size:
        return 0.0, 1.0, 1.0
    every = -(-data.size // 50_000)
    low = min(float(np.quantile(data[::every], 0.005)), float(model.min()))
    span = max(float(data.max()), float(model.max())) - low
    span = span if span > 1e-9 * low and data.any() else max(low, 1.0)
    noise = float(np.quantile(np.abs(data[::every] - model[::every]), 0.9))
    return low, min(max(3 * noise, 1e-3 * span), span), low + span


def _blurred(image: FloatArray, sigma: float) -> FloatArray:
    if (block := int(sigma / 1.3)) < 2:
        return ndimage.gaussian_filter(image, sigma, mode="constant", truncate=3.0)
    # Summing the blocks and interpolating between them add a quarter of their side squared.
    coarse = _blurred(rebin(image, block) / block**2, np.sqrt((sigma / block) ** 2 - 0.25))
    return enlarge(coarse, block, image.shape)


def _widths(model: FieldModel, cells: Cells) -> FloatArray:
    left, right, bottom, top = cells.extent
    x, y = np.meshgrid(*(np.linspace(*at, _WIDTH_NODES) for at in ((left, right), (bottom, top))))
    widths = model.points(x.ravel(), y.ravel())[:, PSF_FWHM].reshape(x.shape)
    if widths.max() < np.sqrt(_WIDTH_STEP) * widths.min():
        return np.array(np.median(widths))
    zoom = cells.rows / _WIDTH_NODES, cells.columns / _WIDTH_NODES
    return ndimage.zoom(widths, zoom, order=1, mode="nearest")


def _drawn(model: FieldModel, d: int, cells: Cells) -> FloatArray:
    """Return the images of one dataset's window, on cells of the plane."""
    dataset, (left, right, bottom, top) = model.datasets[d], cells.extent
    images = np.zeros((OTHER + 1, cells.rows, cells.columns))
    aligned = np.abs(dataset.to_pixels - np.eye(2, 3)).max() < 1e-6
    if aligned and (cells.size >= 1 or cells.size in dataset.sizes):
        inset = cells.size / 2
        box = left + inset, right - inset, bottom + inset, top - inset
        window = model.window(cells.size, box, d, NEGLIGIBLE)
        (_, rows, columns), j, i = window.images.shape, window.bottom, window.left
        if rows and columns:
            images[:, j - cells.bottom :, i - cells.left :][:, :rows, :columns] = window.images[
                : OTHER + 1
            ]
        return images

    # Interpolation keeps the total only of cells that are no smaller than those that it fills.
    wanted = cells.size * pixels_per_unit(dataset)
    size = _cell_size(model, 0.95 * wanted, d)
    corners = to_pixels(dataset, np.array([[x, y] for x in (left, right) for y in (bottom, top)]))
    edges = np.column_stack([corners.min(axis=0) - size, corners.max(axis=0) + size]).ravel()
    window = model.window(size, edges, d, NEGLIGIBLE)
    first = to_pixels(dataset, np.array([left, bottom]) + cells.size / 2)
    offset = (first + 0.5) / size - 0.5 - [window.left, window.bottom]
    matrix = dataset.to_pixels[::-1, 1::-1] * cells.size / size
    for own, image in zip(window.images if window.images.size else (), images, strict=False):
        ndimage.affine_transform(
            own, matrix, offset[::-1], output=image, order=1, mode="grid-constant"
        )
    return images * (wanted / size) ** 2
