"""The Poisson likelihood of a few sources on a patch (Cash 1979), and its maximum.

The parameters are, for each source in turn, its flux (in each dataset, if its shares are free), its
position and its fitted shape; and last a factor on each dataset's background.
"""

from typing import NamedTuple

import numpy as np

from .._typing import FloatArray, IntArray
from .._utils.compiled import fast_kernel, inner_kernel, kernel
from .._utils.optimiser import HIGH, KEEP, LOW, START, STRIDE, descend
from ..model.frames import Field
from ..model.light import BACKGROUND, COUNTS, MATRIX, OTHER, add_light, locate, optics_of
from ..model.sources import FLUX, HELD, LOG_WIDTH, PSF_FWHM, SHAPE, SHARES, X, Y, n_fluxes
from .patch import Patch

NARROWEST, WIDEST = 0.6, 16.0  # a fitted width, as a multiple of the PSF's
#: Of the deviance: enough to choose between models, and enough to report.
ROUGH, FINE = 0.02, 1e-3
MAX_STEPS = 60
#: The share of a source, at the median exposure, that must fall on data for them to tell of it.
LEAST_EXPOSED = 0.03
_MAX_SHEAR = 0.55  # an axis ratio of about 3
_ROAM = 1.5  # of its own FWHM that a source may move in one fit
_MIN_FLUX = 1e-6
_TINY = 1e-300


class Fit(NamedTuple):
    """The best sources for a patch. `levels` are the factors on its backgrounds."""

    sources: FloatArray
    levels: FloatArray
    deviance: float
    expected: FloatArray
    converged: bool


class Problem(NamedTuple):
    """Sources on a patch, with room for the counts that they predict and the derivatives."""

    patch: Patch
    sources: FloatArray
    first: IntArray
    optics: FloatArray
    planes: np.ndarray
    expected: FloatArray
    jacobian: FloatArray


@inner_kernel
def first_parameters(sources: FloatArray) -> IntArray:
    """Return where each source's parameters start, and last where the backgrounds' do."""
    starts = np.zeros(len(sources) + 1, np.int64)
    for k in range(len(sources)):
        starts[k + 1] = starts[k] + n_fluxes(sources[k]) + 2 + int(sources[k, SHAPE])
    return starts


@kernel
def pose(field: Field, patch: Patch, sources: FloatArray) -> Problem:
    """Set up a copy of some sources, each with the PSF at the place where it starts."""
    first, size = first_parameters(sources), patch.cells.shape[1]
    optics = np.empty((len(sources), len(patch.levels), MATRIX + 4))
    for k in range(len(sources)):
        own = optics_of(field, sources[k], patch.levels)
        for d in range(own.shape[0]):
            for column in range(own.shape[1]):
                optics[k, d, column] = own[d, column]
    jacobian = np.zeros((first[-1] + len(patch.levels), size))
    return Problem(patch, sources.copy(), first, optics, field.planes, np.empty(size), jacobian)


@kernel
def bounds_of(problem: Problem, levels: FloatArray) -> FloatArray:
    """Return the optimiser's bounds, which start at the sources and at some background factors."""
    sources, first, edges = problem.sources, problem.first, problem.patch.edges
    bounds = np.zeros((KEEP + 1, len(problem.jacobian)))
    for k in range(len(sources) + 1):
        n = len(levels) if k == len(sources) else n_fluxes(sources[k])
        for d in range(n):
            a, value = first[k] + d, levels[d]
            if k < len(sources):
                value = sources[k, FLUX] * (sources[k, SHARES + d] if n > 1 else 1.0)
            bounds[START, a], bounds[LOW, a] = max(value, _MIN_FLUX), _MIN_FLUX
            bounds[HIGH, a], bounds[STRIDE, a], bounds[KEEP, a] = np.inf, np.inf, 0.1
    for k in range(len(sources)):
        fwhm = sources[k, PSF_FWHM]
        size = fwhm * np.exp(sources[k, LOG_WIDTH])
        for column in range(X, Y + 1 + int(sources[k, SHAPE])):
            a, value = first[k] + n_fluxes(sources[k]) + column - X, sources[k, column]
            low, high, stride = -_MAX_SHEAR, _MAX_SHEAR, 0.2
            if column <= Y:
                roam, stride = _ROAM * size * (1.0 - sources[k, HELD]), 0.4 * size
                low = max(value - roam, edges[2 * (column - X)])
                high = min(value + roam, edges[2 * (column - X) + 1])
            elif column == LOG_WIDTH:
                field_width = max(edges[1] - edges[0], edges[3] - edges[2]) / fwhm
                low, high = np.log(NARROWEST), np.log(min(WIDEST, max(field_width / 2, 2.0)))
                stride = 0.4
            bounds[START, a], bounds[STRIDE, a] = value, stride
            bounds[LOW, a], bounds[HIGH, a] = min(low, value), max(high, value)
    return bounds


