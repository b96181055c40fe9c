"""Best fits with fewer or more sources than a solution: Table 5 of Metchev & Grindlay (2002)."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from astropy.table import QTable

from .._typing import FloatArray, IntArray
from ..errors import InputError
from ..fitting.background import with_fitted_level
from ..fitting.blends import MOST_NEIGHBOURS, OVERLAP, block_members, refit_sources
from ..fitting.likelihood import ROUGH, fit_sources
from ..fitting.patch import make_patch
from ..fitting.smoothed import SmoothedPatch, refit_smoothed
from ..model.field import FieldModel
from ..model.sources import neighbours
from ..search.candidates import find_peaks
from ..search.classic.peaks import highest_residual
from ..search.exposures import Exposure
from ..search.measure import FIRM, Measurements
from ..search.rounds import Criteria
from ..stats.checks import as_integer
from .goodness import N_RESAMPLES, model_test

_FEW_SOURCES = 8  # up to which every step is listed, and every source tried for removal
_LAST_STEPS = 3
_STEP_RESAMPLES = 199
_LENIENT = Criteria(1.0)
_MOST_ADDED = 20


def step_table(exposure: Exposure, measurements: Measurements) -> QTable:
    """Test nested best fits, up to the solution's and the one with a source more.

    With over 8 sources only the last steps are listed. A step is ``marginal`` if the source that
    it adds was turned down, or has a ``p_false`` above 0.01.
    """
    n, settings = len(exposure.model.sources), exposure.settings
    n_fewer = min(max(n - 1, 1), n) if n <= _FEW_SOURCES else _LAST_STEPS
    smoothed = settings.smoothed

    def row(model: FieldModel, n_resamples: int = _STEP_RESAMPLES) -> list[float]:
        test = model_test(model, settings.seed, n_resamples, smoothed=smoothed)
        return [len(model.sources), test.cc, test.z, test.z_err, test.pvalue]

    rows = [row(exposure.model, N_RESAMPLES)]
    marginal: list[bool] = []
    doubtful = list(measurements.p_false > FIRM)
    for model, dropped in islice(_thinned(exposure), n_fewer):
        rows.insert(0, row(model))
        marginal.insert(0, doubtful.pop(dropped))
    marginal.insert(0, any(doubtful))
    rows.append(row(_with_one_more(exposure.model, smoothed)))
    table = QTable(rows=rows, names=["n_sources", "cc", "z", "z_err", "pvalue"])
    table["marginal"] = np.array([*marginal, True])
    for name in ("cc", "z", "z_err", "pvalue"):
        table[name].info.format = ".3f"
    return table


def best_model(exposure: Exposure, n_sources: int) -> FieldModel:
    """Return the best fit with `n_sources`, by the solution's own method, as a new model.

    The weakest source is dropped, or one is added, and the rest refitted, as often as needed. The
    background keeps its shape, and has its level refitted.
    """
    n_sources, n = as_integer(n_sources, "n_sources", 0), len(exposure.model.sources)
    if n_sources > n + _MOST_ADDED:
        raise InputError(
            f"n_sources is {n_sources}, but the field has {n}. Ask for {n + _MOST_ADDED} at most."
        )
    if n_sources < n:
        return next(islice(_thinned(exposure), n - n_sources - 1, None))[0]
    model = exposure.model.with_sources(exposure.model.sources)
    for _ in range(n_sources - n):
        model = _with_one_more(model, exposure.settings.smoothed)
    return model


def _thinned(exposure: Exposure) -> Iterator[tuple[FieldModel, int]]:
    """Yield models with ever fewer sources, and the index that the dropped one had in the last."""
    model, smoothed = exposure.model, exposure.settings.smoothed
    while len(model.sources):
        weakest = np.argsort(model.signal_to_noise(model.sources), kind="stable")[:_FEW_SOURCES]
        trials = []
        for k in weakest:
            members = np.roll(block_members(model.sources, np.array([k])), -1)
            trials.append((*_local_fit(model, members, model.sources[members[:-1]], smoothed), k))
        _, model, k = min(trials, key=lambda trial: trial[0])
        model = _settled(model, smoothed)
        yield model, int(k)


def _with_one_more(model: FieldModel, smoothed: bool) -> FieldModel:
    """Add a source at the highest residual; for the likelihood, at the best of the top peaks."""
    peaks = [] if smoothed else list(find_peaks(model, _LENIENT.thresholds(model)).sources[:4])
    trials = []
    for peak in peaks or [highest_residual(model)]:
        members = neighbours(model.sources, peak, OVERLAP, MOST_NEIGHBOURS)
        trials.append(
            _local_fit(model, members, np.vstack([model.sources[members], peak]), smoothed)
        )
    return _settled(min(trials, key=lambda trial: trial[0])[1], smoothed)


def _local_fit(
    model: FieldModel, members: IntArray, start: FloatArray, smoothed: bool
) -> tuple[float, FieldModel]:
    """Fit `start` in place of the members; return the change in cost, and the new model."""
    own = model.sources[members]
    if smoothed:
        box = SmoothedPatch(model, members, start)
        before, after = box.fit(own), box.fit(start)
    else:
        patch = make_patch(model.field, model.sources, members, np.vstack([own, start]), 0.0)
        before, after = (fit_sources(model.field, patch, each, ROUGH) for each in (own, start))
    return after.cost - before.cost, model.replacing(members, after.sources)


def _settled(model: FieldModel, smoothed: bool) -> FieldModel:
    """Return a model with its level refitted; and its sources too, if they are few."""
    model = with_fitted_level(model)
    for _ in range(2 if len(model.sources) <= 4 * _FEW_SOURCES else 0):
        if smoothed:
            model = refit_smoothed(model, 1, structure=False)
        else:
            model = with_fitted_level(refit_sources(model))
    return model
