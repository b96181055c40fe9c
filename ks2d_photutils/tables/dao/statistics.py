"""DAOFIND's height, sharpness and roundness (Stetson 1987, PASP 99, 191) at fitted positions.

They are taken on the data minus the fitted light of the neighbours. So a lone source has the values
that DAOStarFinder gives it, and a member of a blend has its own.
"""

from dataclasses import dataclass
from itertools import chain

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma
from astropy.table import QTable
from scipy import fft
from scipy.spatial import KDTree

from ..._typing import BoolArray, FloatArray
from ...data.grid import stamps_at
from ...flags import SourceFlag
from ...model.light import KNOWN, OTHER
from ...model.sources import X, Y, reaches
from ...search.exposures import Exposure
from .options import DAOOptions

_MEASURES = ("height", "sharpness", "roundness1", "roundness2")
_FIELDS = np.dtype(
    [(name, float) for name in (*_MEASURES, "threshold")] + [("n_pixels", int), ("on_border", bool)]
)
_LEAST_RADIUS = 2  # pixels, of DAOFIND's kernel


@dataclass(frozen=True, eq=False)
class Kernel:
    """A Gaussian of unit height, the pixels that it is fitted to, and the weights of that fit."""

    gaussian: FloatArray
    footprint: BoolArray
    weights: FloatArray

    @classmethod
    def of(cls, fwhm: float, options: DAOOptions) -> "Kernel":
        """Return DAOFIND's kernel for a major axis of `fwhm` pixels."""
        major = fwhm * gaussian_fwhm_to_sigma
        minor, angle = major * options.ratio, np.radians(options.degrees)
        cos, sin = np.cos(angle), np.sin(angle)
        extent = options.sigma_radius * np.hypot(
            major * np.array([cos, sin]), [minor * sin, minor * cos]
        )
        half_x, half_y = np.maximum(extent, _LEAST_RADIUS).astype(int)
        y, x = np.ogrid[-half_y : half_y + 1, -half_x : half_x + 1]
        squared = ((x * cos + y * sin) / major) ** 2 + ((y * cos - x * sin) / minor) ** 2
        footprint = (squared <= options.sigma_radius**2) | (np.hypot(x, y) <= _LEAST_RADIUS)
        gaussian = np.exp(-squared / 2)
        lowered = (gaussian - gaussian[footprint].mean()) * footprint
        return cls(gaussian, footprint, lowered / np.sum(lowered**2))


def daofind_statistics(table: QTable, exposure: Exposure, options: DAOOptions) -> np.ndarray:
    """Return a record for each row of a table. Its measures are NaN where they are undefined.

    `height` is the peak of the convolved image, and `threshold` what DAOFIND compares it with.
    """
    observation = exposure.observation
    found = np.zeros(len(table), _FIELDS)
    for name in (*_MEASURES, "threshold"):
        found[name] = np.nan
    places = np.column_stack([table["x_centroid"], table["y_centroid"]])
    if options.kernel_fwhm is not None:
        widths = np.full(len(table), options.kernel_fwhm)
    else:  # to two figures, so that sources share kernels
        widths = np.array([float(f"{width:.2g}") for width in table["psf_fwhm"]])
    widths[~np.isfinite(places).all(axis=1)] = np.nan
    last = np.array(observation.shape[::-1]) - 1
    for fwhm in np.unique(widths[widths > 0]):
        rows, kernel = np.flatnonzero(widths == fwhm), Kernel.of(fwhm, options)
        half, slack = np.array(kernel.weights.shape[::-1]) // 2, max(round(fwhm / 2), 1)
        slack *= options.xycoords is None  # listed places are measured where they are
        stamps, on_image = _stamps(exposure, places[rows], 2 * half.max() + slack)
        offsets, measures = _measured(stamps, on_image, kernel, slack)
        peaks = np.clip(places[rows].round().astype(int) + offsets, 0, last)
        if observation.mask is not None:
            measures[:, observation.mask[peaks[:, 1], peaks[:, 0]]] = np.nan
        # The pixels of a piled-up core do not show how high the source is.
        measures[:, (np.asarray(table["flags"])[rows] & SourceFlag.PILE_UP) > 0] = np.nan
        for name, values in zip(_MEASURES, measures, strict=True):
            found[name][rows] = values
        found["n_pixels"][rows] = kernel.weights.size
        found["on_border"][rows] = ((peaks < half) | (peaks > last - half)).any(axis=1)
        if options.threshold is not None:
            # DAOFIND scales by the error of a height, for pixels of unit error.
            scale = np.linalg.norm(kernel.weights) if options.scale_threshold else 1.0
            levels = np.broadcast_to(options.threshold, observation.shape)
            found["threshold"][rows] = scale * levels[peaks[:, 1], peaks[:, 0]]
    return found


