"""What a survey needs beside its catalogue: the sky coverage, and upper limits at listed places."""

from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from .._typing import FloatArray, IntArray
from .._utils.notes import silently, tell
from ..data.coordinates import add_coordinates, column_values, pixel_positions
from ..data.observation import Observation
from ..data.plane import on_any_grid, on_grid
from ..fitting.likelihood import LEAST_EXPOSED
from ..flags import SourceFlag
from ..model.sources import PSF_FWHM
from ..search.result import Analysis
from ..stats.intervals import Estimate
from ..tables.fluxes import Counts, described, exposure_scales
from ..tables.limits import upper_limits
from ..tables.sources import LEAST_COVERAGE
from .epochs import epoch_table
from .options import Options
from .rates import Rates, with_columns

_SAMPLES, _ROWS = 4000, 200


def sky_coverage(analysis: Analysis, limits: FloatArray, options: Sequence[Options]) -> QTable:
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
    for kind, values in _conversions(analysis, x, y, limits[y, x], options).items():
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


def limits_at(
    own: Rates, found: QTable, rows: IntArray, listed: QTable, options: Sequence[Options]
) -> tuple[QTable, QTable | None]:
    """Return the limit and the flux at each position of a list; and any epochs of the empty ones.

    `own` are the rates of the sources, which stand in those `rows` of the catalogue, `found`.
    """
    analysis, confidence = own.counts.analysis, options[0].confidence
    observation, model = analysis.observations[0], analysis.model
    x, y = column_values(listed["x"]), column_values(listed["y"])
    if "ra" in listed.colnames or observation.wcs is None:
        # The list is on the sky, which a boresight has shown to lie elsewhere on the pixels.
        x, y = np.array([x, y]) - np.reshape(
            found.meta.get("boresight", {}).get("offset", (0, 0)), (2, 1)
        )
    covered, counts = np.zeros(len(x)), np.full(len(x), np.nan)
    on = on_any_grid(analysis.observations, np.column_stack([x, y]))
    covered[on] = exposure_scales(analysis, model.with_sources(model.points(x[on], y[on])))[0].max(
        axis=1
    )
    on = covered >= LEAST_EXPOSED
    counts[on] = np.asarray(upper_limits(analysis, x[on], y[on], confidence))
    on &= np.isfinite(counts)

    table = QTable({"id": listed["row"] if "row" in listed.colnames else 1 + np.arange(len(x))})
    if "name" in listed.colnames:
        table["name"] = listed["name"]
    table["x"], table["y"] = x, y
    add_coordinates(table, observation)
    for name in {"ra", "dec"} & set(listed.colnames) & set(table.colnames):
        table[name] = listed[name]  # which the projection may not reach
    nearest = _rows_within(found, x[on], y[on], model.points(x[on], y[on])[:, PSF_FWHM])
    source, at = np.append(rows, -1)[nearest], np.where(on, np.cumsum(on) - 1, -1)
    with silently():  # whatever there is to say of the rates has been said of the catalogue's
        forced = Rates(Counts.at(analysis, x[on], y[on]), options)
    limits: dict[str, Any] = {}
    measured: dict[str, Any] = {}
    for kind, values in _conversions(analysis, x[on], y[on], counts[on], options).items():
        if kind == "luminosity":
            limits["luminosity_limit"] = own.luminosity(limits["energy_flux_limit"])
            continue
        unit, estimate = forced.kinds[kind]
        # A place that names a source stands for that source.
        theirs = np.pad(own.kinds[kind][1](), ((0, 0), (0, 1)), constant_values=np.nan)[:, source]
        best = Estimate(*np.where(source >= 0, theirs, estimate()))
        limit = np.fmax(values.value, Estimate(*theirs).quantile(confidence))
        limits[f"{kind}_limit"] = limit if unit is None else limit << unit
        measured |= {
            name: v if unit is None else v << unit for name, v in described(kind, best).items()
        }
    table = with_columns(table, limits, at)
    table["source_id"] = np.append(np.append(found["id"], 0)[nearest], 0)[at]
    edge = SourceFlag.NEAR_EDGE * (covered < LEAST_COVERAGE)
    table["flags"] = np.where(on, edge, SourceFlag.NO_DATA).astype(np.int64)
    table = with_columns(table, measured, at)
    table.meta["confidence"] = float(confidence)
    if not on.all():
        tell(
            f"{np.count_nonzero(~on)} of the {len(on)} positions for upper limits are off the data "
            "or masked. Their rows are NaN, with the flag NO_DATA."
        )
    if not own.counts.files:
        return table, None
    empty = np.flatnonzero(source < 0)
    return table, epoch_table(forced, empty, -np.asarray(table["id"][on][empty]), confidence)


def _conversions(
    analysis: Analysis, x: Any, y: Any, counts: FloatArray, options: Sequence[Options]
) -> dict[str, u.Quantity]:
    """Return some sources' counts in each form that needs no spectrum, were they typical ones."""
    with silently():
        rates = Rates(Counts.typical(analysis, x, y, counts), options)
    forms = {
        kind: estimate().unbounded * (unit or u.ct)
        for kind, (unit, estimate) in rates.kinds.items()
    }
    if rates.area is not None and "energy_flux" in forms:
        forms["luminosity"] = rates.luminosity(forms["energy_flux"])
    return forms


def _rows_within(found: QTable, x: FloatArray, y: FloatArray, reach: FloatArray) -> IntArray:
    """Return the nearest row within reach of each place, or -1."""
    rows = np.flatnonzero(found["flags"] & SourceFlag.NO_DATA == 0)
    places = np.dot([1, 1j], pixel_positions(found))[rows]
    gaps = (
        np.append(np.abs(places - at), most) for at, most in zip(x + 1j * y, reach, strict=True)
    )
    return np.append(rows, -1)[[each.argmin() for each in gaps]]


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
