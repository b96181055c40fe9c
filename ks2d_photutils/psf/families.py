"""PSFs with a few free parameters, for fitting to a field's bright sources.

The last two parameters of each family are a shear, whose size is half the log of the axis ratio.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .._typing import FloatArray
from .models import KingPSF
from .profile import Profile, measure_profile, model_profile


@dataclass(frozen=True, eq=False)
class Family:
    """Profiles made from parameters, which have a Gaussian prior about `start` and bounds."""

    profile: Callable[[FloatArray], Profile]
    start: FloatArray
    spread: FloatArray
    low: FloatArray
    high: FloatArray


def king_family(fwhm: float, max_shear: float, shear: ArrayLike = (0.0, 0.0)) -> Family:
    """Return elliptical King profiles, by log FWHM and inverse slope (near 0, a Gaussian)."""

    def profile(parameters: FloatArray) -> Profile:
        log_fwhm, inverse_slope = parameters[:2]
        core = np.exp(log_fwhm) / (2 * np.sqrt(2**inverse_slope - 1))
        axis_ratio, theta = elongation(parameters)
        return model_profile(
            KingPSF(core=core, slope=1 / inverse_slope, ellipticity=1 - 1 / axis_ratio, theta=theta)
        )

    width = np.log(fwhm)
    return Family(
        profile,
        start=np.array([width, 0.3, *np.clip(shear, -max_shear, max_shear)]),
        spread=np.array([1.0, 0.3, max_shear / 4, max_shear / 4]),
        low=np.array([width - 1.0, 0.01, -max_shear, -max_shear]),
        high=np.array([width + 1.0, 0.75, max_shear, max_shear]),
    )


def stretched_family(given: Profile, max_shear: float, stretch: float = 1.0) -> Family:
    """Return the given profile, made wider or narrower by a log factor and elongated."""

    def profile(parameters: FloatArray) -> Profile:
        brightness = partial(_stretched, given, parameters.copy())
        axis_ratio, theta = elongation(parameters)
        factor = np.exp(parameters[0])
        description = (
            f"{given.description}, stretched by {factor:.3f} and given an axis ratio of "
            f"{axis_ratio:.3f} at {theta:.0f} degrees"
        )
        return measure_profile(
            brightness, description, integrated=given.integrated, varies=given.varies
        )

    start, limits = np.array([np.log(stretch), 0.0, 0.0]), np.array([0.6, max_shear, max_shear])
    spread = np.array([1.0, max_shear / 4, max_shear / 4])
    return Family(profile, start, spread, start - limits, start + limits)


def _stretched(
    given: Profile, parameters: FloatArray, dx: FloatArray, dy: FloatArray, x: float, y: float
) -> FloatArray:
    log_width, e1, e2 = parameters
    scale, diagonal = np.exp(-log_width), np.sqrt(1 + e1**2 + e2**2)
    u, v = (diagonal - e1) * dx - e2 * dy, (diagonal + e1) * dy - e2 * dx
    return given.brightness(scale * u, scale * v, x, y)


def elongation(parameters: FloatArray) -> tuple[float, float]:
    """Return the ratio of the major to the minor axis, and the major's angle in degrees."""
    e1, e2 = parameters[-2:]
    theta = np.degrees(np.arctan2(e2, e1) / 2) % 180
    return float(np.exp(2 * np.arcsinh(np.hypot(e1, e2)))), float(theta)
