"""An image or binned event list, with everything known about how it was taken."""

from dataclasses import dataclass, field
from typing import Any, TypeAlias

import astropy.units as u
import numpy as np
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_area
from numpy.typing import DTypeLike

from .._typing import BoolArray, FloatArray, IntArray
from ..errors import InputError
from .chip_times import ChipTimes
from .readout import Readout

__all__ = ["Observation"]

Length: TypeAlias = float | str | u.Quantity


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
    origin : tuple of float
        Position in the file of the centre of pixel (0, 0) of `counts`: X and Y for an event list,
        0-based pixels for an image.
    physical : tuple of float or None
        ``(x_scale, x_offset, y_scale, y_offset)``, which turn an image's 0-based pixels into DS9's
        physical coordinates. None where the file has no pixels of its own.
    exposure_unit : `~astropy.units.Unit` or None
        Unit of `exposure`, if the map stated one.
    energies : ndarray or None
        Energy of each row of `events`, in keV; NaN for an event that has none.
    times : ndarray or None
        Time of each row of `events`, in seconds on the file's clock; NaN for one that has none.
    axis : tuple of float or None
        The optical axis as (x, y), in 0-based pixels of `counts`. It may lie off the image.
    band : tuple of float or None
        The lowest and highest energy of an image's photons, in keV, where that is known.
    planes : tuple of Observation
        For a cube, an observation of each energy plane, with its `band` and its own maps.
        `counts` is their sum.
    good_times : ndarray or None
        The (n, 2) starts and ends of the intervals in which `events` were gathered, in order, on
        the clock of `times`.
    event_rows : ndarray or None
        The 0-based row in the file's table of each row of `events`.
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
    origin: tuple[float, float] = (0.0, 0.0)
    physical: tuple[float, float, float, float] | None = (1.0, 1.0, 1.0, 1.0)
    exposure_unit: u.UnitBase | None = None
    energies: FloatArray | None = None
    times: FloatArray | None = None
    axis: tuple[float, float] | None = None
    band: tuple[float, float] | None = None
    planes: tuple["Observation", ...] = ()
    good_times: FloatArray | None = None
    event_rows: IntArray | None = None
    # Of a window: all of its file, which tells more of the PSF and the detector.
    _whole: "Observation | None" = field(default=None, repr=False)
    _readout: Readout | None = field(default=None, repr=False)
    _chip_times: ChipTimes | None = field(default=None, repr=False)
    # Of an event list: an exposure map for each band, whose mean is `exposure`.
    _band_exposures: tuple[FloatArray, ...] = field(default=(), repr=False)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.counts, dtype=dtype, copy=copy)

    @property
    def shape(self) -> tuple[int, ...]:
        """Shape of `counts`."""
        return self.counts.shape

    @property
    def _arcseconds(self) -> float:
        """The side of a pixel of `counts` on the sky; 0 if that is not known."""
        if self.wcs is None:
            return self.meta.get("detector_arcsec", 0.0) * self.pixel_size
        return 3600 * pixel_scale(self.wcs)

    def file_pixels(self, length: Length) -> float:
        """Express a length in pixels of the file.

        Parameters
        ----------
        length : float, `~astropy.units.Quantity` or str
            Pixels of the file, or an angle such as ``8 * u.arcsec`` or ``"8arcsec"``.

        Returns
        -------
        float
            Divide by `pixel_size` for pixels of `counts`.
        """
        return length_in_pixels(length, self.wcs, self.pixel_size)

    def to_file(self, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Turn 0-based pixels of `counts` into positions in the file (see `origin`)."""
        return self.origin[0] + self.pixel_size * x, self.origin[1] + self.pixel_size * y

    def from_file(self, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Turn positions in the file (see `origin`) into 0-based pixels of `counts`."""
        return (x - self.origin[0]) / self.pixel_size, (y - self.origin[1]) / self.pixel_size

    def to_physical(self, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Turn 0-based pixels of `counts` into DS9's physical coordinates."""
        x_scale, x_offset, y_scale, y_offset = self._physical_terms()
        x, y = self.to_file(x, y)
        return x_scale * x + x_offset, y_scale * y + y_offset

    def from_physical(self, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Turn DS9's physical coordinates into 0-based pixels of `counts`."""
        x_scale, x_offset, y_scale, y_offset = self._physical_terms()
        return self.from_file((x - x_offset) / x_scale, (y - y_offset) / y_scale)

    def _physical_terms(self) -> tuple[float, float, float, float]:
        if self.physical is None:
            raise InputError(
                "The event list has only sky positions, no pixels. Use sky coordinates."
            )
        # The X and Y of events are physical coordinates by definition.
        return self.physical if self.events is None else (1.0, 0.0, 1.0, 0.0)


def pixel_scale(wcs: WCS) -> float:
    """Return the side, in degrees, of a square with the area of a pixel."""
    return float(np.sqrt(proj_plane_pixel_area(wcs)))


def length_in_pixels(length: Length, wcs: WCS | None, pixel_size: float = 1.0) -> float:
    """Express a number or an angle in pixels, of which `pixel_size` span one pixel of `wcs`."""
    try:
        quantity = u.Quantity(length)
    except (TypeError, ValueError):
        quantity = None
    if quantity is not None and quantity.isscalar:
        if quantity.unit in (u.dimensionless_unscaled, u.pixel):
            return float(quantity.value)
        if quantity.unit.is_equivalent(u.deg):
            if wcs is None:
                raise InputError(
                    f"{quantity} is an angle, but the data have no WCS. Give it in pixels."
                )
            return float(quantity.to_value(u.deg)) / pixel_scale(wcs) * pixel_size
    raise InputError(f"{length!r} is not a length. Give pixels, or an angle such as 8arcsec.")
