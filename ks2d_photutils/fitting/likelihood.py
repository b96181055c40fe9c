"""The best fit of a few sources to a patch, and how it responds to the counts."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from .._typing import BoolArray, FloatArray, IntArray
from .._utils.optimiser import HIGH, KEEP, LOW, START, invert_information
from ..model.frames import Field
from ..model.light import COUNTS, N_MODES, locate, view_of
from ..model.sources import FLUX, FREE, HELD, SHAPE, X, Y
from .cost import EXCESS, EXPECTED, SKY_PULL, Problem, fill_bounds, least_cost, mode_prior
from .patch import Patch

#: Of the cost: enough to choose between models, and enough to report.
ROUGH, FINE = 0.02, 1e-3
MAX_STEPS = 60
#: The share of a source, at the median exposure, that must fall on data for them to tell of it.
LEAST_EXPOSED = 0.03
_KNOWN = 1e30  # the information on a parameter that is not fitted


@dataclass(eq=False)
class Fit:
    """Sources on a patch, with their `cost`: -2 ln L and the priors, but no thresholds.

    `values`, `score` and `information` are each dataset's, as in `descend`. `excess` is the
    variance that the PSF's roughness adds in each cell.
    """

    patch: Patch
    sources: FloatArray
    first: IntArray
    private: BoolArray
    expected: FloatArray
    excess: FloatArray
    jacobian: FloatArray
    values: FloatArray
    cost: float
    converged: bool
    score: FloatArray
    information: FloatArray

    @property
    def modes(self) -> slice:
        """The parameters that are the modes of the PSF's error."""
        return slice(self.first[-1], -1)

    @property
    def variance(self) -> FloatArray:
        """That of the counts in each cell."""
        return self.expected + self.excess

    @property
    def residual(self) -> FloatArray:
        """The counts less those expected."""
        return self.patch.cells[COUNTS] - self.expected

    @property
    def prior_precision(self) -> FloatArray:
        """That of the Gaussian which pulls on each mode as hard as its prior does."""
        modes = self.values[0, self.modes]
        return np.array([mode_prior(self.patch.prior, modes, m)[1] for m in range(len(modes))])

    def exposed(self, k: int) -> FloatArray:
        """Return the counts that a unit of source `k`'s flux puts on the patch in each dataset."""
        light = self.jacobian[self.first[k]]
        return np.bincount(self.patch.dataset, light, len(self.values)).astype(float)

    def projected(self, images: FloatArray) -> FloatArray:
        """Return the products of some images with the Jacobian, as (image, dataset, parameter)."""
        spans = pairwise(self.patch.starts.tolist())
        return np.stack([images[:, a:b] @ self.jacobian[:, a:b].T for a, b in spans], axis=1)

    def changes(self, steps: FloatArray) -> FloatArray:
        """Return the change of the expected counts from each of some steps in the parameters."""
        spans = enumerate(pairwise(self.patch.starts.tolist()))
        return np.hstack([steps[:, d] @ self.jacobian[:, a:b] for d, (a, b) in spans])

    @property
    def held_information(self) -> FloatArray:
        """The information, with held positions known, and so too the fluxes that no data see."""
        information = self.information.copy()
        for k, (a, source) in enumerate(zip(self.first, self.sources, strict=False)):
            if source[HELD]:
                information[0, [a + X, a + Y], [a + X, a + Y]] = _KNOWN
            if source[FREE]:
                information[self.exposed(k) < LEAST_EXPOSED, a, a] = _KNOWN
        return information

    @cached_property
    def covariance(self) -> "Covariance":
        """That of the parameters that were fitted."""
        return Covariance(self.held_information, self.private)


class Covariance:
    """The inverse of the datasets' Fisher matrices, kept in parts that are linear in their number.

    Parameter a of dataset d and b of e have ``response[d, a] @ shared @ response[e, b]``, and
    ``own[d, a, b]`` besides if d is e.
    """

    def __init__(self, information: FloatArray, private: BoolArray) -> None:
        n_datasets, n, _ = information.shape
        self.own = np.zeros(information.shape)
        if n_datasets == 1:
            self.response, self.shared = np.eye(n)[None], invert_information(information[0])
            return
        inner = np.ix_(np.ones(n_datasets, bool), private, private)
        self.own[inner] = invert_information(information[inner])
        self.response = (np.eye(n) - self.own @ information)[:, :, ~private]
        # In this form the Schur complement stays positive, whatever the rounding.
        left = self.response.transpose(0, 2, 1) @ information @ self.response
        self.shared = invert_information(left.sum(axis=0))

    def within(self, d: int = 0) -> FloatArray:
        """Return that of one dataset's parameters, which include all the shared ones."""
        return self.response[d] @ self.shared @ self.response[d].T + self.own[d]

    def across(self, a: int) -> FloatArray:
        """Return that of parameter `a` between the datasets."""
        response = self.response[:, a]
        return response @ self.shared @ response.T + np.diag(self.own[:, a, a])

    def times(self, scores: FloatArray) -> FloatArray:
        """Return the steps that some scores call for. Both are (score, dataset, parameter)."""
        n_datasets, n, n_shared = self.response.shape
        response = self.response.reshape(n_datasets * n, n_shared)
        common = scores.reshape(len(scores), n_datasets * n) @ response @ self.shared @ response.T
        return common.reshape(scores.shape) + (scores.transpose(1, 0, 2) @ self.own).transpose(
            1, 0, 2
        )


