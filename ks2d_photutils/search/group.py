"""The search in one group of overlapping sources: a pure function of the photons near it."""

import numpy as np

from .._typing import FloatArray, IntArray
from .._utils.compiled import inlined, inner_kernel, kernel
from ..fitting.blends import MOST_NEIGHBOURS
from ..fitting.likelihood import LEAST_EXPOSED, ROUGH, WIDEST, Fit, fit_sources
from ..fitting.patch import Patch, make_patch
from ..model.field import NOISE_AREA, background_under
from ..model.frames import Field
from ..model.sources import (
    CHANGES,
    ELLIPTICAL,
    FIXED,
    FLUX,
    LOG_WIDTH,
    PENDING,
    POINT,
    PSF_FWHM,
    ROUND,
    SETTLED,
    SHAPE,
    SHARE_PENALTY,
    STATUS,
    SUSPECT,
    UNFINISHED,
    X,
    Y,
    chosen,
    exchanged,
    gap,
    neighbours,
    reach,
    without,
)
from ..model.window import FARTHEST
from .comparison import (
    PSF_LIKE,
    WIDTH_PENALTY,
    Penalties,
    complexity,
    core_sum,
    penalties_at,
    prefers,
)
from .moves import merged, reshaped, score_test, split, with_other_profile
from .thresholds import Thresholds, place_of

#: The budget: reviews for each of a group's sources and candidates, and for a few more.
REVIEWS_PER_SOURCE, _SPARE_SOURCES = 12, 4
_MOST_PIECES = 8
_PROMISE = 0.3  # of what a move must gain, that its score test must show
_DOUBTED_BACKGROUND = 0.3  # its relative error under a blend that failed its K-S test
_OUTSHINING = 3.0  # times the background, at the peak of a source too bright to be left to it
_DIFFUSE_WIDTH = 4.0  # times the PSF's: the finest structure that the background follows


@kernel
def solve_groups(
    field: Field,
    thresholds: Thresholds,
    rows: FloatArray,
    n_sources: int,
    order: IntArray,
    starts: IntArray,
    reviews_per_source: int,
) -> FloatArray:
    """Return the sources that some groups come to.

    The first `n_sources` of `rows` are the model's, and the rest candidates. Group g has the rows
    ``order[starts[g]:starts[g + 1]]``.
    """
    solved = rows[:0]
    for g in range(len(starts) - 1):
        own = order[starts[g] : starts[g + 1]]
        n_own = 0
        while n_own < len(own) and own[n_own] < n_sources:
            n_own += 1
        fixed = _surroundings(rows[:n_sources], own[:n_own], chosen(rows, own))
        sources = exchanged(fixed, own[:0], chosen(rows, own[:n_own]))
        candidates = chosen(rows, own[n_own:])
        # Candidates go first: in a crowd, a source reviewed alone would spread over its neighbours.
        for work in range(len(candidates) + reviews_per_source * (len(own) + _SPARE_SOURCES)):
            k = _brightest_pending(sources)
            if work >= len(candidates) and k < 0:
                break
            is_new = work < len(candidates)
            n_others = max(thresholds.n_sources - 1, min(len(sources) - 1 + is_new, 1))
            focus = candidates[work : work + 1] if is_new else sources[k : k + 1]
            sources = _improved(field, thresholds, sources, focus, is_new, n_others)
        for k in range(len(fixed), len(sources)):
            sources[k, STATUS] = min(sources[k, STATUS], UNFINISHED)
        solved = exchanged(solved, own[:0], sources[len(fixed) :])
    return solved


@kernel
def _surroundings(sources: FloatArray, own: IntArray, group: FloatArray) -> FloatArray:
    """Return, as fixed, the sources other than a group's `own` whose light may reach it."""
    left = bottom = np.inf
    right = top = -np.inf
    for k in range(len(group)):
        margin = 3 * reach(group[k])
        left, right = min(left, group[k, X] - margin), max(right, group[k, X] + margin)
        bottom, top = min(bottom, group[k, Y] - margin), max(top, group[k, Y] + margin)
    rows, size, passed = np.empty(len(sources), np.int64), 0, 0
    for k in range(len(sources)):
        x, y = sources[k, X], sources[k, Y]
        apart = max(left - x, x - right, bottom - y, y - top)
        if passed < len(own) and own[passed] == k:
            passed += 1
        elif apart < FARTHEST * reach(sources[k]):
            rows[size] = k
            size += 1
    fixed = chosen(sources, rows[:size])
    for k in range(size):
        fixed[k, STATUS] = FIXED
    return fixed


