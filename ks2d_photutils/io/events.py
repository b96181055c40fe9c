"""Read the photons of an event table, with their coordinates."""

from dataclasses import dataclass, replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from .._typing import FloatArray, IntArray
from .._utils.notes import note, tell
from ..data.coordinates import sky_to_pixel
from ..data.units import parse_unit
from ..errors import InputError
from ..instruments import Instrument
from .energies import event_energies, in_band
from .fitsfile import (
    POSITION_PAIRS,
    column_numbers,
    header_number,
    read_column,
    sky_wcs,
)
from .screening import screened
from .times import GoodTimes, duration, event_times, within
from .window import Box, binned_wcs

_AXIS_KEYWORDS = {
    "TCTYP": "CTYPE",
    "TCRPX": "CRPIX",
    "TCRVL": "CRVAL",
    "TCDLT": "CDELT",
    "TCUNI": "CUNIT",
    "TCROT": "CROTA",
}
_MATRIX_KEYWORDS = {"TP": "PC", "TPC": "PC", "TC": "CD", "TCD": "CD"}


@dataclass(frozen=True)
class EventList:
    """Photon positions in the file's X and Y, which are also the 0-based pixels of `wcs`."""

    positions: FloatArray
    span: Box
    """Where photons of any energy fell."""
    limits: Box
    """The legal range of X and Y, infinite where the file states none."""
    step: float
    wcs: WCS | None
    has_pixels: bool
    rows: IntArray
    """Of the table, counted from 0."""
    energies: FloatArray | None = None
    """In keV."""
    times: FloatArray | None = None
    """In seconds."""
    good: GoodTimes | None = None
    n_rows: int = 0
    """In the table, whatever was kept."""
    time_span: float | None = None
    """From the table's first event to its last."""

    @property
    def on_time(self) -> float | None:
        """The seconds for which any chip was good."""
        return None if self.good is None else duration(self.good.of(slice(None)))

    def during(self, intervals: FloatArray) -> "EventList":
        """Return the events of some intervals of time."""
        assert self.times is not None
        kept = within(self.times, intervals)
        return replace(
            self,
            positions=self.positions[kept],
            rows=self.rows[kept],
            energies=None if self.energies is None else self.energies[kept],
            times=self.times[kept],
            good=GoodTimes({None: intervals}) if self.good is None else self.good.during(intervals),
        )


def read_events(
    hdu: Any,
    primary: fits.Header,
    energy: Any,
    instrument: Instrument | None = None,
    *,
    good: GoodTimes | None = None,
    screen: bool = False,
) -> EventList:
    """Read the photons that have a position, pass any screening and lie in an energy range."""
    numbers = column_numbers(hdu)
    names = next(pair for pair in POSITION_PAIRS if set(pair) <= numbers.keys())
    pair = [numbers[name] for name in names]
    positions = np.column_stack([read_column(hdu, number) for number in pair])
    frame_cards = _frame_cards(hdu.header, primary, pair[0])
    has_pixels = names == ("X", "Y")
    if not has_pixels:
        positions *= [_degrees_in(hdu, number) for number in pair]

    limits = _limits(hdu.header, pair if has_pixels else [])
    valid = np.isfinite(positions.sum(axis=1))
    inside = (positions >= limits.low) & (positions <= limits.high)
    legal = valid & inside[:, 0] & inside[:, 1]
    if not has_pixels:
        legal &= np.abs(positions[:, 1]) <= 90
    if n_illegal := np.count_nonzero(valid & ~legal):
        tell(
            f"{n_illegal:,} events lie outside the legal range of {names[0]} and {names[1]} "
            "and were left out."
        )
    if not legal.any():
        raise InputError("The event list has no events with a position. Check how it was filtered.")
    if n_null := np.count_nonzero(~valid):
        note(f"{n_null:,} events have no position and were left out.")
    times = event_times(hdu)
    good = _usable(good, times, screen)
    if screen:
        legal = screened(hdu, legal, times, good, instrument)
    positions = positions[legal]

    if has_pixels:
        wcs = _column_wcs(hdu.header, pair, frame_cards)
        step = float(not np.any((positions - positions[0]) % 1))
    else:
        positions, wcs = _project(positions, names[0] == "RA", frame_cards)
        step = 0.0
    # Continuous positions get a hair of margin, so that one photon still spans a box.
    margin = step / 2 or 1e-6
    span = Box(positions.min(axis=0) - margin, positions.max(axis=0) + margin)
    energies, kept = event_energies(hdu, instrument), legal
    if energy is not None:
        kept = legal & in_band(hdu, energy, energies)
        positions = positions[kept[legal]]
    timed = np.empty(0) if times is None else times[np.isfinite(times)]
    energies, times = (None if each is None else each[kept] for each in (energies, times))
    return EventList(
        positions,
        span,
        limits,
        step,
        wcs,
        has_pixels,
        np.flatnonzero(kept),
        energies,
        times,
        good,
        len(kept),
        float(np.ptp(timed)) if timed.size else None,
    )


