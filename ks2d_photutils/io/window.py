"""Lay a grid of bins over part of a file."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS, Sip

from .._typing import FloatArray
from .._utils.notes import tell
from ..data.coordinates import sky_to_pixel
from ..data.observation import Length, length_in_pixels
from ..errors import InputError

MAX_PIXELS = 25_000_000
_MAX_VOXELS = 100_000_000


@dataclass(frozen=True)
class Box:
    """A rectangle in the file's coordinates: its lower and upper (x, y) edges."""

    low: FloatArray
    high: FloatArray

    @property
    def sides(self) -> FloatArray:
        """Width and height."""
        return self.high - self.low

    def overlap(self, other: "Box") -> "Box | None":
        """Return the part that lies in both boxes."""
        common = Box(np.maximum(self.low, other.low), np.minimum(self.high, other.high))
        return common if (common.sides > 0).all() else None

    def __str__(self) -> str:
        return f"x {self.low[0]:g} to {self.high[0]:g}, y {self.low[1]:g} to {self.high[1]:g}"


def positive_length(value: Length, name: str, wcs: WCS | None) -> float:
    """Return an option in pixels of the file."""
    pixels = length_in_pixels(value, wcs)
    if not 0 < pixels < np.inf:
        raise InputError(f"The {name} is {value}. Give a finite number above 0.")
    return pixels


def bin_width(value: Length, wcs: WCS | None, *, whole: bool) -> float:
    """Return the ``bin`` option in pixels of the file, which may not be divisible."""
    width = positive_length(value, "bin", wcs)
    if not whole or width.is_integer():
        return width
    nearest = max(round(width), 1)
    if u.Quantity(value).unit.is_equivalent(u.deg):
        return float(nearest)
    raise InputError(
        f"The bin is {width:g}, but this file has whole pixels only. Use --bin {nearest}."
    )


def requested_box(center: Any, size: Any, data: Box, wcs: WCS | None) -> Box | None:
    """Return the window that the options ask for, which must overlap the data."""
    if size is None:
        if center is not None:
            raise InputError("A center needs a size. Add --size, in pixels or as an angle.")
        return None
    sizes = list(size) if isinstance(size, tuple | list) or np.ndim(size) else [size]
    if len(sizes) not in (1, 2):
        raise InputError("Give the size as one length, or as a width and a height.")
    half = np.array([positive_length(side, "size", wcs) for side in sizes]) / 2
    middle = (data.low + data.high) / 2 if center is None else _center(center, wcs)
    box = Box(middle - half, middle + half)
    if box.overlap(data) is None:
        where = f"({box})" if np.isfinite(middle).all() else "(on the far side of the sky)"
        raise InputError(
            f"The window {where} is off the data, which span {data}. Move --center; "
            "plain numbers are pixels, so write a sky position as 83.8deg -5.4deg."
        )
    return box


def read_center(center: Any) -> Any:
    """Return a position as it was typed: pixels of the file, or a `SkyCoord`."""
    try:
        position = center if isinstance(center, SkyCoord) else _parse_center(center)
        if position.shape != (() if isinstance(position, SkyCoord) else (2,)):
            raise ValueError
    except (TypeError, ValueError, u.UnitsError):
        raise InputError(
            f"The center {center!r} is not a position. Give X Y in pixels of the file, "
            "or RA and Dec as 23:01:08.3 +58:52:44 or 345.28deg 58.88deg."
        ) from None
    return position


def _center(center: Any, wcs: WCS | None) -> FloatArray:
    position = read_center(center)
    if not isinstance(position, SkyCoord):
        return position
    if wcs is None:
        raise InputError("The center is a sky position, but the file has no WCS. Give pixels.")
    return np.array(sky_to_pixel(wcs, position))


def _parse_center(center: Any) -> Any:
    parts = center.replace(",", " ").split() if isinstance(center, str) else list(center)
    if len(parts) == 6:
        parts = [":".join(map(str, parts[:3])), ":".join(map(str, parts[3:]))]
    first, second = parts
    try:
        pixels = np.array([length_in_pixels(part, None) for part in parts])
    except InputError:
        in_hours = isinstance(first, str) and (":" in first or " " in first.strip())
        in_hours = in_hours and "d" not in first
        return SkyCoord(first, second, unit=(u.hourangle if in_hours else u.deg, u.deg))
    if not np.isfinite(pixels).all():
        raise ValueError
    return pixels


def check_grid_size(sides: FloatArray, width: float, n_planes: int = 1) -> None:
    """Refuse a grid of over `MAX_PIXELS` bins, and say what would fit."""
    columns, rows = (float(n) for n in np.ceil(sides / width))
    most = min(MAX_PIXELS, _MAX_VOXELS // n_planes)
    if columns * rows <= most:
        return
    fitting = max(math.sqrt(float(sides[0]) * float(sides[1]) / most), width)
    fitting = math.ceil(fitting) if fitting > 1 else 2 ** math.ceil(math.log2(fitting))
    while np.prod(np.ceil(sides / fitting) + 1) > most:
        fitting = math.ceil(1.01 * fitting) if fitting >= 1 else 2 * fitting
    each = f" for each of {n_planes} planes" if most < MAX_PIXELS else ""
    raise InputError(
        f"A grid of {columns:.0f} x {rows:.0f} pixels is past the limit of {most:,}{each}. "
        f"Use --bin {fitting:g} or more, or --size {math.isqrt(most) * width:g} or less."
    )


def binned_wcs(wcs: WCS | None, origin: FloatArray, width: float) -> WCS | None:
    """Return the WCS of bins of `width` pixels, the first of them centred on pixel `origin`."""
    if wcs is None:
        return None
    binned = wcs.deepcopy()
    binned.pixel_shape = None
    if width == 1 and not origin.any():
        return binned
    binned.wcs.crpix = (wcs.wcs.crpix - 1 - origin) / width + 1
    if wcs.wcs.has_cd():
        binned.wcs.cd = wcs.wcs.cd * width
    if wcs.wcs.has_pc() or not wcs.wcs.has_cd():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # "cdelt will be ignored"
            binned.wcs.cdelt = wcs.wcs.cdelt * width
    if (sip := wcs.sip) is not None:
        terms = (
            None if each is None else each * width ** (np.indices(each.shape).sum(axis=0) - 1.0)
            for each in (sip.a, sip.b, sip.ap, sip.bp)
        )
        binned.sip = Sip(*terms, binned.wcs.crpix)
    if any(table is not None for table in (wcs.cpdis1, wcs.cpdis2, wcs.det2im1, wcs.det2im2)):
        binned.cpdis1 = binned.cpdis2 = binned.det2im1 = binned.det2im2 = None
        tell(
            "The WCS's distortion tables do not apply to a cut-out or binned image and were "
            "left out. Read the whole image to keep them."
        )
    binned.wcs.set()
    return binned