@inner_kernel
def _brightest_pending(sources: FloatArray) -> int:
    best = -1
    for k in range(len(sources)):
        if sources[k, STATUS] >= PENDING and (best < 0 or sources[k, FLUX] > sources[best, FLUX]):
            best = k
    return best


@inlined
def _improved(
    field: Field,
    thresholds: Thresholds,
    sources: FloatArray,
    focus: FloatArray,
    is_new: bool,
    n_others: int,
) -> FloatArray:
    """Return the sources after trying the one row of `focus` as new, or reviewing it."""
    source, none = focus[0], np.empty(0, np.int64)
    thorough = source[STATUS] == SUSPECT
    members = neighbours(sources, source, 1.0, MOST_NEIGHBOURS)  # a reviewed source comes first
    own = chosen(sources, members)
    place = place_of(field, thresholds, source)
    covered = exchanged(own, none, focus[: 1 if is_new else 0])
    penalties = penalties_at(thresholds, place, sources, covered, source, n_others)
    attempts = 0
    while True:
        attempts += 1
        patch = make_patch(field, sources, members, covered, 0.0)
        for d in range(len(patch.levels)):
            if thorough and len(own) > 1 and field.frames[d].background.counts < np.inf:
                patch.stiffness[d] = min(patch.stiffness[d], _DOUBTED_BACKGROUND**-2)
        before = fit_sources(field, patch, own, ROUGH)
        if is_new:
            best, last = _best_addition(field, penalties, patch, before, focus)
        else:
            best = _best_alternative(field, penalties, patch, before, thorough)
            last = best
        # A source that grew past its patch is judged again on all the cells that it covers.
        grew = _largest(last.sources) > 1.2 * _largest(covered)
        if not grew or attempts == 4 or _unfit(field, patch, last.sources) >= 0:
            break
        covered = exchanged(covered, none, last.sources)
    unfit = _unfit(field, patch, best.sources)
    if unfit >= 0:
        # An unfit change is not made, and a source that was unfit already is dropped.
        unfit = _unfit(field, patch, before.sources)
        best = before if unfit < 0 else fit_sources(field, patch, without(own, unfit), ROUGH)

    if best.deviance == before.deviance:
        if is_new:
            return sources
        before.sources[0, STATUS] = SETTLED
        return exchanged(sources, members, before.sources)
    for k in range(len(best.sources)):
        best.sources[k, STATUS] = max(best.sources[k, STATUS], PENDING)
        if gap(best.sources[k], source) < source[PSF_FWHM] * np.exp(source[LOG_WIDTH]):
            best.sources[k, CHANGES] = max(best.sources[k, CHANGES], source[CHANGES]) + 1
    return exchanged(sources, members, best.sources)


@inner_kernel
def _challenged(
    field: Field, penalties: Penalties, patch: Patch, best: Fit, start: FloatArray
) -> tuple[Fit, Fit]:
    """Fit an alternative; return the better of it and `best`, and the alternative itself."""
    fit = fit_sources(field, patch, start, ROUGH)
    return (fit if prefers(penalties, patch, fit, best) else best), fit


@inlined
def _best_addition(
    field: Field, penalties: Penalties, patch: Patch, before: Fit, focus: FloatArray
) -> tuple[Fit, Fit]:
    """Return the best fit with or without one more source, and the plain fit with it."""
    best, sources = before, exchanged(before.sources, np.empty(0, np.int64), focus)
    # A neighbour may owe its fitted shape to the very light that the new source explains.
    for k in range(len(before.sources)):
        if sources[k, SHAPE] > POINT:
            plainer = float(ROUND if sources[k, SHAPE] == ELLIPTICAL else POINT)
            best = _challenged(field, penalties, patch, best, reshaped(sources, k, plainer))[0]
    return _challenged(field, penalties, patch, best, sources)


