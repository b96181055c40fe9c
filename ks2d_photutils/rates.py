"""Count rates and luminosities for a table of sources."""

import warnings
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable, Table

from ._typing import FloatArray
from ._utils.notes import keeping_notes, note, tell, with_notes
from .data.coordinates import column_values, pixel_positions, source_widths
from .data.inputs import as_observation
from .data.observation import Observation
from .data.units import RELATIVE_PEAK, parse_unit, without
from .errors import InputError, KS2DWarning
from .tables.fluxes import local_exposure

__all__ = ["count_rates", "luminosities"]

_EXPOSURE_UNITS = {"s": u.s, "cm2 s": u.cm**2 * u.s, "cm2": u.cm**2, "relative": u.one}
_LONGEST_OBSERVATION = 1e8  # seconds
_SUMMED = 30.0  # live times: more than a sum of maps in seconds, and less than any area in cm2


def count_rates(
    table: Table,
    data: Any = None,
    *,
    live_time: float | u.Quantity | None = None,
    exposure: Any = None,
    exposure_unit: str | u.UnitBase | None = None,
) -> QTable:
    """Return a copy of a table of sources with their count rates.

    Parameters
    ----------
    table : `~astropy.table.Table`
        From `KS2DStarFinder` or `KS2DPhotometry`.
    data : `Observation` or array_like, optional
        What the table was measured on. An observation brings its live time, map and mask.
    live_time : float or `~astropy.units.Quantity`, optional
        In seconds, in place of the observation's.
    exposure : array_like or `~astropy.units.Quantity`, optional
        The exposure map, in place of the observation's.
    exposure_unit : {"s", "cm2 s", "cm2", "relative"} or `~astropy.units.Unit`, optional
        By default the map's own (a file's BUNIT), or else told from its peak: relative up to 1.05,
        seconds from 0.3 to 1.1 live times, cm2 s above 3 live times or above 1e8. Other maps are
        refused. ``meta["rates"]`` records the choice.

    Returns
    -------
    `~astropy.table.QTable`
        With ``rate`` and ``rate_err``. A map in seconds or relative units corrects them for
        vignetting. A map that holds the effective area gives ``photon_flux`` and
        ``photon_flux_err``; ``rate`` is then uncorrected, and left out if there is no live time.

    Examples
    --------
    >>> from astropy.table import Table
    >>> from ks2d_photutils.rates import count_rates
    >>> sources = Table({"flux": [150.0], "flux_err": [15.0]})
    >>> print(count_rates(sources, live_time=75_000)["rate"])
    [0.002] ct / s
    """
    result = QTable(table, copy=True)
    counts = _counts(result)
    observation = None
    if data is not None or exposure is not None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", KS2DWarning)  # the fit has given them
            image = np.zeros(np.shape(exposure)) if data is None else data
            observation = as_observation(image, exposure=exposure)
    if observation is not None and (observation.exposure is not None or observation._chip_times):
        shape = list(observation.shape)
        if shape != result.meta.get("grid", {}).get("shape", shape):
            raise InputError("The table is of an image with another shape. Pass the fitted data.")
        x, y = pixel_positions(result)
    else:
        x = y = np.zeros(len(result))
    with keeping_notes() as notes:
        divisors, record = rate_divisors(
            observation,
            x,
            y,
            source_widths(result, 1.0),
            live_time=live_time,
            exposure_unit=exposure_unit,
        )
    for name, divisor in divisors.items():
        photons = name == "photon_flux" and counts.unit == u.ct
        _add(result, name, (counts.value * u.ph if photons else counts) / divisor)
    result.meta = with_notes({**result.meta, "rates": record}, notes)
    return result


