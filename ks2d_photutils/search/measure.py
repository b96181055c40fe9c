"""The errors, significance and goodness of fit of the sources that a search has settled on."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._typing import BoolArray, FloatArray, IntArray
from .._utils.compiled import fast_inner_kernel, kernel
from .._utils.optimiser import invert_information
from .._utils.threads import in_pieces
from ..fitting.blends import OVERLAP, block_patch, blocks, close_pairs, covariance_of, outshone
from ..fitting.likelihood import FINE, ROUGH, Fit, fit_sources, linearise
from ..fitting.patch import Patch
from ..model.field import FieldModel
from ..model.frames import Field
from ..model.light import CELL_X, CELL_Y, COUNTS
from ..model.sources import (
    CHANGES,
    FLUX,
    HELD,
    LOG_WIDTH,
    PSF_FWHM,
    STATUS,
    SUSPECT,
    X,
    Y,
    chosen,
    gap,
    put,
    reaches,
    without,
)
from ..stats.refitted import counted_pvalue, simulate, turned_cells
from .comparison import PSF_LIKE, penalties_at, shape_penalty, sure_gain
from .misfit import MISFIT_SIGMAS, misfit_of
from .rounds import Criteria, solve_round
from .thresholds import Thresholds, expected_false, is_split, place_of

POOR_FIT = 0.01  # the K-S p-value below which a blend has failed
FIRM = 0.01  # the p_false above which a source is marginal
KS_RADIUS = 1.5  # FWHM around each source of a blend
_BARELY_EXTENDED = 1.2
_SLACK = 1.0  # above a threshold, which moves a little as a source is refitted
_JUDGING = 0.05  # of the work of a fit
KS_TURNS, _KS_RESAMPLES = 4, 999
# A source's results: nine of covariance, then these.
_GAIN, _PENALTY, _KS_PVALUE, _CONVERGED, _N_RESULTS = range(9, 14)


@dataclass(frozen=True, eq=False)
class Measurements:
    """What a method reports of each of a model's sources, in the model's order.

    `covariance` is that of flux, x and y, allowing for the neighbours and the background.
    `expected_false` is the number of false sources as strong that the whole field would yield, and
    `significance` is in standard deviations, at the source's own place.
    """

    covariance: FloatArray
    expected_false: FloatArray
    significance: FloatArray
    ks_pvalue: FloatArray
    converged: BoolArray

    @property
    def p_false(self) -> FloatArray:
        """The chance of any false source as strong."""
        return np.maximum(-np.expm1(-self.expected_false), np.finfo(float).tiny)


def measure(
    model: FieldModel,
    criteria: Criteria,
    seed: int,
    *,
    hold_positions: bool = False,
    only: BoolArray | None = None,
) -> tuple[FieldModel, Measurements]:
    """Refit each blend closely, and measure its sources; or `only` the blends of some."""
    return _Ledger(criteria, seed, hold_positions).update(model, only)


def settle(model: FieldModel, criteria: Criteria, seed: int) -> tuple[FieldModel, Measurements]:
    """Measure a search's result, after searching harder where a blend fails its K-S test."""
    ledger = _Ledger(criteria, seed, hold_positions=False)
    model, result = ledger.update(model)
    suspects = (result.ks_pvalue < POOR_FIT) | (result.expected_false > criteria.allowed)
    if suspects.any():
        model = model.with_sources(model.sources)
        model.sources[suspects, STATUS], model.sources[suspects, CHANGES] = SUSPECT, 0
        model, result = ledger.update(solve_round(model, criteria))
    # The closer fit of a measurement can leave a borderline source just short of the threshold.
    while (weak := result.expected_false > criteria.allowed).any():
        weak[weak] = ~outshone(model.sources[weak], result.expected_false[weak])
        model, result = ledger.update(model.with_sources(model.sources[~weak]))
    return model, result


def is_extended(model: FieldModel) -> BoolArray:
    """Mark the sources too wide for the PSF to be at fault, given whether others confirm it."""
    confirmed = len(Criteria(1.0).thresholds(model).confirming) > 0
    return model.sources[:, LOG_WIDTH] > np.log(_BARELY_EXTENDED if confirmed else PSF_LIKE)


