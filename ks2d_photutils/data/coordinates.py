"""Put a catalogue's pixel positions on the sky and on the file that they came from."""

from collections.abc import Mapping
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.wcs import WCS

from .._typing import FloatArray
from .._utils.columns import position_columns
from ..errors import InputError
from .observation import Observation


def add_coordinates(table: Table, observation: Observation) -> None:
    """Add to a table, in place, every other position that the observation defines.

    The columns are ICRS ``ra`` and ``dec`` where there is a WCS; ``x_phys`` and ``y_phys`` (the
    file's X and Y) for an event list; and ``x_file`` and ``y_file`` (0-based pixels of the whole
    image) for a cut-out or binned image. ``table.meta["grid"]`` describes the pixel grid.

    Parameters
    ----------
    table : `~astropy.table.Table`
        With positions in 0-based pixels of ``observation.counts``. It may have no rows.
    observation : Observation
        The data that the positions refer to.
    """
    x, y = pixel_positions(table)
    if observation.wcs is not None:
        sky = pixel_to_icrs(observation.wcs, x, y)
        table["ra"], table["dec"] = sky.ra.deg * u.deg, sky.dec.deg * u.deg
    grid = describe_grid(observation)
    if grid["kind"] == "events":
        table["x_phys"], table["y_phys"] = observation.to_file(x, y)
    elif grid["kind"] == "image" and (any(observation.origin) or observation.pixel_size != 1):
        table["x_file"], table["y_file"] = observation.to_file(x, y)
    table.meta["grid"] = grid


def add_sky_errors(table: Table, wcs: WCS | None, more: FloatArray | float = 0.0) -> None:
    """Add the errors of a table's positions on the sky, with `more` covariance in pixels."""
    if wcs is None:
        return
    x, y = np.nan_to_num(pixel_positions(table))
    sky = pixel_to_icrs(wcs, x + np.array([[0], [1], [0]]), y + np.array([[0], [0], [1]]))
    ra, dec = sky.ra.rad.reshape(3, -1), sky.dec.rad.reshape(3, -1)
    north = np.sin(dec[1:]) * np.cos(dec[0]) - np.cos(dec[1:]) * np.sin(dec[0]) * np.cos(
        ra[1:] - ra[0]
    )
    to_sky = 3600 * np.degrees([np.cos(dec[1:]) * np.sin(ra[1:] - ra[0]), north]).transpose(2, 0, 1)
    (east, both), (_, north) = (
        to_sky @ (position_covariances(table) + more) @ to_sky.mT
    ).transpose(1, 2, 0)
    mean, spread = (east + north) / 2, np.hypot((north - east) / 2, both)
    squares = east, north, mean + spread, np.maximum(mean - spread, 0.0)
    for name, square in zip(("ra_err", "dec_err", "err_major", "err_minor"), squares, strict=True):
        table[name] = np.sqrt(square) * u.arcsec
        table[name].info.format = ".3g"
    table["err_angle"] = np.degrees(np.arctan2(2 * both, north - east)) / 2 % 180 * u.deg
    table["err_angle"].info.format = ".1f"


def position_covariances(table: Table) -> FloatArray:
    """Return the covariance of each row's pixel position; NaN where it has none."""
    x, y = (column_values(table[name]) for name in ("x_err", "y_err"))
    x = np.where((x > 0) & (y > 0), x, np.nan)
    corr = column_values(table["xy_corr"]) if "xy_corr" in table.colnames else 0.0
    xy = np.clip(np.nan_to_num(corr), -0.999, 0.999) * x * y
    return np.array([[x**2, xy], [xy, y**2]]).transpose(2, 0, 1)


def describe_grid(observation: Observation) -> dict[str, Any]:
    """Describe an observation's pixel grid with nothing but strings, numbers, lists and dicts."""
    grid: dict[str, Any] = {
        "kind": "image" if observation.events is None else "events",
        "shape": list(observation.shape),
        "origin": [float(value) for value in observation.origin],
        "pixel_size": float(observation.pixel_size),
    }
    if observation.physical is None:
        grid["kind"] = "sky events"
    else:
        grid["physical"] = [float(value) for value in observation.physical]
    if observation.wcs is not None:
        grid["wcs"] = dict(observation.wcs.to_header(relax=True))
    return grid


def describe_data(observation: Observation) -> dict[str, Any]:
    """Return the part of a catalogue's metadata that `carried_over` reads."""
    return {"grid": describe_grid(observation), "observation": observation.meta}


def carried_over(places: FloatArray, source: Any, target: Mapping[str, Any]) -> FloatArray:
    """Move the (n, 2) pixels of a `source` table to the grid that the metadata `target` describe.

    They stay as they are unless both grids are placed, on the sky or in a file.
    """
    metas = (source.meta if isinstance(source, Table) else {}), target
    old, new = (meta.get("grid") for meta in metas)
    if not (old and new and len(places)) or old == new:
        return places
    if "wcs" in old and "wcs" in new:
        start, end = (WCS(grid["wcs"], fix=False) for grid in (old, new))
        return np.column_stack(sky_to_pixel(end, pixel_to_icrs(start, *places.T)))
    if old["kind"] == new["kind"] and all(meta.get("observation") for meta in metas):
        return (old["origin"] + old["pixel_size"] * places - new["origin"]) / new["pixel_size"]
    return places


def pixel_positions(table: Table) -> tuple[FloatArray, FloatArray]:
    """Return the pixel positions in a table of ours or of photutils'."""
    if (names := position_columns(table.colnames)) is not None:
        return column_values(table[names[0]]), column_values(table[names[1]])
    raise InputError(
        "The table has no pixel positions. Name them x_centroid and y_centroid, "
        "x_fit and y_fit, or x and y."
    )


def source_widths(table: Table, otherwise: float) -> FloatArray:
    """Return each row's FWHM in pixels, any extent included; `otherwise` where nothing says."""
    fwhm = table.meta.get("fwhm")
    known = isinstance(fwhm, int | float | np.number) and 0 < fwhm < np.inf
    widths = np.full(len(table), fwhm if known else otherwise, float)
    if "psf_fwhm" in table.colnames:
        # However sharp the PSF, a source fills its pixel.
        own = np.maximum(column_values(table["psf_fwhm"]), 1.0)
        widths = np.where(np.isfinite(own), own, widths)
    if "extent" in table.colnames:
        widths = np.hypot(widths, np.nan_to_num(column_values(table["extent"]), posinf=0, neginf=0))
    return widths


def column_values(column: Any) -> FloatArray:
    """Return a column as plain floats without its unit, NaN where it is masked."""
    values = np.array(getattr(column, "unmasked", column), dtype=np.float64)
    values[np.broadcast_to(getattr(column, "mask", False), values.shape)] = np.nan
    return values


def pixel_to_icrs(wcs: WCS, x: FloatArray, y: FloatArray) -> SkyCoord:
    """Return the ICRS positions of 0-based pixels."""
    if np.size(x) == 0:
        return SkyCoord(x, y, unit="deg")
    return wcs.pixel_to_world(x, y).icrs


def sky_to_pixel(wcs: WCS, sky: SkyCoord) -> tuple[FloatArray, FloatArray]:
    """Return the 0-based pixels of sky positions; NaN where the projection does not reach."""
    if sky.size == 0:
        return np.empty(0), np.empty(0)
    x, y = wcs.world_to_pixel(sky)
    return np.asarray(x, dtype=np.float64), np.asarray(y, dtype=np.float64)
