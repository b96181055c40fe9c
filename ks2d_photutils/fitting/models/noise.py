"""The Poisson likelihood of the few pixels that a fitter is given, counts or not."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from ..._typing import FloatArray
from ..._utils.optimiser import invert_information, minimise
from ...data.counts.noise import FAINT_SKY, errors_allow_counts
from ...stats.poisson import deviance
from .problem import Problem

# Poisson noise of this many counts is Gaussian to a part in a thousand.
_GAUSSIAN_NOISE = 1e3


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A problem whose ``gain * (z + offset)`` are Poisson counts."""

    problem: Problem
    gain: float = 1.0
    offset: FloatArray | float = 0.0

    def __post_init__(self) -> None:
        if self.problem.fits_background:
            self.problem.low[-1] = -np.min(self.offset)

    @property
    def counts(self) -> FloatArray:
        """The data as counts."""
        return np.maximum(self.gain * (self.problem.pixels.z + self.offset), 0.0)

    def expected(self, values: FloatArray) -> FloatArray:
        """Return the expected counts, a little above zero so that no photon is impossible."""
        counts = self.counts
        floor = 1e-7 * np.clip(counts.sum(), 1e-12, 1e3) / counts.size
        return np.maximum(self.gain * (self.problem.predict(values) + self.offset), 0.0) + floor

    def slopes(self, values: FloatArray) -> FloatArray:
        """Return the derivative of the expected counts by each value, in rows."""
        return self.gain * self.problem.slopes(values)

    def covariance(self, slopes: FloatArray, expected: FloatArray) -> FloatArray:
        """Return the inverse Fisher information. No position is less sure than its region."""
        return invert_information((slopes / expected) @ slopes.T + np.diag(self.problem.spans**-2))

    def maximise(self, start: FloatArray, maxiter: int) -> tuple[FloatArray, bool]:
        """Return the most likely values, and whether the search converged."""
        counts, problem = self.counts, self.problem
        # A model image may hold far less than one count, and must still be fitted closely.
        weight = 1.0 if np.array_equal(counts, np.rint(counts)) else max(1e4 / counts.sum(), 1.0)

        def slope(values: FloatArray) -> tuple[FloatArray, FloatArray]:
            slopes, expected = self.slopes(values), self.expected(values)
            weighted = weight * slopes / expected
            return weighted @ (counts - expected), weighted @ slopes.T

        def cost(values: FloatArray) -> float:
            return weight * deviance(counts, self.expected(values))

        start = np.clip(start, problem.low, problem.high)
        return minimise(cost, slope, start, problem.low, problem.high, maxiter)


def choose_likelihood(problem: Problem, maxiter: int) -> tuple[Likelihood, FloatArray]:
    """Return the likelihood that suits the pixels, and values from which to maximise it."""
    z, error = problem.pixels.z, problem.pixels.error
    # Least squares cannot be trapped by a start under which some photon is all but impossible.
    values = _least_squares(problem, problem.start, error, maxiter)
    if _are_photons(z, error):
        likelihood = Likelihood(problem, 1.0, _subtracted_level(problem, values))
        if problem.fits_background:
            values[-1] = max(values[-1], problem.low[-1] + 0.05 * likelihood.counts.mean())
        return likelihood, values

    if error is None:
        residual = z - problem.predict(values)
        if np.abs(residual).max() <= 1e-4 * np.abs(z).max():  # a model image: expected counts
            return Likelihood(problem, 1.0, max(-z.min(), 0.0)), values
        error = np.sqrt(_measured_variance(problem, values))
        values = _least_squares(problem, values, error, maxiter)
    gain = _GAUSSIAN_NOISE / error.min()
    likelihood = Likelihood(problem, gain, gain * error**2 - problem.predict(values))
    if problem.fits_background:
        problem.low[-1] = -np.inf
    return likelihood, values


