"""PSFs that are stated in angles on the sky, before any image's pixels are laid over them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from .._typing import FloatArray

if TYPE_CHECKING:
    from astropy.wcs import WCS

__all__ = ["PSFSizeMap", "SkyPSF"]


def no_elongation(off_axis: float) -> float:
    """Return the elongation of a PSF that is round everywhere."""
    return 0.0


@dataclass(frozen=True)
class SkyPSF:
    """A round PSF on the sky, by off-axis angle and energy.

    Its functions must not be lambdas or closures, so that it can be sent to other processes.

    Attributes
    ----------
    description : str
        Names the PSF in messages and metadata.
    brightness : callable
        ``brightness(radius, off_axis, energy)`` is the share of a source's counts in a square
        arcsecond, at an array of radii in arcseconds, one off-axis angle in arcminutes and one
        energy in keV. Its integral over the plane is 1 at any angle and energy. It includes the
        blur of the detector and of the pointing, but is not integrated over an image's pixels.
    elongation : callable
        ``elongation(off_axis)`` is the natural logarithm of the radial over the tangential axis,
        by which the round profile is to be stretched. It is 0 where unknown.
    typical_energy : float
        In keV, for data that state no energy.
    width_error : float
        Relative standard error of the width against real data: about 0.1 for a good calibration
        and 0.3 for a first guess.
    max_off_axis : float
        Arcminutes to which it is calibrated, or 0 if it does not depend on the angle.
    """

    description: str
    brightness: Callable[[FloatArray, float, float], FloatArray]
    elongation: Callable[[float], float] = no_elongation
    typical_energy: float = 1.5
    width_error: float = 0.3
    max_off_axis: float = 0.0
    # What makes the mirrors' own shape where the roll is known; see `chandra_mirrors.Mirrors`.
    _mirrors: Callable[..., Any] | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class PSFSizeMap:
    """The radius that encloses one fraction of a source's counts, over a field.

    Attributes
    ----------
    radius : ndarray
        An image of the radius in arcseconds, with NaN outside the field.
    fraction : float
        The enclosed fraction, such as 0.393 or 0.9.
    wcs : `~astropy.wcs.WCS` or None
        Sky coordinates of the pixels of `radius`. Without them it lies on the pixels of the
        data's file.
    description : str
        Names the map in messages and metadata.
    """

    radius: FloatArray
    fraction: float
    wcs: "WCS | None" = None
    description: str = "PSF-size map"


def king(radius: FloatArray, core: float, slope: float) -> FloatArray:
    """Return a King profile of unit integral, proportional to ``(1 + (r / core)**2) ** -slope``."""
    return (slope - 1) / (np.pi * core**2) * (1 + (radius / core) ** 2) ** -slope


def gamma_ray_king(radius: FloatArray, sigma: float, gamma: float) -> FloatArray:
    """Return a King profile as Fermi and GADF write it, which tends to a Gaussian of `sigma`."""
    return king(radius, sigma * (2 * gamma) ** 0.5, gamma)


def gaussian(radius: FloatArray, sigma: float) -> FloatArray:
    """Return a round Gaussian of unit integral."""
    return np.exp(-0.5 * (radius / sigma) ** 2) / (2 * np.pi * sigma**2)


def clamp(value: float, low: float, high: float) -> float:
    """Hold a number to the range of a calibration. NaN becomes `low`."""
    return float(min(value, high)) if value > low else low
