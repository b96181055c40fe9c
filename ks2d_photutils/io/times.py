"""The clock of a file, and its good time intervals (OGIP/93-003)."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from .._typing import BoolArray, FloatArray
from .._utils.notes import tell
from ..data.units import parse_unit, size_in
from .fitsfile import column_numbers, header_number, header_text, is_numeric, is_table, read_column

_CHIP_COLUMNS = ("CCD_ID", "CCDNR", "TM_NR")  # Chandra, XMM-Newton and eROSITA
_DAY, _MJD_ZERO = 86_400.0, np.datetime64("1858-11-17")


@dataclass(frozen=True)
class GoodTimes:
    """The intervals of each chip, or under the key None, of all of them."""

    intervals: dict[int | None, FloatArray]
    chips: FloatArray | None = None
    """The chip of each row of the event table."""

    def hold(self, times: FloatArray) -> BoolArray:
        """Return which rows lie in an interval of their chip. One with no time may."""
        good = within(times, self.of(slice(None)))
        for chip, intervals in self.intervals.items():
            if chip is not None and self.chips is not None:
                on_chip = self.chips == chip
                good[on_chip] = within(times[on_chip], intervals)
        return good | np.isnan(times)

    def during(self, intervals: FloatArray) -> "GoodTimes":
        """Return the part of each chip's good time that lies in some intervals."""
        each = {chip: common(own, intervals) for chip, own in self.intervals.items()}
        return GoodTimes(each, self.chips)

    def of(self, rows: Any) -> FloatArray:
        """Return the times at which any of the chips that some rows lie on was good."""
        present = set() if self.chips is None else set(np.unique(self.chips[rows]).tolist())
        chosen = present if present and present <= self.intervals.keys() else self.intervals
        return united(np.concatenate([self.intervals[chip] for chip in chosen]))


def event_times(hdu: Any) -> FloatArray | None:
    """Return the time of each row of an event table, in seconds."""
    number = column_numbers(hdu).get("TIME")
    return None if number is None else _seconds(hdu, number)


def clock_zero(headers: Sequence[fits.Header]) -> float | None:
    """Return the modified Julian date at which the TIME column is 0."""
    for header in headers:
        zero = _split_number(header, "MJDREF", "MJDREFI", "MJDREFF")
        if zero is None and (julian := _split_number(header, "JDREF", "JDREFI", "JDREFF")):
            zero = julian - 2_400_000.5
        if zero is not None:
            return zero + (_time_zero(*headers) or 0.0) / _DAY
    return None


def dates(headers: Sequence[fits.Header], good: FloatArray | None) -> list[float] | None:
    """Return the modified Julian dates at which an observation began and ended."""
    zero, scale = clock_zero(headers), size_in(header_text("TIMEUNIT", *headers), u.s) or 1.0
    if zero is not None and good is not None and len(good):
        return (zero + good.ravel()[[0, -1]] / _DAY).tolist()
    for header in headers:
        ends = [header_number(header, key) for key in ("TSTART", "TSTOP")]
        if zero is not None and None not in ends:
            return (zero + scale * np.array(ends) / _DAY).tolist()
    start, stop = (_date(headers, *keys) for keys in (("OBS", "BEG"), ("END",)))
    return None if start is None else [start, start if stop is None else stop]


def _date(headers: Sequence[fits.Header], *suffixes: str) -> float | None:
    for header, suffix in product(headers, suffixes):
        if (mjd := header_number(header, f"MJD-{suffix}", f"MJD_{suffix}")) is not None:
            return mjd
        with suppress(ValueError):
            days = np.datetime64(header_text(f"DATE-{suffix}", header) or "?") - _MJD_ZERO
            return float(days / np.timedelta64(1, "D"))
    return None


def read_good_times(hdus: fits.HDUList, events: Any) -> GoodTimes | None:
    """Return the good time intervals of an event table, on the clock of its TIME column."""
    numbers = column_numbers(events)
    column = next((name for name in _CHIP_COLUMNS if name in numbers), None)
    zero = _time_zero(events.header, hdus[0].header) or 0.0
    found: dict[int | None, FloatArray] = {}
    for chip, table in _referred_tables(hdus, events.header) or _named_tables(hdus):
        ends = [_seconds(table, column_numbers(table)[name]) for name in ("START", "STOP")]
        if ends[0] is None or ends[1] is None:
            continue
        own_zero = _time_zero(table.header)
        intervals = np.column_stack([ends[0], ends[1]])
        intervals += 0.0 if own_zero is None else own_zero - zero
        found[chip] = united(np.concatenate([found.get(chip, np.empty((0, 2))), intervals]))
    if not any(map(len, found.values())):
        return None
    by_chip = column is not None and is_numeric(events, numbers[column])
    return GoodTimes(found, read_column(events, numbers[str(column)]) if by_chip else None)


