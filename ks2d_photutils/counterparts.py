"""Match sources to a catalogue of counterparts, and measure the boresight offset between them."""

from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, QTable, Table
from astropy.wcs import WCS

from ._typing import FloatArray, IntArray
from ._utils.notes import tell, with_notes
from .data.coordinates import (
    add_sky_errors,
    carried_over,
    column_values,
    pixel_positions,
    pixel_to_icrs,
    position_covariances,
    sky_to_pixel,
)
from .data.observation import Length, length_in_pixels, pixel_scale
from .data.plane import east_and_north
from .errors import InputError
from .fitting.boresight import Pairs, Shift, best_shift, find_pairs

__all__ = ["CounterpartMatch", "match_counterparts"]

_USUAL_REACH = 4.0  # FWHM
_SECURE = 0.95
_MATCH_CHI2 = 11.83  # holds 99.73% of real pairs
_NAME_COLUMNS = ("name", "label", "id", "row")


@dataclass(frozen=True, eq=False)
class CounterpartMatch:
    """Sources matched to counterparts.

    Attributes
    ----------
    table : `~astropy.table.QTable`
        The sources, with ``x_corrected`` and ``y_corrected`` (and ``ra_corrected`` and
        ``dec_corrected`` with a WCS, when the errors on the sky include the offset's);
        ``counterpart``, its name or else its row from 1;
        ``separation`` after the correction, in arcseconds or else pixels; and ``p_match``, the
        chance that the pair is real. The last three are masked where there is no match.
        ``meta["boresight"]`` holds the numbers below.
    offset, offset_err : (2,) ndarray
        The x and y to add to the sources to reach their counterparts, and their standard errors,
        in the table's pixels. They are 0 and NaN if no offset was applied.
    sky_offset, sky_offset_err : (2,) `~astropy.units.Quantity` or None
        The same to the east and north, if there is a WCS.
    n_matched : int
        The sources that have a counterpart.
    probability : float
        The chance that the best offset is the true one, and no coincidence. Below 0.95 it is not
        applied.
    scatter : float
        An error in pixels, on each axis, that the pairs showed beyond the stated ones. It is
        included in `offset_err`.
    """

    table: QTable
    offset: FloatArray
    offset_err: FloatArray
    sky_offset: u.Quantity | None
    sky_offset_err: u.Quantity | None
    n_matched: int
    probability: float
    scatter: float


def match_counterparts(
    table: Table,
    counterparts: Table | SkyCoord,
    *,
    max_offset: Length | None = None,
    counterpart_error: Length | None = None,
    wcs: WCS | None = None,
) -> CounterpartMatch:
    """Find the boresight offset from a catalogue, and match sources to it one to one.

    The offset is the mean displacement of the pairs, weighted by their inverse variances as in
    Metchev & Grindlay (2002), and by the chance that each is real. Neither list need be complete,
    and the offset may be far larger than the errors. No rotation or change of scale is fitted.

    Parameters
    ----------
    table : `~astropy.table.Table`
        Sources with pixel positions, ``x_err`` and ``y_err``.
    counterparts : `~astropy.table.Table` or `~astropy.coordinates.SkyCoord`
        With ICRS ``ra`` and ``dec``, which are used if there is a WCS, or with positions in the
        pixels of `table`, as from `~ks2d_photutils.io.read_positions`.
    max_offset : float or `~astropy.units.Quantity`, optional
        The largest offset to try, in the table's pixels or as an angle; by default 4 FWHM. With
        0 the sources are matched where they are.
    counterpart_error : float or `~astropy.units.Quantity`, optional
        The counterparts' standard error on each axis, likewise. By default each row's
        ``position_error`` (an angle) or ``pixel_error``, with their median for a blank; or else 0.
    wcs : `~astropy.wcs.WCS`, optional
        Of the table's pixels; by default the one in its metadata.

    Returns
    -------
    CounterpartMatch

    Warns
    -----
    KS2DWarning
        If no offset is secure. The sources are then matched where they are.
    """
    result = QTable(table, copy=True)
    if wcs is None and "wcs" in result.meta.get("grid", {}):
        wcs = WCS(result.meta["grid"]["wcs"], fix=False)
    if max_offset is None and "fwhm" not in result.meta:
        raise InputError("The table does not record its PSF's width. Give max_offset.")
    reach = _USUAL_REACH * result.meta["fwhm"] if max_offset is None else max_offset
    reach = _length(reach, "max_offset", wcs)
    if not {"x_err", "y_err"} <= set(result.colnames):
        raise InputError("The sources need the columns x_err and y_err, to weigh the matches by.")
    places, covariance = np.column_stack(pixel_positions(result)), position_covariances(result)
    others, errors, names = _read_counterparts(counterparts, wcs, result.meta)
    if counterpart_error is not None:
        errors[:] = _length(counterpart_error, "counterpart_error", wcs)
    usable = np.flatnonzero(np.isfinite(places + covariance.sum(axis=1)).all(axis=1))
    if len(result) and not len(usable):
        raise InputError("No source has position errors. Match a fit whose positions were free.")
    pairs = find_pairs(places[usable], covariance[usable], others, errors, reach)

    shift = best_shift(pairs, reach) if reach else None
    probability = 0.0 if shift is None else shift.probability
    if shift is None or probability < _SECURE:
        if reach and len(result):
            message = (
                f"No boresight offset within {reach:.3g} pixels is secure, so none was applied. "
                "Check the catalogue, or change max_offset (--max-offset)."
            )
            tell(message)
            result.meta = with_notes(result.meta, [message])
        shift = Shift(np.zeros(2), np.full((2, 2), np.nan), 0.0)
    pairs = pairs.widened(shift.scatter**2 * np.eye(2) + np.nan_to_num(shift.covariance))
    chosen, chance = _one_to_one(pairs, shift.value)

    corrected = places + shift.value
    result["x_corrected"], result["y_corrected"] = corrected.T
    gaps = np.hypot(*(pairs.step[chosen] - shift.value).T) * u.pixel
    offset_err, sky_offset, sky_offset_err = np.sqrt(shift.covariance.diagonal()), None, None
    record = {"offset": shift.value.tolist(), "offset_err": offset_err.tolist()}
    if wcs is not None:
        sky = pixel_to_icrs(wcs, *corrected.T)
        result["ra_corrected"], result["dec_corrected"] = sky.ra.deg * u.deg, sky.dec.deg * u.deg
        add_sky_errors(result, wcs, np.nan_to_num(shift.covariance))
        gaps = gaps.value * (pixel_scale(wcs) * u.deg).to(u.arcsec)
        to_sky = east_and_north(wcs, places[usable].mean(axis=0) if len(usable) else np.zeros(2))
        sky_offset = to_sky @ shift.value * u.arcsec
        sky_offset_err = np.sqrt((to_sky @ shift.covariance @ to_sky.T).diagonal()) * u.arcsec
        record["east_north_arcsec"] = sky_offset.value.tolist()
        record["east_north_err_arcsec"] = sky_offset_err.value.tolist()
    rows = usable[pairs.source[chosen]]
    result["counterpart"] = _at_rows(names[pairs.counterpart[chosen]], rows, len(result))
    result["separation"] = _at_rows(gaps.value, rows, len(result), unit=gaps.unit, format=".3f")
    result["p_match"] = _at_rows(chance, rows, len(result), format=".3f")
    summary = {"n_matched": len(chosen), "probability": probability, "scatter": shift.scatter}
    result.meta["boresight"] = record | summary
    return CounterpartMatch(
        result,
        shift.value,
        offset_err,
        sky_offset,
        sky_offset_err,
        len(chosen),
        probability,
        shift.scatter,
    )