def place_seeds(model: FieldModel, sources: FloatArray, seed: int) -> IntArray:
    """Return a seed for each source's place in the file, the same in any window or order."""
    x, y = np.round(model.datasets[0].observation.to_file(sources[:, X], sources[:, Y]))
    key = int(np.random.SeedSequence(seed).generate_state(1)[0])
    return (key + 73_856_093 * x.astype(np.int64) + 19_349_663 * y.astype(np.int64)) % 2**32


class _Ledger:
    """The results so far, which stand wherever nothing has changed."""

    def __init__(self, criteria: Criteria, seed: int, hold_positions: bool) -> None:
        self._criteria, self._seed, self._hold_positions = criteria, seed, hold_positions
        self._sources: FloatArray | None = None
        self._results = np.empty((0, _N_RESULTS))

    def update(
        self, model: FieldModel, only: BoolArray | None = None
    ) -> tuple[FieldModel, Measurements]:
        field, given, thresholds = model.field, model.sources, self._criteria.thresholds(model)
        sources, results, stale = given.copy(), *self._carried_over(given)
        stale = stale if only is None else only
        wanted = [block for block in blocks(given) if stale[block].any()]
        order = np.concatenate([np.zeros(0, np.int64), *wanted])
        starts = np.cumsum([0, *map(len, wanted)])
        seeds = place_seeds(model, given, self._seed)

        def work(first: int, last: int) -> None:
            blends = order, starts[first : last + 1]
            _measure(
                field, thresholds, given, *blends, seeds, self._hold_positions, sources, results
            )

        in_pieces(work, np.diff(starts), "Measuring blends")
        self._sources, self._results, model = sources.copy(), results, model.with_sources(sources)
        gains = results[:, _GAIN]
        judge = partial(expected_false, field, thresholds, sources, gains - results[:, _PENALTY])
        expected = np.concatenate(in_pieces(judge, np.full(len(sources), _JUDGING)))
        return model, Measurements(
            results[:, :9].reshape(-1, 3, 3),
            expected,
            np.sqrt(np.maximum(gains, 0.0)),
            results[:, _KS_PVALUE],
            results[:, _CONVERGED] > 0,
        )

    def _carried_over(self, sources: FloatArray) -> tuple[FloatArray, BoolArray]:
        """Return the results of sources that are as they were, and mark the others."""
        results = np.zeros((len(sources), _N_RESULTS))
        if self._sources is None:
            return results, np.ones(len(sources), bool)
        row_of = {source.tobytes(): row for row, source in enumerate(self._sources)}
        rows = np.array([row_of.get(source.tobytes(), -1) for source in sources], np.int64)
        results[rows >= 0] = self._results[rows[rows >= 0]]
        everything = np.concatenate([sources, np.delete(self._sources, rows[rows >= 0], axis=0)])
        changed = np.append(rows < 0, np.ones(len(everything) - len(sources), bool))
        pairs = close_pairs(everything, OVERLAP / 2 * reaches(everything))
        changed[pairs[:, changed[pairs].any(axis=0)]] = True
        return results, changed[: len(sources)]


