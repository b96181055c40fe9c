"""The errors, significance and goodness of fit of the sources that a search has settled on."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._typing import BoolArray, FloatArray, IntArray
from .._utils.optimiser import invert_information
from .._utils.threads import in_pieces
from ..fitting.blends import blended_with, block_patch, blocks, is_alone, outshone
from ..fitting.likelihood import FINE, Covariance, Fit, fit_sources
from ..fitting.patch import Patch
from ..model.field import FieldModel
from ..model.light import CELL_X, CELL_Y, COUNTS
from ..model.sources import FLUX, HELD, LOG_WIDTH, STATUS, SUSPECT, X, Y, gaps, sizes, without
from ..stats.refitted import refitted_test
from .comparison import shape_penalties
from .rounds import Criteria, solve_round

POOR_FIT = 0.01  # the K-S p-value below which a blend has failed
FIRM = 0.01  # the p_false above which a source is marginal
KS_RADIUS = 1.5  # FWHM around each source of a blend; set for power, as are the turns
KS_TURNS = 4
_BARELY_EXTENDED = 1.2  # times the PSF's width; sources' spectra alone can make less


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

    @classmethod
    def blank(cls, n: int) -> "Measurements":
        """Return room for those of some sources."""
        return cls(np.zeros((n, 3, 3)), np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n, bool))

    @property
    def p_false(self) -> FloatArray:
        """The chance of any false source as strong."""
        return np.maximum(-np.expm1(-self.expected_false), np.finfo(float).tiny)


Measured = tuple[FieldModel, Measurements]


def measure(
    model: FieldModel,
    criteria: Criteria,
    seed: int,
    *,
    hold_positions: bool = False,
    only: BoolArray | None = None,
) -> Measured:
    """Refit each blend closely, and measure its sources; or `only` the blends of some."""
    field, given, seeds = model.field, model.sources, place_seeds(model, model.sources, seed)
    sources, found = given.copy(), Measurements.blank(len(given))
    wanted = [block for block in blocks(given) if only is None or only[block].any()]

    def record(block: IntArray) -> None:
        patch, members = block_patch(field, given, block)
        rough = fit_sources(field, patch, given[members], FINE)
        for k, row in enumerate(block):
            fewer = fit_without(rough.sources, k, lambda rest: fit_sources(field, patch, rest))
            found.significance[row] = np.sqrt(max(fewer.cost - rough.cost, 0.0))
        window = ks_window(patch, rough.sources[: len(block)])
        found.ks_pvalue[block] = blend_pvalue(rough, window, seeds[block[0]])
        # Roughness only moves photons about. To count them, each must have its full weight.
        fit = (
            fit_sources(field, patch.smooth(), rough.sources, FINE) if rough.excess.any() else rough
        )
        sources[block] = own = fit.sources[: len(block)]
        # A position that was held for want of counts has its error all the same.
        every = fit.covariance if hold_positions else Covariance(fit.information, fit.private)
        first = fit.first[: len(block), None] + np.array([FLUX, X, Y])
        found.covariance[block] = every.within()[first[:, :, None], first[:, None]]
        found.converged[block] = fit.converged & (hold_positions | (own[:, HELD] == 0))

    work = np.array([len(block) for block in wanted], float)
    in_pieces(lambda first, last: list(map(record, wanted[first:last])), work, "Measuring blends")
    if hold_positions:
        found.covariance.reshape(-1, 9)[:, 1:] = np.nan
    thresholds = criteria.thresholds(model)
    gains = found.significance**2 - shape_penalties(thresholds.at(sources), sources)
    return model.with_sources(sources), replace(
        found, expected_false=thresholds.expected_false(sources, gains)
    )


def remeasure(model: FieldModel, earlier: Measured, criteria: Criteria, seed: int) -> Measured:
    """Measure the blends in which a model differs from an `earlier` one; the rest stand."""
    (old, found), n = earlier, len(model.sources)
    row_of = {source.tobytes(): row for row, source in enumerate(old.sources)}
    rows = np.array([row_of.get(source.tobytes(), -1) for source in model.sources], np.int64)
    both = np.concatenate([model.sources, np.delete(old.sources, rows[rows >= 0], axis=0)])
    changed = blended_with(both, np.append(rows < 0, np.ones(len(both) - n, bool)))[:n]
    for block in blocks(model.sources):
        changed[block] = changed[block].any()
    model, measured = measure(model, criteria, seed, only=changed)
    for name, values in vars(measured).items():
        values[~changed] = getattr(found, name)[rows[~changed]]
    return model, measured


def settle(model: FieldModel, criteria: Criteria, seed: int) -> Measured:
    """Measure a search's result, after searching harder where a blend fails its K-S test."""
    model, found = measured = measure(model, criteria, seed)
    suspects = (found.ks_pvalue < POOR_FIT) | (found.expected_false > criteria.allowed)
    if suspects.any():
        model = model.with_sources(model.sources)
        model.sources[suspects, STATUS] = SUSPECT
        measured = remeasure(solve_round(model, criteria), measured, criteria, seed)
    # The closer fit of a measurement can leave a borderline source just short of the threshold.
    return pruned(measured, criteria, seed)


