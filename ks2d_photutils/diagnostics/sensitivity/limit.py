"""The flux at which the search finds a point source at one place half the time.

The search's own test is made on the counts that such a source is expected to give, with no noise.
The likelihood ratio of those is the median one (Cowan et al., arXiv:1007.1727, the "Asimov" data),
but for two small terms: the skew of few counts, and what a fitted position gains from noise.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import ndtr

from ..._typing import FloatArray
from ..._utils.optimiser import invert_information
from ...fitting.blends import MOST_NEIGHBOURS
from ...fitting.likelihood import ROUGH, Fit, fit_sources, linearise
from ...fitting.patch import Patch, make_patch
from ...model.field import FieldModel
from ...model.frames import Field
from ...model.light import COUNTS
from ...model.sources import FLUX, LOG_WIDTH, PSF_FWHM, X, Y, neighbours
from ...search.comparison import PSF_LIKE
from ...search.measure import source_gain
from ...search.misfit import MISFIT_SIGMAS, PSF_ERROR, misfit_of
from ...search.thresholds import (
    CONFIRMING_SIGMAS,
    SPLIT_RADIUS,
    Thresholds,
    is_near,
    place_of,
    threshold,
)
from .pull import PSFPull

_POSITION_GAIN = 2.0  # one for each of x and y
_TOLERANCE, _MOST_STEPS = 0.02, 16  # the tolerance is in the log of the flux


def detection_limit(
    model: FieldModel, thresholds: Thresholds, pull: PSFPull, probe: FloatArray
) -> float:
    """Return the limit for the one row of `probe`, whose flux is a first guess at it.

    The neighbours, their PSF and the background are refitted without it, and their systematic error
    is allowed for. Too close to another point source to be parted from it, a source is found once
    it is the brighter of the two, for the row is then its own.
    """
    field, sources, source = model.field, model.sources, probe[0]
    members = neighbours(sources, source, 1.0, MOST_NEIGHBOURS)
    both, levels = np.vstack([probe, sources[members]]), np.ones(len(model.datasets))
    patch = make_patch(field, sources, members, both, 0.0)
    problem = linearise(field, patch, both, levels)[0]
    light = problem.jacobian[FLUX]
    if not light.sum() > 0:
        return np.nan
    before = np.maximum(problem.expected - source[FLUX] * light, 1e-12)
    seen = misfit_of(patch, Fit(both, levels, 0.0, before, True)).model_error
    psf_error = max(thresholds.psf_error, MISFIT_SIGMAS * seen)

    gaps = np.hypot(*(both[1:, [X, Y]] - source[[X, Y]]).T)
    close = members[gaps < SPLIT_RADIUS * source[PSF_FWHM]]
    points = close[sources[close, LOG_WIDTH] < np.log(PSF_LIKE)]
    place = place_of(field, thresholds, source)
    taken = pull.taken_up(patch, both[1:], light)
    matters = taken @ (taken / before) > (_TOLERANCE / 2) ** 2 * (light @ (light / before))
    left = light - taken if matters else light

    @cache
    def needed(split: bool, near: bool) -> float:
        return max(threshold(thresholds, place, len(sources), split, near) - _POSITION_GAIN, 1.0)

    def gain_of(added: FloatArray, error: float) -> float:
        patch.cells[COUNTS] = counts = np.maximum(before + both[0, FLUX] * added, 0.0)
        fit = Fit(both, levels, 0.0, counts, True)
        fit = fit if added is light else fit_sources(field, patch, both, ROUGH)
        return source_gain(field, patch, fit, 0, error)

    def excess(log_flux: float) -> float:
        both[0, FLUX] = np.exp(log_flux)
        near = is_near(sources, both[0])
        inside = _chance_of_split(field, patch, both, 1 + gaps.argmin()) if len(gaps) else 0.0
        required = inside * needed(True, near) + (1 - inside) * needed(False, near)
        gain = max(gain_of(left, psf_error), 1e-3)
        if left is not light and gain < required:
            # What the first, cautious search finds is in the model when the PSF is fitted.
            gain = max(gain, gain_of(light, max(psf_error, PSF_ERROR)))
        return float(np.log(gain / required))

    most = np.log(sources[points, FLUX].max()) if len(points) else np.inf
    flux = np.exp(log_flux := _root(excess, np.log(source[FLUX]), most))
    if log_flux >= most:
        if model.signal_to_noise(sources[points]).max() > CONFIRMING_SIGMAS:
            return float(flux)
        # The source that is there may itself have been found by luck, or in one band.
        alone = model.with_sources(np.delete(sources, points, axis=0))
        return max(float(flux), detection_limit(alone, thresholds, pull, probe))
    # The median of a skewed sum is below its mean by its third cumulant over six variances.
    weight, expected = np.log1p(flux * light / before), before + flux * light
    return float(flux + expected @ weight**3 / (6 * (expected @ weight**2) * (light @ weight)))


def _chance_of_split(field: Field, patch: Patch, sources: FloatArray, k: int) -> float:
    """Return the chance that the first source is fitted within `SPLIT_RADIUS` of source `k`."""
    offset = sources[0, [X, Y]] - sources[k, [X, Y]]
    gap, radius = np.hypot(*offset), SPLIT_RADIUS * sources[0, PSF_FWHM]
    if not 0.5 < gap / radius < 2:
        return float(gap < radius)
    information = linearise(field, patch, sources, np.ones(len(patch.levels)))[2]
    variance = offset @ invert_information(information)[X : Y + 1, X : Y + 1] @ offset / gap**2
    return float(ndtr((radius - gap) / np.sqrt(variance)))


def _root(rising: Callable[[float], float], start: float, most: float) -> float:
    """Return where a function passes 0, or `most` if that is less: secants, kept in a bracket."""
    low, high, slope = -np.inf, np.inf, 1.5  # a gain goes as the first to second power of the flux
    at = min(start, most)
    value = rising(at)
    for _ in range(_MOST_STEPS):
        low, high = (at, high) if value < 0 else (low, at)
        new = at - np.clip(value / slope, -1.5, 1.5)
        new = min(new if low <= new <= high else (low + high) / 2, most)
        if abs(new - at) < _TOLERANCE:
            break
        following = rising(new)
        slope, at, value = max((following - value) / (new - at), 0.5), new, following
    return float(new)