def united(intervals: FloatArray) -> FloatArray:
    """Return (n, 2) intervals in order, with those that overlap joined and empty ones dropped."""
    intervals = intervals[intervals[:, 1] > intervals[:, 0]]
    if not len(intervals):
        return intervals
    starts, stops = intervals[np.argsort(intervals[:, 0])].T
    stops = np.maximum.accumulate(stops)
    breaks = starts[1:] > stops[:-1]
    return np.column_stack([starts[np.r_[True, breaks]], stops[np.r_[breaks, True]]])


def common(first: FloatArray, second: FloatArray) -> FloatArray:
    """Return the times that lie in both of two lists of ordered intervals."""
    edges = np.unique(np.concatenate([first, second]))
    pieces = np.column_stack([edges[:-1], edges[1:]])
    middles = pieces.mean(axis=1)
    return united(pieces[within(middles, first) & within(middles, second)])


def within(times: FloatArray, intervals: FloatArray) -> BoolArray:
    """Return which times lie in ordered intervals, their ends included."""
    started = np.searchsorted(intervals[:, 0], times, side="right")
    return started > np.searchsorted(intervals[:, 1], times, side="left")


def duration(intervals: FloatArray) -> float:
    """Return the total length of some intervals."""
    return float(np.diff(intervals).sum())


def _is_gti(hdu: Any) -> bool:
    return is_table(hdu) and {"START", "STOP"} <= column_numbers(hdu).keys()


def _referred_tables(hdus: fits.HDUList, header: fits.Header) -> list[tuple[int | None, Any]]:
    """Return the tables that the data subspace names, which are those that were last applied."""
    kinds = {
        header_text(key, header).upper(): key.removeprefix("DSTYP")
        for key in header
        if key.startswith("DSTYP")
    }
    chip_number = next((kinds[name] for name in _CHIP_COLUMNS if name in kinds), None)
    # CIAO writes GTI7 for version 7 of the extension GTI.
    tables = {
        name: hdu
        for hdu in hdus
        if _is_gti(hdu)
        for name in (hdu.name, f"{hdu.name}{hdu.ver}", header_text("HDUNAME", hdu.header).upper())
    }
    found = []
    for key in header:
        if match := re.fullmatch(rf"(\d*)DSREF{kinds.get('TIME')}", key):
            table = tables.get(header_text(key, header).lstrip(":").upper())
            if table is None:
                return []
            chip = re.fullmatch(
                r"(\d+)(:\1)?", header_text(f"{match[1]}DSVAL{chip_number}", header)
            )
            found.append((int(chip[1]) if chip else _chip(table), table))
    return found


def _named_tables(hdus: fits.HDUList) -> list[tuple[int | None, Any]]:
    """Return the standard tables: not ROSAT's ALLGTI, nor eROSITA's optional FLAREGTI."""
    tables = [hdu for hdu in hdus if _is_gti(hdu)]
    chosen = [hdu for hdu in tables if re.fullmatch(r"(STD)?GTI\d{0,2}", hdu.name)]
    chosen = chosen or [hdu for hdu in tables if re.fullmatch(r"GTI\d+", hdu.name)]
    return [(_chip(hdu), hdu) for hdu in chosen]


def _chip(table: Any) -> int | None:
    if (stated := header_number(table.header, "CCD_ID")) is not None:
        return int(stated)
    match = re.fullmatch(r"STDGTI(\d\d)|GTI(\d)", table.name)
    return int(match[1] or match[2]) if match else None


def _seconds(hdu: Any, number: int) -> FloatArray | None:
    if not is_numeric(hdu, number):
        return None
    scale = _seconds_in(hdu.columns[number - 1].unit or header_text("TIMEUNIT", hdu.header))
    return None if scale is None else read_column(hdu, number) * scale


def _seconds_in(stated: str) -> float | None:
    scale = 1.0 if parse_unit(stated) == u.one else size_in(stated, u.s)
    if scale is None:
        tell(f"Times in '{stated}', which is no known unit of time, were ignored.")
    return scale


def _time_zero(*headers: fits.Header) -> float | None:
    """Return the seconds that are to be added to every time."""
    for header in headers:
        zero = _split_number(header, "TIMEZERO", "TIMEZERI", "TIMEZERF")
        zero = header_number(header, "TIMEOFFS") if zero is None else zero
        if zero is not None:
            return zero * (_seconds_in(header_text("TIMEUNIT", header)) or 1.0)
    return None


def _split_number(header: fits.Header, key: str, whole: str, fraction: str) -> float | None:
    if (integer := header_number(header, whole)) is not None:
        return integer + (header_number(header, fraction) or 0.0)
    return header_number(header, key)
