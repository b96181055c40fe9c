"""The search with a PSF that the data may adjust.

A PSF that is too narrow, too round or short of wings makes extra sources, and blends make a fitted
PSF too wide. So where the data leave room for doubt, two whole accounts are worked out: the plain
PSF with the sources that it needs, and the freer PSF with its own. The cheaper one is kept.
"""

from dataclasses import replace
from functools import reduce

import numpy as np

from .._typing import FloatArray
from ..fitting.background import with_floors
from ..fitting.blends import OUTSHINING, OVERLAP, block_patch, chains, outshone, refit_sources
from ..fitting.calibrators import CALIBRATOR_SIGMAS, brightest_blocks
from ..fitting.cost import mode_prior, window_cost
from ..fitting.likelihood import fit_sources
from ..fitting.psf_error import learnt_error
from ..fitting.psf_shape import NARROW_PENALTY, PSFShape, change, fit_shape, with_shape
from ..model.field import FieldModel
from ..model.light import OTHER
from ..model.sources import (
    ELLIPTICAL,
    FIXED,
    FLUX,
    LOG_WIDTH,
    PSF_FWHM,
    ROUND,
    SHAPE,
    STATUS,
    X,
    Y,
    as_points,
    reaches,
)
from ..psf.error import PSFError
from .candidates import SUSPICIOUS, Peaks, find_peaks
from .comparison import shape_penalties
from .rounds import Criteria, find_sources, reviewed
from .thresholds import SPLIT, Thresholds

_MOST_FITS = 3  # of the PSF; fields that need more only wander within its errors
#: So many places that agree on a PSF settle it, since few of them can be blends of one kind. Fewer
#: are enough to start from.
DECISIVE, ENOUGH = 25, 5
#: A change in the log of the PSF's width, after which what was found with the old one is redone.
ANOTHER_WIDTH = 0.25
_ALIGNED = 3  # places with one elongation, which blends do not share by chance
_COMPACT = np.log(3.0)  # a wider source is no sample of the PSF, however wrong that is
_MOST_PEAKS, _VOTERS = 300, 20
_LOUDEST = 20.0  # of the cost: the most that one source may say for a PSF, lest it be a blend
_LEAST_MISMATCH = 0.025  # share of the light that a correction of a given PSF must move
_MOST_CELLS = 300  # along a blend, beyond which cells finer than a pixel only cost time
_ANOTHER_ERROR = 0.4  # in the log of the PSF's error: a change that calls for another search

Calibrated = tuple[FieldModel, PSFShape]


def is_overruled(model: FieldModel, rival: FieldModel, peaks: Peaks) -> bool:
    """Say if an empty model's `peaks` clearly prefer a `rival`'s PSF, at any width and shear."""
    clear = clear_peaks(peaks)[:_VOTERS]
    clear[:, SHAPE] = ELLIPTICAL
    costs = np.zeros((len(clear), 2))
    for k in range(len(clear)):
        patch, members = block_patch(model.field, clear, np.array([k]))
        costs[k] = [fit_sources(each.field, patch, clear[members]).cost for each in (model, rival)]
    return bool(np.clip(costs @ [1, -1], -_LOUDEST, _LOUDEST).sum() > _LOUDEST)


def search_with_psf(
    model: FieldModel, shape: PSFShape, criteria: Criteria, peaks: Peaks
) -> Calibrated:
    """Find the sources and the PSF, from an empty model with that `shape` and its `peaks`."""
    clear, prior = clear_peaks(peaks), model.datasets[0].psf_error
    rough, first = fit_shape(model.with_sources(clear), shape, choose=True)

    freer = None
    if first.terms and (
        not first.is_plain
        or first.n_places >= ENOUGH
        or change(shape, first, clear[:, [X, Y]].T) > 2
    ):
        freer = _converge(_restarted(rough, rough, prior), first, criteria, prior, choose=True)
        enough = ENOUGH if freer[1].is_plain else DECISIVE
        if (freer[1].n_places >= enough or freer[1].n_aligned >= _ALIGNED) and _is_needed(*freer):
            return freer
    if not shape.is_plain:
        shape = replace(shape, terms=tuple(term for term in shape.terms if not term.suspect))
        shape = fit_shape(model.with_sources(clear), shape, choose=False)[1]
        model = with_shape(model, shape)
    rough = with_shape(rough, shape)
    if shape.terms:
        plain = _converge(_restarted(model, rough, prior), shape, criteria, prior, choose=False)
    else:
        model = model.with_psf_error(learnt_error(rough, prior))
        plain = _converge(model, shape, criteria, prior, choose=False, peaks=peaks)
    if freer is None and first.n_places < 2 * ENOUGH:
        # Blends show the PSF only once parted, and very wide sources only once merged.
        sources = plain[0].sources
        compact = sources[:, [LOG_WIDTH]] < _COMPACT
        points = plain[0].with_sources(np.where(compact, as_points(sources), sources))
        refitted, other = fit_shape(points, plain[1], choose=True)
        if not other.is_plain:
            freer = _converge(refitted, other, criteria, prior, choose=True)
    if freer is None or not _is_needed(*freer):
        return plain
    return _cheaper(plain, freer, criteria, prior)


