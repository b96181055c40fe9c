"""The live time of a file, by each mission's conventions."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from .._utils.notes import note, tell
from ..data.chip_times import ChipTimes
from ..data.clock import lit_intervals
from ..data.units import parse_unit, size_in
from ..errors import InputError
from ..instruments import Instrument
from .events import EventList
from .fitsfile import header_number, header_text
from .times import common, duration

_KEYWORDS = ("LIVETIME", "EXPOSURE", "EXPTIME", "XPOSURE", "ONTIME")
_ENOUGH_EVENTS = 100  # to span nearly all of the time in which they were gathered
_MOST_PLACES, _ALIKE = 200_000, 0.005
_SLACK = 1.05  # headers and tables of good times differ by frames, and from chip to chip


def read_live_time(
    headers: Sequence[fits.Header],
    instrument: Instrument | None,
    events: EventList | None,
) -> tuple[float | None, bool]:
    """Return the seconds for which the detector could count, and whether they are an estimate."""
    stated = {key: _seconds(key, headers) for key in _KEYWORDS}
    key, seconds = next(((key, value) for key, value in stated.items() if value), ("", None))
    factors = (header_number(header, "DEADC", "DTCOR") for header in headers)
    factor = next((value for value in factors if value and 0 < value <= 1), None)
    good = None if events is None else events.on_time
    if seconds is None:
        # A source in a scan is in view for a small part of the good time.
        if good is None or (instrument is not None and not instrument.pointed):
            return None, False
        note(f"The header has no live time, so it was taken from the {good:,.0f} s of good time.")
        return good * (factor or 1.0), False

    estimated = False
    if key == "ONTIME" or (key == "EXPOSURE" and _is_on_time(seconds, headers)):
        seconds, estimated = _less_dead_time(key, seconds, factor, headers, instrument)
    if good is not None and seconds > _SLACK * good:
        corrected = good * (factor or min(seconds / (stated["ONTIME"] or seconds), 1.0))
        tell(
            f"The good time intervals span {good:,.0f} s, but the header gives a live time of "
            f"{seconds:,.0f} s. It was taken to be {corrected:,.0f} s; --live-time replaces it."
        )
        return corrected, estimated
    span = None if events is None or good or events.n_rows < _ENOUGH_EVENTS else events.time_span
    if span and span < seconds / 2:
        tell(
            f"The events span {span:,.0f} s, but the header gives a live time of {seconds:,.0f} s. "
            "Count rates will be too low unless you give the true live time."
        )
    return seconds, estimated


def without_dark_time(events: EventList, seconds: float | None) -> tuple[EventList, float | None]:
    """Take the stretches with no event in the whole field out of the good and the live time."""
    times, good = events.times, events.good
    if good is None or times is None or len(np.unique(times[:1000])) < _ENOUGH_EVENTS:
        return events, seconds
    stated = good.of(slice(None))
    lit = common(stated, lit_intervals(times, stated))
    if _SLACK * duration(lit) > duration(stated):
        return events, seconds
    share = duration(lit) / duration(stated)
    said = f"The whole field has no event in {1 - share:.0%} of the good time, which was left out"
    if seconds is not None:
        said += f": the live time is {seconds * share:,.0f} s. --live-time replaces it"
    tell(f"{said}.")
    return replace(events, good=good.during(lit)), seconds and seconds * share


def chip_times(headers: Sequence[fits.Header], events: EventList) -> ChipTimes | None:
    """Return the good and live times of the chips that hold events, unless they are all alike."""
    good = events.good
    if good is None or good.chips is None:
        return None
    step = max(len(events.rows) // _MOST_PLACES, 1)
    labels, chips = np.unique(good.chips[events.rows[::step]], return_inverse=True)
    if not len(labels) or not set(labels.tolist()) <= good.intervals.keys():
        return None
    intervals = tuple(good.intervals[int(chip)] for chip in labels)
    live = np.array(list(map(duration, intervals))) / max(map(duration, good.intervals.values()))
    stated = [
        _seconds(f"LIVTIME{n:.0f}", headers) or _seconds(f"LIVETI{n:02.0f}", headers)
        for n in labels
    ]
    if all(stated) and (whole := _seconds("LIVETIME", headers)):
        live = np.array(stated) / whole
    if np.abs(live - 1).max() < _ALIKE:
        return None
    return ChipTimes(intervals, live, events.positions[::step], chips)


def in_seconds(live_time: Any) -> float:
    """Return the ``live_time`` option as a number."""
    try:
        seconds = float(u.Quantity(live_time, u.s).value)
    except (TypeError, ValueError):
        seconds = np.nan
    if not 0 < seconds < np.inf:
        raise InputError(f"The live time is {live_time}. Give seconds above 0.")
    return seconds


def _seconds(key: str, headers: Sequence[fits.Header]) -> float | None:
    """Return a keyword in seconds, by the unit in its value or at the start of its comment."""
    for header in headers:
        value, unit = header_number(header, key), ""
        if value is None:
            if not (text := re.fullmatch(r"(\d+\.?\d*)\s*([A-Za-z]+)", header_text(key, header))):
                continue
            value, unit = float(text[1]), text[2]
        elif bracket := re.match(r"\s*\[(.+?)\]", header.comments[key]):
            unit = bracket[1]
        elif key == "XPOSURE":
            unit = header_text("TIMEUNIT", header)
        if value > 0:
            if (scale := size_in(unit, u.s)) is None and parse_unit(unit) != u.one:
                tell(f"{key} is in '{unit}', which is no known unit of time. Seconds were assumed.")
            return value * (scale or 1.0)
    return None


def _is_on_time(exposure: float, headers: Sequence[fits.Header]) -> bool:
    """Return whether EXPOSURE is the longest good time of any chip, as SAS's evselect makes it."""
    for header in headers:
        chips = [header_number(header, key) or 0 for key in header if re.match(r"ONTIME\d\d", key)]
        if chips and np.isclose(max(chips), exposure, rtol=1e-6):
            return True
        if "EXPOSURE" in header and "ONTIME" in header.comments["EXPOSURE"]:
            return True
    return False


def _less_dead_time(
    key: str,
    on_time: float,
    factor: float | None,
    headers: Sequence[fits.Header],
    instrument: Instrument | None,
) -> tuple[float, bool]:
    said = f"The header's {key}, {on_time:,.0f} s, includes dead time"
    chips = [
        header_number(header, name) or 0.0
        for header in headers
        for name in header
        if re.fullmatch(r"LIVETI\d\d", name)
    ]
    if factor is None and any(chips):
        factor = max(chips) / on_time
    if factor is not None:
        note(f"{said}. The live time is {on_time * factor:,.0f} s.")
        return on_time * factor, False
    usual = None if instrument is None else instrument.live_share(header_text("SUBMODE", *headers))
    if usual is None:
        note(f"{said}, which is not stated and was taken to be 0.")
        return on_time, False
    note(f"{said}. The live time was estimated as {usual:.0%} of it.")
    return on_time * usual, True
