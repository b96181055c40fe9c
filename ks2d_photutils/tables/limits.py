"""Confidence limits, sensitivity and upper limits, in the units and pixels of the data."""

import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from tqdm.auto import tqdm

from .._typing import FloatArray, IntArray
from ..data.plane import on_any_grid
from ..diagnostics.scans import confidence_steps, sensitivity_steps
from ..diagnostics.sensitivity import detection_limits
from ..diagnostics.upper_limit import flux_limit
from ..errors import InputError, KS2DWarning
from ..model.sources import FLUX, SHARES, X, Y
from ..search.exposures import Exposure
from ..search.result import Analysis
from .fluxes import WORTH_ADDING, exposure_scales


def limits_table(
    exposure: Exposure, found: QTable, ids: Any, confidence: float, *, calibrated: bool
) -> QTable:
    """Scan the chosen rows of the finder's table to their confidence limits."""
    model, settings = exposure.model, exposure.settings
    pvalue = 1 - _probability(confidence, "confidence", 0.5, 0.999)
    smoothed = settings.smoothed

    def scan(k: int) -> FloatArray:
        return confidence_steps(
            model, k, pvalue, settings.seed, calibrated=calibrated, smoothed=smoothed
        )

    rows, (left, right, down, up, fainter, brighter) = _scanned(exposure, found, ids, scan)
    x, y, flux = (rows[name] for name in ("x_centroid", "y_centroid", "flux"))
    columns = {
        "x_low": x - left,
        "x_high": x + right,
        "y_low": y - down,
        "y_high": y + up,
        "radius": np.max([left, right, down, up], axis=0),
        "flux_low": flux * np.maximum(1 - fainter, 0),
        "flux_high": flux * (1 + brighter),
    }
    if rejected := np.count_nonzero(np.isnan(columns["radius"] + fainter)):
        warnings.warn(
            f"The K-S test rejects the best fit around {rejected} of {len(rows)} sources, so their "
            "limits are NaN. Check the PSF and the background, or use x_err, y_err and flux_err.",
            KS2DWarning,
            stacklevel=3,
        )
    return _table(rows, columns, {"confidence": confidence, "calibrated": calibrated})


def sensitivity_table(
    exposure: Exposure, found: QTable, ids: Any, confidence: float, power: float
) -> QTable:
    """Scan the chosen rows of the finder's table to the least changes that the test notices."""
    pvalue = 1 - _probability(confidence, "confidence", 0.5, 0.999)
    _probability(power, "power", 0.05, 0.95)

    def scan(k: int) -> FloatArray:
        return sensitivity_steps(exposure.model, k, pvalue, power, exposure.settings.seed)

    rows, steps = _scanned(exposure, found, ids, scan)
    columns = dict(zip(("left", "right", "down", "up", "fainter", "brighter"), steps, strict=True))
    return _table(rows, columns, {"confidence": confidence, "power": power})


def sensitivity_image(analysis: Analysis) -> Any:
    """Return the flux that is found half the time in each pixel, as the ``flux`` column has it."""
    image, unit = detection_limits(analysis, WORTH_ADDING), analysis.observations[0].unit
    return image if unit is None else image << unit


def check_confidence(confidence: Any) -> None:
    """Refuse what cannot be the confidence of an upper limit."""
    _probability(confidence, "confidence", 0.5, 1 - 1e-7)


def upper_limits(analysis: Analysis, x: Any, y: Any, confidence: float) -> Any:
    """Return the upper limit at each position, as the ``flux`` column would have it."""
    check_confidence(confidence)
    try:
        x, y = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
    except (TypeError, ValueError):
        raise InputError(
            "x and y must be pixel positions, as many of one as of the other."
        ) from None
    model, observation, shape = analysis.model, analysis.observations[0], x.shape
    x, y, (height, width) = x.ravel(), y.ravel(), observation.shape
    outside = ~on_any_grid(analysis.observations, np.column_stack([x, y]))
    if outside.any():
        k = outside.argmax()
        raise InputError(
            f"({x[k]:.6g}, {y[k]:.6g}) is not on the {width} x {height} image. Give 0-based pixels."
        )
    places = _progress(np.column_stack([x, y]), analysis.exposures[0])
    limits = np.array([flux_limit(model, place[0], place[1], confidence) for place in places])
    probes = model.with_sources(model.points(x, y))
    limits = limits * (exposure_scales(analysis, probes)[1] * probes.sources[:, SHARES:]).sum(
        axis=1
    )
    result = limits.reshape(shape) if shape else float(limits[0])
    return result if observation.unit is None else u.Quantity(result, observation.unit)


def _scanned(
    exposure: Exposure, found: QTable, ids: Any, scan: Callable[[int], FloatArray]
) -> tuple[QTable, FloatArray]:
    """Return the chosen rows, and their shifts in pixels and changes as shares of the flux."""
    rows, model = _chosen_rows(found, ids), exposure.model
    indices = _model_indices(exposure, found)[rows]
    steps = np.array([scan(int(k)) for k in _progress(indices, exposure)]).reshape(-1, 6).T
    steps[4:] /= model.sources[indices, FLUX]
    return found[rows], steps


def _chosen_rows(found: QTable, ids: Any) -> IntArray:
    if ids is None:
        return np.arange(len(found))
    row_of = {name: row for row, name in enumerate(found["id"].tolist())}
    try:
        return np.array([row_of[name] for name in np.atleast_1d(ids).tolist()], dtype=np.int64)
    except (KeyError, TypeError):
        raise InputError(f"ids is {ids!r}. Give values of the results' id column.") from None


def _model_indices(exposure: Exposure, found: QTable) -> IntArray:
    """Return which of the model's sources each row is, whatever the order of the rows."""
    x, y = exposure.model.sources[:, [X, Y]].T
    indices = np.empty(len(found), np.int64)
    indices[np.lexsort((found["x_centroid"], found["y_centroid"]))] = np.lexsort((x, y))
    return indices


def _progress(items: np.ndarray, exposure: Exposure) -> tqdm:
    return tqdm(items, "Scanning", delay=1, leave=False, disable=not exposure.settings.progress_bar)


def _probability(value: Any, name: str, least: float, most: float) -> float:
    if not (isinstance(value, Real) and least <= float(value) <= most):
        raise InputError(f"{name} is {value!r}. Give a probability from {least} to {most:.7g}.")
    return float(value)


def _table(rows: QTable, columns: dict[str, Any], meta: dict[str, Any]) -> QTable:
    table = QTable({"id": rows["id"]} | columns, meta=meta)
    for name in columns:
        table[name].info.format = ".4g" if name.startswith("flux") else ".2f"
    return table
