"""What a catalogue records of how it was made."""

from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np

from .. import __version__
from .._utils.notes import with_notes
from ..data.bands import BAND_NAMES
from ..data.coordinates import describe_grid
from ..data.plane import east_and_north
from ..model.sources import PSF_FWHM
from ..search.exposures import Exposure
from ..search.result import Analysis

_ERRORS = ("width", "shear", "higher", "roughness")


def metadata(analysis: Analysis) -> dict[str, Any]:
    """Describe the settings and the first exposure; and every exposure, if there are several."""
    settings, names = analysis.settings, BAND_NAMES.get(len(analysis.cuts) + 1, ())
    meta = {
        "method": settings.method,
        "false_alarm": float(
            settings.false_alarm if settings.false_sources is None else -np.expm1(-settings.allowed)
        ),
        "seed": int(settings.seed),
        **_exposure(analysis.exposures[0]),
        "versions": {"ks2d_photutils": __version__} | _libraries(),
    }
    if settings.false_sources is not None:
        meta["false_sources"] = settings.allowed
    if names:
        meta["bands"] = {"names": list(names), "cuts_kev": list(analysis.cuts)}
        if analysis.parts.stretch is not None:
            meta["bands"]["psf_stretch"] = analysis.parts.stretch.tolist()
    if len(analysis.exposures) > 1:
        meta["exposures"] = [
            {"file": view.file + 1}
            | ({"band": names[view.band]} if view.band >= 0 else {})
            | _exposure(view)
            | {"grid": describe_grid(view.observation)}
            | _pointing(analysis, m)
            for m, view in enumerate(analysis.exposures)
        ]
    return with_notes(meta, _notes(analysis))


def _notes(analysis: Analysis) -> list[str]:
    """Return every note. Those that are not true of all the files name theirs."""
    files = [list(each.meta.get("notes", ())) for each in analysis.observations]
    for view in analysis.exposures:
        files[view.file] += view.notes
    notes = [
        note if all(note in each for each in files) else f"File {n}: {note}"
        for n, own in enumerate(files, 1)
        for note in own
    ]
    return [*notes, *analysis.notes]


def _exposure(exposure: Exposure) -> dict[str, Any]:
    model = exposure.model
    dataset, fitted = model.datasets[0], model.backgrounds[0]
    given = dataset.observation.background
    total = fitted.counts if np.isfinite(fitted.counts) else dataset.pixels.template.sum()
    if given is None:
        background = "fitted, with smooth structure" if fitted.has_structure else "fitted, flat"
    else:
        background = "given map, scaled" if np.ndim(given) else "given level"
    meta = {
        "psf": exposure.psf.description,
        "background": background,
        "background_mean": float(total / dataset.area),
        "fwhm": float(model.points(*exposure.psf.place)[0, PSF_FWHM]),
    }
    if exposure.psf.fitted:
        meta["psf_fit"] = exposure.psf.fitted
    if (error := dataset.psf_error).roughness:
        sizes = *error.spreads, error.roughness
        meta["psf_error"] = dict(zip(_ERRORS, np.round(sizes, 4).tolist(), strict=True))
    if exposure.counts.note is not None:
        meta["note"] = exposure.counts.note
    if described := {k: v for k, v in exposure.observation.meta.items() if k != "notes"}:
        meta["observation"] = described
    return meta


def _pointing(analysis: Analysis, m: int) -> dict[str, Any]:
    """Return what lays an exposure on the first; or for the first, on the catalogue's frame."""
    pointings, first = analysis.pointings, analysis.observations[0]
    if pointings is None or not pointings.group.any():
        return {}
    group, labels = pointings.group[m], np.arange(len(pointings.offsets))
    weights = np.kron(1.0 * (labels == 0) * (group > 0) - (labels == group), np.eye(2))
    offset, covariance = (
        weights @ pointings.offsets.ravel(),
        weights @ pointings.covariance @ weights.T,
    )
    covariance = covariance if pointings.measured[group] else np.full((2, 2), np.nan)
    maps = {"offset{}": first.pixel_size * np.eye(2)}
    if first.wcs is not None:
        maps["east_north{}_arcsec"] = east_and_north(first.wcs, np.array(first.shape[::-1]) / 2)
    record = {}
    for name, matrix in maps.items():
        name = name if group else f"frame_{name}"
        record[name.format("")] = (matrix @ offset).tolist()
        record[name.format("_err")] = np.sqrt((matrix @ covariance @ matrix.T).diagonal()).tolist()
    return record


@cache
def _libraries() -> dict[str, str]:
    return {name: version(name) for name in ("photutils", "astropy", "numpy", "scipy", "numba")}