def _stamps(exposure: Exposure, places: FloatArray, half: int) -> tuple[FloatArray, BoolArray]:
    """Return the data minus the other sources around some places, and which pixels exist."""
    observation, model = exposure.observation, exposure.model
    sources = model.sources[np.isfinite(model.sources[:, [X, Y]]).all(axis=1)]
    stamps, on_image = stamps_at(observation.counts, places, half)
    lit = KDTree(places).query_ball_point(sources[:, [X, Y]], reaches(sources) + half, p=np.inf)
    # Each pair of a stamp and a source whose light reaches it.
    rows = np.fromiter(chain.from_iterable(lit), int)
    reaching = sources.repeat([len(each) for each in lit], axis=0)
    others = (places[rows] != reaching[:, [X, Y]]).any(axis=1) & on_image[rows].any(axis=(1, 2))
    for row in np.unique(rows[others]):
        x, y = places[row].round()
        neighbours = model.with_sources(reaching[others & (rows == row)])
        images = neighbours.window(1.0, (x - half, x + half, y - half, y + half)).images
        stamps[row, on_image[row]] -= (images[OTHER] - images[KNOWN]).ravel() / exposure.counts.gain
    if observation.mask is not None:
        masked = stamps_at(observation.mask, places, half)[0]
        good = on_image & ~masked
        for row in np.flatnonzero(masked.any(axis=(1, 2)) & good.any(axis=(1, 2))):
            stamps[row, masked[row]] = np.median(stamps[row, good[row]])
    return stamps, on_image


def _measured(
    stamps: FloatArray, on_image: BoolArray, kernel: Kernel, slack: int
) -> tuple[np.ndarray, FloatArray]:
    """Return the offsets of the convolved peaks within `slack` of the middle, and `_MEASURES`."""
    middle, (half_y, half_x) = stamps.shape[1] // 2, np.array(kernel.weights.shape) // 2
    size = (fft.next_fast_len(stamps.shape[1], real=True),) * 2
    spectrum = fft.rfft2(stamps, size) * fft.rfft2(kernel.weights, size)
    convolved = np.roll(fft.irfft2(spectrum, size), (-half_y, -half_x), (1, 2))
    convolved = convolved[:, : stamps.shape[1], : stamps.shape[2]] * on_image
    core = np.s_[:, middle - slack : middle + slack + 1, middle - slack : middle + slack + 1]
    highest = np.where(on_image[core], convolved[core], -np.inf).reshape(len(stamps), -1).argmax(1)
    peak_y, peak_x = np.array(np.divmod(highest, 2 * slack + 1)) - slack
    y, x = np.ogrid[-half_y : half_y + 1, -half_x : half_x + 1]
    each = np.arange(len(stamps))[:, None, None]
    around = each, middle + peak_y[each] + y, middle + peak_x[each] + x
    data, convolved = stamps[around], convolved[around]

    height, centre = convolved[:, half_y, half_x], (x == 0) & (y == 0)
    excess = data[:, half_y, half_x] - data[:, kernel.footprint & ~centre].mean(axis=1)
    # The quadrants of the central square alternate in sign, and each takes one of the half axes.
    square = np.maximum(np.abs(x), np.abs(y)) <= min(half_x, half_y)
    signs = np.where((x * y > 0) | (x == 0), 1, -1) * (square & ~centre)
    twofold, fourfold = (convolved * signs).sum((1, 2)), np.abs(convolved * signs).sum((1, 2))
    along_x = _marginal_height(data, kernel.gaussian)
    along_y = _marginal_height(data.transpose(0, 2, 1), kernel.gaussian.T)
    ratios = [
        (excess, height),
        (2 * twofold, fourfold),
        (2 * (along_x - along_y), along_x + along_y),
    ]
    shapes = [above / np.where(below > 0, below, np.nan) for above, below in ratios]
    return np.column_stack([peak_x, peak_y]), np.array([height, *shapes])


def _marginal_height(data: FloatArray, gaussian: FloatArray) -> FloatArray:
    """Fit a Gaussian's profile along x, plus a constant, with DAOFIND's triangular weights."""
    across, along = (np.minimum(np.arange(n), np.arange(n)[::-1]) + 1.0 for n in gaussian.shape)
    profile = across @ gaussian
    profile -= np.average(profile, weights=along)
    return np.maximum(across @ data @ (along * profile) / (along @ profile**2), 0.0)