def rate_divisors(
    observation: Observation | None,
    x: FloatArray,
    y: FloatArray,
    fwhm: FloatArray | float,
    *,
    live_time: float | u.Quantity | None = None,
    exposure_unit: str | u.UnitBase | None = None,
) -> tuple[dict[str, u.Quantity], dict[str, Any]]:
    """Return what to divide the counts of sources by, and a record of the choices made.

    Positions and widths are in pixels of a checked observation. The divisors are under "rate", in
    s, and "photon_flux", in cm2 s; at least one is there. They are NaN where a map has no data.
    """
    if live_time is None and observation is not None:
        live_time = observation.live_time
        if observation.meta.get("live_time_estimated") and observation.exposure is None:
            tell(
                "The live time is an estimate, so rates may be a few per cent out. For exact ones "
                "give an exposure map or --live-time."
            )
    seconds = None if live_time is None else _positive(live_time, u.s, "live_time", "seconds")
    record: dict[str, Any] = {} if seconds is None else {"live_time": float(seconds.value)}

    local = np.ones(len(x)) * u.one
    if observation is not None and observation._chip_times is not None and len(x):
        local = (
            observation._chip_times.shares(*observation.to_file(x, y))
            @ observation._chip_times.live
            * u.one
        )
    on_chip = local
    if observation is not None and observation.exposure is not None:
        peak = float(observation.exposure.max())
        unit = _exposure_unit(exposure_unit, observation, peak, seconds)
        widths = np.broadcast_to(fwhm, len(x))
        height, width = observation.shape
        # A row with no position compares as false.
        near = (abs(x - width / 2) < width / 2 + 2 * widths) & (
            abs(y - height / 2) < height / 2 + 2 * widths
        )
        coverage, values = local_exposure(observation, x[near], y[near], widths[near])
        local = np.full(len(x), np.nan) * unit
        local[near] = np.where(coverage > 0, values, np.nan) * unit
        record["exposure_unit"] = str(unit) or "relative"
    if not (local.unit.is_equivalent(u.s) or local.unit.is_equivalent(u.cm**2 * u.s)):
        if seconds is None:
            raise InputError(
                "The live time is not known. Give live_time (--live-time), in seconds."
            )
        local = local * seconds
    if local.unit.is_equivalent(u.s):
        return {"rate": local.to(u.s)}, record
    plain = {} if seconds is None else {"rate": on_chip * seconds}
    return plain | {"photon_flux": local.to(u.cm**2 * u.s)}, record


def luminosities(
    table: Table, distance: u.Quantity | str, conversion: u.Quantity | str | float
) -> QTable:
    """Return a copy of a table from `count_rates` with isotropic luminosities.

    Parameters
    ----------
    table : `~astropy.table.Table`
        With ``rate`` or ``photon_flux``, and its error.
    distance : `~astropy.units.Quantity` or str
        The luminosity distance, such as ``"2.2 kpc"``.
    conversion : float, `~astropy.units.Quantity` or str
        The unabsorbed flux at one count a second, for the sources' spectrum: a number is in
        erg / cm2 a count. An energy, such as ``"1.5 keV"``, is that of the mean photon, and is
        applied to ``photon_flux``.

    Returns
    -------
    `~astropy.table.QTable`
        With ``luminosity`` and ``luminosity_err`` in erg / s. The error is that of the counts
        alone, not of the distance or the spectrum.
    """
    result = QTable(table, copy=True)
    name, factor = conversion_factor(conversion)
    if name not in result.colnames:
        remedy = (
            "Give the mean energy of a photon as the conversion, or a live time to count_rates."
            if "photon_flux" in result.colnames
            else "Call count_rates first, and give the conversion in erg / cm2 a count."
        )
        raise InputError(f"The table has no column {name}. {remedy}")
    measured = _without_counts(u.Quantity([result[name], result[f"{name}_err"]]))
    luminosity = sphere_area(distance) * factor * measured
    if not luminosity.unit.is_equivalent(u.erg / u.s):
        raise InputError(f"The column {name} is in {result[name].unit}. Luminosities need counts.")
    _add(result, "luminosity", luminosity.to(u.erg / u.s))
    result.meta["luminosities"] = {
        "distance": str(u.Quantity(distance).to(u.pc)),
        "conversion": str(factor),
    }
    return result


def conversion_factor(conversion: Any) -> tuple[str, u.Quantity]:
    """Return the column that a conversion to energy flux applies to, and its factor."""
    factor = _without_counts(_quantity(conversion))
    per_photon = factor.unit.is_equivalent(u.erg)
    name, unit = ("photon_flux", u.erg) if per_photon else ("rate", u.erg / u.cm**2)
    meaning = "erg / cm2 a count, or the mean energy of a photon"
    return name, _positive(factor, unit, "conversion", meaning, shown=conversion)


