"""Sources plus a background for each dataset."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from .._typing import FloatArray, IntArray
from .._utils.compiled import kernel
from .._utils.threads import in_parallel
from ..data.dataset import Dataset
from ..data.grid import FIT_SAMPLING, level_for
from ..psf.error import PSFError
from .frames import Background, Field, between
from .light import BACKGROUND, OTHER, locate
from .sources import FLUX, PSF_FWHM, SHARES, X, Y, sizes
from .window import Window, cut, illuminate

#: Square FWHM of background that add to the variance of a Gaussian source's flux.
NOISE_AREA = np.pi / (2 * np.log(2))
_STRIP = 2**18  # pixels of a dataset that one thread draws at a time


@dataclass(eq=False)
class FieldModel:
    """What is proposed for some datasets. Positions are in the first one's pixels.

    `shares` are those of a typical source. `area` is what the datasets cover together, by default
    the first one's.
    """

    datasets: tuple[Dataset, ...]
    backgrounds: tuple[Background, ...]
    sources: FloatArray
    shares: FloatArray
    area: float | None = None

    @classmethod
    def empty(cls, *datasets: Dataset) -> "FieldModel":
        """Return a model with no sources, whose backgrounds are the templates."""
        flat = (Background.flat(1.0),) * len(datasets)
        even = np.full(len(datasets), 1 / len(datasets))
        return cls(datasets, flat, np.empty((0, SHARES + len(datasets))), even)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "field"}

    @cached_property
    def field(self) -> Field:
        """All but the sources, for the kernels."""
        return Field.of(self.datasets, self.backgrounds)

    def with_sources(self, sources: FloatArray) -> "FieldModel":
        """Return the same field with other sources."""
        other = copy(self)
        other.sources, other.field = np.array(sources, order="C"), self.field
        return other

    def replacing(self, rows: IntArray, new: FloatArray) -> "FieldModel":
        """Return the model with `new` sources in some rows. Any more go last; spare rows go."""
        n = min(len(rows), len(new))
        sources = np.concatenate([self.sources, new[n:]])
        sources[rows[:n]] = new[:n]
        return self.with_sources(np.delete(sources, rows[n:], axis=0))

    def with_backgrounds(self, *backgrounds: Background) -> "FieldModel":
        """Return the same sources on other backgrounds."""
        return replace(self, backgrounds=backgrounds, sources=self.sources.copy())

    def with_datasets(self, *datasets: Dataset) -> "FieldModel":
        """Return the same model of datasets that differ in their PSFs or pointings."""
        other = replace(self, datasets=datasets, sources=self.sources.copy())
        locate(other.field, other.sources)
        return other

    def with_psf_error(self, error: PSFError) -> "FieldModel":
        """Return the same model, with another uncertainty of every PSF."""
        return self.with_datasets(*(d.retaining_table(psf_error=error) for d in self.datasets))

    def points(self, x: Any, y: Any, flux: Any = 1.0) -> FloatArray:
        """Make point sources, with the typical shares."""
        sources = np.zeros((np.size(x), SHARES + len(self.datasets)))
        sources[:, FLUX], sources[:, X], sources[:, Y] = flux, x, y
        sources[:, SHARES:] = self.shares
        locate(self.field, sources)
        return sources

    def cell_at(self, x: float, y: float, sampling: float = FIT_SAMPLING) -> float:
        """Return the side of the first dataset's cells that sample the PSF at a pixel."""
        sizes, fwhm = self.datasets[0].sizes, self.datasets[0].psf.fwhm(np.array(x), np.array(y))
        return float(sizes[level_for(sizes, fwhm[0], float(sampling))])

    def window(self, size: float, box: Any, d: int = 0, negligible: float = 0.0) -> Window:
        """Cut a box of pixels (left, right, bottom, top), lit by the sources."""
        left, right, bottom, top = map(float, box)
        window = cut(self.field, d, float(size), (left, right, bottom, top))
        illuminate(self.field, window, self.sources, negligible)
        return window

    def images(self, size: float = 1.0, d: int = 0, negligible: float = 0.0) -> FloatArray:
        """Return the background and the light in cells of `size`, over a whole dataset."""
        height, width = self.datasets[d].shape
        step = size * np.ceil(_STRIP / width / size)

        def strip(low: float) -> FloatArray:
            box = (-0.5, width, low + size / 2 - 0.5, low + step - size / 2 - 0.5)
            return self.window(size, box, d, negligible).images[BACKGROUND : OTHER + 1]

        self.field  # noqa: B018 - made once, and not by each thread
        return np.concatenate(list(in_parallel(strip, np.arange(0, height, step))), axis=1)

    def expected(self, size: float = 1.0, d: int = 0) -> FloatArray:
        """Return the expected counts in cells of `size`; 0 where there are no data."""
        return self.images(size, d).sum(axis=0)

    def background_within(self, sources: FloatArray) -> FloatArray:
        """Return the background counts that add to the variance of each source's flux."""
        return NOISE_AREA * sizes(sources) ** 2 * backgrounds_under(self.field, sources)

    def clumps_under(self, sources: FloatArray) -> FloatArray:
        """Return the background's `clumps` at each source, in the dataset where they are least."""
        found = np.zeros((len(self.datasets), len(sources)))
        for own, frame in zip(found, self.field.frames, strict=True):
            if (background := frame.background).clumps.size > 1:
                pixels = np.array(frame.mapped(sources[:, X], sources[:, Y]))[::-1]
                places = (pixels + 0.5) / background.size - 0.5
                own[:] = ndimage.map_coordinates(background.clumps, places, order=1, mode="nearest")
        return found.min(axis=0)

    def clump_variance(self, sources: FloatArray) -> FloatArray:
        """Return the variance that clumps give a square FWHM at each source, over its photons'."""
        if not (clumps := self.clumps_under(sources)).any():
            return clumps
        return (clumps * sources[:, PSF_FWHM]) ** 2 * backgrounds_under(self.field, sources)

    def signal_to_noise(self, sources: FloatArray) -> FloatArray:
        """Return roughly how many standard deviations each source's flux is, were it alone."""
        flux = sources[:, FLUX]
        return flux / np.sqrt(flux + self.background_within(sources) + 1e-9)


