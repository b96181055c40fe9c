"""How a source's flux is shared between datasets while it is sought: as is typical, or its own way.

Free shares cost a degree of freedom for each dataset, which a faint source cannot afford. So it has
the field's typical shares, unless its own gain more than a penalty.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

from .._typing import BoolArray, FloatArray, IntArray
from .._utils.threads import in_pieces
from ..model.field import FieldModel
from ..model.light import COUNTS
from ..model.sources import FLUX, FREE, SHARE_PENALTY, SHARES
from ..model.transfer import fluxes_of
from .blends import block_patch, blocks
from .free_fluxes import BlendFit, over_blends
from .likelihood import ROUGH, Fit, fit_sources

_TELLING = 7.0  # standard deviations: a source that noise neither made nor coloured
_USUAL_GAIN = 25.0  # about a threshold of detection, on which the penalties barely depend


class SharePenalties(NamedTuple):
    """What a source must gain besides: if it is in `one` dataset only, or has `free` shares."""

    one: float
    free: float

    @classmethod
    def for_odds(cls, n_datasets: int, one: float, free: float) -> "SharePenalties":
        """Give each kind so many false sources for every one with the typical shares."""
        chance = free * chdtrc(1, _USUAL_GAIN)
        return cls(2 * np.log(n_datasets / one), chdtri(n_datasets, chance) - _USUAL_GAIN)


def with_typical_shares(model: FieldModel) -> FieldModel:
    """Refit the sources, and move the model's `shares` to those of the clear ones."""

    def counted(blend: BlendFit) -> FloatArray:
        seen = np.array([blend.fit.exposed(k) for k in range(len(blend.rows))])
        own = blend.fit.sources[: len(blend.rows)]
        clear = model.signal_to_noise(own) > _TELLING
        return np.stack([seen * fluxes_of(own), seen], axis=1)[clear]

    model, found = over_blends(model, counted, ROUGH)
    # The first guess counts as one more source, and every source counts the same.
    guess = np.array([[model.shares, np.ones(len(model.datasets))]])
    counts, seen = np.concatenate([guess, *found]).transpose(1, 0, 2)
    counts, shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-30), guess[0, 0]
    for _ in range(20):
        shares = counts.sum(axis=0) / (seen / np.maximum(seen @ shares, 1e-30)[:, None]).sum(axis=0)
    return replace(model, shares=shares / shares.sum())


def with_best_shares(
    model: FieldModel, penalties: SharePenalties | None, rows: BoolArray
) -> FieldModel:
    """Choose between the typical shares and their own for some rows, if they may have their own."""
    if penalties is None:
        return model
    field, given, sources = model.field, model.sources, model.sources.copy()
    wanted = [block for block in blocks(given) if rows[block].any()]

    def choose(block: IntArray) -> None:
        patch, members = block_patch(field, given, block)
        current = given[members]
        for k in np.flatnonzero(rows[block]).tolist():
            tied, free = current.copy(), current.copy()
            tied[k, SHARES:], free[k, FREE] = model.shares, 1.0
            typical, own = (fit_sources(field, patch, each, ROUGH) for each in (tied, free))
            penalty, gain = penalties.free, typical.cost - own.cost
            if penalties.one < gain:
                gains = _gains(own, k)
                penalty = min(penalty, penalties.one + gains.sum() - gains.max())
            is_own = gain > penalty
            current = (own if is_own else typical).sources
            current[k, [FREE, SHARE_PENALTY]] = 0.0, is_own * penalty
        sources[block] = current[: len(block)]

    sizes = np.array([len(block) * len(model.datasets) for block in wanted], float)
    in_pieces(lambda first, last: list(map(choose, wanted[first:last])), sizes, "Fitting fluxes")
    return model.with_sources(sources)


def _gains(fit: Fit, k: int) -> FloatArray:
    """Return what source `k` gains in each dataset, with all else held."""
    source, dataset = fit.sources[k], fit.patch.dataset
    light = source[FLUX] * source[SHARES:][dataset] * fit.jacobian[fit.first[k]]
    terms = (
        -fit.patch.cells[COUNTS] * np.log1p(-np.minimum(light / fit.expected, 1 - 1e-12)) - light
    )
    return np.maximum(2 * np.bincount(dataset, terms, len(fit.values)), 0.0)
