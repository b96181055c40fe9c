"""What energy and time add to a list of sources, and how the false alarms are shared with them."""

from dataclasses import dataclass, replace

import numpy as np

from ..._typing import BoolArray, FloatArray
from ...fitting.blends import is_alone, outshone
from ...fitting.free_fluxes import over_blends
from ...fitting.likelihood import FINE
from ...model.field import FieldModel
from ...model.sources import FLUX, FREE, HELD, SHARE_PENALTY, SHARES
from ...model.transfer import fluxes_of
from ..candidates import find_peaks
from ..exposures import NO_BAND
from ..measure import FIRM, Measured, Measurements, measure, pruned, remeasure
from ..rounds import Criteria, named
from ..thresholds import SPLIT
from .parts import Parts, in_slices
from .shifts import Marks, colour_marks, flare_marks, splits_in


@dataclass(frozen=True)
class Budget:
    """The part of the false alarms that each further test has. The main search has the rest.

    They are those of sources in `one_file` or of `free` shares between the files, of sources in
    `one_band`, and of pairs parted by `colour` and by `time`. Each test keeps to its part, so the
    whole rate holds however they are correlated (a weighted Bonferroni bound).
    """

    one_file: float
    free: float
    one_band: float
    colour: float
    time: float

    @classmethod
    def of(cls, *, files: bool, bands: bool, time: bool) -> "Budget":
        """Share out the false alarms among the tests that will be made."""
        return cls(0.1 * files, 0.05 * files, 0.2 * bands, 0.1 * bands, 0.1 * time)

    @property
    def main(self) -> float:
        """The part of the search with all photons summed, and typical shares between files."""
        return 1 - sum(vars(self).values())


def with_flares(measured: Measured, criteria: Criteria, budget: Budget, seed: int) -> Measured:
    """Part the sources that move as they flare. Only time tells where their pieces are."""
    (model, found), slices = measured, in_slices(measured[0])
    odds = budget.time / budget.main
    (parted, found), paired = _with_splits(
        (slices.model, found), flare_marks(slices), criteria, odds, seed
    )
    if paired.any():
        model = replace(slices, model=parted).summed(model)
        model.sources[paired, HELD] = 1.0
    return model, found


def with_colours(
    parts: Parts, found: Measurements, criteria: Criteria, budget: Budget, seed: int
) -> tuple[Parts, Measurements]:
    """Part the sources that move with energy, and add those that one band shows alone.

    `criteria` are the main search's, and so are the units of the measurements' false sources.
    """
    odds, bands = budget.colour / budget.main, np.unique(parts.label[parts.label != NO_BAND])
    model, found = _with_splits((parts.model, found), colour_marks(parts), criteria, odds, seed)[0]
    likes = model.points(*np.zeros((2, len(bands))))
    likes[:, SHARES:] *= parts.label == bands[:, None]
    likes[:, SHARES:] /= likes[:, SHARES:].sum(axis=1, keepdims=True)
    likes[:, SHARE_PENALTY] = 2 * np.log(len(bands) * budget.main / budget.one_band)
    model, found = pruned(
        (model, _in_best_bands(model, found, likes, criteria, seed)), criteria, seed
    )

    thresholds, n_old = criteria.thresholds(model), len(model.sources)
    scans = [find_peaks(model, thresholds, like=like) for like in likes]
    peaks = sum(scans[1:], scans[0])
    peaks = peaks[peaks.gains > np.maximum(peaks.promising, peaks.certain / 2)]
    new = peaks.sources[~outshone(peaks.sources, peaks.gains)]
    while len(new):
        trial = model.with_sources(named(np.concatenate([model.sources, new])))
        trial, measured = _with_added(trial, (model, found), criteria, seed)
        kept = measured.expected_false[n_old:] <= criteria.allowed
        # What lies closer to a brighter source is left to the test of its shift.
        kept &= thresholds.kinds(trial.sources[n_old:], trial.sources)[:, SPLIT] < 0.5
        if kept.all():
            return replace(parts, model=trial), measured
        new = new[kept]
    return replace(parts, model=model), found


def _in_best_bands(
    model: FieldModel, found: Measurements, likes: FloatArray, criteria: Criteria, seed: int
) -> Measurements:
    """Give each row that is not beyond doubt its chance in its best band, if that is smaller."""
    doubtful = (found.expected_false > FIRM**2) & is_alone(model.sources)
    if not doubtful.any():
        return found
    fluxes = fluxes_of(model.sources[doubtful]) @ (likes[:, SHARES:] > 0).T
    trials = np.repeat(model.sources[doubtful][None], len(likes), axis=0)
    trials[..., SHARE_PENALTY:], trials[..., FLUX] = likes[:, None, SHARE_PENALTY:], fluxes.T
    best = np.argmax([model.signal_to_noise(each) for each in trials], axis=0)
    sources = model.sources.copy()
    sources[doubtful] = trials[best, np.arange(len(best))]
    measured = measure(model.with_sources(sources), criteria, seed, only=doubtful)[1]
    better = doubtful & (measured.expected_false < found.expected_false)
    return replace(
        found,
        expected_false=np.where(better, measured.expected_false, found.expected_false),
        significance=np.where(better, measured.significance, found.significance),
    )


def _with_splits(
    measured: Measured, marks: Marks, criteria: Criteria, odds: float, seed: int
) -> tuple[Measured, BoolArray]:
    """Part the sources whose centroid follows some `marks`, and mark the pairs' rows.

    The test has `odds` false sources for each one of the main search.
    """
    trials = len(measured[0].sources) / odds
    needed = 2 * np.log(max(trials / criteria.allowed, np.e))
    model, lists = over_blends(measured[0], lambda blend: splits_in(blend, marks, needed), FINE)
    splits, n_old = [split for each in lists for split in each], len(model.sources)
    paired, measured = np.zeros(n_old + len(splits), bool), (model, measured[1])
    if not splits:
        return measured, paired
    rows = [split.row for split in splits]
    sources = np.concatenate([model.sources, [split.pair[1] for split in splits]])
    sources[rows], sources[:, FREE] = [split.pair[0] for split in splits], 0.0
    paired[rows] = paired[n_old:] = True
    model, found = _with_added(model.with_sources(named(sources)), measured, criteria, seed)
    statistics = np.array([split.statistic for split in splits])
    found.expected_false[n_old:] = trials * np.exp(-statistics / 2)
    found.significance[n_old:] = np.sqrt(statistics)
    return (model, found), paired


def _with_added(model: FieldModel, earlier: Measured, criteria: Criteria, seed: int) -> Measured:
    """Measure a model that has more rows at its end. The `earlier` rows keep their evidence."""
    (model, found), old = remeasure(model, earlier, criteria, seed), earlier[1]
    n_old = len(old.significance)
    found.expected_false[:n_old], found.significance[:n_old] = old.expected_false, old.significance
    return model, found