@fast_kernel
def predict(problem: Problem, values: FloatArray) -> None:
    """Give the problem's sources these values, and fill in the expected counts and derivatives."""
    sources, first, expected = problem.sources, problem.first, problem.expected
    cells, starts, jacobian = problem.patch.cells, problem.patch.starts, problem.jacobian
    n_datasets = len(starts) - 1
    for d in range(n_datasets):
        level, by_level = values[first[-1] + d], jacobian[first[-1] + d]
        for p in range(np.uint64(starts[d]), np.uint64(starts[d + 1])):
            expected[p] = level * cells[BACKGROUND, p] + cells[OTHER, p] + _TINY
            by_level[p] = cells[BACKGROUND, p]
    for k in range(len(sources)):
        source, a, n = sources[k], first[k], n_fluxes(sources[k])
        source[FLUX] = 0.0
        for d in range(n):
            source[FLUX] += values[a + d]
        for b in range(a + n, first[k + 1]):
            source[X + b - a - n] = values[b]
        slopes = jacobian[a + n : first[k + 1]]
        for d in range(n_datasets):
            if n > 1:
                source[SHARES + d] = values[a + d] / source[FLUX]
            share, by_flux = source[SHARES + d], jacobian[a + min(d, n - 1)]
            flux, span = share * source[FLUX], (starts[d], starts[d + 1])
            optics = problem.optics[k, d]
            add_light(expected, by_flux, slopes, cells, span, source, flux, optics, problem.planes)
            for p in range(span[0], span[1] if n < n_datasets else 0):
                by_flux[p] *= share


@fast_kernel
def deviance(problem: Problem, values: FloatArray) -> float:
    """Return -2 ln L above that of a perfect model, with the backgrounds' priors."""
    predict(problem, values)
    counts, expected, total = problem.patch.cells[COUNTS], problem.expected, 0.0
    for p in range(len(expected)):
        total += expected[p] - counts[p]
        if counts[p] > 0.0:
            total += counts[p] * np.log(counts[p] / expected[p])
    for d in range(len(problem.patch.stiffness)):
        change = values[problem.first[-1] + d] - 1.0
        total += problem.patch.stiffness[d] * (change - np.log1p(change))
    return 2.0 * total


@fast_kernel
def score_and_information(problem: Problem, values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the gradient of ln L and the Fisher matrix, once `predict` has had these values."""
    counts, jacobian = problem.patch.cells[COUNTS], problem.jacobian
    n, size = jacobian.shape
    score, information = np.empty(n), np.empty((n, n))
    inverse, weighted = np.empty(size), np.empty(size)
    for p in range(size):
        inverse[p] = 1.0 / problem.expected[p]
    for a in range(n):
        total = 0.0
        for p in range(size):
            weighted[p] = jacobian[a, p] * inverse[p]
            total += weighted[p] * counts[p] - jacobian[a, p]
        score[a] = total
        for b in range(a + 1):
            total = 0.0
            for p in range(size):
                total += weighted[p] * jacobian[b, p]
            information[a, b] = information[b, a] = total
    for d in range(len(problem.patch.stiffness)):
        a, stiffness = problem.first[-1] + d, problem.patch.stiffness[d]
        score[a] += stiffness * (1.0 / values[a] - 1.0)
        information[a, a] += stiffness / values[a] ** 2
    return score, information


@kernel
def fit_sources(field: Field, patch: Patch, start: FloatArray, tolerance: float) -> Fit:
    """Fit sources in place of a patch's members, to within `tolerance` of the least deviance."""
    problem = pose(field, patch, start)
    bounds = bounds_of(problem, np.ones(len(patch.levels)))
    drawn = False
    for k in range(len(start)):
        n = n_fluxes(start[k])
        for a in range(problem.first[k], problem.first[k] + (n if n > 1 else 0)):
            if not drawn:
                predict(problem, bounds[START])
                drawn = True
            # A dataset that misses the source cannot tell its flux there.
            if problem.jacobian[a].sum() < LEAST_EXPOSED:
                bounds[LOW, a] = bounds[HIGH, a] = bounds[START, a]
    values, least, converged = descend(
        deviance, score_and_information, problem, bounds, tolerance, MAX_STEPS
    )
    locate(field, problem.sources)
    return Fit(problem.sources, values[problem.first[-1] :], least, problem.expected, converged)


@kernel
def linearise(
    field: Field, patch: Patch, sources: FloatArray, levels: FloatArray
) -> tuple[Problem, FloatArray, FloatArray]:
    """Return some sources' expected counts and derivatives, the score and the Fisher matrix."""
    problem = pose(field, patch, sources)
    values = bounds_of(problem, levels)[START]
    predict(problem, values)
    score, information = score_and_information(problem, values)
    return problem, score, information
