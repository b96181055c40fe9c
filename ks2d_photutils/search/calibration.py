"""The search with a PSF that the data may adjust.

A PSF that is too narrow, too round or short of wings makes extra sources, and blends make a fitted
PSF too wide. So where the data leave room for doubt, two whole accounts are worked out: the plain
PSF with the sources that it needs, and the freer PSF with its own. The cheaper one is kept.
"""

from dataclasses import replace

import numpy as np
from scipy.special import kl_div

from .._typing import FloatArray
from ..fitting.background import with_floors
from ..fitting.blends import OUTSHINING, OVERLAP, chains, outshone, refit_sources
from ..fitting.calibrators import CALIBRATOR_SIGMAS
from ..fitting.psf_shape import NARROW_PENALTY, PSFShape, change, fit_shape, with_shape
from ..model.field import FieldModel
from ..model.light import BACKGROUND, COUNTS, OTHER
from ..model.sources import FLUX, LOG_WIDTH, PSF_FWHM, ROUND, SHAPE, X, Y, as_points, reaches
from .candidates import SUSPICIOUS, Peaks, find_peaks
from .comparison import penalties_at, shape_penalty
from .misfit import PSF_ERROR, measured_psf_error, shows_psf_error
from .rounds import Criteria, find_sources
from .thresholds import is_split, place_of

_MOST_SEARCHES = 3
#: So many places that agree on a PSF settle it, since few of them can be blends of one kind. Fewer
#: are enough to start from.
DECISIVE, ENOUGH = 25, 5
#: A change in the log of the PSF's width, after which what was found with the old one is redone.
ANOTHER_WIDTH = 0.25
_ALIGNED = 3  # places with one elongation, which blends do not share by chance
_SYSTEMATIC = 0.07  # share of a source's light in a square FWHM, that any PSF may have wrong
_COMPACT = np.log(3.0)
_MOST_PEAKS = 300
_LEAST_MISMATCH = 0.025  # share of the light that a correction of a given PSF must move


def search_with_psf(
    model: FieldModel, shape: PSFShape, criteria: Criteria
) -> tuple[FieldModel, PSFShape]:
    """Find the sources of an empty model that has the PSF of `shape`, and the PSF with them."""
    peaks = find_peaks(model, criteria.thresholds(model))
    clear = clear_peaks(peaks)
    rough, first = fit_shape(model.with_sources(clear), shape, choose=True)

    freer = None
    if first.terms and (
        not first.is_plain
        or first.n_places >= ENOUGH
        or change(shape, first, *clear[:, [X, Y]].T) > 2
    ):
        freer = _converge(_restarted(rough, rough), first, criteria, choose=True)
        enough = ENOUGH if freer[1].is_plain else DECISIVE
        if (freer[1].n_places >= enough or freer[1].n_aligned >= _ALIGNED) and _matters(*freer):
            return freer
    if not shape.is_plain:
        shape = replace(shape, terms=tuple(term for term in shape.terms if not term.suspect))
        shape = fit_shape(model.with_sources(clear), shape, choose=False)[1]
        model = with_shape(model, shape)
    if shape.terms:
        model = _restarted(model, rough)
        peaks = find_peaks(model, criteria.thresholds(model))
    plain = _converge(model, shape, criteria, choose=False, peaks=peaks)
    if freer is None and first.n_places < 2 * ENOUGH:
        # Blends show the PSF only once parted, and very wide sources only once merged.
        sources = plain[0].sources
        compact = sources[:, [LOG_WIDTH]] < _COMPACT
        points = plain[0].with_sources(np.where(compact, as_points(sources), sources))
        refitted, other = fit_shape(points, plain[1], choose=True)
        if not other.is_plain:
            freer = _converge(refitted, other, criteria, choose=True)
    if freer is None or not _matters(*freer):
        return plain
    return _cheaper(plain, freer, criteria)


def clear_peaks(peaks: Peaks) -> FloatArray:
    """Return the distinct peaks, each of free width: they show the PSF before it can do harm."""
    clear = peaks.sources[peaks.gains > np.maximum(peaks.certain, CALIBRATOR_SIGMAS**2)]
    clear[:, SHAPE] = ROUND
    return clear[:_MOST_PEAKS]


def _cheaper(
    plain: tuple[FieldModel, PSFShape], freer: tuple[FieldModel, PSFShape], criteria: Criteria
) -> tuple[FieldModel, PSFShape]:
    models = plain[0], freer[0]
    costs = _costs(criteria, *models)
    if any(each.backgrounds[0].has_structure for each in models):
        # Two fits of structure differ by more than the sources do, so each is tried under both.
        swapped = (a.with_backgrounds(*b.backgrounds) for a, b in (models, models[::-1]))
        costs = (costs + _costs(criteria, *map(refit_sources, swapped))) / 2
    return freer if costs[1] + freer[1].cost < costs[0] + plain[1].cost else plain


def allowing_for(model: FieldModel, shape: PSFShape, criteria: Criteria) -> Criteria:
    """Return the criteria with the systematic error that bright sources show in a fitted PSF."""
    return replace(criteria, psf_error=measured_psf_error(model)) if shape.terms else criteria


def light_moved(model: FieldModel, shape: PSFShape) -> float:
    """Return the share of a source's light that a shape puts elsewhere than its calibration."""
    assert shape.place is not None
    point = model.with_sources(model.points(*shape.place))
    other = with_shape(point, replace(shape, parameters=shape.family.as_calibrated))
    radius, (x, y) = 1.5 * max(reaches(each.sources)[0] for each in (point, other)), shape.place
    box = (x - radius, x + radius, y - radius, y + radius)
    new, old = (each.window(point.cell_at(x, y), box).images[OTHER] for each in (point, other))
    return float(np.abs(new / new.sum() - old / old.sum()).sum() / 2)


