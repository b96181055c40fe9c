"""A exposure as the images and the table that photutils' PSF photometry gives."""

import numpy as np
from astropy.table import QTable
from scipy.spatial import KDTree

from .._typing import FloatArray
from ..model.sources import PSF_RADIUS
from ..search.exposures import Exposure

_NEGLIGIBLE = 1e-5  # of the background: fainter wings are not drawn
_RENAMED = {"x_centroid": "x_fit", "y_centroid": "y_fit", "flux": "flux_fit"}
_PHOTUTILS_COLUMNS = (
    *("id", "group_id", "group_size", "local_bkg", "x_init", "y_init", "flux_init", "x_fit"),
    *("y_fit", "flux_fit", "x_err", "y_err", "flux_err", "n_pixels_fit", "qfit", "cfit"),
    *("reduced_chi2", "flags"),
)


def model_images(exposure: Exposure) -> tuple[FloatArray, FloatArray]:
    """Return the sources alone and the whole model, in the data's units and pixels."""
    counts, dataset = exposure.counts, exposure.model.datasets[0]
    mask, known = dataset.observation.mask, dataset.pixels.known
    whole, sources = exposure.model.images(negligible=_NEGLIGIBLE)
    whole += sources
    if len(known):
        sources -= known
    if counts.note is not None:
        sources, whole = sources / counts.gain, whole / counts.gain - counts.offset
    return sources, whole if mask is None else np.where(mask, 0.0, whole)


def photometry_table(
    found: QTable,
    exposure: Exposure,
    images: tuple[FloatArray, FloatArray],
    start: FloatArray | None,
    *,
    searched: bool,
) -> QTable:
    """Turn the finder's table into one with the columns of `~photutils.psf.PSFPhotometry`."""
    table = found.copy()
    table.rename_columns(list(_RENAMED), list(_RENAMED.values()))
    places = np.column_stack([table["x_fit"], table["y_fit"]])
    groups = np.asarray(table["group_id"])
    table["group_size"] = np.bincount(groups)[groups]
    if start is None or searched:
        start = _nearest_starts(places, start, np.asarray(table["psf_fwhm"]) / 2)
    table["x_init"], table["y_init"] = start.T
    table["flux_init"] = table["flux_fit"]

    n_pixels, background, absolute, central, chi2 = _residual_sums(exposure, images, places).T
    flux = np.asarray(table["flux_1" if "flux_1" in table.colnames else "flux_fit"])
    unit = exposure.observation.unit
    table["local_bkg"] = background if unit is None else background * unit
    table["n_pixels_fit"] = n_pixels.astype(np.int64)
    with np.errstate(divide="ignore", invalid="ignore"):
        table["qfit"], table["cfit"] = absolute / flux, central / flux
        table["reduced_chi2"] = np.where(n_pixels > 3, chi2 / (n_pixels - 3), np.nan)
    for name in ("x_init", "y_init"):
        table[name].info.format = ".3f"
    for name in ("local_bkg", "qfit", "cfit", "reduced_chi2"):
        table[name].info.format = ".4g"
    ours = [name for name in table.colnames if name not in _PHOTUTILS_COLUMNS]
    return table[[*_PHOTUTILS_COLUMNS, *ours]]


def _nearest_starts(places: FloatArray, start: FloatArray | None, reach: FloatArray) -> FloatArray:
    """Return each source's nearest start, or its own place if the search proposed it."""
    if start is None or not len(start) or not len(places):
        return places
    gaps, nearest = KDTree(start).query(places)
    return np.where((gaps <= reach)[:, None], start[nearest], places)


def _residual_sums(
    exposure: Exposure, images: tuple[FloatArray, FloatArray], places: FloatArray
) -> FloatArray:
    """Return the pixels, mean background, summed and central residual and chi-square of each."""
    sources, whole = images
    model, counts, data = exposure.model, exposure.counts, exposure.observation.counts
    mask = model.datasets[0].observation.mask
    radii = np.maximum(model.points(*places.T)[:, PSF_RADIUS], 1.5)
    offset = np.broadcast_to(counts.offset, data.shape)
    sums = np.full((len(places), 5), np.nan)
    for row, (x, y), radius in zip(sums, places, radii, strict=True):
        box = tuple(
            slice(max(int(centre - radius), 0), max(min(int(centre + radius) + 1, size), 0))
            for centre, size in zip((y, x), data.shape, strict=True)
        )
        rows, columns = np.ogrid[box]
        distance = np.hypot(columns - x, rows - y)
        used = distance <= radius if mask is None else (distance <= radius) & ~mask[box]
        row[0] = used.sum()
        if not used.any():
            continue
        fitted = whole[box][used]
        residual = data[box][used] - fitted
        variance = np.maximum(fitted + offset[box][used], 1e-100) / counts.gain
        row[1], row[2] = np.mean(fitted - sources[box][used]), np.abs(residual).sum()
        if used.flat[distance.argmin()]:
            row[3] = residual[distance[used].argmin()]
        row[4] = np.sum(residual**2 / variance)
    return sums
