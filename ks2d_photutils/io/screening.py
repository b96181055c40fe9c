"""Leave out the events that their own file marks as bad."""

import re
from typing import Any

import numpy as np
from astropy.coordinates import angular_separation

from .._typing import BoolArray, FloatArray
from .._utils.notes import note, tell
from ..errors import InputError
from ..instruments import Instrument
from ..instruments.instrument import EventRule
from .fitsfile import column_numbers, header_number, header_text, is_numeric, read_column
from .times import GoodTimes

_CHERENKOV = ("HESS", "MAGIC", "VERITAS", "CTA")
_CHERENKOV_FIELD = 5.0  # degrees, twice the radius of H.E.S.S.'s; showers beyond are misplaced


def screened(
    hdu: Any,
    rows: BoolArray,
    times: FloatArray | None,
    good: GoodTimes | None,
    instrument: Instrument | None,
) -> BoolArray:
    """Return those of some rows that lie in good time and pass the mission's rules."""
    tests = []
    if good is not None and times is not None:
        tests.append(("outside the good time intervals", good.hold(times)))
    numbers, detector = column_numbers(hdu), header_text("DETNAM", hdu.header).upper()
    for rule in () if instrument is None else instrument.screening:
        if rule.column in numbers and rule.detector in ("", detector):
            tests.append((f"for their {rule.column}", _passes(hdu, numbers[rule.column], rule)))
    if (offsets := _cherenkov_offsets(hdu, numbers)) is not None:
        tests.append(("outside the field of view", ~(offsets > _CHERENKOV_FIELD)))
    kept, reasons = rows.copy(), []
    for reason, passed in tests:
        if n_failed := np.count_nonzero(kept & ~passed):
            reasons.append(f"{n_failed:,} {reason}")
            kept &= passed
    if reasons:
        n_kept, n_rows = np.count_nonzero(kept), np.count_nonzero(rows)
        message = (
            f"Screening left out {n_rows - n_kept:,} of {n_rows:,} events: {', '.join(reasons)}. "
            "--no-screen (screen=False) keeps them."
        )
        if not n_kept:
            raise InputError(message)
        (tell if n_kept < n_rows / 2 else note)(message)
    return kept


def _cherenkov_offsets(hdu: Any, numbers: dict[str, int]) -> FloatArray | None:
    """Return each event's angle from the pointing in degrees, if the telescope is on the ground."""
    ra, dec = (header_number(hdu.header, f"{name}_PNT") for name in ("RA", "DEC"))
    telescope = header_text("TELESCOP", hdu.header).upper().replace(".", "")
    is_on_ground = "ALT_PNT" in hdu.header or telescope.startswith(_CHERENKOV)
    if ra is None or dec is None or not is_on_ground or not {"RA", "DEC"} <= numbers.keys():
        return None
    angles = (np.radians(read_column(hdu, numbers[name])) for name in ("RA", "DEC"))
    return np.degrees(angular_separation(*angles, np.radians(ra), np.radians(dec)))


def _passes(hdu: Any, number: int, rule: EventRule) -> BoolArray:
    stored = np.asarray(hdu.data.field(number - 1))
    if rule.ranges and is_numeric(hdu, number):
        values = read_column(hdu, number)
        inside = [(values >= low) & (values <= high) for low, high in rule.ranges]
        return np.any(inside, axis=0) | np.isnan(values)
    if rule.ranges or stored.dtype.kind not in "biuf":
        return np.ones(len(stored), dtype=bool)
    bad_bits = rule.bad_bits
    for key in rule.keywords[::-1]:
        if stated := re.search(
            r"&\s*(0x[\da-f]+)\s*\)\s*==\s*0", header_text(key, hdu.header).lower()
        ):
            bad_bits = int(stated[1], 16)
    if stored.dtype.kind == "b":  # a column of bits, the highest first
        bits = stored.reshape(len(stored), -1)[:, ::-1]
        return bits[:, [bool(bad_bits >> k & 1) for k in range(bits.shape[1])]].sum(axis=1) == 0
    words = np.nan_to_num(stored).astype(np.int64).reshape(len(stored), -1)
    return ~(words & bad_bits).any(axis=1)