def backgrounds_under(field: Field, sources: FloatArray) -> FloatArray:
    """Return the background counts in unit area at each source, masked or not.

    Of several datasets, it is the one background on which the source would be as significant.
    """
    shares, levels = shares_and_levels(field, sources)
    return shares.sum(axis=0) ** 2 / (shares**2 / levels).sum(axis=0)


def shares_and_levels(field: Field, sources: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the share of each source that each dataset sees, and the background in unit area."""
    shares, levels = np.empty((2, len(field.frames), len(sources)))
    for d, frame in enumerate(field.frames):
        (x, y), (height, width) = frame.mapped(sources[:, X], sources[:, Y]), frame.shape
        covered = (np.abs(x - (width - 1) / 2) <= (width + 1) / 2) & (
            np.abs(y - (height - 1) / 2) <= (height + 1) / 2
        )
        shares[d] = sources[:, SHARES + d] * np.where(covered, 1.0, 1e-6) + 1e-30
        template = frame.pixels.template if len(frame.pixels.template) else frame.pixels.exposure
        _fill_levels(levels[d], x, y, template, frame.background.factor, frame.background.size)
        levels[d] = np.maximum(levels[d] * frame.unit**2, 1e-12)
    return shares, levels


@kernel
def _fill_levels(
    levels: FloatArray,
    x: FloatArray,
    y: FloatArray,
    template: FloatArray,
    mesh: FloatArray,
    step: int,
) -> None:
    """Find the background in the pixel at each place, or else in the nearest that has one."""
    height, width = template.shape
    for k in range(len(levels)):
        level, step_out = 0.0 if height else 1.0, 0
        while level == 0.0 and step_out < max(height, width):
            for n in range(9):
                row = min(max(int(y[k] + 0.5), 0), height - 1) + (n // 3 - 1) * step_out
                column = min(max(int(x[k] + 0.5), 0), width - 1) + (n % 3 - 1) * step_out
                row, column = min(max(row, 0), height - 1), min(max(column, 0), width - 1)
                level = max(level, template[row, column])
            step_out = max(2 * step_out, 1)
        levels[k] = level * between(mesh, (x[k] + 0.5) / step - 0.5, (y[k] + 0.5) / step - 0.5)
