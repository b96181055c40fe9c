"""Fits of each blend with a flux in every dataset, and what they say of further parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from .._typing import FloatArray, IntArray
from .._utils.threads import in_pieces
from ..model.field import FieldModel
from ..model.sources import FREE, SHAPE
from .background import with_fitted_background
from .blends import block_patch, blocks
from .likelihood import FINE, Fit, fit_sources, linearise

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class BlendFit:
    """Sources of free shares on a patch. The first are the model's `rows`; the rest neighbours."""

    model: FieldModel
    rows: IntArray
    fit: Fit

    def slope(self, k: int, column: int) -> FloatArray:
        """Return the derivative of the expected counts by a column of source `k`."""
        return self.fit.jacobian[self.fit.first[k] + column]

    def flux_covariance(self, k: int) -> FloatArray:
        """Return that of source `k`'s fluxes in the datasets."""
        return self.fit.covariance.across(self.fit.first[k])

    def with_sources(self, sources: FloatArray) -> "BlendFit":
        """Return the blend with other sources, which are not fitted."""
        fit = linearise(self.model.field, self.fit.patch, sources, self.fit)
        return BlendFit(self.model, self.rows, fit)

    def with_shape(self, shape: int) -> "BlendFit":
        """Return the same fit, with derivatives by at least so many parameters of shape."""
        sources = self.fit.sources.copy()
        sources[:, SHAPE] = np.maximum(sources[:, SHAPE], shape)
        return self.with_sources(sources)

    def test(self, slopes: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Consider further parameters, by which the expected counts have these `slopes`.

        Return their score and their Fisher matrix, with the fit's own parameters refitted; and how
        far those move for a unit of each.
        """
        fit = self.fit
        weighted = slopes / fit.variance
        coupling = fit.projected(weighted)
        response = -fit.covariance.times(coupling)
        score = weighted @ fit.residual + np.tensordot(response, fit.score)
        return (
            score,
            weighted @ slopes.T + np.tensordot(response, coupling, ([1, 2], [1, 2])),
            response,
        )


def over_blends(
    model: FieldModel,
    work: Callable[[BlendFit], Result],
    tolerance: float,
    *,
    margin: float = 0.0,
    smooth: bool = False,
) -> tuple[FieldModel, list[Result]]:
    """Fit each blend; return the model and what `work` makes of each.

    The patches reach at least `margin` FWHM from the sources. They are `smooth` to count photons.
    """
    given, field = model.sources.copy(), model.field
    wanted = [block for block in blocks(given) if len(block)]
    fitted, given[:, FREE] = given.copy(), 1.0

    def one(block: IntArray) -> Result:
        patch, members = block_patch(field, given, block, margin)
        fit = fit_sources(field, patch.smooth() if smooth else patch, given[members], tolerance)
        fitted[block] = fit.sources[: len(block)]
        return work(BlendFit(model, block, fit))

    sizes = np.array([len(block) * len(model.datasets) for block in wanted], float)
    done = in_pieces(
        lambda first, last: list(map(one, wanted[first:last])), sizes, "Fitting fluxes"
    )
    fitted[:, FREE] = 0.0
    return model.with_sources(fitted), [result for piece in done for result in piece]


def refit_freely(model: FieldModel, sweeps: int) -> FieldModel:
    """Fit the sources with a flux in each dataset, and the backgrounds, in turn."""
    for _ in range(sweeps):
        model = with_fitted_background(over_blends(model, id, FINE)[0])
    return model
