"""Each blend beside the best fit that has one source fewer."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._typing import FloatArray, IntArray
from ..fitting.blends import block_patch, blocks
from ..fitting.likelihood import ROUGH, fit_sources
from ..model.field import FieldModel
from ..model.sources import FLUX, HELD, PSF_FWHM, X, Y, gaps
from ..search.measure import blend_pvalue, ks_window, place_seeds

_MOST_TRIED = 4  # of a blend's sources, the least significant


@dataclass(frozen=True, eq=False)
class OneFewer:
    """The whole `model` without the source of row `dropped`, its neighbours refitted.

    `sources` are what is left of the blend, `delta_cash` is the rise of the cost, and
    `ks_pvalue` is the K-S test on the pixels that the whole blend was tested on.
    """

    model: FieldModel
    dropped: int
    sources: FloatArray
    delta_cash: float
    ks_pvalue: float


def one_fewer(model: FieldModel, block: IntArray, significance: FloatArray, seed: int) -> OneFewer:
    """Fit a `block` of rows without each of its weakest sources in turn, and keep the best."""
    field, (patch, members) = model.field, block_patch(model.field, model.sources, block, 0.0)
    own = model.sources[members]
    trials = [
        fit_sources(field, patch, start, ROUGH)
        for k in np.argsort(significance[block], kind="stable")[:_MOST_TRIED]
        for start in _starts_without(own, k)
    ]
    fit = min(trials, key=lambda trial: trial.cost)
    seed = place_seeds(model, own[:1], seed)[0]
    # Pictures are drawn with no modes.
    rest = fit_sources(field, patch.without_modes(), fit.sources).sources
    # A neighbour may have moved into the place of the row that was left out.
    stayed, of = linear_sum_assignment(gaps(own[: len(block), None], rest[: len(block) - 1]) ** 2)
    return OneFewer(
        model.replacing(members, rest),
        int(np.delete(block, stayed)[0]),
        rest[of],
        fit.cost - fit_sources(field, patch, own, ROUGH).cost,
        blend_pvalue(fit, ks_window(patch, own[: len(block)]), seed),
    )


def _starts_without(sources: FloatArray, k: int) -> list[FloatArray]:
    """Return the others as they are; and with source `k` merged into the nearest, if it can be."""
    rest, gone = np.delete(sources, k, axis=0), sources[k]
    if not len(rest):
        return [rest]
    merged = rest.copy()
    nearest = merged[np.hypot(*(rest[:, [X, Y]] - gone[[X, Y]]).T).argmin()]
    nearest[FLUX] += gone[FLUX]
    if not nearest[HELD]:
        nearest[[X, Y]] += (gone[[X, Y]] - nearest[[X, Y]]) * gone[FLUX] / nearest[FLUX]
    return [rest, merged]


def least_separation(sources: FloatArray) -> float:
    """Return the distance between the closest two of some sources, in the PSF's FWHM."""
    first, second = np.triu_indices(len(sources), 1)
    gaps = np.hypot(*(sources[first, X : Y + 1] - sources[second, X : Y + 1]).T)
    return float(np.min(gaps / sources[first, PSF_FWHM], initial=np.inf))


def closest_first(sources: FloatArray) -> list[IntArray]:
    """Return the rows of each blend, from the closest; and then of each lone source, by flux."""
    return sorted(
        blocks(sources),
        key=lambda block: (
            least_separation(sources[block]) if len(block) > 1 else np.inf,
            -sources[block[0], FLUX],
        ),
    )
