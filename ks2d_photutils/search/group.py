"""The search in one group of overlapping sources: a pure function of the photons near it."""

import numpy as np

from .._typing import FloatArray
from ..fitting.blends import MOST_NEIGHBOURS
from ..fitting.likelihood import Fit
from ..fitting.patch import make_patch
from ..fitting.psf_error import LOOSE
from ..model.sources import (
    ELLIPTICAL,
    FLUX,
    LOG_WIDTH,
    NO_ROWS,
    PENDING,
    POINT,
    PSF_FWHM,
    PSF_LIKE,
    ROUND,
    SETTLED,
    SHAPE,
    SHARE_PENALTY,
    STATUS,
    SUSPECT,
    UNFINISHED,
    gaps,
    neighbours,
    reaches,
    without,
)
from .comparison import WIDTH_PENALTY, Comparison
from .moves import merged, reshaped, score_test, split, with_other_profile
from .thresholds import FAR, SPLIT, Thresholds

#: The budget: reviews for each of a group's sources and candidates, and for a few more.
REVIEWS_PER_SOURCE, _SPARE_SOURCES = 12, 4
_MOST_PIECES = 8  # that are tried in place of a wide source; more only cost time
_MOST_GROWTHS = 3  # at one place; real blends need fewer, so more are a cycle
_PROMISE = 0.3  # of what a move must gain, that its score test must show; this only saves time
_LOBES = 2.0  # FWHM from a source within which a peak prompts its split; this too only saves time
# The background's error under a blend that failed its K-S test: that of a first guess.
_DOUBTED_BACKGROUND = 0.3


def solve_group(
    thresholds: Thresholds, rows: FloatArray, needs: FloatArray, n_sources: int, fixed: FloatArray
) -> FloatArray:
    """Return the sources that a group comes to, among `fixed` ones.

    The first `n_sources` of `rows` are the model's, and the rest candidates. `needs` are the
    thresholds at each.
    """
    sources, growths = np.concatenate([fixed, rows[:n_sources]]), rows[:0]
    # Candidates go first: in a crowd, a source reviewed alone would spread over its neighbours.
    candidates = list(rows[n_sources:][::-1])
    for _ in range(len(candidates) + REVIEWS_PER_SOURCE * (len(rows) + _SPARE_SOURCES)):
        waiting = sources[:, FLUX] * (sources[:, STATUS] >= PENDING)
        if not (is_new := bool(candidates)) and not waiting.any():
            break
        focus = candidates.pop() if is_new else sources[waiting.argmax()]
        members = neighbours(sources, focus, 1.0, MOST_NEIGHBOURS)  # a reviewed source comes first
        own, others = sources[members], np.delete(sources, members, axis=0)
        place = needs[gaps(rows, focus).argmin()]
        before, best = _compare(thresholds, place, own, others, focus, is_new)
        if _size(best.sources) > _size(own):
            # Overlapping patches can disagree about a borderline source, and undo each other.
            if np.count_nonzero(gaps(growths, focus) < focus[PSF_FWHM] / 2) > _MOST_GROWTHS:
                best = before
            growths = np.vstack([growths, focus])
        if best is not before:
            best.sources[:, STATUS] = np.maximum(best.sources[:, STATUS], PENDING)
        elif is_new:
            continue
        else:
            best.sources[0, STATUS] = SETTLED
        sources = np.concatenate([others, best.sources])
    sources = sources[len(fixed) :]
    sources[:, STATUS] = np.minimum(sources[:, STATUS], UNFINISHED)
    return sources


def _size(sources: FloatArray) -> tuple[int, float]:
    return len(sources), sources[:, SHAPE].sum()


def _compare(
    thresholds: Thresholds,
    needs: FloatArray,
    own: FloatArray,
    others: FloatArray,
    focus: FloatArray,
    is_new: bool,
) -> tuple[Fit, Fit]:
    """Return the fit of a patch's `own` sources, and the best with `focus` added or changed."""
    field, thorough = thresholds.field, focus[STATUS] == SUSPECT
    covered = np.vstack([own, focus]) if is_new else own
    for _ in range(4):
        patch = make_patch(field, others, NO_ROWS, covered)
        if thorough and len(own) > 1:
            is_fitted = [frame.background.counts < np.inf for frame in field.frames]
            patch.stiffness[is_fitted] = np.minimum(
                patch.stiffness[is_fitted], _DOUBTED_BACKGROUND**-2
            )
        comparison = Comparison(thresholds, needs, patch, others)
        before = comparison.consider(own)
        if (k := comparison.stand_in(before)) is not None:
            return before, comparison.consider(without(own, k))
        if is_new:
            last = _try_adding(comparison, before, focus)
        else:
            _try_changing(comparison, before, thorough)
            last = comparison.best.fit
        # A source that grew past its patch is judged again on all the cells that it covers.
        grew = reaches(last.sources).max(initial=0.0) > 1.2 * reaches(covered).max()
        if not grew or comparison.stand_in(last) is not None:
            break
        covered = np.concatenate([covered, last.sources])
    return before, comparison.best.fit


