"""The cost of some sources on a patch, -2 ln L with the priors, and its slopes.

With an exact PSF, -2 ln L is the Poisson deviance (Cash 1979). The PSF's roughness makes the counts
negative binomial, and its modes have priors. The variance of the background's clumps is added to
both the counts and their mean (a shifted Poisson law). The whole variance is ``expected + excess``.

The parameters are, for each source in turn, its flux, its position and its fitted shape; then the
modes; and last a factor on the background. Each has one row of the Jacobian for all the datasets.
The factor is private to each dataset, and so is the flux of a source whose shares are free.
"""

import math
from typing import NamedTuple

import numpy as np

from .._typing import BoolArray, FloatArray, IntArray
from .._utils.compiled import fast_inner_kernel, fast_kernel, inner_kernel, kernel
from .._utils.optimiser import HIGH, KEEP, LOW, START, STRIDE, descend
from ..model.light import BACKGROUND, COUNTS, KNOWN, OTHER, add_light
from ..model.sources import (
    FLUX,
    FREE,
    HELD,
    LOG_WIDTH,
    PSF_FWHM,
    PSF_LIKE,
    SHAPE,
    SHARES,
    X,
    Y,
)

NARROWEST, WIDEST = 0.6, 16.0  # a fitted width, as a multiple of the PSF's
#: Rows of what is worked out in each cell. PULL is the slope of ln L by the sources' light, and
#: SKY_PULL that by the background.
EXPECTED, EXCESS, PULL, SKY_PULL = range(4)
_MAX_SHEAR = 0.55  # an axis ratio of about 3
_MAX_MODE = 0.25  # of the higher ones; beyond it the light could be negative
# The width's prior levels off at this square of its scale: a width that is wrong at all may be far
# off. Set so that under 5% of lone sources that are 15% too wide are split.
_FAR_WIDTH = 22.0
_ROAM = 1.5  # of its own FWHM that a source may move in one fit
_MIN_FLUX = 1e-6
_TINY = 1e-300


class Problem(NamedTuple):
    """Sources on a patch, with room for what is worked out in each cell and for the derivatives.

    Source k's parameters start at ``first[k]``, and the modes at the last of those. `optics` and
    `rows` are each dataset's of each source.
    """

    cells: FloatArray
    starts: IntArray
    stiffness: FloatArray
    roughness: FloatArray
    prior: FloatArray
    sources: FloatArray
    first: IntArray
    optics: FloatArray
    rows: IntArray
    planes: np.ndarray
    columns: FloatArray
    worked: FloatArray
    jacobian: FloatArray


@kernel
def fill_bounds(
    bounds: FloatArray, private: BoolArray, sources: FloatArray, first: IntArray, edges: FloatArray
) -> None:
    """Set the optimiser's bounds, from zeros. They start at the sources, with the PSF as it is."""
    field_width = max(edges[1] - edges[0], edges[3] - edges[2])
    k, level = 0, len(private) - 1
    for a in range(level + 1):
        k += 1 if k < len(sources) and a == first[k + 1] else 0
        column, free = a - first[k], False
        value, low, high, stride, keep = 0.0, -_MAX_SHEAR, _MAX_SHEAR, 0.2, 0.0
        if a == level or (k < len(sources) and column == FLUX):
            value, low, high, stride, keep = 1.0, _MIN_FLUX, np.inf, np.inf, 0.1
            if a < level:
                value, free = sources[k, FLUX], sources[k, FREE] > 0.0
        elif k == len(sources):
            high = math.log(PSF_LIKE) if column == 0 else _MAX_SHEAR if column < 3 else _MAX_MODE
            low = -high
        else:
            value, fwhm = sources[k, column], sources[k, PSF_FWHM]
            size = fwhm * math.exp(sources[k, LOG_WIDTH])
            if column <= Y:
                roam, stride = _ROAM * size * (1.0 - sources[k, HELD]), 0.4 * size
                low = max(value - roam, edges[2 * (column - X)])
                high = min(value + roam, edges[2 * (column - X) + 1])
            elif column == LOG_WIDTH:
                widest = min(WIDEST, max(field_width / fwhm / 2, 2.0))
                low, high, stride = math.log(NARROWEST), math.log(widest), 0.4
            low, high = min(low, value), max(high, value)
        private[a] = free or a == level
        for d in range(bounds.shape[1]):
            bounds[START, d, a] = max(value * sources[k, SHARES + d] if free else value, low)
            bounds[LOW, d, a], bounds[HIGH, d, a] = low, high
            bounds[STRIDE, d, a], bounds[KEEP, d, a] = stride, keep