def sphere_area(distance: Any) -> u.Quantity:
    """Return the area over which the light of a source at some distance is spread."""
    return (
        4
        * np.pi
        * _positive(distance, u.cm, "distance", "a length such as '2.2 kpc'", bare=False) ** 2
    )


def _counts(table: QTable) -> u.Quantity:
    """Return the fluxes and their errors, as two rows."""
    name = next((name for name in ("flux_fit", "flux") if name in table.colnames), None)
    if name is None or "flux_err" not in table.colnames:
        raise InputError("The table needs the columns flux (or flux_fit) and flux_err.")
    unit = table[name].unit or u.ct
    if any(base.is_equivalent(u.s) for base in unit.bases):
        raise InputError(
            f"The fluxes are in {unit}, which is a rate already. Use them as they are."
        )
    return np.array([column_values(table[name]), column_values(table["flux_err"])]) * unit


def _is_exposure(unit: u.UnitBase) -> bool:
    return any(unit.is_equivalent(known) for known in _EXPOSURE_UNITS.values())


def _exposure_unit(
    given: Any, observation: Observation, peak: float, seconds: u.Quantity | None
) -> u.UnitBase:
    """Return the unit that the user gave, or else the map's own, or else the one it looks like."""
    choices = "'s', 'cm2 s', 'cm2' or 'relative'"
    remedy = f"Give exposure_unit (--exposure-unit): {choices}."
    if given is not None:
        unit = parse_unit(given) if isinstance(given, str) else u.Unit(given)
        if unit is None or not _is_exposure(unit):
            raise InputError(f"exposure_unit is {given!r}. Choose {choices}.")
        return unit
    own = observation.exposure_unit
    unit = u.one if own is None else _without_counts(1 * own).unit
    if unit != u.one and _is_exposure(unit):
        # A map that was divided by its peak often keeps its header.
        if seconds is not None and unit.is_equivalent(u.s) and peak * unit < 0.01 * seconds:
            raise InputError(
                f"The exposure map peaks at {peak * unit:.4g}, far below the live time of "
                f"{seconds:.4g}. {remedy}"
            )
        return unit
    if unit != u.one:
        note(f"The exposure map's unit, {own}, is none of exposure, so its peak was used to tell.")
    live_times = np.nan if seconds is None else peak / seconds.value
    # SAS's maps are in seconds, and are often added over cameras and visits under one header.
    most = _SUMMED if str(observation.meta.get("telescope")).upper().startswith("XMM") else 1.1
    guess = "cm2 s" if live_times > 3 or peak > _LONGEST_OBSERVATION else ""
    guess = "relative" if peak <= RELATIVE_PEAK else "s" if 0.3 <= live_times <= most else guess
    if guess:
        say = tell if guess != "relative" and 1.1 < live_times < _SUMMED else note
        say(
            f"The exposure map has no unit and peaks at {peak:.4g}, "
            f"so it was taken as '{guess}'. --exposure-unit replaces that."
        )
        return _EXPOSURE_UNITS[guess]
    raise InputError(
        f"The exposure map peaks at {peak:.4g}, which does not show its unit. {remedy}"
    )


def _quantity(value: Any) -> u.Quantity:
    try:
        return u.Quantity(value, dtype=float)
    except (TypeError, ValueError):
        return u.Quantity(np.nan)


def _positive(
    value: Any, unit: u.UnitBase, name: str, meaning: str, *, bare: bool = True, shown: Any = None
) -> u.Quantity:
    """Return one positive value in `unit`, which a `bare` number is taken to have."""
    quantity = _quantity(value)
    if bare and quantity.unit == u.one:
        quantity = quantity * unit
    if not (
        quantity.isscalar and quantity.unit.is_equivalent(unit) and 0 < quantity.value < np.inf
    ):
        raise InputError(
            f"{name} is {value if shown is None else shown!r}. Give {meaning}, above 0."
        )
    return quantity.to(unit)


def _without_counts(quantity: u.Quantity) -> u.Quantity:
    return quantity.value * without(quantity.unit, u.ct, u.ph)


def _add(table: QTable, name: str, value_and_error: u.Quantity) -> None:
    for column, values in zip((name, f"{name}_err"), value_and_error, strict=True):
        table[column] = values
        table[column].info.format = ".4g"