def clear_peaks(peaks: Peaks) -> FloatArray:
    """Return the distinct peaks, each of free width: they show the PSF before it can do harm."""
    clear = peaks.sources[peaks.gains > np.maximum(peaks.certain, CALIBRATOR_SIGMAS**2)]
    clear[:, SHAPE] = ROUND
    return clear[:_MOST_PEAKS]


def _cheaper(
    plain: Calibrated, freer: Calibrated, criteria: Criteria, prior: PSFError
) -> Calibrated:
    models = refit_sources(plain[0]), refit_sources(freer[0])
    totals = _totals(criteria, *models)
    if any(each.backgrounds[0].has_structure for each in models):
        # Two fits of structure differ by more than the sources do, so each is tried under both.
        swapped = (a.with_backgrounds(*b.backgrounds) for a, b in (models, models[::-1]))
        totals = (totals + _totals(criteria, *map(refit_sources, swapped))) / 2
    # Where they agree on the sources, the PSF alone is on trial, and its modes must not excuse it.
    if len(models[0].sources) != len(models[1].sources):
        totals -= [_gain_of_modes(each) for each in models]
    totals += [shape.cost + _cost_of_width(shape, prior) for _, shape in (plain, freer)]
    return freer if totals[1] < totals[0] else plain


def _cost_of_width(shape: PSFShape, prior: PSFError) -> float:
    """Return what a calibration's change of width would cost as one blend's mode."""
    family = shape.family
    if family.law is None or shape.place is None:
        return 0.0
    places = np.array(shape.place)[:, None]
    new, old = (family.shapes(each, *places)[0] for each in (shape.parameters, family.start))
    return 2 * mode_prior(np.array([prior.spreads, prior.freedom]), new - old, 0)[0]


def _gain_of_modes(model: FieldModel) -> float:
    """Return how far the modes of each blend's PSF lower the cost."""
    gain = 0.0
    for block in brightest_blocks(model, _MOST_PEAKS):
        patch, members = block_patch(model.field, model.sources, block)
        rigid, free = (
            fit_sources(model.field, each, model.sources[members])
            for each in (patch.without_modes(), patch)
        )
        gain += (
            (rigid.cost - free.cost)
            * model.sources[block, FLUX].sum()
            / model.sources[members, FLUX].sum()
        )
    return gain


def light_moved(model: FieldModel, shape: PSFShape) -> float:
    """Return the share of a source's light that a shape puts elsewhere than its calibration."""
    assert shape.place is not None
    point = model.with_sources(model.points(*shape.place))
    other = with_shape(point, replace(shape, parameters=shape.family.as_calibrated))
    radius, (x, y) = 1.5 * max(reaches(each.sources)[0] for each in (point, other)), shape.place
    box = (x - radius, x + radius, y - radius, y + radius)
    new, old = (each.window(point.cell_at(x, y), box).images[OTHER] for each in (point, other))
    return float(np.abs(new / new.sum() - old / old.sum()).sum() / 2)


def _is_needed(model: FieldModel, shape: PSFShape) -> bool:
    """Say whether a shape is worth having, in place of a PSF that may stand as it was given."""
    if PSFShape.prior(shape.family).terms:
        return True
    return bool(shape.terms) and light_moved(model, shape) > _LEAST_MISMATCH


def _restarted(model: FieldModel, rough: FieldModel, prior: PSFError) -> FieldModel:
    """Return an empty model, with the background and the PSF's error that a `rough` one shows."""
    error = learnt_error(rough, prior)
    rough = rough.with_sources(rough.sources[rough.sources[:, LOG_WIDTH] < _COMPACT])
    empty = model.with_sources(model.sources[:0]).with_psf_error(error)
    return empty.with_backgrounds(*with_floors(rough).backgrounds)


