"""Everything that the page shows, as plain lists and dicts."""

from dataclasses import asdict
from typing import Any

import numpy as np
from astropy.table import QTable

from .._typing import FloatArray, IntArray
from ..data.coordinates import pixel_to_icrs
from ..data.observation import pixel_scale
from ..data.plane import east_and_north
from ..diagnostics.blends import closest_first, one_fewer
from ..diagnostics.marks import N_BINS
from ..diagnostics.pictures import RESIDUAL_SIGMAS, Picture, cells_around, exposed_cells
from ..diagnostics.profile import radial_profile
from ..model.sources import FLUX, PSF_FWHM, X, Y, sizes
from ..tables.meanings import FLAG_MEANINGS, IN_BINS, meaning
from ..tables.run import Run
from .description import data_lines, exposure_name, file_name, flag_names, model_lines
from .images import blend_images, field_images, photon_image
from .verdict import verdict

_FIELD_CELLS, _FIELD_SIDE = 1100**2, 8000
_MOST_PICTURED = 1500  # blends and lone sources, of about 3 kB each
_BRIGHTEST = 100
_FEWEST_CELLS, _SKY_NODES = 300**2, 17
_COUNTS_IN_BIN, _FEWEST_BINS = 25, 8  # of a light curve
_LISTED = (
    *("id", "name", "x", "y", "flux", "flux_err", "significance", "p_false", "flags", "group_id"),
    "separation_nearest",
    *("ks_pvalue", "hardness", "p_constant", "counterpart", "ra", "dec", "iau_name"),
)
_POSITIONS = (("x_phys", "y_phys"), ("x_file", "y_file"), ("x_centroid", "y_centroid"))


def gather(table: QTable, run: Run, command: str | None, epochs: QTable | None) -> dict[str, Any]:
    """Return the content of the page of a run, whose `table` has its K-S test and findings."""
    meta, model = table.meta, run.analysis.model
    ids = run.ids
    field = Picture.of(model, exposed_cells(model, _FIELD_CELLS, _FIELD_SIDE))
    sources = model.sources
    return {
        "title": ", ".join(dict.fromkeys(map(file_name, meta.get("exposures", [meta])))),
        "data": data_lines(meta),
        "model": model_lines(meta),
        "notes": [*meta.get("notes", ()), *_masked(run)],
        "command": command,
        "versions": meta["versions"],
        "verdict": asdict(verdict(table)),
        "grid": _grid(run, field.cells.extent),
        "sigmas": RESIDUAL_SIGMAS,
        "field": {
            "extent": field.cells.extent,
            "cell": field.cells.size,
            "layers": field_images(field),
        },
        "columns": _columns(table, run),
        "flags": FLAG_MEANINGS,
        "warnings": [note for note in meta.get("notes", ()) if "The PSF disagrees" in note],
        "files": _files(run),
        "listed": _listed(table),
        "marks": dict(zip(ids.tolist(), _places(sources, sizes(sources)), strict=True)),
        "blends": [_blend(run, block, ids) for block in _pictured(run, field.cells.size)],
        "bands": meta.get("bands"),
        "curves": _light_curves(run, ids),
        "epochs": None if epochs is None else _columns(epochs, run),
        "profiles": _profiles(run, meta),
    }


def _masked(run: Run) -> list[str]:
    datasets = {
        m.file: d for m, d in zip(run.analysis.exposures, run.analysis.model.datasets, strict=True)
    }
    return [
        f"File {file + 1}: " * (len(datasets) > 1)
        + f"{size - dataset.area:,} of {size:,} pixels are masked or unexposed (pale green)."
        for file, dataset in datasets.items()
        if dataset.area < (size := dataset.pixels.counts.size)
    ]


def _grid(run: Run, extent: Any) -> dict[str, Any]:
    first = run.analysis.observations[0]
    grid: dict[str, Any] = {"origin": first.origin, "size": first.pixel_size}
    if first.physical is None:  # the file has no pixels, and the table has those of the bins
        grid = {"origin": (0, 0), "size": 1}
    grid["equivalent"] = any(view.counts.note is not None for view in run.analysis.exposures)
    if first.wcs is not None:
        grid["arcsec"] = 3600 * pixel_scale(first.wcs)
        steps = east_and_north(first.wcs, np.array(first.shape[::-1]) / 2)
        if np.isfinite(steps).all():
            grid["east"], grid["north"] = np.linalg.pinv(steps).T
        # Directions at a mesh of places, between which the page finds the cursor's.
        x, y = np.meshgrid(*(np.linspace(extent[k], extent[k + 1], _SKY_NODES) for k in (0, 2)))
        grid["sky"] = np.moveaxis(pixel_to_icrs(first.wcs, x, y).cartesian.xyz.value, 0, -1).round(
            9
        )
    return grid


