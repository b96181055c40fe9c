"""A model given as a function F(x, y): its quadrant shares, and a stand-in to simulate from.

Stretching either axis changes no quadrant count, so the null distribution of D depends on F only
through its copula. That is tabulated between quantiles of the two margins, which works alike for
bounded, heavy-tailed and correlated distributions.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from .._typing import FloatArray
from ..errors import InputError

CDF = Callable[..., ArrayLike]

_NEGLIGIBLE_TAIL = 1e-9
_ROUNDING = 1e-4
_REMEDY = (
    "model(x, y) must be P(X <= x, Y <= y) on the whole plane. For a bounded distribution clip the "
    "arguments, as in np.clip(x, 0, 1) * np.clip(y, 0, 1); give a density as an image."
)


def _for_arrays(function: CDF, x: float, y: float) -> CDF:
    """Return the function, wrapped in a loop if it was written for one point at a time."""
    # Three points, so that an array of pairs cannot be mistaken for a pair of arrays.
    with suppress(TypeError, ValueError):
        if np.size(function(np.full(3, x), np.full(3, y))) == 3:
            return function
    looped = np.vectorize(lambda x, y: np.asarray(function(x, y)).item(), otypes=[float])
    try:
        looped(x, y)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The model cannot be called as model(x, y): {error}. {_REMEDY}"
        ) from error
    return looped


def _spans_unit_square(function: CDF) -> bool:
    """Say whether the function rises from 0 to 1 over the unit square, as ``x * y`` does."""
    with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
        corners = function(np.array([1.0, 0.0, 1.0]), np.array([1.0, 1.0, 0.0]))
        return bool(np.allclose(np.ravel(corners), [1, 0, 0], rtol=0, atol=_NEGLIGIBLE_TAIL))
    return False


class FunctionCDF:
    """A user's continuous CDF, whose support is sought outwards from the given (n, 2) points."""

    def __init__(self, function: CDF, points: FloatArray) -> None:
        self._centre = np.median(points, axis=0)
        self._function = plain = _for_arrays(function, *self._centre)
        if points.min() >= 0 and points.max() <= 1 and _spans_unit_square(plain):
            self._function = lambda x, y: plain(np.clip(x, 0, 1), np.clip(y, 0, 1))
        spread = np.ptp(points, axis=0)
        self._scale = np.where(spread > 0, spread, 1.0)
        self._low, self._high = self._find_support()

    def __call__(self, x: ArrayLike, y: ArrayLike) -> FloatArray:
        """Evaluate the function, and refuse values that are not probabilities."""
        x, y = np.broadcast_arrays(x, y)
        with np.errstate(over="ignore", under="ignore", divide="ignore"):
            values = np.asarray(self._function(x.flatten(), y.flatten()), float).reshape(x.shape)
        valid = (values >= -_ROUNDING) & (values <= 1 + _ROUNDING)
        if not valid.all():
            raise InputError(
                f"The model is {values[~valid][0]:g} at ({x[~valid][0]:g}, {y[~valid][0]:g}). "
                + _REMEDY
            )
        return values

    def shares(self, x: FloatArray, y: FloatArray) -> FloatArray:
        """Return the (n, 3) shares lower-left of, left of and below each point."""
        return np.column_stack([self(x, y), self._margin(0, x), self._margin(1, y)])

    def on_grid(self, x: FloatArray, y: FloatArray) -> FloatArray:
        """Return the CDF with a row for each y and a column for each x, which may be infinite."""
        x, y = np.clip(x, self._low[0], self._high[0]), np.clip(y, self._low[1], self._high[1])
        return self(x[None, :], y[:, None])

    def copula(self, n: int) -> FloatArray:
        """Return an image with the same null distribution of D for samples of ``n`` points."""
        # Each strip then holds a share well below D, which is about 1 / sqrt(n).
        n_strips = int(np.clip(4 * np.sqrt(n), 64, 1024))
        x, y = (self._quantiles(axis, n_strips) for axis in (0, 1))
        cells = np.diff(np.diff(self.on_grid(x, y), axis=0), axis=1)
        if cells[cells < 0].sum() < -0.01:
            raise InputError("The model gives some rectangles a negative probability. " + _REMEDY)
        return np.maximum(cells, 0)

    def _margin(self, axis: int, values: FloatArray) -> FloatArray:
        return self(values, self._high[1]) if axis == 0 else self(self._high[0], values)

    def _find_support(self) -> tuple[FloatArray, FloatArray]:
        # Finite limits, since many formulas give NaN at infinity.
        for reach in 2.0 ** np.arange(1, 200):
            low, high = self._centre - reach * self._scale, self._centre + reach * self._scale
            inside, left, below = self([high[0], low[0], high[0]], [high[1], high[1], low[1]])
            outside = max(1 - inside, left, below)
            if outside < _NEGLIGIBLE_TAIL:
                break
        if outside > _ROUNDING:
            raise InputError("The model does not rise from 0 to 1 along both axes. " + _REMEDY)
        return low, high

    def _quantiles(self, axis: int, n_strips: int) -> FloatArray:
        levels = np.arange(1, n_strips) / n_strips
        low, high = np.full_like(levels, self._low[axis]), np.full_like(levels, self._high[axis])
        for _ in range(300):
            middle = (low + high) / 2
            excess = self._margin(axis, middle) - levels
            if np.abs(excess).max() < 0.01 / n_strips:
                break
            low, high = np.where(excess < 0, middle, low), np.where(excess < 0, high, middle)
        else:
            raise InputError(
                "The model's CDF jumps, but the test needs a continuous one. Give binned data "
                "to ks2d_image, or compare with a simulated sample in ks2d_2samp."
            )
        return np.concatenate([[self._low[axis]], middle, [self._high[axis]]])
