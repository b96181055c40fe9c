"""Whether a result agrees with the published one, within the errors of both.

The paper gives few errors. For a simulated value we take the sampling error of its number of
trials, and for a value measured on its one image, the scatter between our simulated images.
"""

import numpy as np

from .._typing import FloatArray
from ..stats.critical import LEVELS

_SIGMAS = 2.0
_ROUNDING = 0.01 / np.sqrt(12)  # the paper prints two decimals


def agrees(ours: float, paper: float, *errors: float) -> bool:
    """Say whether two values differ by at most twice their errors, added in quadrature."""
    return bool(abs(ours - paper) <= _SIGMAS * np.linalg.norm([*errors, _ROUNDING]))


def agrees_with_one_image(ours: FloatArray, paper: float) -> bool:
    """Compare the median over our images with the paper's one image, which has their scatter."""
    scatter = float(np.std(ours, ddof=1))
    of_median = scatter * np.sqrt(np.pi / 2 / len(ours))
    return agrees(float(np.median(ours)), paper, scatter, of_median)


def z95_error(critical: FloatArray, trials: int) -> float:
    """Return the sampling error of Z at 95%, taking the tail from 90% to 99% as exponential."""
    scale = (critical[LEVELS.index(0.99)] - critical[LEVELS.index(0.9)]) / np.log(10)
    return float(scale * np.sqrt(0.95 / 0.05 / trials))


def verdict(*checks: bool) -> str:
    """Return the word for a row: "-" if the paper has nothing to compare it with."""
    return "-" if not checks else "yes" if all(checks) else "no"
