"""Other accounts of one source: none, two, several, merged with its neighbours, or reshaped."""

from typing import NamedTuple

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma

from .._typing import FloatArray
from .._utils.optimiser import invert_information
from ..fitting.likelihood import Fit, linearise
from ..model.frames import Field
from ..model.sources import (
    E1,
    E2,
    ELLIPTICAL,
    FLUX,
    GAUSSIAN,
    ID,
    LOG_WIDTH,
    POINT,
    PSF_FWHM,
    ROUND,
    SHAPE,
    SHARE_PENALTY,
    SHARES,
    X,
    Y,
    gaps,
    without,
)

_MERGE_RADIUS = 1.2  # of two sources' mean FWHM; further apart, they show as two peaks


class ScoreTest(NamedTuple):
    """What a free width or a free ellipse would gain, and the pair of points that mimics it.

    All come from one scoring step (Rao's test), so they screen out hopeless moves without a fit.
    The PSF is taken as exact, so no move is missed. `flux_gain` is about what the source gains.
    """

    width_gain: float
    shape_gain: float
    flux_gain: float
    angle: float
    half_gap: float


def score_test(field: Field, fit: Fit, k: int) -> ScoreTest:
    """Test the shape of source `k` of a fit."""
    sources = reshaped(fit.sources, k, ELLIPTICAL)
    free = linearise(field, fit.patch.without_modes(), sources, fit)
    shape = slice(free.first[k] + LOG_WIDTH, free.first[k] + E2 + 1)
    step = free.covariance.times(free.score[None])[0, 0, shape]
    pull = (precision := invert_information(free.covariance.within()[shape, shape])) @ step
    log_width, e1, e2 = sources[k, LOG_WIDTH : E2 + 1] + step.clip(-0.4, 0.4)
    excess = max(np.expm1(2 * (log_width + np.hypot(e1, e2))), 0.2)
    return ScoreTest(
        pull[0] ** 2 / precision[0, 0],
        float(pull @ step),
        sources[k, FLUX] ** 2 / fit.covariance.within()[fit.first[k], fit.first[k]],
        np.arctan2(e2, e1) / 2,
        gaussian_fwhm_to_sigma * sources[k, PSF_FWHM] * np.sqrt(excess),
    )


def reshaped(sources: FloatArray, k: int, shape: float) -> FloatArray:
    """Return the sources with another number of source `k`'s shape parameters free."""
    changed = sources.copy()
    changed[k, SHAPE] = shape
    if shape < ELLIPTICAL:
        changed[k, E1] = changed[k, E2] = 0.0
    if shape == POINT:
        changed[k, LOG_WIDTH] = changed[k, GAUSSIAN] = 0.0
    return changed


def with_other_profile(sources: FloatArray, k: int) -> FloatArray:
    """Swap an extended source between the PSF's profile, with its wings, and a Gaussian."""
    changed = sources.copy()
    changed[k, GAUSSIAN] = 1.0 - changed[k, GAUSSIAN]
    return changed


def split(
    field: Field, sources: FloatArray, k: int, test: ScoreTest, turn: float = 0.0
) -> FloatArray:
    """Replace source `k` by two equal points, which go last. The first keeps its id."""
    pair, angle = reshaped(sources[k : k + 1], 0, POINT).repeat(2, axis=0), test.angle + turn
    places = pair[:, X : Y + 1] + np.outer(
        [-test.half_gap, test.half_gap], [np.cos(angle), np.sin(angle)]
    )
    pair[:, X : Y + 1] = places.clip(field.edges[::2], field.edges[1::2])
    pair[:, FLUX] /= 2
    pair[1, ID] = pair[1, SHARE_PENALTY] = 0.0
    return np.concatenate([without(sources, k), pair])


def merged(sources: FloatArray, k: int, most: int) -> FloatArray:
    """Replace source `k` and its nearest neighbours, `most` in all, by one of free width, last.

    If none is near enough, the sources are as many as before.
    """
    widths = np.exp(sources[:, LOG_WIDTH])
    apart = 2 * gaps(sources, sources[k]) / ((widths + widths[k]) * sources[k, PSF_FWHM])
    apart[k] = -1.0
    parts = np.argsort(apart, kind="stable")[: min(most, np.count_nonzero(apart < _MERGE_RADIUS))]
    flux = sources[parts, FLUX]
    whole, mean = sources[parts[flux.argmax()]].copy(), flux @ sources[parts] / flux.sum()
    whole[X : Y + 1], whole[SHARES:] = mean[X : Y + 1], mean[SHARES:]
    whole[FLUX], whole[SHAPE] = flux.sum(), max(whole[SHAPE], ROUND)
    return np.vstack([np.delete(sources, parts, axis=0), whole])
