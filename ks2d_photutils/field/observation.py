"""An image or binned event list, with everything known about how it was taken."""

from dataclasses import dataclass, field
from typing import Any

import astropy.units as u
from astropy.wcs import WCS

from .._typing import BoolArray, FloatArray

__all__ = ["Observation"]


@dataclass(frozen=True, eq=False)
class Observation:
    """Counts on a pixel grid, with their mask, maps and coordinates.

    Attributes
    ----------
    counts : ndarray
        The image, as native float64. Masked pixels hold 0.
    mask : ndarray or None
        True where a pixel is not to be used.
    exposure : ndarray or None
        Exposure of each pixel, in any unit.
    background : ndarray, float or None
        Expected background counts in each pixel of `counts`.
    error : ndarray or None
        Standard deviation of each pixel, for data that are not plain counts.
    wcs : `~astropy.wcs.WCS` or None
        Sky coordinates of the pixels of `counts`.
    events : ndarray or None
        For an event list, the (n, 2) unmasked photon positions, in 0-based pixels of `counts`.
    event_step : float
        Spacing of the values that event positions can take, in pixels of the file: 1 for whole
        numbers, 0 for continuous ones.
    pixel_size : float
        Width of a pixel of `counts`, in pixels of the file.
    live_time : float or None
        In seconds.
    unit : `~astropy.units.Unit` or None
        Unit of the data as given.
    meta : dict
        Where the data came from and how they were cut.
    """

    counts: FloatArray
    mask: BoolArray | None = None
    exposure: FloatArray | None = None
    background: FloatArray | float | None = None
    error: FloatArray | None = None
    wcs: WCS | None = None
    events: FloatArray | None = None
    event_step: float = 0.0
    pixel_size: float = 1.0
    live_time: float | None = None
    unit: u.UnitBase | None = None
    meta: dict[str, Any] = field(default_factory=dict)
