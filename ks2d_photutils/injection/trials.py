"""Artificial sources, added to a field already searched, and what the search makes of them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from .._typing import FloatArray, IntArray
from .._utils.notes import silently
from .._utils.threads import working
from ..data.dataset import Dataset
from ..data.inputs import event_pixels
from ..fitting.blends import blended_with
from ..model.field import FieldModel
from ..model.light import OTHER
from ..model.sources import FLUX, PENDING, PSF_FWHM, STATUS, X, Y, gaps, reaches
from ..model.window import centre
from ..search.measure import Measured, pruned, remeasure
from ..search.rounds import Criteria, reviewed

_APART = 4.0  # FWHM between the sources of one round, so that they do not crowd each other
_NEIGHBOUR = 5  # the density of sources is smoothed out to so many of them
_MATCH = 0.75  # FWHM
_WINGS = 6.0  # times a source's reach, out to which its photons are drawn


@dataclass(frozen=True, eq=False)
class Round:
    """Some artificial `sources`, for a field that was `measured` by some `criteria`."""

    measured: Measured
    criteria: Criteria
    sources: FloatArray
    seed: tuple[int, ...]
    threads: int | None


def places_like(model: FieldModel, n: int, rng: np.random.Generator) -> FloatArray:
    """Draw places on the first dataset that are spread as the model's sources are.

    So a cluster's core gets its share. Where the sources are too few to tell, the spread is even.
    """
    known, exposure = model.sources[:, [X, Y]], model.datasets[0].exposure
    if len(known) <= 2 * _NEIGHBOUR:
        y, x = np.divmod(rng.choice(np.flatnonzero(exposure > 0), n), exposure.shape[1])
        return np.column_stack([x, y]) + rng.uniform(-0.5, 0.5, (n, 2))
    spreads, places = KDTree(known).query(known, [_NEIGHBOUR + 1])[0] / 2, np.empty((0, 2))
    for _ in range(100):
        rows = rng.integers(len(known), size=n)
        drawn = known[rows] + spreads[rows] * rng.normal(size=(n, 2))
        on, pixels = event_pixels(drawn, exposure.shape)
        places = np.vstack([places, drawn[on][exposure.flat[pixels] > 0]])
        if len(places) >= n:
            break
    return places[:n]


def dealt_to_rounds(sources: FloatArray, n_rounds: int) -> IntArray:
    """Give the first sources each a round in which it is far from the others.

    They end at the first for which there is none, so that crowded places keep their share.
    """
    rounds = np.zeros(len(sources), np.int64)
    for k, source in enumerate(sources):
        near = gaps(sources[:k], source) < _APART * np.maximum(
            sources[:k, PSF_FWHM], source[PSF_FWHM]
        )
        sizes = np.bincount(rounds[:k], minlength=n_rounds).astype(float)
        sizes[rounds[:k][near]] = np.inf
        if np.isinf(sizes.min()):
            return rounds[:k]
        rounds[k] = sizes.argmin()
    return rounds


def recovered(trial: Round) -> FloatArray:
    """Return the flux that the search gives each artificial source; NaN if it has no row."""
    (old, _), new, rng = trial.measured, trial.sources, np.random.default_rng(trial.seed)
    with working(trial.threads, False), silently():
        datasets = (_with_photons(old, d, new, rng) for d in range(len(old.datasets)))
        model = replace(old, datasets=tuple(datasets), sources=old.sources.copy())
        both = np.vstack([old.sources, new])
        touched = blended_with(both, np.arange(len(both)) >= len(old.sources))[: len(old.sources)]
        model.sources[touched, STATUS] = PENDING
        model = reviewed(model, trial.criteria, 0, every=False)
        measured = remeasure(model, trial.measured, trial.criteria, trial.seed[0])
        rows = pruned(measured, trial.criteria, trial.seed[0])[0].sources
    # Where two sources have one row, it is the brighter one's.
    fluxes, free = np.full(len(both), np.nan), np.ones(len(rows), bool)
    for k in np.argsort(-both[:, FLUX]) if len(rows) else ():
        apart = np.where(free, gaps(rows, both[k]), np.inf)
        if apart.min() < _MATCH * both[k, PSF_FWHM]:
            fluxes[k], free[apart.argmin()] = rows[apart.argmin(), FLUX], False
    return fluxes[len(old.sources) :]


def _with_photons(
    model: FieldModel, d: int, sources: FloatArray, rng: np.random.Generator
) -> Dataset:
    """Return a dataset with the photons of some more sources, drawn from its fitted PSF."""
    dataset, frame, drawn = model.datasets[d], model.field.frames[d], [np.empty((0, 2))]
    dark = dataset.retaining_table(pixels=dataset.pixels._replace(known=np.empty((0, 0))))
    empty = replace(model, datasets=(*model.datasets[:d], dark, *model.datasets[d + 1 :]))
    for source, reach in zip(sources, _WINGS * frame.unit * reaches(sources), strict=True):
        x, y = frame.mapped(source[X], source[Y])
        size = dataset.sizes[
            dataset.sizes <= max(frame.unit * source[PSF_FWHM] / 6, dataset.sizes[0])
        ][-1]
        window = empty.with_sources(source[None]).window(
            size, (x - reach, x + reach, y - reach, y + reach), d
        )
        counts = rng.poisson(window.images[OTHER])
        j, i = (np.repeat(each, counts[counts > 0]) for each in np.nonzero(counts))
        drawn.append(
            np.column_stack(
                centre(window, *(np.array([i, j]) + rng.uniform(-0.5, 0.5, (2, len(i)))))
            )
        )
    places = np.concatenate(drawn)
    on, pixels = event_pixels(places, dataset.shape)
    exposed = dataset.exposure.flat[pixels] > 0
    observation, counts = dataset.observation, dataset.pixels.counts.copy()
    np.add.at(counts.reshape(-1), pixels[exposed], 1.0)
    events = (
        None if observation.events is None else np.vstack([observation.events, places[on][exposed]])
    )
    observation = replace(
        observation, counts=counts, events=events, energies=None, times=None, event_rows=None
    )
    return dataset.with_photons(observation)
