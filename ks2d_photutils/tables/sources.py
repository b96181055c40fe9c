"""An analysis as a table, in the units and pixels of the first file."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from scipy.spatial import KDTree

from .._typing import FloatArray, IntArray
from ..data.coordinates import add_coordinates, add_sky_errors
from ..data.grid import stamps_at
from ..data.observation import Observation, pixel_scale
from ..data.plane import widths_on_plane
from ..diagnostics.marks import Marks
from ..fitting.blends import blend_labels
from ..flags import SourceFlag
from ..model.sources import LOG_WIDTH, PSF_FWHM, SETTLED, STATUS, X, Y, sizes
from ..search.measure import FIRM, POOR_FIT, is_extended
from ..search.result import Analysis
from .fluxes import Counts
from .metadata import metadata

LEAST_COVERAGE = 0.9
_FORMATS = (
    dict.fromkeys(["p_false", "p_constant"], ".2g")
    | dict.fromkeys(["ks_pvalue", "ks_energy_pvalue", "ks_time_pvalue"], ".3f")
    | dict.fromkeys(["x_centroid", "y_centroid", "x_err", "y_err", "xy_corr"], ".3f")
    | dict.fromkeys(["mag", "extent", "psf_fwhm", "separation_nearest"], ".3f")
    | dict.fromkeys(["hardness", "hardness_err", "hardness_lo", "hardness_hi"], ".3f")
    | dict.fromkeys(["median_energy", "median_energy_err"], ".4g")
    | {"significance": ".1f", "off_axis": ".2f"}
)


def source_table(counts: Counts, marks: list[Marks], order: IntArray) -> QTable:
    """Return the table of an analysis's `counts` and `marks`, with its sources in some `order`."""
    analysis = counts.analysis
    model, measured, observation = analysis.model, analysis.measurements, analysis.observations[0]
    sources = model.sources
    x, y = sources[:, X], sources[:, Y]
    total = counts.estimate()
    flux, flux_err = total.value, np.sqrt(total.variance)
    psf_fwhm, off_axis = _optics(analysis, counts.coverage)
    sigmas = np.sqrt(measured.covariance.diagonal(axis1=1, axis2=2))
    # A position that nothing constrains is still somewhere on the image.
    x_err, y_err = np.minimum(sigmas[:, [X, Y]], max(observation.shape)).T
    extended = is_extended(model)
    lost = np.fmax(x_err, y_err) > 2 * sizes(sources)
    flags = (
        SourceFlag.POOR_FIT * (measured.ks_pvalue < POOR_FIT)
        + SourceFlag.EXTENDED * extended
        + SourceFlag.MARGINAL * (measured.p_false > FIRM)
        + SourceFlag.NEAR_EDGE * (counts.coverage.max(axis=1) < LEAST_COVERAGE)
        + SourceFlag.NOT_CONVERGED * (~measured.converged | lost)
        + SourceFlag.UNFINISHED * (sources[:, STATUS] != SETTLED)
    ).astype(np.int64)
    for view in analysis.exposures:
        flags |= view.artefacts.flags(*view.model.sources[:, [X, Y]].T)
    columns = {
        "id": np.arange(1, len(sources) + 1),
        "x_centroid": x,
        "y_centroid": y,
        "flux": flux,
        "peak": _peak_values(observation, x, y, sources[:, PSF_FWHM] / 2),
        "mag": -2.5 * np.log10(np.maximum(flux, np.finfo(float).tiny)),
        "x_err": x_err,
        "y_err": y_err,
        "flux_err": flux_err,
        "group_id": blend_labels(sources),
        "p_false": measured.p_false,
        "ks_pvalue": measured.ks_pvalue,
        "flags": flags,
        "extent": psf_fwhm * np.sqrt(np.expm1(2 * sources[:, LOG_WIDTH] * extended)),
        "xy_corr": measured.covariance[:, X, Y] / (sigmas[:, X] * sigmas[:, Y]),
        "significance": measured.significance,
        "psf_fwhm": psf_fwhm,
    }
    if off_axis is not None:
        columns["off_axis"] = off_axis * u.arcmin
    columns |= counts.columns()
    columns["separation_nearest"] = _nearest(sources[:, [X, Y]]) / sources[:, PSF_FWHM]
    table = QTable(columns | _mark_columns(analysis, marks), meta=metadata(analysis))[order]
    table["id"] = np.arange(1, len(table) + 1)
    _, first, blend = np.unique(table["group_id"], return_index=True, return_inverse=True)
    table["group_id"] = 1 + first.argsort().argsort()[np.asarray(blend)]
    for name in table.colnames:
        is_flux = name.startswith("flux") or name == "peak"
        if is_flux and observation.unit is not None:
            table[name] = np.asarray(table[name]) * observation.unit
        table[name].info.format = ".5g" if is_flux else _FORMATS.get(name)
    add_coordinates(table, observation)
    for name in [name for name in table.colnames if name.endswith(("_phys", "_file"))]:
        table[f"{name}_err"] = table[f"{name[0]}_err"] * observation.pixel_size
    add_sky_errors(table, observation.wcs)
    return table


def _nearest(places: FloatArray) -> FloatArray:
    """Return each place's distance from the nearest other; NaN if there is none."""
    return (
        KDTree(places).query(places, [2])[0][:, 0]
        if len(places) > 1
        else np.full(len(places), np.nan)
    )


def _optics(analysis: Analysis, coverage: FloatArray) -> tuple[FloatArray, FloatArray | None]:
    """Return the PSF's width and the angle off axis in the exposure that sees each source best."""
    places = analysis.model.sources[:, [X, Y]]
    widths = np.transpose([widths_on_plane(each, places) for each in analysis.model.datasets])
    angles = np.full(widths.shape, np.nan)
    pointed = [v.psf.axis is not None and v.observation.wcs is not None for v in analysis.exposures]
    for m in np.flatnonzero(pointed):
        view = analysis.exposures[m]
        offsets = view.model.sources[:, [X, Y]] - np.array(view.psf.axis)
        angles[:, m] = np.hypot(*offsets.T) * 60 * pixel_scale(view.observation.wcs)
    covers = coverage >= coverage.max(axis=1, keepdims=True) / 2
    best = np.arange(len(places)), np.where(covers, widths, np.inf).argmin(axis=1)
    return widths[best], angles[best] if any(pointed) else None


def _mark_columns(analysis: Analysis, marks: list[Marks]) -> dict[str, FloatArray | u.Quantity]:
    units: dict[str, Any] = {}
    if any(each.energies is not None for each in analysis.observations):
        units |= {"median_energy": u.keV, "median_energy_err": u.keV, "ks_energy_pvalue": 1}
    if any(each.times is not None for each in analysis.observations):
        units |= {"p_constant": 1, "ks_time_pvalue": 1}
    marks = marks or [Marks()] * len(analysis.model.sources)
    return {
        name: np.array([getattr(m, name) for m in marks]) * unit for name, unit in units.items()
    }


def _peak_values(
    observation: Observation, x: FloatArray, y: FloatArray, radii: FloatArray
) -> FloatArray:
    """Return the highest pixel in a box about each position; NaN off the image."""
    halves, peaks = np.maximum(np.round(radii), 1).astype(int), np.full(len(x), np.nan)
    for half in np.unique(halves):
        rows = halves == half
        stamps, on_image = stamps_at(observation.counts, np.column_stack([x, y])[rows], half)
        peaks[rows] = np.fmax.reduce(np.where(on_image, stamps, np.nan), axis=(1, 2))
    return peaks