def _usable(good: GoodTimes | None, times: FloatArray | None, screen: bool) -> GoodTimes | None:
    """Return the file's good times, if they will describe the events that are kept."""
    if good is None or times is None:
        return None
    held = good.hold(times)[np.isfinite(times)]
    if not held.any():
        tell("No event lies in the good time intervals, which were ignored. Check their TIMEZERO.")
        return None
    return good if screen or held.all() else None


def _degrees_in(hdu: Any, number: int) -> float:
    column = hdu.columns[number - 1]
    unit = parse_unit(column.unit)
    if unit is not None and unit.is_equivalent(u.deg):
        return float(unit.to(u.deg))
    if unit == u.hour:
        return 15.0
    if unit != u.one:
        tell(f"{column.name} is in '{column.unit}', which is no known angle. Degrees were assumed.")
    return 1.0


def _limits(header: fits.Header, pair: list[int]) -> Box:
    limits = Box(np.full(2, -np.inf), np.full(2, np.inf))
    for axis, number in enumerate(pair):
        low, high = (header_number(header, f"{key}{number}") for key in ("TLMIN", "TLMAX"))
        if low is not None and high is not None and low < high:
            # Whole-number limits name the centres of the end pixels, others their edges.
            margin = 0.5 if low.is_integer() else 0.0
            limits.low[axis], limits.high[axis] = low - margin, high + margin
    return limits


def _frame_cards(header: fits.Header, primary: fits.Header, number: int) -> dict[str, Any]:
    spellings = {
        "RADESYS": (f"RADE{number}", "RADESYS", "RADECSYS"),
        "EQUINOX": (f"EQUI{number}", "EQUINOX", "EPOCH"),
    }
    cards: dict[str, Any] = {}
    for name, keys in spellings.items():
        found = [each[key] for each in (header, primary) for key in keys if each.get(key)]
        if found:
            cards[name] = found[0]
    if isinstance(cards.get("EQUINOX"), str):
        cards["EQUINOX"] = header_number({"year": cards["EQUINOX"].lstrip("JB")}, "year") or 2000.0
    return cards


def _column_wcs(header: fits.Header, pair: list[int], frame_cards: dict[str, Any]) -> WCS | None:
    """Rewrite the keywords of two columns as an image's, so that no other column interferes."""
    cards = dict(frame_cards)
    for axis, number in enumerate(pair, start=1):
        keywords = {f"{old}{number}": f"{new}{axis}" for old, new in _AXIS_KEYWORDS.items()}
        for other_axis, other in enumerate(pair, start=1):
            for old, new in _MATRIX_KEYWORDS.items():
                keywords[f"{old}{number}_{other}"] = f"{new}{axis}_{other_axis}"
        cards |= {new: header[old] for old, new in keywords.items() if old in header}
    if "CTYPE1" not in cards:  # some simulators give a table the keywords of an image
        names = (f"{key}{axis}" for key in _AXIS_KEYWORDS.values() for axis in (1, 2))
        matrix = (f"{key}{i}_{j}" for key in ("CD", "PC") for i in (1, 2) for j in (1, 2))
        cards |= {name: header[name] for name in (*names, *matrix) if name in header}
    # X and Y count from 1, so the WCS's 0-based pixel is made to equal them.
    return binned_wcs(sky_wcs(fits.Header(cards)), np.full(2, -1.0), 1.0)


def _project(
    angles: FloatArray, equatorial: bool, frame_cards: dict[str, Any]
) -> tuple[FloatArray, WCS]:
    """Project sky positions on pixels of one arcsecond and equal area."""
    frame: Any = "galactic"
    if equatorial:
        stated = sky_wcs(fits.Header({"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR"} | frame_cards))
        frame = "icrs" if stated is None else stated.pixel_to_world(0, 0).replicate_without_data()
    sky = SkyCoord(*angles.T, unit="deg", frame=frame)
    by_equator = _project_in(sky.icrs, "RA---ZEA", "DEC--ZEA")
    by_galaxy = _project_in(sky.galactic, "GLON-ZEA", "GLAT-ZEA")
    # A field cut along the Galactic plane would leave most of an equatorial grid empty.
    areas = [np.ptp(positions, axis=0).prod() for positions, _ in (by_equator, by_galaxy)]
    return by_galaxy if areas[1] < 0.9 * areas[0] else by_equator


def _project_in(sky: SkyCoord, *axis_types: str) -> tuple[FloatArray, WCS]:
    x, y, z = sky.cartesian.xyz.value.mean(axis=1)
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = axis_types
    wcs.wcs.crval = np.degrees([np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))])
    wcs.wcs.crpix = [1, 1]
    wcs.wcs.cdelt = [-1 / 3600, 1 / 3600]
    wcs.wcs.set()
    return np.column_stack(sky_to_pixel(wcs, sky)), wcs
