"""Energies in keV, from the columns of an event list or the header of an image."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from .._typing import BoolArray, FloatArray
from .._utils.notes import note, tell
from ..data.units import parse_unit, size_in
from ..errors import InputError
from ..instruments import Instrument
from .fitsfile import column_numbers, header_number, header_text, is_numeric, read_column

KEV_IN = {"ev": 1e-3, "kev": 1.0, "mev": 1e3, "gev": 1e6, "tev": 1e9}

_COLUMNS = ("ENERGY", "PI", "PHA")
_ROUNDING = 1e-12  # keeps channel 700 of 0.01 keV within a limit of 7 keV
_FEW_EVENTS = 200
_MANY_OUTSIDE = 0.2
_SOFTEST = 0.05  # keV; a lower limit under this selects nothing on any X-ray camera
_X_RAYS = 0.1, 20.0  # keV, for the median photon
_GAMMA_RAYS = 1e3  # keV
_TWO_LIMITS = "Give the energy as two limits, such as 0.5keV 7keV, or as 'standard'."


def event_energies(hdu: Any, instrument: Instrument | None) -> FloatArray | None:
    """Return each row's energy in keV, if a column's unit or the mission's scale tells it."""
    for name, values, unit in _energy_columns(hdu):
        energies = _to_kev(name, values, unit, instrument)
        if energies is not None:
            # eROSITA marks the lesser pixels of a split event with negative energies.
            return np.where(energies > 0, energies, np.nan)
    return None


def requested_band(energy: Any, instrument: Instrument | None) -> Any:
    """Return the ``energy`` option with the word "standard" replaced by the mission's band."""
    if not isinstance(energy, str):
        return energy
    if energy.strip().lower() != "standard":
        raise InputError(_TWO_LIMITS)
    if instrument is None:
        raise InputError(
            "The header's TELESCOP and INSTRUME name no known mission, so there is no standard "
            "band. Give --energy as two limits, or leave it out."
        )
    if instrument.band is None:
        raise InputError(
            f"{instrument.title} has no standard band. Give --energy as two limits, "
            "or leave it out."
        )
    return instrument.band * u.keV


def energy_limits(energy: Any) -> tuple[u.Quantity, u.Quantity]:
    """Return the two limits of the ``energy`` option, with or without units."""
    try:
        low, high = map(u.Quantity, energy)
    except (TypeError, ValueError):
        raise InputError(_TWO_LIMITS) from None
    if not (low.isscalar and high.isscalar):
        raise InputError(_TWO_LIMITS)
    if low.unit.is_equivalent(high.unit) and not low <= high:
        raise InputError(f"The energy range {low:g} to {high:g} is empty. Put the low end first.")
    return low, high


def in_band(hdu: Any, energy: Any, energies: FloatArray | None) -> BoolArray:
    """Return which rows lie between two limits: quantities, or numbers in the column's unit."""
    column = next(_energy_columns(hdu), None)
    if column is None:
        raise InputError(
            "The event list has no ENERGY, PI or PHA column with values. Leave out --energy."
        )
    name, values, unit = column
    held = f"{name} runs from {np.nanmin(values):g} to {np.nanmax(values):g} {unit}".strip()
    low, high = energy_limits(energy)

    def excess_over(limit: u.Quantity, margin: float) -> FloatArray:
        if limit.unit == u.one:
            return values - limit.value
        if energies is None or not limit.unit.is_equivalent(u.keV):
            raise InputError(
                f"The energy range cannot be converted: {held}. Give plain numbers in that range."
            )
        return energies - limit.to_value(u.keV) * (1 + margin)

    selected = (excess_over(low, -_ROUNDING) >= 0) & (excess_over(high, _ROUNDING) <= 0)
    # A short visit may hold no photon in a band. Any other has been cut, or is in another unit.
    near = (excess_over(low / 10, 0.0) >= 0) & (excess_over(high * 10, 0.0) <= 0)
    if not selected.any() and not (near.any() and len(values) < _FEW_EVENTS and low.unit != u.one):
        other = "" if energies is None else ", or with its unit, such as 2keV"
        raise InputError(
            f"No event lies between {low:g} and {high:g}: {held}. "
            f"Give --energy in that range{other}."
        )
    return selected


def energy_hint(energies: FloatArray | None, instrument: Instrument | None) -> str | None:
    """Return advice to select the usual band, if many events lie outside it."""
    if energies is None or not energies.size or instrument is None or instrument.band is None:
        return None
    low, high = instrument.band
    inside = (energies >= low * (1 - _ROUNDING)) & (energies <= high * (1 + _ROUNDING))
    outside = np.mean(~inside)
    if outside < _MANY_OUTSIDE:
        return None
    return (
        f"{outside:.0%} of the events lie outside the usual band of {instrument.title}, "
        f"{low:g} to {high:g} keV, which --energy standard selects."
    )


