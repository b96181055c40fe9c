"""The fit of Metchev & Grindlay (2002): move sources until the smoothed residual is least.

The sum of the squared smoothed residual stands in for its largest value, which has no gradient.
The fit is then the root of equations that are linear in the counts, so its errors and its response
to a simulation follow without a likelihood.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma
from scipy import ndimage

from .._typing import FloatArray, IntArray
from .._utils.optimiser import HIGH, KEEP, LOW, START, STRIDE, minimise
from ..model.field import FieldModel
from ..model.light import BACKGROUND, CELL_X, CELL_Y, COUNTS, locate
from ..model.sources import PSF_FWHM, neighbours
from ..psf.error import mode_spreads
from .background import with_fitted_background, with_fitted_level
from .blends import MOST_NEIGHBOURS, OVERLAP, block_members, blocks
from .likelihood import FINE, MAX_STEPS, Fit, Posed, linearise
from .patch import make_patch

#: The smoothing Gaussian's sigma over the PSF's FWHM. Wider suits bright sources, narrower faint.
SMOOTHING = 0.7 * gaussian_fwhm_to_sigma
_MARGIN = 2.4  # FWHM of cells around the sources


@lru_cache(maxsize=256)
def smoother(size: int, sigma: float) -> FloatArray:
    """Return the matrix that smooths `size` cells, and samples the result about every `sigma`."""
    step = max(int(sigma), 1)
    beyond = step * int(np.ceil(2 * sigma / step))
    samples = np.arange(-beyond, size + beyond, step)
    return np.exp(-0.5 * ((samples[:, None] - np.arange(size)) / sigma) ** 2)


def fit_weights(derivatives: FloatArray, sigma: float) -> FloatArray:
    """Return each cell's weight in the equation of each parameter: its image, smoothed twice."""
    rows, columns = (smoother(size, sigma) for size in derivatives.shape[1:])
    return rows.T @ (rows @ derivatives @ columns.T) @ columns


class SmoothedPatch:
    """The patch of the rows `members` of a model of one dataset, and of any `others` to come."""

    def __init__(
        self, model: FieldModel, members: IntArray, others: FloatArray | None = None
    ) -> None:
        self.model, self.members, self.sources = model, members, model.sources[members]
        covered = self.sources if others is None else np.concatenate([self.sources, others])
        self.patch = make_patch(model.field, model.sources, members, covered, _MARGIN)
        self.x, self.y, self.counts, self.background = self.patch.cells[
            [CELL_X, CELL_Y, COUNTS, BACKGROUND]
        ]
        self.size, self.fwhm = self.patch.sizes[0], float(covered[:, PSF_FWHM].mean())
        self._sigma = round(SMOOTHING * self.fwhm / self.size, 3)
        rows, columns = (
            np.rint((at - at.min(initial=np.inf)) / self.size).astype(int)
            for at in (self.y, self.x)
        )
        self._cells, self._shape = (
            (rows, columns),
            (rows.max(initial=0) + 1, columns.max(initial=0) + 1),
        )

    @classmethod
    def around(cls, model: FieldModel, source: FloatArray) -> "SmoothedPatch":
        """Return the patch of a place, whose members are the sources that overlap one there."""
        return cls(model, neighbours(model.sources, source, OVERLAP, MOST_NEIGHBOURS), source[None])

    @classmethod
    def of_block(cls, model: FieldModel, block: IntArray) -> "SmoothedPatch":
        """Return the patch of a block of sources, which come first, and of their neighbours."""
        return cls(model, block_members(model.sources, block))

    def evaluate(self, sources: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the expected counts with point `sources` in place of the members.

        With them come their derivatives by each flux, x and y in turn, and last the background.
        """
        fit = linearise(self.model.field, self.patch.without_modes(), sources)
        return fit.expected, fit.jacobian

    def psf_errors(self, sources: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the change in each cell from one spread of each mode, and the excess variance."""
        fit = linearise(self.model.field, self.patch, sources)
        return mode_spreads(self.patch.prior)[:, None] * fit.jacobian[fit.modes], fit.excess

    def smooth(self, values: FloatArray) -> FloatArray:
        """Smooth each row of `values`, which has one for each cell."""
        rows, columns = (smoother(size, self._sigma) for size in self._shape)
        return (rows @ self._images(values) @ columns.T).reshape(
            len(values), len(rows) * len(columns)
        )

    def smooth_in_place(self, values: FloatArray) -> FloatArray:
        """Smooth one value for each cell, and return the result in those same cells."""
        image = ndimage.gaussian_filter(self._images(values[None])[0], self._sigma, mode="constant")
        return image[self._cells]

    def weights(self, jacobian: FloatArray) -> FloatArray:
        """Return each cell's weight in the equation of each parameter."""
        return fit_weights(self._images(jacobian), self._sigma)[:, *self._cells]

    def fit(self, start: FloatArray) -> Fit:
        """Fit sources in place of the members. The fit's `cost` is the sum of squares."""
        posed = Posed(self.model.field, self.patch.without_modes(), start)
        bounds, drawn = posed.bounds[:, 0].copy(), posed.descended(0.0, 0)
        bounds[[LOW, HIGH], -1] = 1.0
        rows, columns = (smoother(size, self._sigma) ** 2 for size in self._shape)
        # The variance of the smoothed residual at the sources, which is the same for every fit.
        noise = max(
            (rows @ self._images((self.counts + self.background)[None]) @ columns.T).max(), 1e-30
        )
        residual = np.zeros(0)

        def cost(values: FloatArray) -> float:
            nonlocal residual
            posed.bounds[START] = values
            posed.descended(0.0, 0)
            residual = self.smooth((self.counts - drawn.expected)[None])[0]
            return float(residual @ residual / noise)

        def slope(_: FloatArray) -> tuple[FloatArray, FloatArray]:
            slopes = self.smooth(drawn.jacobian)
            return slopes @ residual / noise, slopes @ slopes.T / noise

        options: dict[str, Any] = {
            "tolerance": FINE,
            "stride": bounds[STRIDE],
            "keep": bounds[KEEP],
        }
        converged = minimise(
            cost, slope, bounds[START], bounds[LOW], bounds[HIGH], MAX_STEPS, **options
        )[1]
        locate(self.model.field, drawn.sources)
        squares = float(residual @ residual / noise)
        return replace(drawn, cost=squares, converged=converged)

    def adopted(self, sources: FloatArray) -> FieldModel:
        """Return the model with `sources` in place of the members."""
        return self.model.replacing(self.members, sources)

    def _images(self, values: FloatArray) -> FloatArray:
        images = np.zeros((len(values), *self._shape))
        images[:, *self._cells] = values
        return images


def refit_smoothed(model: FieldModel, sweeps: int = 2, *, structure: bool = True) -> FieldModel:
    """Fit the sources and the background in turn, keeping the sources' number and order."""
    for _ in range(sweeps):
        for block in blocks(model.sources):
            patch = SmoothedPatch.of_block(model, block)
            model = patch.adopted(patch.fit(patch.sources).sources)
        model = with_fitted_background(model) if structure else with_fitted_level(model)
    return model