def _converge(
    model: FieldModel,
    shape: PSFShape,
    criteria: Criteria,
    prior: PSFError,
    *,
    choose: bool,
    peaks: Peaks | None = None,
) -> Calibrated:
    """Find the sources, fit the PSF to them and measure its error, until none of these changes."""
    found, weak = find_sources(model, criteria, peaks), None
    for _ in range(_MOST_FITS):
        if weak is None and shape.n_places >= ENOUGH and shape.terms:
            weak = _weak_peaks(found, criteria)
        old, (model, shape) = shape, _refitted(found, shape, weak, choose)
        if _is_another_width(found, model):
            # Sources fainter than a third of a neighbour may only have made up for so wrong a PSF.
            main = found.sources[~outshone(found.sources, found.sources[:, FLUX], OUTSHINING)]
            other, its_shape = fit_shape(found.with_sources(as_points(main)), old, choose=choose)
            if _is_another_width(found, other):
                found, shape = find_sources(_restarted(other, other, prior), criteria), its_shape
                weak = None
                continue
        used, error = model.datasets[0].psf_error, learnt_error(model, prior)
        found = model.with_psf_error(error)
        moved = change(old, shape, model.sources[:, [X, Y]].T, error.spreads) > 2
        # The width is left out: its prior has such tails that the scale hardly matters.
        ratios = np.append(error.spreads[1:], error.roughness) / [*used.spreads[1:], used.roughness]
        if moved or np.abs(np.log(ratios)).max() > _ANOTHER_ERROR:
            found = reviewed(found, criteria, n_backgrounds=int(moved))
        if not moved and len(found.sources) == len(model.sources):
            break
    return found, shape


def _is_another_width(first: FieldModel, second: FieldModel) -> bool:
    widths = [each.datasets[0].psf.typical_fwhm for each in (first, second)]
    return bool(abs(np.log(widths[1] / widths[0])) > ANOTHER_WIDTH)


def _weak_peaks(model: FieldModel, criteria: Criteria) -> Peaks:
    """Return the peaks that are just too weak for rows, as sources that only lend their light."""
    peaks = find_peaks(model, criteria.thresholds(model))
    weak = peaks[(peaks.gains > SUSPICIOUS * peaks.certain) & (peaks.gains < peaks.certain)]
    weak.sources[:, STATUS] = FIXED
    return weak


def _refitted(model: FieldModel, shape: PSFShape, weak: Peaks | None, choose: bool) -> Calibrated:
    """Fit the PSF to a search's sources, and keep out the light of any `weak` peaks.

    In a large field the threshold is high, and the neighbours below it would add to the wings.
    """
    if weak is None:
        return fit_shape(model, shape, choose=choose)
    both = model.with_sources(
        np.concatenate([model.sources, weak.sources[~_on_cores(model, weak)]])
    )
    shape = fit_shape(both, shape, choose=choose)[1]
    return refit_sources(with_shape(model, shape)), shape


def _on_cores(model: FieldModel, peaks: Peaks) -> np.ndarray:
    """Mark the peaks that are splits of sources, and so may be the very error that is sought."""
    return Criteria(1.0).thresholds(model).kinds(peaks.sources, model.sources)[:, SPLIT] > 0


def _totals(criteria: Criteria, *models: FieldModel) -> FloatArray:
    """Return each model's cost around all their sources with no modes, plus its thresholds."""
    everything, totals = np.concatenate([model.sources for model in models]), np.zeros(len(models))
    radii = 2 * reaches(everything)
    roughness = max(model.datasets[0].psf_error.roughness for model in models)
    clumps = np.max([model.clumps_under(everything) for model in models], axis=0)
    labels = chains(everything, OVERLAP * radii)
    common = reduce(np.intersect1d, (model.datasets[0].sizes for model in models))
    for label in np.unique(labels):
        (x, y), radius = everything[labels == label][:, [X, Y]].T, radii[labels == label]
        box = (min(x - radius), max(x + radius), min(y - radius), max(y + radius))
        finest = min(model.cell_at(x.mean(), y.mean()) for model in models)
        size = common[common >= max(finest, min(1, np.ptp(box[:2]) // _MOST_CELLS))][0]
        in_cell = max(everything[labels == label, PSF_FWHM].mean() / size, 1)
        errors = in_cell * roughness, in_cell * float(clumps[labels == label].mean())
        totals += [window_cost(model.window(size, box).images, *errors) for model in models]
    fuller = max(models, key=lambda model: len(model.sources)).sources
    for number, model in enumerate(models):
        thresholds, sources = Thresholds.of(model, criteria.allowed, fuller), model.sources
        needs = thresholds.at(sources)
        totals[number] += np.sum(thresholds.kinds(sources, sources) * needs)
        totals[number] += shape_penalties(needs, sources).sum()
        totals[number] += NARROW_PENALTY * np.count_nonzero(sources[:, LOG_WIDTH] < 0)
    return totals
