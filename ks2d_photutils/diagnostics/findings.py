"""Where a fitted model fails, and the likely cause, as plain lists and dicts for the metadata."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.special import log_ndtr

from .._typing import BoolArray, FloatArray, IntArray
from .._utils.threads import working
from ..data.coordinates import pixel_to_icrs
from ..data.plane import to_pixels
from ..fitting.blends import MOST_NEIGHBOURS, OVERLAP, block_patch, blocks
from ..fitting.likelihood import fit_sources
from ..fitting.patch import make_patch
from ..fitting.psf_error import misplaced_light
from ..flags import SourceFlag
from ..model.field import FieldModel
from ..model.light import BACKGROUND, COUNTS, OTHER
from ..model.sources import FLUX, LOG_WIDTH, POINT, PSF_LIKE, SHAPE, X, Y, neighbours, sizes
from ..search.candidates import find_peaks
from ..search.measure import POOR_FIT, is_extended
from ..search.result import Analysis
from ..search.rounds import BROAD
from .goodness import FieldTest
from .pictures import exposed_cells

_CLEAR_SIGMAS = 7.0  # from which a source shows its width
_HOSTING = 0.1  # of an excess: a neighbour's light from which that is named
_MOST_REFITS = 1000  # of peaks; any more are judged with their neighbours held
_ZONES = (2, 3, 6, 12)  # along the field, in which a smooth error is sought


def find_faults(analysis: Analysis, ids: IntArray, tests: Sequence[FieldTest]) -> dict[str, Any]:
    """Examine a fit, whose sources have `ids` and whose exposures had the K-S `tests`.

    `residuals` are the excesses above the detection threshold, strongest first. `blends` are those
    that fail their K-S test, of `n_blends`. `zones` tell of each exposure that fails its own.
    `widths` says how many bright sources needed a width of their own.
    """
    model, settings = analysis.model, analysis.settings
    with working(settings.threads, False):
        residuals = _residuals(analysis, ids)
    pvalues = analysis.measurements.ks_pvalue
    tested = [block for block in blocks(model.sources) if np.isfinite(pvalues[block]).any()]
    failed = [block for block in tested if np.nanmin(pvalues[block]) < POOR_FIT]
    failed.sort(key=lambda block: -model.sources[block, FLUX].sum())
    return {
        "residuals": residuals,
        "n_blends": len(tested),
        "blends": [_failed_blend(analysis, block, ids) for block in failed],
        "zones": [
            _worst_zone(analysis, m) for m, test in enumerate(tests) if test.pvalue < POOR_FIT
        ],
        "widths": _widths(model),
    }


def _residuals(analysis: Analysis, ids: IntArray) -> list[dict[str, Any]]:
    model, thresholds = analysis.model, analysis.thresholds
    if not any(dataset.pixels.counts.any() for dataset in model.datasets):
        return []
    judged: list[tuple[FloatArray, str, float, float, int | None]] = []
    for stretch in (1.0, BROAD):
        peaks = find_peaks(model, thresholds, stretch)
        # A neighbour may have taken much of a point's light, which only a refit gives back.
        peaks = peaks[peaks.gains > (peaks.promising if stretch == 1 else peaks.certain)]
        if judged:  # a wide excess that holds a compact one only repeats it
            compact = KDTree([each[0][[X, Y]] for each in judged])
            peaks = peaks[compact.query(peaks.sources[:, [X, Y]])[0] > sizes(peaks.sources)]
        spoilt = _on_artefacts(analysis, peaks.sources)
        refits = ~spoilt & (np.cumsum(~spoilt) <= _MOST_REFITS)
        for k, peak in enumerate(peaks.sources):
            gain, counts, host = peaks.gains[k], peak[FLUX], _host(model, peak)
            cause = "artefact" if spoilt[k] else "source"
            if refits[k]:
                cause, refitted, counts = _likely_cause(model, peak, host, peaks.certain[k])
                gain = max(gain, refitted)
            if gain > peaks.certain[k]:
                cause = "wide" if cause == "source" and stretch > 1 else cause
                judged.append((peak, cause, counts, gain, host))

    records = _places(analysis, np.array([each[0][[X, Y]] for each in judged]))
    for record, (_, cause, counts, gain, host) in zip(records, judged, strict=True):
        record.update(cause=cause, counts=_rounded(counts), sigma=_rounded(np.sqrt(gain)))
        if host is not None:
            record.update(near=int(ids[host]), share=_rounded(counts / model.sources[host, FLUX]))
    return sorted(records, key=lambda record: -record["sigma"])


def _on_artefacts(analysis: Analysis, sources: FloatArray) -> BoolArray:
    """Mark the sources on a streak, a stray-light arc or a piled-up core of any exposure."""
    flags = [
        view.artefacts.flags(*to_pixels(dataset, sources[:, [X, Y]]).T)
        for view, dataset in zip(analysis.exposures, analysis.model.datasets, strict=True)
    ]
    return np.bitwise_or.reduce(flags) & (SourceFlag.STREAK | SourceFlag.PILE_UP) > 0


def _host(model: FieldModel, peak: FloatArray) -> int | None:
    """Return the source that lights a place most, if its light matters there beside the sky's."""
    sources = model.sources
    if not len(sources):
        return None
    # The wings of X-ray mirrors fall about as the cube of the radius.
    widths = np.hypot(sizes(sources), sizes(peak[None]))
    radii = np.hypot(*(sources[:, [X, Y]] - peak[[X, Y]]).T) / widths
    light = sources[:, FLUX] * (sizes(peak[None]) / widths) ** 2 * (1 + 2.4 * radii**2) ** -1.5
    k = int(light.argmax())
    return k if light[k] > _HOSTING * peak[FLUX] else None