def _least_squares(
    problem: Problem, start: FloatArray, error: FloatArray | None, maxiter: int
) -> FloatArray:
    z = problem.pixels.z
    weight = error**-2 if error is not None else 1e2 / (z.var() or np.abs(z).max() ** 2 or 1.0)

    def slope(values: FloatArray) -> tuple[FloatArray, FloatArray]:
        slopes = problem.slopes(values)
        return slopes @ (weight * (z - problem.predict(values))), (slopes * weight) @ slopes.T

    def cost(values: FloatArray) -> float:
        return float(np.sum(weight * (z - problem.predict(values)) ** 2))

    low, high = problem.low.copy(), problem.high.copy()
    if problem.fits_background and z.min() >= 0:
        low[-1] = 0.0
    # Fluxes first: the position of a source whose flux is far off would be thrown far too.
    held = np.flatnonzero(problem.roles != "flux")
    held_low, held_high = low.copy(), high.copy()
    held_low[held] = held_high[held] = start[held]
    start = minimise(cost, slope, start, held_low, held_high, 2)[0]
    return minimise(cost, slope, start, low, high, maxiter)[0].copy()


def _are_photons(z: FloatArray, error: FloatArray | None) -> bool:
    """Say whether pixels differ by whole numbers, and any errors allow them to be photons."""
    steps = np.diff(z)
    steps = steps[np.abs(steps) > 0.5]
    if not np.array_equal(z, np.rint(z)):
        is_whole = np.abs(steps - np.rint(steps)) < 0.03
        is_flat = np.ptp(z) == 0 and z[0] < 0
        if not is_flat and (steps.size < 2 or is_whole.mean() < 0.7):
            return False
    if error is None or np.median(z - min(z.min(), 0)) < FAINT_SKY:
        return True
    return bool(z.min() >= 0) and errors_allow_counts(error, z)


def _subtracted_level(problem: Problem, values: FloatArray) -> FloatArray | float:
    """Return what turns pixels with a background subtracted back into whole counts."""
    z, error, known = problem.pixels.z, problem.pixels.error, problem.known_background
    if z.min() >= 0 and np.array_equal(z, np.rint(z)):
        return 0.0
    level: FloatArray | float = -z.min()
    if known is not None and known.any():
        level = known
    elif np.mean(z < z.min() + 0.5) < 0.1:  # no sign of empty pixels
        fit = problem.predict(values)
        if error is None:
            light = fit - fit.min()
            level = _sky_variance(_squares(problem, values), light, 1.0)[0] - fit.min()
        else:
            level = float(np.median(error**2 - z))
        level = max(level, -z.min(), 0.0)
    offset = np.maximum(np.rint(z + level), np.maximum(np.ceil(z - 1e-6), 0.0)) - z
    if known is not None and known.any():
        # The given background is that of the counts, and part or all of it is gone from z.
        problem.known_background = known - offset
    return offset


def _squares(problem: Problem, values: FloatArray) -> FloatArray:
    """Return the squared residuals, enlarged by the share of each that the fit absorbed."""
    slopes = problem.slopes(values)
    leverage = np.sum(np.linalg.qr(slopes.T)[0] ** 2, axis=1)
    return (problem.pixels.z - problem.predict(values)) ** 2 / np.maximum(1 - leverage, 0.1)


def _sky_variance(squares: FloatArray, light: FloatArray, rise: float) -> tuple[float, float]:
    """Fit ``variance = sky + rise * light``; return the sky's part and -2 ln L."""

    def cost(log_sky: float) -> float:
        variance = np.exp(log_sky) + rise * light
        return float(np.sum(squares / variance + np.log(variance)))

    top = np.log(3 * squares.mean() + 1e-300)
    best = minimize_scalar(cost, bounds=(top - 14, top), options={"xatol": 0.01})
    return float(np.exp(best.x)), float(best.fun)


def _measured_variance(problem: Problem, values: FloatArray) -> FloatArray:
    """Return each pixel's variance, from how the residuals grow with the model."""
    squares, light = _squares(problem, values), problem.light(values)
    light = light - light.min()
    natural = squares.mean() / (light.mean() or 1.0)
    rises = [1.0, 0.0, *(natural * np.geomspace(0.02, 1.5, 8))]
    skies, costs = np.transpose([_sky_variance(squares, light, rise) for rise in rises])
    # Few pixels say little, so keep to counts or to even noise unless the residuals object.
    best = int(np.argmin(costs - np.array([4.0, 2.0, *np.zeros(8)])))
    return skies[best] + rises[best] * light