class Posed:
    """A copy of some sources on a patch, each with the PSF at the place where it starts."""

    def __init__(self, field: Field, patch: Patch, sources: FloatArray) -> None:
        self.patch, sources = patch, np.array(sources, order="C")
        counts = (Y + 1 + int(shape) for shape in sources[:, SHAPE].tolist())
        first = np.array([0, *accumulate(counts)])
        n, size = first[-1] + N_MODES * bool(patch.prior.size) + 1, patch.cells.shape[1]
        self.bounds, self.private = np.zeros((KEEP + 1, len(patch.levels), n)), np.zeros(n, bool)
        fill_bounds(self.bounds, self.private, sources, first, field.edges)
        self.problem = Problem(
            patch.cells,
            patch.starts,
            patch.stiffness,
            patch.roughness,
            patch.prior,
            sources,
            first,
            *_views(field, patch, sources),
            np.empty((SKY_PULL + 1, size)),
            np.empty((n, size)),
        )

    def descended(self, tolerance: float, max_steps: int) -> Fit:
        """Return the fit after some steps from the start. It shares its arrays with any earlier."""
        problem = self.problem
        found = least_cost(problem, self.bounds, self.private, tolerance, max_steps)
        expected, excess = problem.worked[EXPECTED], problem.worked[EXCESS]
        sources, first, jacobian = problem.sources, problem.first, problem.jacobian
        return Fit(self.patch, sources, first, self.private, expected, excess, jacobian, *found)


def _views(
    field: Field, patch: Patch, sources: FloatArray
) -> tuple[FloatArray, IntArray, np.ndarray, FloatArray]:
    """Return each dataset's optics and rows for each source, and those rows' planes and columns."""
    views = [
        view_of(f, sources, level) for f, level in zip(field.frames, patch.levels, strict=True)
    ]
    if len(views) == 1:
        optics, rows, planes, columns = views[0]
        return optics[None], rows[None], planes, columns
    used, numbers = zip(*(np.unique(view.rows, return_inverse=True) for view in views), strict=True)
    offsets = np.cumsum([0, *map(len, used)])[:-1, None]
    return (
        np.array([view.optics for view in views]),
        (np.array(numbers) + offsets).astype(views[0].rows.dtype),
        np.concatenate([view.planes[own] for view, own in zip(views, used, strict=True)]),
        np.concatenate([view.columns[own] for view, own in zip(views, used, strict=True)]),
    )


def fit_sources(field: Field, patch: Patch, start: FloatArray, tolerance: float = ROUGH) -> Fit:
    """Fit sources in place of a patch's members, to within `tolerance` of the least cost."""
    posed = Posed(field, patch, start)
    if len(patch.levels) > 1 and start[:, FREE].any():
        drawn = posed.descended(tolerance, 0)
        for k in np.flatnonzero(start[:, FREE]).tolist():
            # A dataset that misses the source cannot tell its flux there.
            bounds, unseen = (
                posed.bounds[..., drawn.first[k] + FLUX],
                drawn.exposed(k) < LEAST_EXPOSED,
            )
            bounds[LOW, unseen] = bounds[HIGH, unseen] = bounds[START, unseen]
    fit = posed.descended(tolerance, MAX_STEPS)
    locate(field, fit.sources)
    return fit


def linearise(field: Field, patch: Patch, sources: FloatArray, like: Fit | None = None) -> Fit:
    """Return some sources as they are, with the backgrounds and modes of a fit they are `like`."""
    posed = Posed(field, patch, sources)
    if like is not None:
        shared = len(posed.private) - posed.problem.first[-1]  # any modes, and the background
        posed.bounds[START, :, -shared:] = like.values[:, -shared:]
    return posed.descended(0.0, 0)