@kernel
def _measure(
    field: Field,
    thresholds: Thresholds,
    sources: FloatArray,
    order: IntArray,
    starts: IntArray,
    seeds: IntArray,
    hold_positions: bool,
    fitted: FloatArray,
    results: FloatArray,
) -> None:
    """Fill in the `fitted` row and the `results` of each source in some blocks."""
    for number in range(len(starts) - 1):
        block = order[starts[number] : starts[number + 1]]
        patch, members = block_patch(field, sources, block, 0.0)
        own = chosen(sources, members)
        fit = fit_sources(field, patch, own, FINE)
        problem, _, information = linearise(field, patch, fit.sources, fit.levels)
        of_fitted = covariance_of(information, fit.sources)
        covariance = of_fitted if hold_positions else invert_information(information)
        window = ks_window(patch, fit.sources[: len(block)])
        pvalue = blend_pvalue(patch, fit, problem.jacobian, of_fitted, window, seeds[block[0]])
        misfit = misfit_of(patch, fit)
        remaining = MISFIT_SIGMAS * misfit.total
        for k, row in enumerate(block):
            source, result, first = fit.sources[k], results[row], problem.first[k]
            put(fitted, row, source)
            for a in range(9):
                result[a] = covariance[first + a // 3, first + a % 3]
            for a in range(1, 9 if hold_positions else 1):
                result[a] = np.nan
            place = place_of(field, thresholds, source)
            penalties = penalties_at(thresholds, place, sources, own, source, len(sources) - 1)
            gain = source_gain(field, patch, fit, k, thresholds.psf_error)
            result[_PENALTY] = shape_penalty(penalties, fit.sources[k : k + 1])
            if misfit.total > misfit.model_error and remaining > thresholds.psf_error:
                # The excesses that remain were no sources. They leave a row marginal at worst.
                needed = penalties.split if is_split(sources, row) else penalties.sky
                least = min(gain, needed + result[_PENALTY] + _SLACK)
                gain = max(source_gain(field, patch, fit, k, remaining), least)
            result[_GAIN] = gain
            result[_KS_PVALUE] = pvalue
            result[_CONVERGED] = fit.converged and (hold_positions or not source[HELD])


@kernel
def ks_window(patch: Patch, sources: FloatArray) -> BoolArray:
    """Mark the cells of a patch that the K-S test of a blend looks at."""
    x, y = patch.cells[CELL_X], patch.cells[CELL_Y]
    window = np.zeros(len(x), np.bool_)
    for k in range(len(sources)):
        size = sources[k, PSF_FWHM] * np.exp(sources[k, LOG_WIDTH])
        radius = max(KS_RADIUS * size, 2 * patch.sizes[0])
        for p in range(len(x)):
            window[p] |= (x[p] - sources[k, X]) ** 2 + (y[p] - sources[k, Y]) ** 2 <= radius**2
    return window


@fast_inner_kernel
def _influence(jacobian: FloatArray, covariance: FloatArray, expected: FloatArray) -> FloatArray:
    influence = np.zeros((len(expected), len(jacobian)))
    for p in range(len(expected)):
        for b in range(len(jacobian)):
            weight = jacobian[b, p] / expected[p]
            for a in range(len(jacobian)):
                influence[p, a] += covariance[b, a] * weight
    return influence


@kernel
def blend_pvalue(
    patch: Patch,
    fit: Fit,
    jacobian: FloatArray,
    covariance: FloatArray,
    window: BoolArray,
    seed: int,
) -> float:
    """Return the p-value of the K-S test of a fit, in a `window` of its patch."""
    x, y, n_tested = np.empty(len(window)), np.empty(len(window)), 0
    for p in range(len(window)):
        x[p], y[p] = (
            patch.cells[CELL_X, p] / patch.sizes[0],
            patch.cells[CELL_Y, p] / patch.sizes[0],
        )
        n_tested += window[p]
    if not n_tested:
        return np.nan
    # Not literals, for which numba would compile the test a second time.
    turns, draws = np.int64(KS_TURNS).item(), np.int64(_KS_RESAMPLES).item()
    cells, side = turned_cells(x, y, window, turns)
    counts, influence = patch.cells[COUNTS], _influence(jacobian, covariance, fit.expected)
    largest = simulate(counts, fit.expected, jacobian, influence, cells, side, seed, draws)
    return counted_pvalue(largest[0], largest[1:])


@kernel
def took_its_place(rest: FloatArray, refitted: FloatArray, source: FloatArray) -> bool:
    """Say whether a fainter neighbour moved to where a source was, once that was left out."""
    for n in range(len(rest)):
        if rest[n, FLUX] < source[FLUX] and gap(refitted[n], source) < gap(refitted[n], rest[n]):
            return True
    return False


@kernel
def source_gain(field: Field, patch: Patch, fit: Fit, k: int, psf_error: float) -> float:
    """Return what source `k` of a fit gains, with the others refitted."""
    rest = without(fit.sources, k)
    fewer = fit_sources(field, patch, rest, ROUGH)
    if took_its_place(rest, fewer.sources, fit.sources[k]):
        # That would test the neighbour, not this source.
        for n in range(len(rest)):
            rest[n, HELD] = 1.0
        fewer = fit_sources(field, patch, rest, ROUGH)
    return sure_gain(patch, fewer, fit, psf_error)
