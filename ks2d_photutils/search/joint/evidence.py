"""What energy and time add to a list of sources, and how the false alarms are shared with them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from ..._typing import BoolArray, FloatArray, IntArray
from ...fitting.blends import blend_labels, blocks, outshone
from ...fitting.free_fluxes import BlendFit, over_blends
from ...fitting.likelihood import FINE, fit_sources
from ...model.field import FieldModel
from ...model.sources import FLUX, FREE, ID, PSF_FWHM, SHARE_PENALTY, SHARES, X, Y
from ...model.transfer import fluxes_of
from ..candidates import find_peaks
from ..measure import FIRM, Measurements, measure
from ..misfit import PSF_ERROR
from ..moves import merged
from ..rounds import Criteria, named
from ..thresholds import is_split, share_of
from .members import NO_BAND
from .parts import Parts
from .shifts import Marks, splits_in

_WRONG_PSF = 0.05  # the chance of so unequal widths in the bands, below which the PSF is in doubt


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


def with_band_sources(
    parts: Parts, found: Measurements, criteria: Criteria, budget: Budget, seed: int
) -> tuple[Parts, Measurements]:
    """Add the sources that one band shows alone, and firm up the rows that one band shows best.

    `criteria` are the main search's, and so are the units of the measurements' false sources.
    """
    model, bands = parts.model, np.unique(parts.label[parts.label != NO_BAND])
    # A band's PSF has its own width, but not its own wings.
    criteria = replace(criteria, psf_error=PSF_ERROR)
    likes = model.points(*np.zeros((2, len(bands))))
    likes[:, SHARES:] *= parts.label == bands[:, None]
    likes[:, SHARES:] /= likes[:, SHARES:].sum(axis=1, keepdims=True)
    likes[:, SHARE_PENALTY] = 2 * np.log(len(bands) * budget.main / budget.one_band)
    found = _firmed(model, found, likes, criteria, seed)
    model, found = pruned(model, found, criteria, seed)
    parts = replace(parts, model=model)

    thresholds, n_old = criteria.thresholds(model), len(model.sources)
    scans = [find_peaks(model, thresholds, like=like) for like in likes]
    peaks = sum(scans[1:], scans[0])
    peaks = peaks[peaks.gains > np.maximum(peaks.promising, peaks.certain / 2)]
    new = peaks.sources[~outshone(peaks.sources, peaks.gains)]
    while len(new):
        trial = model.with_sources(named(np.concatenate([model.sources, new])))
        is_new = np.arange(len(trial.sources)) >= n_old
        trial, measured = measure(trial, criteria, seed, only=is_new)
        kept = measured.expected_false[n_old:] <= criteria.allowed
        # What lies closer to a brighter source is left to the test of its shift.
        kept &= [not is_split(trial.sources, k) for k in range(n_old, len(is_new))]
        if kept.all():
            found = _updated(found, measured, _blended_with(trial, is_new), is_new)
            return replace(parts, model=trial), found
        new = new[kept]
    return parts, found


def _firmed(
    model: FieldModel, found: Measurements, likes: FloatArray, criteria: Criteria, seed: int
) -> Measurements:
    """Give each row that is not beyond doubt its chance in its best band, if that is smaller."""
    doubtful = (found.expected_false > FIRM**2) & _is_alone(model)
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


def pruned(
    model: FieldModel, found: Measurements, criteria: Criteria, seed: int, *, lone: bool = True
) -> tuple[FieldModel, Measurements]:
    """Drop the sources that fall short of some criteria; only those in blends, unless `lone`."""
    while True:
        weak = (found.expected_false > criteria.allowed) & (lone | ~_is_alone(model))
        if not weak.any():
            return model, found
        weak[weak] = ~outshone(model.sources[weak], found.expected_false[weak])
        model, found = _without(model, found, weak, _blended_with(model, weak), criteria, seed)


def _without(
    model: FieldModel,
    found: Measurements,
    gone: BoolArray,
    changed: BoolArray,
    criteria: Criteria,
    seed: int,
) -> tuple[FieldModel, Measurements]:
    """Leave out some sources, and measure again those that have `changed`."""
    model, changed = model.with_sources(model.sources[~gone]), changed[~gone]
    model, measured = measure(model, criteria, seed, only=changed)
    for name, values in vars(measured).items():
        values[~changed] = getattr(found, name)[~gone][~changed]
    return model, measured


def _is_alone(model: FieldModel) -> BoolArray:
    labels = blend_labels(model.sources)
    return np.bincount(labels)[labels] == 1


def without_false_pairs(
    parts: Parts, found: Measurements, criteria: Criteria, seed: int
) -> tuple[Parts, Measurements]:
    """Merge the pairs that the search owes to a PSF which the bands have shown to be wrong.

    It asked them to beat one wider source by a small margin only, trusting the PSF's width. Unless
    other sources confirm that width, they must now beat it by the whole threshold.
    """
    if parts.stretch_chance > _WRONG_PSF:
        return parts, found
    model, thresholds = parts.model, criteria.thresholds(parts.model)
    chance = criteria.allowed * share_of(thresholds, len(model.sources) - 1, True, False)

    def review(blend: BlendFit) -> tuple[IntArray, FloatArray]:
        rows, sources = blend.rows, blend.fit.sources
        gaps = np.hypot(*(thresholds.confirming[:, None] - sources[:, [X, Y]]).T)
        if len(rows) > 1 and not (gaps > sources[:, [PSF_FWHM]]).all(axis=0).any():
            faintest = int(sources[: len(rows), FLUX].argmin())
            fit = fit_sources(model.field, blend.patch, merged(sources, faintest, 2), FINE)
            # The second source has a position and its fluxes, where the single one has a width.
            needed = chdtri(len(parts.member) + 1, chance)
            if len(fit.sources) < len(sources) and fit.deviance - blend.fit.deviance < needed:
                return rows[~np.isin(sources[: len(rows), ID], fit.sources[:, ID])], fit.sources[
                    -1:
                ]
        return rows[:0], sources[:0]

    reviews = over_blends(model, review, FINE)[1]
    gone = np.isin(np.arange(len(model.sources)), [row for rows, _ in reviews for row in rows])
    if not gone.any():
        return parts, found
    sources, whole = model.sources.copy(), np.concatenate([each for _, each in reviews])
    sources[np.searchsorted(sources[:, ID], whole[:, ID])], sources[:, FREE] = whole, 0.0
    changed = _blended_with(model, gone)
    model, found = _without(model.with_sources(sources), found, gone, changed, criteria, seed)
    return replace(parts, model=model), found


def with_splits(
    parts: Parts, found: Measurements, marks: Marks, criteria: Criteria, odds: float, seed: int
) -> tuple[Parts, Measurements, BoolArray]:
    """Part the sources whose centroid follows some `marks`, and mark the pairs' rows.

    The test has `odds` false sources for each one of the main search.
    """
    trials = len(parts.model.sources) / odds
    needed = 2 * np.log(max(trials / criteria.allowed, np.e))
    model, lists = over_blends(
        parts.model, lambda blend: splits_in(blend, marks, needed, criteria.psf_error), FINE
    )
    splits, n_old = [split for each in lists for split in each], len(model.sources)
    paired = np.zeros(n_old + len(splits), bool)
    if not splits:
        return replace(parts, model=model), found, paired
    rows = [split.row for split in splits]
    sources = np.concatenate([model.sources, [split.pair[1] for split in splits]])
    sources[rows], sources[:, FREE] = [split.pair[0] for split in splits], 0.0
    paired[rows] = paired[n_old:] = True
    model, measured = measure(model.with_sources(named(sources)), criteria, seed, only=paired)
    statistics = np.array([split.statistic for split in splits])
    measured.expected_false[n_old:] = trials * np.exp(-statistics / 2)
    measured.significance[n_old:] = np.sqrt(statistics)
    found = _updated(found, measured, _blended_with(model, paired), np.arange(len(paired)) >= n_old)
    return replace(parts, model=model), found, paired


def _blended_with(model: FieldModel, rows: BoolArray) -> BoolArray:
    """Mark the sources that `measure` refits with some rows."""
    marked = np.zeros(len(rows), bool)
    for block in blocks(model.sources):
        marked[block] = rows[block].any()
    return marked


def _updated(
    old: Measurements, new: Measurements, refitted: BoolArray, added: BoolArray
) -> Measurements:
    """Take the `new` fit of some rows, and the significance too of those `added` at the end."""
    columns = {}
    for name, values in vars(new).items():
        kept = ~(added if name in ("expected_false", "significance") else refitted | added)
        columns[name] = values.copy()
        columns[name][kept] = getattr(old, name)[kept[~added]]
    return Measurements(**columns)