@inner_kernel
def mode_prior(prior: FloatArray, modes: FloatArray, mode: int) -> tuple[float, float]:
    """Return a mode's part of -ln of its group's Student prior, and the precision that it feels."""
    group = 0 if mode == 0 else 1 if mode < 3 else 2
    first, size = (0, 1) if group == 0 else (1, 2) if group == 1 else (3, 5)
    scale, squares = prior[1, group] * prior[0, group] * prior[0, group], 0.0
    for m in range(first, first + size):
        squares += modes[m] * modes[m] / scale
    power, level = prior[1, group] + size, 1.0 + (squares / _FAR_WIDTH if group == 0 else 0.0)
    cost = 0.5 * power / size * math.log1p(squares / level)
    return cost, power / (scale * level * (level + squares))


@fast_kernel
def cell_costs(
    cells: FloatArray,
    span: tuple[int, int],
    level: float,
    roughness: tuple[float, float, float],
    worked: FloatArray,
) -> float:
    """Return -ln L of a span of cells above that of a perfect Poisson model; fill in `worked`.

    The negative binomial's gamma functions are taken to three terms of Stirling's series.
    """
    total, (rough, known, clumpy) = 0.0, roughness
    for p in range(np.uint64(span[0]), np.uint64(span[1])):
        shift = clumpy * cells[BACKGROUND, p] * cells[BACKGROUND, p]
        n, mean = cells[COUNTS, p] + shift, worked[EXPECTED, p] + shift
        inverse = 1.0 / mean
        fixed = cells[KNOWN, p] * inverse
        lit = 1.0 - (level * cells[BACKGROUND, p] + shift) * inverse - fixed
        dispersion = rough * lit * lit + known * fixed * fixed
        shrunk = (n - mean) / (1.0 + dispersion * mean)
        x = dispersion * shrunk
        # (x - ln(1 + x)) / x**2
        if abs(x) < 0.03:
            bend = 0.5 - x * (1 / 3 - x * (0.25 - x * (0.2 - x / 6)))
        else:
            bend = (x - math.log(max(1.0 + x, _TINY))) / (x * x)
        total -= (n - mean) * (1.0 + x) * (1.0 - x * bend)
        by_dispersion = -shrunk * shrunk * bend
        if n > 0.0:
            total += n * math.log(n * inverse)
        if n * dispersion > 0.0:
            wider = 1.0 + n * dispersion
            total += 0.5 * math.log(wider) + n * dispersion * dispersion / (12.0 * wider)
            by_dispersion += n / wider * (0.5 + dispersion * (1.0 + wider) / (12.0 * wider))
        worked[EXCESS, p] = dispersion * mean * mean + shift
        worked[SKY_PULL, p] = (shrunk + 2.0 * dispersion * by_dispersion) * inverse
        worked[PULL, p] = worked[SKY_PULL, p] - 2.0 * rough * lit * by_dispersion * inverse
    return total


def window_cost(images: FloatArray, roughness: float, clumps: float) -> float:
    """Return -2 ln L of a window's images as they stand, with these errors in each cell."""
    cells = images.reshape(len(images), -1)
    worked = np.empty((SKY_PULL + 1, cells.shape[1]))
    worked[EXPECTED] = cells[BACKGROUND] + cells[OTHER] + _TINY
    squares = roughness**2, roughness**2, clumps**2
    return 2 * cell_costs(cells, (0, cells.shape[1]), 1.0, squares, worked)


