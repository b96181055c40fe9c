"""Other accounts of one source: none, two, several, merged with its neighbours, or reshaped."""

from typing import NamedTuple

import numpy as np

from .._typing import FloatArray
from .._utils.compiled import inner_kernel, kernel
from .._utils.optimiser import invert_information
from ..fitting.likelihood import Fit, linearise
from ..fitting.patch import Patch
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
    exchanged,
    gap,
)

_MERGE_RADIUS = 1.2  # of two sources' mean FWHM
_SIGMA = 1 / np.sqrt(8 * np.log(2))  # FWHM


class ScoreTest(NamedTuple):
    """What a free width or a free ellipse would gain, and the pair of points that mimics it.

    All come from one scoring step (Rao's test), so they screen out hopeless moves without a fit.
    `flux_gain` is about what the source itself gains.
    """

    width_gain: float
    shape_gain: float
    flux_gain: float
    angle: float
    half_gap: float


@inner_kernel
def score_test(field: Field, patch: Patch, fit: Fit, k: int) -> ScoreTest:
    """Test the shape of source `k` of a fit."""
    sources = reshaped(fit.sources, k, ELLIPTICAL)
    problem, score, information = linearise(field, patch, sources, fit.levels)
    first, covariance = problem.first[k], invert_information(information)
    shape, variance = first + 3, covariance[first, first]
    step, coupling, own = np.zeros(3), np.empty(3), np.empty((3, 3))
    for a in range(3):
        for b in range(len(score)):
            step[a] += covariance[shape + a, b] * score[b]
        for b in range(3):
            own[a, b] = covariance[shape + a, shape + b]
        coupling[a] = covariance[shape + a, first]
    precision, shape_gain, pull = invert_information(own), 0.0, 0.0
    for a in range(3):
        pull += precision[0, a] * step[a]
        for b in range(3):
            shape_gain += step[a] * precision[a, b] * step[b]
            variance -= coupling[a] * precision[a, b] * coupling[b]
    for a in range(3):
        step[a] = sources[k, LOG_WIDTH + a] + min(max(step[a], -0.4), 0.4)
    excess = np.exp(2 * (step[0] + np.hypot(step[1], step[2]))) - 1.0
    return ScoreTest(
        pull**2 / precision[0, 0],
        shape_gain,
        sources[k, FLUX] ** 2 / max(variance, 1e-30),
        np.arctan2(step[2], step[1]) / 2,
        _SIGMA * sources[k, PSF_FWHM] * np.sqrt(max(excess, 0.2)),
    )


@inner_kernel
def reshaped(sources: FloatArray, k: int, shape: float) -> FloatArray:
    """Return the sources with another number of source `k`'s shape parameters free."""
    changed = sources.copy()
    changed[k, SHAPE] = shape
    if shape < ELLIPTICAL:
        changed[k, E1] = changed[k, E2] = 0.0
    if shape == POINT:
        changed[k, LOG_WIDTH] = changed[k, GAUSSIAN] = 0.0
    return changed


@kernel
def with_other_profile(sources: FloatArray, k: int) -> FloatArray:
    """Swap an extended source between the PSF's profile, with its wings, and a Gaussian."""
    changed = sources.copy()
    changed[k, GAUSSIAN] = 1.0 - changed[k, GAUSSIAN]
    return changed


@kernel
def split(
    sources: FloatArray, k: int, test: ScoreTest, turn: float, edges: FloatArray
) -> FloatArray:
    """Replace source `k` by two equal points, which go last. The first keeps its id."""
    point = reshaped(sources[k : k + 1], 0, POINT)
    pair = exchanged(point, np.empty(0, np.int64), point)
    for n in range(2):
        step = (2 * n - 1) * test.half_gap
        pair[n, X] = min(max(pair[n, X] + step * np.cos(test.angle + turn), edges[0]), edges[1])
        pair[n, Y] = min(max(pair[n, Y] + step * np.sin(test.angle + turn), edges[2]), edges[3])
        pair[n, FLUX] /= 2
    pair[1, ID] = pair[1, SHARE_PENALTY] = 0.0
    return exchanged(sources, np.full(1, k), pair)


@kernel
def merged(sources: FloatArray, k: int, most: int) -> FloatArray:
    """Replace source `k` and its nearest neighbours, `most` in all, by one of free width, last.

    If none is near enough, the sources are as many as before.
    """
    parts, n_parts = np.full(len(sources), k), 1
    while n_parts < most:
        nearest, least = -1, _MERGE_RADIUS
        for other in range(len(sources)):
            widths = np.exp(sources[other, LOG_WIDTH]) + np.exp(sources[k, LOG_WIDTH])
            apart = 2 * gap(sources[other], sources[k]) / (widths * sources[k, PSF_FWHM])
            for earlier in range(n_parts):
                apart = np.inf if parts[earlier] == other else apart
            if apart < least:
                nearest, least = other, apart
        if nearest < 0:
            break
        parts[n_parts] = nearest
        n_parts += 1
    parts, brightest, total = parts[:n_parts], k, 0.0
    for part in parts:
        total += sources[part, FLUX]
        brightest = part if sources[part, FLUX] > sources[brightest, FLUX] else brightest
    whole = sources[brightest : brightest + 1].copy()
    for column in range(whole.shape[1]):
        if column in (X, Y) or column >= SHARES:
            whole[0, column] = 0.0
            for part in parts:
                whole[0, column] += sources[part, FLUX] / total * sources[part, column]
    whole[0, FLUX], whole[0, SHAPE] = total, max(whole[0, SHAPE], ROUND)
    return exchanged(sources, parts, whole)