def _likely_cause(
    model: FieldModel, peak: FloatArray, host: int | None, needed: float
) -> tuple[str, float, float]:
    """Fit one more source, with its neighbours and background; return a cause, gain and counts."""
    field, members = model.field, neighbours(model.sources, peak, OVERLAP, MOST_NEIGHBOURS)
    start = np.vstack([peak, model.sources[members]])
    start[0, SHAPE] = POINT  # it keeps the width at which it was found
    patch = make_patch(field, model.sources, members, start)
    exact = patch.without_modes()._replace(roughness=0 * patch.roughness)
    fewer, more, *if_exact = (
        fit_sources(field, p, each) for p in (patch, exact) for each in (start[1:], start)
    )
    gain = if_exact[0].cost - if_exact[1].cost
    if fewer.cost - more.cost > needed:
        return "source", gain, more.sources[0, FLUX]
    if host is None or gain < needed:
        return "background", gain, peak[FLUX]
    return "shape" if model.sources[host, LOG_WIDTH] > np.log(PSF_LIKE) else "psf", gain, peak[FLUX]


def _failed_blend(analysis: Analysis, block: IntArray, ids: IntArray) -> dict[str, Any]:
    model = analysis.model
    patch, members = block_patch(model.field, model.sources, block)
    fit = fit_sources(model.field, patch.without_modes(), model.sources[members])
    return {
        "ids": sorted(ids[block].tolist()),
        "sigma": _rounded(np.linalg.norm(model.signal_to_noise(model.sources[block]))),
        "pvalue": _rounded(np.nanmin(analysis.measurements.ks_pvalue[block])),
        "artefact": bool(_on_artefacts(analysis, model.sources[block]).any()),
        "misfit": _rounded(misplaced_light(fit)),
        "extended": bool(is_extended(model)[block].any()),
    }


def _worst_zone(analysis: Analysis, m: int) -> dict[str, Any]:
    """Describe the part of an exposure in which the total counts differ most from the model's."""
    model = analysis.exposures[m].model
    worst: dict[str, Any] = {}
    least = np.inf
    cells = exposed_cells(model, 100**2, 1000)
    window = model.window(cells.size, np.add(cells.extent, np.tile([0.5, -0.5], 2) * cells.size))
    for n in _ZONES:
        step = -(-max(window.images.shape[1:]) // n)
        sums = window.images
        for axis in (1, 2):
            sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], step), axis)
        expected = np.maximum(sums[BACKGROUND] + sums[OTHER], 1e-9)
        sigmas = 2 * (np.sqrt(sums[COUNTS] + 3 / 8) - np.sqrt(expected + 3 / 8))
        at = np.unravel_index(np.abs(sigmas).argmax(), sigmas.shape)
        # The chance that any of all the zones is as far off.
        log_chance = np.log(2 * sigmas.size * len(_ZONES)) + log_ndtr(-abs(sigmas[at]))
        if log_chance < least:
            least = log_chance
            first = step * np.array(at[::-1])
            middle = (first + np.minimum(first + step, window.images.shape[:0:-1])) / 2
            pixel = (middle + np.array([window.left, window.bottom])) * cells.size - 0.5
            worst = _places(analysis, analysis.model.datasets[m].from_pixels(pixel))[0] | {
                "exposure": m,
                "pvalue": _rounded(np.exp(min(log_chance, 0.0))),
                "excess": _rounded(sums[COUNTS][at] / expected[at] - 1),
                "cause": "psf" if sums[OTHER][at] > sums[BACKGROUND][at] else "background",
            }
    return worst


def _widths(model: FieldModel) -> dict[str, Any]:
    bright = model.sources[model.signal_to_noise(model.sources) > _CLEAR_SIGMAS]
    own = np.exp(bright[bright[:, SHAPE] > POINT, LOG_WIDTH])
    ratio = _rounded(np.median(own)) if len(own) else 1.0
    return {"n_bright": len(bright), "n_fitted": len(own), "ratio": ratio}


def _places(analysis: Analysis, places: FloatArray) -> list[dict[str, Any]]:
    """Return positions as the table gives them: in its pixels, the file's, and on the sky."""
    observation, (x, y) = analysis.observations[0], places.reshape(-1, 2).T
    names, values = ["x", "y", "x_file", "y_file"], np.round([x, y, *observation.to_file(x, y)], 2)
    if observation.wcs is not None and len(x):
        sky = pixel_to_icrs(observation.wcs, x, y)
        names += ["ra", "dec"]
        values = np.vstack([values, np.round([sky.ra.deg, sky.dec.deg], 6)])
    return [dict(zip(names, row, strict=True)) for row in values.T.tolist()]


def _rounded(value: float | np.floating) -> float:
    return float(f"{value:.3g}")