def pruned(measured: Measured, criteria: Criteria, seed: int, *, lone: bool = True) -> Measured:
    """Drop the sources that fall short, weakest first; only those in blends, unless `lone`."""
    while True:
        model, found = measured
        weak = (found.expected_false > criteria.allowed) & (lone | ~is_alone(model.sources))
        if not weak.any():
            return measured
        weak[weak] = ~outshone(model.sources[weak], found.expected_false[weak])
        measured = remeasure(model.with_sources(model.sources[~weak]), measured, criteria, seed)


def is_extended(model: FieldModel) -> BoolArray:
    """Mark the sources whose own width the search preferred to an error of the PSF."""
    return model.sources[:, LOG_WIDTH] > np.log(_BARELY_EXTENDED)


def place_seeds(model: FieldModel, sources: FloatArray, seed: int) -> IntArray:
    """Return a seed for each source's place in the file, the same in any window or order."""
    x, y = np.round(model.datasets[0].observation.to_file(sources[:, X], sources[:, Y]))
    key = int(np.random.SeedSequence(seed).generate_state(1)[0])
    return (key + 73_856_093 * x.astype(np.int64) + 19_349_663 * y.astype(np.int64)) % 2**32


def ks_window(patch: Patch, sources: FloatArray) -> BoolArray:
    """Mark the cells of a patch that the K-S test of a blend looks at."""
    radii = np.maximum(KS_RADIUS * sizes(sources), 2 * patch.sizes[0])[:, None]
    dx, dy = patch.cells[CELL_X] - sources[:, [X]], patch.cells[CELL_Y] - sources[:, [Y]]
    return np.any(dx**2 + dy**2 <= radii**2, axis=0)


def blend_pvalue(fit: Fit, window: BoolArray, seed: int) -> float:
    """Return the p-value of the K-S test of a fit, in a `window` of its patch.

    The simulations draw the PSF's error, and refit its modes. The datasets' photons are pooled.
    """
    by_modes, patch = fit.jacobian[fit.modes], fit.patch
    return refitted_test(
        patch.cells[CELL_X] / patch.sizes[0],
        patch.cells[CELL_Y] / patch.sizes[0],
        patch.cells[COUNTS] + fit.values[0, fit.modes] @ by_modes,
        fit.expected,
        fit.jacobian,
        invert_information(fit.held_information.sum(axis=0)),
        window,
        np.random.default_rng(seed),
        turns=KS_TURNS,
        weights=fit.jacobian / fit.variance,
        errors=by_modes / np.sqrt(fit.prior_precision)[:, None],
        excess=fit.excess,
    )[1]


def fit_without(sources: FloatArray, k: int, refit: Callable[[FloatArray], Fit]) -> Fit:
    """Fit all of some sources but `k`, by any method's `refit`."""
    source, rest = sources[k], without(sources, k)
    fewer = refit(rest)
    moved_in = gaps(fewer.sources, source) < gaps(fewer.sources, rest)
    if np.any(moved_in & (rest[:, FLUX] < source[FLUX])):
        # A fainter neighbour went to the source's place, so this would test that neighbour.
        rest[:, HELD] = 1.0
        return refit(rest)
    return fewer