def _length(value: Length, name: str, wcs: WCS | None) -> float:
    pixels = length_in_pixels(value, wcs)
    if not 0 <= pixels < np.inf:
        raise InputError(f"{name} is {value!r}. Give a finite length, 0 or more.")
    return pixels


def _read_counterparts(
    counterparts: Any, wcs: WCS | None, meta: dict[str, Any]
) -> tuple[FloatArray, FloatArray, Any]:
    """Return the pixels, errors and names of the counterparts that the projection reaches."""
    if isinstance(counterparts, SkyCoord):
        sky = counterparts.icrs.reshape(-1)
        counterparts = Table({"ra": sky.ra.deg, "dec": sky.dec.deg})
    if not isinstance(counterparts, Table):
        raise InputError("counterparts must be a table or a SkyCoord. read_positions reads files.")
    columns = {name.lower(): counterparts[name] for name in counterparts.colnames}
    on_sky = {"ra", "dec"} <= columns.keys()
    if on_sky and wcs is not None:
        try:
            ra, dec = (
                column_values(columns[name]) * (columns[name].unit or u.deg)
                for name in ("ra", "dec")
            )
            x, y = sky_to_pixel(wcs, SkyCoord(ra, dec))
        except (TypeError, ValueError):
            raise InputError(
                "The counterparts' ra and dec must be degrees. read_positions reads other forms."
            ) from None
    elif on_sky and not any(name.startswith("x") for name in columns):
        raise InputError("The counterparts are on the sky, but the sources have no WCS. Give wcs.")
    else:
        x, y = carried_over(np.column_stack(pixel_positions(counterparts)), counterparts, meta).T
    name = next((name for name in _NAME_COLUMNS if name in columns), None)
    names = np.arange(1, len(x) + 1) if name is None else np.asarray(columns[name])
    errors = np.zeros(len(x))
    if "position_error" in columns and wcs is not None:
        unit = columns["position_error"].unit or u.arcsec
        errors = column_values(columns["position_error"]) * length_in_pixels(1 * unit, wcs)
    elif "pixel_error" in columns:
        errors = column_values(columns["pixel_error"])
    # A blank error taken for 0 would give the least known rows the most weight.
    finite, known = np.isfinite(x + y), np.isfinite(errors)
    errors = np.where(known, np.abs(errors), np.median(abs(errors[known])) if known.any() else 0.0)
    return np.column_stack([x, y])[finite], errors[finite], names[finite]


def _one_to_one(pairs: Pairs, shift: FloatArray) -> tuple[IntArray, FloatArray]:
    """Return the pairs that are kept, likeliest first, and the chance that each is real."""
    chance = pairs.evidence(shift)[1] if len(pairs.source) else np.zeros(0)
    # Sources that claim one counterpart share it.
    close = np.flatnonzero(pairs.chi2(shift) < _MATCH_CHI2)
    odds = chance / np.maximum(1 - chance, 1e-12)
    chance = odds / (1 + np.bincount(pairs.counterpart, odds)[pairs.counterpart])
    kept, sources, counterparts = [], set(), set()
    for pair in close[np.argsort(-odds[close], kind="stable")]:
        if pairs.source[pair] not in sources and pairs.counterpart[pair] not in counterparts:
            kept.append(pair)
            sources.add(pairs.source[pair])
            counterparts.add(pairs.counterpart[pair])
    chosen = np.array(kept, dtype=np.int64)
    return chosen, chance[chosen]


def _at_rows(values: np.ndarray, rows: IntArray, length: int, **info: Any) -> MaskedColumn:
    column = MaskedColumn(np.zeros(length, values.dtype), mask=True, **info)
    column[rows] = values
    return column