def _try_adding(comparison: Comparison, before: Fit, candidate: FloatArray) -> Fit:
    """Consider one more source, and return the plain fit with it."""
    sources = np.vstack([before.sources, candidate])
    # A neighbour may owe its fitted shape to the very light that the new source explains.
    for k in np.flatnonzero(before.sources[:, SHAPE] > POINT).tolist():
        comparison.consider(
            reshaped(sources, k, ROUND if sources[k, SHAPE] == ELLIPTICAL else POINT)
        )
    # One source of a lobed PSF can settle between a pair so that only a split will move it.
    apart = gaps(before.sources, candidate) / candidate[PSF_FWHM]
    if apart.min(initial=np.inf) < _LOBES and before.sources[k := apart.argmin(), SHAPE] == POINT:
        field = comparison.field
        comparison.consider(split(field, before.sources, k, score_test(field, before, k)))
    return comparison.consider(sources)


def _try_changing(comparison: Comparison, before: Fit, thorough: bool) -> None:
    """Consider the accounts that differ in the first source; the likely ones, or all."""
    field, consider, needs = comparison.field, comparison.consider, comparison.needs
    sources = before.sources
    test, shape, least = score_test(field, before, 0), sources[0, SHAPE], needs[[SPLIT, FAR]].min()
    dearest = needs[FAR] + least + WIDTH_PENALTY + sources[0, SHARE_PENALTY]
    if thorough or test.flux_gain < 2 * dearest:
        consider(sources[1:])
    n_left = len(sources)
    for most in (2, len(sources)) if n_left > 1 else ():
        if len(start := merged(sources, 0, most)) < n_left:
            n_left, fit = len(start), consider(start)
            if start[-1, SHAPE] == ROUND:
                # For two plain points an ellipse is only a dearer way to say the same.
                is_pair = len(sources) == n_left + 1 and not sources[:, SHAPE].any()
                if not is_pair:
                    consider(reshaped(fit.sources, n_left - 1, ELLIPTICAL))
                if fit.sources[-1, LOG_WIDTH] < np.log(PSF_LIKE):
                    consider(reshaped(fit.sources, n_left - 1, POINT))

    if shape == POINT:
        if thorough or test.width_gain > _PROMISE * (least + WIDTH_PENALTY):
            consider(reshaped(sources, 0, ROUND))
        if thorough or test.shape_gain > _PROMISE * needs[SPLIT]:
            for turn in range(3 if thorough else 1):
                consider(split(field, sources, 0, test, turn * np.pi / 3))
        if len(sources) > 1 and (before.values[0, before.modes][:1] > LOOSE / 2).any():
            # Two pairs can share a widened PSF, which the split of only one would not undo.
            once = split(field, sources, 0, test)
            consider(split(field, once, 0, score_test(field, before, 1)))
        return

    for other in (POINT, ROUND + ELLIPTICAL - shape):
        consider(reshaped(sources, 0, other))
    if sources[0, LOG_WIDTH] > np.log(PSF_LIKE):
        consider(with_other_profile(sources, 0))
    # A wide source must beat the best set of points: ever more, while each one earns its keep.
    fit, k = before, 0
    for n_pieces in range(2, _MOST_PIECES + 1):
        coarser, fit = fit, consider(split(field, fit.sources, k, test))
        gain, behind = coarser.cost - fit.cost, fit.cost - before.cost
        if n_pieces > 2 and (gain < needs[SPLIT] / 2 or behind > gain * (_MOST_PIECES - n_pieces)):
            break
        tests = {n: score_test(field, fit, n) for n in range(len(sources) - 1, len(fit.sources))}
        k, test = max(tests.items(), key=lambda item: item[1].shape_gain)
