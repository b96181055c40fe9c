"""What a survey needs beside its catalogue: the sky coverage, and upper limits at listed places."""

import warnings
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from .._typing import FloatArray
from .._utils.notes import keeping_notes, tell
from ..data.bands import BAND_NAMES
from ..data.coordinates import add_coordinates, column_values, pixel_positions
from ..data.observation import Observation
from ..data.plane import on_any_grid, on_grid
from ..errors import InputError, KS2DWarning
from ..fitting.likelihood import LEAST_EXPOSED
from ..flags import SourceFlag
from ..model.sources import PSF_FWHM, SHARES
from ..rates import luminosities
from ..search.result import Analysis
from ..tables.fluxes import exposure_scales
from ..tables.limits import upper_limits
from ..tables.metadata import metadata
from ..tables.sources import LEAST_COVERAGE
from .options import Options
from .rates import with_rates

_KINDS = ("flux", "rate", "photon_flux", "luminosity")
_SAMPLES, _ROWS = 4000, 200


def sky_coverage(analysis: Analysis, limits: FloatArray, options: Options) -> QTable:
    """Return the area that a map of `limits` covers, against the flux in each form that is known.

    It is summed over a sample of the pixels, which is densest among the deepest.
    """
    observation, pixels = analysis.observations[0], np.flatnonzero(np.isfinite(limits))
    pixels = pixels[np.argsort(limits.ravel()[pixels], kind="stable")]
    edges = np.unique(np.round(np.linspace(0, 1, _SAMPLES + 1) ** 2 * len(pixels)).astype(int))
    y, x = np.divmod(pixels[(edges[1:] + edges[:-1] - 1) // 2], observation.shape[1])
    areas = np.diff(edges) * _pixel_areas(observation, x, y)
    fractions = np.linspace(0, 1, _ROWS + 1)[1:] ** 2 if len(x) else np.empty(0)
    table = QTable({"area": fractions * areas.sum(), "fraction": fractions})
    for kind, values in _conversions(analysis, x, y, limits[y, x], options)[0].items():
        order = np.argsort(values.value)[: np.count_nonzero(np.isfinite(values))]
        reached = np.cumsum(areas.value[order]) / areas.value[order].sum()
        rows = np.minimum(np.searchsorted(reached, fractions), len(order) - 1)
        table["counts" if kind == "flux" else kind] = values[order][rows]
    return table


def check_footprint(analysis: Analysis) -> None:
    """Tell if a map on the first file's pixels leaves out some of the sky that was searched."""
    datasets = analysis.model.datasets
    beyond = []
    for dataset in datasets:
        pixels = np.argwhere(dataset.exposure[::4, ::4] > 0)[:, ::-1].astype(float) * 4
        outside = ~on_grid(datasets[0], dataset.from_pixels(pixels))
        beyond.append(outside.sum() / max(len(outside), 1))
    if max(beyond) > 0.01:
        tell(
            f"{max(beyond):.0%} of another file's data lie beyond the first file's pixels, and so "
            "are not in the sensitivity map or the sky coverage. Name the widest file first."
        )


def limits_at(analysis: Analysis, found: QTable, listed: QTable, options: Options) -> QTable:
    """Return a row with an upper limit for each position of a list from `read_positions`."""
    observation, model = analysis.observations[0], analysis.model
    x, y = column_values(listed["x"]), column_values(listed["y"])
    covered, counts = np.zeros(len(x)), np.full(len(x), np.nan)
    on = on_any_grid(analysis.observations, np.column_stack([x, y]))
    probes = model.with_sources(model.points(x[on], y[on]))
    covered[on] = exposure_scales(analysis, probes)[0].max(axis=1)
    on = covered >= LEAST_EXPOSED
    counts[on] = np.asarray(upper_limits(analysis, x[on], y[on], options.confidence))
    on &= np.isfinite(counts)

    table = QTable({"id": listed["row"] if "row" in listed.colnames else 1 + np.arange(len(x))})
    if "name" in listed.colnames:
        table["name"] = listed["name"]
    table["x"], table["y"] = x, y
    add_coordinates(table, observation)
    for name in {"ra", "dec"} & set(listed.colnames) & set(table.colnames):
        table[name] = listed[name]  # which the projection may not reach
    converted, widths = _conversions(analysis, x[on], y[on], counts[on], options)
    for kind, values in converted.items():
        column = np.full(len(x), np.nan)
        column[on] = values.value
        is_plain = kind == "flux" and observation.unit is None
        table[f"{kind}_limit"] = column if is_plain else column << values.unit
        table[f"{kind}_limit"].info.format = ".4g"
    table["source_id"] = np.zeros(len(x), found["id"].dtype)
    table["source_id"][on] = _ids_within(found, x[on], y[on], widths)
    edge = SourceFlag.NEAR_EDGE * (covered < LEAST_COVERAGE)
    table["flags"] = np.where(on, edge, SourceFlag.NO_DATA).astype(np.int64)
    table.meta["confidence"] = float(options.confidence)
    if not on.all():
        tell(
            f"{np.count_nonzero(~on)} of the {len(on)} positions for upper limits are off the data "
            "or masked. Their rows are NaN, with the flag NO_DATA."
        )
    return table


def _conversions(
    analysis: Analysis, x: Any, y: Any, counts: FloatArray, options: Options
) -> tuple[dict[str, u.Quantity], FloatArray]:
    """Return some sources' counts in each form that the catalogue has, and their PSFs' widths.

    The counts are shared between the exposures as a typical source's are.
    """
    model, members = analysis.model, analysis.exposures
    probes = model.with_sources(model.points(x, y))
    shares = exposure_scales(analysis, probes)[1] * probes.sources[:, SHARES:]
    parts = counts[:, None] * shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
    file, band = np.array([(each.file, each.band) for each in members]).T
    groups = {f"_{n + 1}": file == n for n in range(file.max() + 1)}
    names = BAND_NAMES[len(analysis.cuts) + 1] if analysis.cuts else ()
    groups |= {f"_{name}": band == b for b, name in enumerate(names)}
    unit, widths = analysis.observations[0].unit or u.ct, probes.sources[:, PSF_FWHM]
    table = QTable({"x": x, "y": y, "psf_fwhm": widths}, meta=metadata(analysis))
    table["flux"] = table["flux_err"] = counts * unit
    for suffix, chosen in groups.items():
        own = np.where(shares[:, chosen].any(axis=1), parts[:, chosen].sum(axis=1), np.nan)
        table[f"flux{suffix}"] = table[f"flux{suffix}_err"] = own * unit
    # Whatever there is to say of the rates has been said of the catalogue's.
    with warnings.catch_warnings(), keeping_notes():
        warnings.simplefilter("ignore", KS2DWarning)
        try:
            table = with_rates(table, analysis.observations, options.exposure_unit)
        except InputError:
            return {"flux": table["flux"]}, widths
    if options.distance is not None:
        table = luminosities(table, options.distance, options.conversion)
    return {kind: table[kind] for kind in _KINDS if kind in table.colnames}, widths


def _ids_within(found: QTable, x: FloatArray, y: FloatArray, reach: FloatArray) -> list[int]:
    """Return the id of the nearest row within reach of each place, or 0."""
    found = found[found["flags"] & SourceFlag.NO_DATA == 0]
    places, ids = np.dot([1, 1j], pixel_positions(found)), np.append(found["id"], 0)
    return [
        ids[np.append(np.abs(places - place), most).argmin()]
        for place, most in zip(x + 1j * y, reach, strict=True)
    ]


def _pixel_areas(observation: Observation, x: Any, y: Any) -> u.Quantity:
    """Return the solid angles of some pixels; or with no WCS their areas in the file's pixels."""
    if observation.wcs is None:
        return np.full(len(x), observation.pixel_size**2) * u.pix
    if not len(x):
        return np.empty(0) * u.deg**2
    steps = np.array([[-0.5, 0.5, 0, 0], [0, 0, -0.5, 0.5]])[..., None]
    sky = observation.wcs.pixel_to_world(x + steps[0], y + steps[1])
    left, right, below, above = np.moveaxis(sky.cartesian.xyz.value, 0, -1)
    areas = np.linalg.norm(np.cross(right - left, above - below), axis=-1)
    return (np.nan_to_num(areas) * u.sr).to(u.deg**2)