def _files(run: Run) -> list[dict[str, Any]]:
    """Return the name and the photons of each of a joint fit's files, and the map to its pixels."""
    exposures, files = run.analysis.exposures, []
    for exposure, dataset in zip(exposures, run.analysis.model.datasets, strict=True):
        if len(run.analysis.observations) > 1:
            cells = exposed_cells(
                exposure.model, max(_FIELD_CELLS // len(exposures), _FEWEST_CELLS), _FIELD_SIDE
            )
            name = exposure.observation.meta.get("file", "an array")
            own = {
                "file": exposure.file + 1,
                "name": name,
                "extent": cells.extent,
                "cell": cells.size,
            }
            files.append(
                own
                | {"map": dataset.to_pixels, "png": photon_image(Picture.of(exposure.model, cells))}
            )
    return files


def _columns(table: QTable, run: Run) -> dict[str, dict[str, Any]]:
    """Return each column with its unit and meaning. Lengths are put in the pixels that it shows."""
    columns, first = {}, run.analysis.observations[0]
    size, pixels = (first.pixel_size, "pixels of the file") if first.physical else (1, "bins")
    for name in table.colnames:
        values = getattr(table[name], "value", table[name])
        if np.ndim(values) == 1 and hasattr(values, "dtype"):
            values = values.astype(str) if values.dtype.kind in "SO" else values
            unit, text = str(getattr(table[name], "unit", None) or ""), meaning(name) or ""
            if name in IN_BINS:
                values, unit, text = values * size, pixels, text.partition(", in pixels")[0]
            elif not unit and name.startswith("flux"):
                unit = "counts"
            whole = values.dtype.kind in "iu"
            columns[name] = {"unit": unit, "meaning": text, "values": values, "whole": whole}
    if "flags" in columns:
        columns["flags"]["values"] = [flag_names(bits) for bits in table["flags"]]
    return columns


def _listed(table: QTable) -> list[str]:
    """Return the columns that the table shows. The rest are shown for one source at a time."""
    pixels = dict(zip("xy", next(p for p in _POSITIONS if p[0] in table.colnames), strict=True))
    return [name for name in (pixels.get(each, each) for each in _LISTED) if name in table.colnames]


def _places(sources: FloatArray, third: FloatArray) -> list[list[float]]:
    return np.column_stack([sources[:, [X, Y]], third]).round(3).tolist()


def _pictured(run: Run, cell: float) -> list[IntArray]:
    """Return the blocks that get pictures of their own. The page cuts the rest from the field's.

    They are the blends, the brightest lone sources, and those that the field's `cell` is too coarse
    for.
    """
    sources = run.analysis.model.sources
    wanted = sizes(sources) < 2 * cell
    wanted[np.argsort(-sources[:, FLUX])[:_BRIGHTEST]] = True
    chosen = [block for block in closest_first(sources) if len(block) > 1 or wanted[block[0]]]
    return chosen[:_MOST_PICTURED]


def _blend(run: Run, block: IntArray, ids: IntArray) -> dict[str, Any]:
    model, measured = run.analysis.model, run.analysis.measurements
    own = model.sources[block]
    cells, fwhm = cells_around(model, own), own[:, PSF_FWHM].mean()
    blend = {"ids": ids[block], "extent": cells.extent}
    without = None
    if len(block) > 1:
        fewer = one_fewer(model, block, measured.significance, run.analysis.settings.seed)
        without = Picture.of(fewer.model, cells, fwhm)
        blend["fewer"] = {
            "dropped": ids[fewer.dropped],
            "places": _places(fewer.sources, fewer.sources[:, FLUX]),
            "cash": fewer.delta_cash,
            "p": fewer.ks_pvalue,
        }
    return blend | blend_images(Picture.of(model, cells, fwhm), without)


def _light_curves(run: Run, ids: IntArray) -> dict[str, Any] | None:
    """Return each source's net counts and their errors, in as many bins as its counts allow."""
    curves = {}
    for name, marks in zip(ids.tolist(), run.marks, strict=False):
        if marks.light_curve.size:
            total, variance = marks.light_curve.sum(axis=1)
            wanted = np.clip(total**2 / max(variance, 1) / _COUNTS_IN_BIN, _FEWEST_BINS, N_BINS)
            sums, variances = marks.light_curve.reshape(2, 2 ** int(np.log2(wanted)), -1).sum(
                axis=2
            )
            seconds = marks.exposure.reshape(len(sums), -1).sum(axis=1)
            curves[name] = np.round([sums, np.sqrt(variances), seconds], 2)
    return {"exposure": run.clock.exposure.sum(), "of": curves} if curves else None


def _profiles(run: Run, meta: dict) -> list[dict[str, Any]]:
    names = [exposure_name(each) for each in meta.get("exposures", ())] or [""]
    profiles = zip(names, map(radial_profile, run.analysis.exposures), strict=True)
    return [{"name": name} | asdict(profile) for name, profile in profiles if profile]