@fast_inner_kernel
def _cost(problem: Problem, values: FloatArray) -> float:
    """Give the problem's sources these values, fill in its cells, and return the cost."""
    sources, first, cells, jacobian = (
        problem.sources,
        problem.first,
        problem.cells,
        problem.jacobian,
    )
    expected, n_datasets, total = problem.worked[EXPECTED], len(values), 0.0
    for k in range(len(sources)):
        a, free = first[k], sources[k, FREE] > 0.0
        for column in range(Y + 1 + int(sources[k, SHAPE])):
            sources[k, column] = values[0, a + column]
        for d in range(1, n_datasets if free else 0):
            sources[k, FLUX] += values[d, a]
        for d in range(n_datasets if free else 0):
            sources[k, SHARES + d] = values[d, a] / sources[k, FLUX]
    a, last = first[len(sources)], len(jacobian) - 1
    modes, by_modes = values[0, a:last], jacobian[a:last]
    for m in range(len(modes)):
        total += mode_prior(problem.prior, modes, m)[0]
        for p in range(len(expected)):
            by_modes[m, p] = 0.0
    for d in range(n_datasets):
        level, span = values[d, last], (problem.starts[d], problem.starts[d + 1])
        for p in range(np.uint64(span[0]), np.uint64(span[1])):
            expected[p] = level * cells[BACKGROUND, p] + cells[OTHER, p] + _TINY
            jacobian[last, p] = cells[BACKGROUND, p]
        for k in range(len(sources)):
            slopes, share, row = (
                jacobian[first[k] : first[k + 1]],
                sources[k, SHARES + d],
                problem.rows[d, k],
            )
            psf = modes, problem.optics[d, k], problem.planes[row], problem.columns[row]
            add_light(
                expected, slopes, by_modes, cells, span, sources[k], share * sources[k, FLUX], *psf
            )
            for p in range(span[0], span[1] if n_datasets > 1 and not sources[k, FREE] else 0):
                slopes[FLUX, p] *= share
        roughness = problem.roughness[0, d], problem.roughness[1, d], problem.roughness[2, d]
        total += cell_costs(cells, span, level, roughness, problem.worked)
        total += problem.stiffness[d] * (level - 1.0 - math.log1p(level - 1.0))
    return 2.0 * total


@fast_inner_kernel
def _slope(problem: Problem, values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return each dataset's gradient of ln L and Fisher matrix. The first has the modes' prior."""
    worked, jacobian, (n_datasets, n) = problem.worked, problem.jacobian, values.shape
    score, information = np.zeros((n_datasets, n)), np.zeros((n_datasets, n, n))
    weights = np.zeros((2, jacobian.shape[1]))
    for d in range(n_datasets):
        low, high = np.uint64(problem.starts[d]), np.uint64(problem.starts[d + 1])
        for p in range(low, high):
            weights[0, p] = 1.0 / (worked[EXPECTED, p] + worked[EXCESS, p])
        for a in range(n):
            total, pull = 0.0, SKY_PULL if a == n - 1 else PULL
            for p in range(low, high):
                weights[1, p] = jacobian[a, p] * weights[0, p]
                total += jacobian[a, p] * worked[pull, p]
            score[d, a] = total
            for b in range(a + 1):
                total = 0.0
                for p in range(low, high):
                    total += weights[1, p] * jacobian[b, p]
                information[d, a, b] = information[d, b, a] = total
        level, stiffness = values[d, n - 1], problem.stiffness[d]
        score[d, n - 1] += stiffness * (1.0 / level - 1.0)
        information[d, n - 1, n - 1] += stiffness / (level * level)
    first = problem.first[len(problem.sources)]
    for a in range(first, n - 1):
        precision = mode_prior(problem.prior, values[0, first : n - 1], a - first)[1]
        score[0, a] -= precision * values[0, a]
        information[0, a, a] += precision
    return score, information


@kernel
def least_cost(
    problem: Problem, bounds: FloatArray, private: BoolArray, tolerance: float, max_steps: int
) -> tuple[FloatArray, float, bool, FloatArray, FloatArray]:
    """Return what `descend` does for a problem."""
    return descend(_cost, _slope, problem, bounds, private, tolerance, max_steps)
