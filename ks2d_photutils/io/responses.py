"""OGIP response files, and the channels of an event list (CAL/GEN/92-002)."""

from typing import Any, NamedTuple

import astropy.units as u
import numpy as np

from .._typing import FloatArray, IntArray
from ..data.units import size_in
from ..errors import InputError
from .fitsfile import (
    FilePath,
    column_numbers,
    data_hdu,
    header_number,
    header_text,
    is_table,
    open_fits,
    read_column,
)

# SAS's usual spectra: channels of 5 eV of PI, and how many each camera has.
_XMM_STEP, _XMM_CHANNELS = 5, {"EPN": 4096, "EMOS1": 2400, "EMOS2": 2400}
_MOST_CHANNELS = 32_768


class Area(NamedTuple):
    """An effective `area` in cm2, in bins from `low` to `high` keV."""

    low: FloatArray
    high: FloatArray
    area: FloatArray

    def at(self, energies: FloatArray) -> FloatArray:
        """Return the area at some energies; 0 beyond the table."""
        inside = (energies >= self.low[0]) & (energies <= self.high[-1])
        return np.where(inside, np.interp(energies, (self.low + self.high) / 2, self.area), 0.0)


class Channels(NamedTuple):
    """The channel of each row of an event table, -1 for none; the first and last; their kind."""

    of_rows: IntArray
    first: int
    last: int
    kind: str


def read_arf(path: FilePath) -> Area:
    """Read an ancillary response file."""
    low, high, area = _columns(
        path, ("ENERG_LO", "ENERG_HI", "SPECRESP"), "an ARF, as mkarf or arfgen"
    )
    if not (np.all(np.diff(low) > 0) and np.isfinite(area).all() and area.max() > 0):
        raise InputError(f"{path} has no area, or its energies do not rise. Make it again.")
    return Area(low, high, area)


def read_ebounds(path: FilePath) -> list[FloatArray]:
    """Read the channels of a redistribution matrix, and the least and greatest keV of each."""
    return _columns(path, ("CHANNEL", "E_MIN", "E_MAX"), "an RMF, as mkacisrmf or rmfgen")


def read_channels(path: FilePath) -> Channels | None:
    """Read the PI, or else the PHA, of an event list; None if it has neither in whole channels."""
    with open_fits(path) as (hdus, named):
        hdu = data_hdu(hdus, named, path)
        numbers = column_numbers(hdu) if is_table(hdu) else {}
        for kind in (name for name in ("PI", "PHA") if name in numbers):
            values = read_column(hdu, numbers[kind])
            if values.ndim > 1 or not np.nanmax(values, initial=0) > 0:
                continue
            first, last = (
                header_number(hdu.header, f"TL{end}{numbers[kind]}") for end in ("MIN", "MAX")
            )
            if n := _XMM_CHANNELS.get(header_text("INSTRUME", hdu.header, hdus[0].header).upper()):
                values, first, last = values // _XMM_STEP, 0, n - 1
            first = min(np.nanmin(values), 1) if first is None else first
            last = np.nanmax(values) if last is None else last
            if not np.nansum(values % 1) and last - first < _MOST_CHANNELS:
                known = (values >= max(first, 0)) & (values <= last)
                return Channels(
                    np.where(known, values, -1).astype(np.int64),
                    int(max(first, 0)),
                    int(last),
                    kind,
                )
    return None


def _columns(path: FilePath, names: tuple[str, ...], kind: str) -> list[FloatArray]:
    with open_fits(path) as (hdus, named):
        for hdu in hdus if named is None else [named]:
            if is_table(hdu) and set(names) <= (numbers := column_numbers(hdu)).keys():
                return [_in_units(hdu, numbers[name]) for name in names]
    raise InputError(f"{path} has no table of {', '.join(names)}. Give {kind} writes it.")


def _in_units(hdu: Any, number: int) -> FloatArray:
    """Return a column in keV or cm2, if it states another unit of either."""
    unit = hdu.columns[number - 1].unit or ""
    return np.ravel(read_column(hdu, number)) * (
        size_in(unit, u.keV) or size_in(unit, u.cm**2) or 1.0
    )