def stated_band(
    headers: Sequence[fits.Header], instrument: Instrument | None
) -> tuple[float, float] | None:
    """Return the limits, in keV, that a header puts on the energy."""
    bands = [band for header in headers for band in _stated_bands(header, instrument)]
    if not bands:
        return None
    low, high = max(0.0, *(band[0] for band in bands)), min(band[1] for band in bands)
    usual = None if instrument is None else instrument.band
    if usual is not None and low < _SOFTEST and high > usual[1]:
        return None  # the column's legal range, and no selection
    return (low, high) if low <= high else None


def selected_band(
    hdu: Any, energy: Any, instrument: Instrument | None
) -> tuple[float, float] | None:
    """Return in keV the limits that `in_band` has accepted, if they can be converted."""
    name, _, unit = next(_energy_columns(hdu))
    limits = [
        _to_kev(name, limit.value, unit, instrument)
        if limit.unit == u.one
        else limit.to_value(u.keV)
        for limit in energy_limits(energy)
    ]
    low, high = limits
    return None if low is None or high is None else (max(float(low), 0.0), float(high))


def typical_energy(band: tuple[float, float], instrument: Instrument | None = None) -> float:
    """Return the energy of a typical photon in a band, in keV; inf if the band has no end."""
    low, high = band
    usual = None if instrument is None else instrument.band
    if usual is not None and low < usual[1] and high > usual[0]:
        low, high = max(low, usual[0]), min(high, usual[1])  # few of a source's photons lie outside
    if low > _GAMMA_RAYS:
        # These bands span decades. Half of an inverse-square spectrum lies below twice the low end.
        high = min(high, 4 * low)
    return math.sqrt(low * high) if low > 0 else high / 2


def _energy_columns(hdu: Any) -> Iterator[tuple[str, FloatArray, str]]:
    """Yield the name, values and unit of each column that may tell the energy, the best first."""
    numbers = column_numbers(hdu)
    for name in _COLUMNS:
        if name in numbers and is_numeric(hdu, numbers[name]):
            values = read_column(hdu, numbers[name])
            if np.nan_to_num(values).any():  # ROSAT's HRI has a PI column of zeros
                yield name, values, str(hdu.columns[numbers[name] - 1].unit or "").strip()


def _to_kev(
    name: str, values: FloatArray, unit: str, instrument: Instrument | None
) -> FloatArray | None:
    if (kev := size_in(unit, u.keV)) is not None:
        return values * kev
    if name == "ENERGY" and parse_unit(unit) is None:
        tell(f"The unit of ENERGY, '{unit}', is not understood and was ignored.")
    energies = None if instrument is None else instrument.to_kev(name, values)
    if energies is None and instrument is None and name == "ENERGY" and not unit:
        # X-rays are the only photons that either unit would suit, and only one can.
        for guess, kev in (("eV", 1e-3), ("keV", 1.0)):
            if _X_RAYS[0] < kev * np.nanmedian(values) < _X_RAYS[1]:
                note(f"ENERGY states no unit. From its values, it was taken to be in {guess}.")
                return values * kev
    return energies


def _stated_bands(header: fits.Header, instrument: Instrument | None) -> Iterator[list[float]]:
    """Yield each pair of limits on the energy that a header records, in keV."""
    for key in header:
        # The data subspace, in which CIAO, SAS, XSELECT and the Fermi tools record their filters.
        if key.startswith("DSTYP") and (name := header_text(key, header).upper()) in _COLUMNS:
            number = key.removeprefix("DSTYP")
            limits = _outer_limits(header_text(f"DSVAL{number}", header))
            unit = header_text(f"DSUNI{number}", header) or header_text(f"DSUNIT{number}", header)
            band = None if limits is None else _to_kev(name, limits, unit, instrument)
            if band is not None:
                yield band.tolist()
    # These keywords have no agreed unit, so it must be stated.
    for keys in (("E_MIN", "E_MAX"), ("EMIN", "EMAX"), ("ENERG_LO", "ENERG_HI")):
        low, high = (header_number(header, key) for key in keys)
        if low is not None and high is not None:
            words = f"{header_text('EUNIT', header)} {header.comments[keys[0]]}".lower()
            units = [word.strip("[]().,") for word in words.split()]
            if scale := next((KEV_IN[unit] for unit in units if unit in KEV_IN), None):
                yield [low * scale, high * scale]


def _outer_limits(ranges: str) -> FloatArray | None:
    """Return the ends of a list of ranges such as ``500:1400,1600:``."""
    if ":" not in ranges:
        return None
    ends = ranges.replace(",", ":").split(":")
    try:
        return np.array([float(ends[0] or 0), float(ends[-1] or "inf")])
    except ValueError:
        return None
