"""Fits of each blend with a flux in every dataset, and what they say of further parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from .._typing import FloatArray, IntArray
from .._utils.threads import in_pieces
from ..model.field import FieldModel
from ..model.sources import FREE, HELD, SHAPE, neighbours
from ..model.transfer import fluxes_of
from .background import with_fitted_background
from .blends import MOST_NEIGHBOURS, OVERLAP, block_patch, blocks
from .likelihood import FINE, Fit, fit_sources, linearise
from .patch import make_patch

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

    def deficits(self) -> FloatArray:
        """Return how far below zero each row's flux in each dataset would be, were it allowed.

        Fluxes that are each held at zero or more add up to too much.
        """
        fit, score = self.fit, np.zeros(self.fit.score.shape)
        score[:, fit.first[:-1]] = fit.score[:, fit.first[:-1]]
        own = fit.first[: len(self.rows)]
        return np.minimum(fit.values[:, own] + fit.covariance.times(score[None])[0][:, own], 0.0).T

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


def forced_fluxes(model: FieldModel, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the fluxes, which may be negative, and their covariance, of a point at each place."""
    probes, n_datasets = model.points(x, y), len(model.datasets)
    probes[:, HELD] = 1.0
    fluxes, covariance = np.zeros((len(x), n_datasets)), np.zeros((len(x), n_datasets, n_datasets))

    def one(k: int) -> None:
        members = neighbours(model.sources, probes[k], OVERLAP, MOST_NEIGHBOURS)
        start = np.vstack([probes[k], model.sources[members]])
        start[:, FREE] = 1.0
        patch = make_patch(model.field, model.sources, members, start).smooth()
        blend = BlendFit(model, np.array([k]), fit_sources(model.field, patch, start, FINE))
        fluxes[k] = fluxes_of(blend.fit.sources[:1]) + blend.deficits()
        covariance[k] = blend.flux_covariance(0)

    in_pieces(
        lambda a, b: list(map(one, range(a, b))), np.full(len(x), n_datasets), "Fitting fluxes"
    )
    return fluxes, covariance


def refit_freely(model: FieldModel, sweeps: int) -> FieldModel:
    """Fit the sources with a flux in each dataset, and the backgrounds, in turn."""
    for _ in range(sweeps):
        model = with_fitted_background(over_blends(model, id, FINE)[0])
    return model
