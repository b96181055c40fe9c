"""A table of whose each photon is."""

import astropy.units as u
import numpy as np
from astropy.table import QTable

from .._typing import FloatArray
from ..diagnostics.photons import over_sources, probabilities
from ..errors import InputError
from ..search.result import Analysis
from .fluxes import Counts

_NEGLIGIBLE = 1e-4  # a probability that gets no row, unless the photon has a weight


def photon_table(analysis: Analysis, ids: np.ndarray) -> QTable:
    """Return a row for each photon and each source that it bears on. `ids` are by model row."""
    parts, pieces = analysis.parts, []
    if all(each.events is None for each in analysis.observations):
        raise InputError("The data are images, which have no photons. Give an event list.")
    weighed = over_sources(parts.model, Counts.of(analysis).scales, lambda photons: photons)
    for d, dataset in enumerate(parts.model.datasets):
        observation = dataset.observation
        if observation.events is None:
            continue
        photon, row, chance = probabilities(parts.model, d)
        likely, n = chance > _NEGLIGIBLE, len(observation.events)
        near = [(each.row * n + each.index, each.weight, each.dataset == d) for each in weighed]
        with_weight = np.concatenate([photon[:0], *(key[own] for key, _, own in near)])
        keys = np.union1d((row * n + photon)[likely], with_weight)
        weights = np.concatenate([chance[:0], *(weight[own] for _, weight, own in near)])
        source, index = np.divmod(keys, max(n, 1))
        x, y = observation.to_file(*observation.events[index].T)
        given, rows = (observation.energies, observation.times), observation.event_rows
        energy, time = (np.full(n, np.nan) if each is None else each for each in given)
        assert rows is not None
        pieces.append(
            {
                "id": ids[source],
                "file": np.full(len(keys), analysis.exposures[parts.member[d]].file + 1),
                "row": rows[index] + 1,
                "x": x,
                "y": y,
                "energy": energy[index] * u.keV,
                "time": time[index] * u.s,
                "probability": _at(keys, row * n + photon, chance),
                "weight": _at(keys, with_weight, weights),
            }
        )
    table = QTable({name: np.concatenate([each[name] for each in pieces]) for name in pieces[0]})
    table.sort(["id", "file", "row"], kind="stable")
    table.remove_columns([n for n in ("energy", "time") if len(table) and np.isnan(table[n]).all()])
    return table


def _at(keys: np.ndarray, known: np.ndarray, values: FloatArray) -> FloatArray:
    """Return the values of some sorted `keys`; 0 for those that are not `known`."""
    result = np.zeros(len(keys))
    _, wanted, held = np.intersect1d(keys, known, assume_unique=True, return_indices=True)
    result[wanted] = values[held]
    return result
