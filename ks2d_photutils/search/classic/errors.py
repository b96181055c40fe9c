"""How a fit to the smoothed residual responds to the counts: its errors, and its local K-S test."""

import numpy as np

from ..._typing import BoolArray, FloatArray
from ...fitting.smoothed import SmoothedPatch
from ...model.sources import HELD, X
from ...stats.refitted import refitted_test

_VAST = 1e30
_RIDGE = 1e-9  # keeps the equations of two sources at one place apart, far above rounding


def varied_parameters(sources: FloatArray) -> BoolArray:
    """Mark, among each source's flux, x and y in turn, the ones that are fitted."""
    varied = np.ones((len(sources), 3), bool)
    varied[sources[:, HELD] > 0, X:] = False
    return varied.ravel()


class Response:
    """The equations of a fit on a patch: for each flux, x and y in turn, and last the background.

    The factor on the background is held near 1 by the sky outside the patch.
    """

    def __init__(self, patch: SmoothedPatch, sources: FloatArray) -> None:
        self._patch, self._stiffness = patch, patch.patch.stiffness[0]
        self.expected, self._jacobian = patch.evaluate(sources)
        self._errors, self._excess = patch.psf_errors(sources)
        self._weights = np.vstack(
            [patch.weights(self._jacobian[:-1]), patch.background / self.expected]
        )
        self._varied = np.append(varied_parameters(sources), True)

    def covariances(self, *, held: bool) -> FloatArray:
        """Return each source's covariance of flux, x and y; as if all moved, unless `held`."""
        varied = self._varied | (not held)
        weights, inverse = self._weights[varied], self._inverse(varied)
        # As a sum of squares, which rounding cannot make negative where two sources coincide.
        outside = inverse[:, -1] * np.sqrt(self._stiffness)
        noise = np.hstack([weights * np.sqrt(self.expected), weights @ self._errors.T])
        scatter = np.column_stack([inverse @ noise, outside])
        of_varied = scatter @ scatter.T
        # A parameter that moves no light has no equation, and so no bound.
        unbound = np.flatnonzero((weights**2 @ self.expected)[:-1] <= 1 / _VAST)
        of_varied[unbound, unbound] = _VAST
        covariance = np.full((len(varied),) * 2, np.nan)
        covariance[np.ix_(varied, varied)] = of_varied
        return np.array([covariance[a : a + 3, a : a + 3] for a in range(0, len(varied) - 1, 3)])

    def test(
        self, window: BoolArray, rng: np.random.Generator, *, extrapolate: bool = False
    ) -> float:
        """Return the p-value of the turned K-S test of the cells in `window`."""
        patch, varied = self._patch, self._varied
        return refitted_test(
            patch.x / patch.size,
            patch.y / patch.size,
            patch.counts,
            self.expected,
            self._jacobian[varied],
            self._inverse(varied),
            window,
            rng,
            weights=self._weights[varied],
            extrapolate=extrapolate,
            errors=self._errors,
            excess=self._excess,
        )[1]

    def _inverse(self, varied: BoolArray) -> FloatArray:
        """Invert the equations' response to the parameters, which is not symmetric."""
        response = self._weights[varied] @ self._jacobian[varied].T
        response[-1, -1] += self._stiffness
        scale = np.sqrt(np.maximum(response.diagonal(), 1 / _VAST))
        scales = np.outer(scale, scale)
        return np.linalg.inv(response / scales + _RIDGE * np.eye(len(scale))) / scales