def _matters(model: FieldModel, shape: PSFShape) -> bool:
    """Say whether a shape is worth having, in place of a PSF that may stand as it was given."""
    if PSFShape.prior(shape.family).terms:
        return True
    return bool(shape.terms) and light_moved(model, shape) > _LEAST_MISMATCH


def _restarted(model: FieldModel, rough: FieldModel) -> FieldModel:
    """Return an empty model on a background that leaves out a `rough` one's compact sources."""
    rough = rough.with_sources(rough.sources[rough.sources[:, LOG_WIDTH] < _COMPACT])
    return model.with_sources(model.sources[:0]).with_backgrounds(*with_floors(rough).backgrounds)


def _converge(
    model: FieldModel,
    shape: PSFShape,
    criteria: Criteria,
    *,
    choose: bool,
    peaks: Peaks | None = None,
) -> tuple[FieldModel, PSFShape]:
    """Search and fit the PSF in turn.

    The first search is cautious, so that no companion hides an error of the PSF by taking it up.
    """
    if peaks is None:
        peaks = find_peaks(model, criteria.thresholds(model))
    bright = np.concatenate([model.sources, peaks.sources])
    current = replace(
        criteria, psf_error=PSF_ERROR * (bool(shape.terms) and shows_psf_error(model, bright))
    )
    model = find_sources(model, current, peaks)
    for _ in range(_MOST_SEARCHES):
        found, old, (model, shape) = model, shape, _refitted(model, shape, criteria, choose)
        widths = [each.datasets[0].psf.typical_fwhm for each in (found, model)]
        if abs(np.log(widths[1] / widths[0])) > ANOTHER_WIDTH:
            # Faint rows beside bright ones made up for so wrong a PSF, and would keep it wrong.
            main = found.sources[~outshone(found.sources, found.sources[:, FLUX], OUTSHINING)]
            model, shape = fit_shape(found.with_sources(as_points(main)), old, choose=choose)
            model = find_sources(_restarted(model, model), current)
            continue
        used, current = current, allowing_for(model, shape, criteria)
        moved = change(old, shape, *model.sources[:, [X, Y]].T) > 2
        if not moved and (
            not len(model.sources) or abs(current.psf_error - used.psf_error) < PSF_ERROR / 3
        ):
            return model, shape
        model = find_sources(model, current)
    return _refitted(model, shape, criteria, choose)


def _refitted(
    model: FieldModel, shape: PSFShape, criteria: Criteria, choose: bool
) -> tuple[FieldModel, PSFShape]:
    """Fit the PSF to a search's sources, and keep out the light of peaks just too weak for rows.

    In a large field the threshold is high, and the neighbours below it would add to the wings. But
    where the PSF fits the bright sources badly, such peaks are its own errors.
    """
    is_settled = shape.n_places >= ENOUGH and bool(shape.terms)
    if not is_settled or measured_psf_error(model) > PSF_ERROR / 3:
        return fit_shape(model, shape, choose=choose)
    peaks = find_peaks(model, criteria.thresholds(model))
    weak = peaks[(peaks.gains > SUSPICIOUS * peaks.certain) & (peaks.gains < peaks.certain)]
    both = model.with_sources(np.concatenate([model.sources, weak.sources]))
    shape = fit_shape(both, shape, choose=choose)[1]
    return refit_sources(with_shape(model, shape)), shape


def _costs(criteria: Criteria, *models: FieldModel) -> np.ndarray:
    """Return each model's deviance around all their sources, plus its thresholds and penalties."""
    everything, costs = np.concatenate([model.sources for model in models]), np.zeros(len(models))
    radii = 2 * reaches(everything)
    labels = chains(everything, OVERLAP * radii)
    for label in np.unique(labels):
        (x, y), radius = everything[labels == label][:, [X, Y]].T, radii[labels == label]
        box = (min(x - radius), max(x + radius), min(y - radius), max(y + radius))
        size = max(
            min(model.cell_at(x.mean(), y.mean()) for model in models),
            min(1, np.ptp(box[:2]) // 300),
        )
        images = np.array([model.window(size, box).images for model in models])
        # Where a source is bright, the PSF's systematic error outweighs the photons' noise.
        fwhm = everything[labels == label, PSF_FWHM].mean()
        light = images[:, OTHER].mean(axis=0) * max(fwhm / size, 1) ** 2
        weights = 1 / (1 + _SYSTEMATIC**2 * light)
        terms = 2 * kl_div(images[:, COUNTS], images[:, BACKGROUND] + images[:, OTHER])
        costs += (weights * terms).sum(axis=(1, 2))
    n_others = max(len(model.sources) for model in models) - 1
    for number, model in enumerate(models):
        # The PSF is on trial in its own right here, so no source's width is excused.
        thresholds, sources = Criteria(criteria.allowed, True).thresholds(model), model.sources
        for k, source in enumerate(sources):
            place = place_of(model.field, thresholds, source)
            penalties = penalties_at(thresholds, place, sources, sources[:0], source, n_others)
            costs[number] += penalties.split if is_split(sources, k) else penalties.sky
            costs[number] += shape_penalty(penalties, sources[k : k + 1])
        costs[number] += NARROW_PENALTY * np.count_nonzero(sources[:, LOG_WIDTH] < 0)
    return costs