@inlined
def _best_alternative(
    field: Field, penalties: Penalties, patch: Patch, before: Fit, thorough: bool
) -> Fit:
    """Return the best of the fits that differ in the first source; the likely ones, or all."""
    # Not a literal, for which numba would compile each move a second time.
    best, sources, k = before, before.sources, len(before.sources) * 0
    test, shape = score_test(field, patch, before, k), sources[k, SHAPE]
    least = min(penalties.sky, penalties.split)
    doubtful = 2 * (penalties.sky + least + WIDTH_PENALTY + sources[k, SHARE_PENALTY])
    if thorough or test.flux_gain < doubtful:
        best = _challenged(field, penalties, patch, best, without(sources, k))[0]
    n_left = len(sources)
    for most in (2, len(sources)):
        start = merged(sources, k, most)
        if len(start) < n_left:
            n_left = len(start)
            best, fit = _challenged(field, penalties, patch, best, start)
            # For two plain points an ellipse is only a dearer way to say the same.
            if start[-1, SHAPE] == ROUND and complexity(sources) - complexity(start) >= 1:
                start = reshaped(fit.sources, n_left - 1, float(ELLIPTICAL))
                best = _challenged(field, penalties, patch, best, start)[0]

    if shape == POINT:
        if thorough or test.width_gain > _PROMISE * max(least - 3, 6.0):
            best = _challenged(field, penalties, patch, best, reshaped(sources, k, float(ROUND)))[0]
        if thorough or test.shape_gain > _PROMISE * penalties.split:
            for turn in range(3 if thorough else 1):
                start = split(sources, k, test, turn * np.pi / 3, patch.edges)
                best = _challenged(field, penalties, patch, best, start)[0]
        return best

    for other in (float(POINT), ROUND + ELLIPTICAL - shape):
        best = _challenged(field, penalties, patch, best, reshaped(sources, k, other))[0]
    if sources[k, LOG_WIDTH] > np.log(PSF_LIKE):
        best = _challenged(field, penalties, patch, best, with_other_profile(sources, k))[0]
    # A wide source must beat the best set of points: ever more, while each one earns its keep.
    fit, last_gain = before, np.inf
    for n_pieces in range(2, _MOST_PIECES + 1):
        start = split(fit.sources, k, test, 0.0, patch.edges)
        best, finer = _challenged(field, penalties, patch, best, start)
        last_gain, fit = (fit.deviance - finer.deviance if n_pieces > 2 else np.inf), finer
        behind = fit.deviance - before.deviance
        if last_gain < 0.5 * penalties.split or behind > last_gain * (_MOST_PIECES - n_pieces):
            break
        for piece in range(len(sources) - 1, len(fit.sources)):
            own = score_test(field, patch, fit, piece)
            if piece == len(sources) - 1 or own.shape_gain > test.shape_gain:
                k, test = piece, own
    return best


@inner_kernel
def _unfit(field: Field, patch: Patch, sources: FloatArray) -> int:
    """Return a source that would only stand in for the background, or -1.

    Such is one whose core holds no data, and one so wide and faint that a fitted background can
    follow it. Left in, it would hide the background's structure from that fit.
    """
    weights, shares = np.ones(patch.cells.shape[1]), np.ones(len(patch.levels))
    for k in range(len(sources)):
        stretch = np.exp(sources[k, LOG_WIDTH])
        if core_sum(patch, weights, sources[k], shares) < LEAST_EXPOSED:
            return k
        if stretch > _DIFFUSE_WIDTH and not len(field.frames[0].pixels.template):
            peak = 2 * sources[k, FLUX] / (NOISE_AREA * (stretch * sources[k, PSF_FWHM]) ** 2)
            if peak < _OUTSHINING * background_under(field, sources[k]) or stretch > 0.99 * WIDEST:
                return k
    return -1


@inner_kernel
def _largest(sources: FloatArray) -> float:
    largest = 0.0
    for k in range(len(sources)):
        largest = max(largest, reach(sources[k]))
    return largest
