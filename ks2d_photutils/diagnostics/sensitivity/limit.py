"""The flux at which the search finds a point source at one place half the time.

The search's own test is made on the counts that such a source is expected to give, with no noise.
The likelihood ratio of those is the median one (Cowan et al., arXiv:1007.1727, the "Asimov" data),
but for two small terms: the skew of few counts, and what a fitted position gains from noise.
"""

from collections.abc import Callable

import numpy as np

from ..._typing import FloatArray
from ...fitting.blends import MOST_NEIGHBOURS
from ...fitting.likelihood import fit_sources, linearise
from ...fitting.patch import make_patch
from ...fitting.psf_error import LOOSE
from ...model.field import FieldModel
from ...model.light import COUNTS
from ...model.sources import FLUX, LOG_WIDTH, PSF_FWHM, PSF_LIKE, gaps, neighbours
from ...search.measure import fit_without
from ...search.thresholds import Thresholds

_POSITION_GAIN = 2.0  # one for each of x and y
_FITTED = [0, 2]  # the groups of modes that a fit of the PSF always frees: its width and its wings
_SURE_SIGMAS = 7.0  # a source that is found whatever the noise
_TOLERANCE, _MOST_STEPS = 0.02, 16  # the tolerance is in the log of the flux


def detection_limit(
    model: FieldModel, thresholds: Thresholds, probe: FloatArray, psf_fitted: bool = False
) -> float:
    """Return the limit for the one row of `probe`, whose flux is a first guess at it.

    The neighbours, their PSF's error and the background are refitted without it. Too close to
    another point source to be parted from it, a source is found once it is the brighter of the two,
    for the row is then its own.
    """
    field, sources, source = model.field, model.sources, probe[0]
    members = neighbours(sources, source, 1.0, MOST_NEIGHBOURS)
    both = np.vstack([probe, sources[members]])
    patch = make_patch(field, sources, members, both)
    if psf_fitted and len(members) and patch.prior.size:
        # The PSF follows a blend as far as that blend alone decides the fit.
        share = sources[members, FLUX].sum() / sources[:, FLUX].sum()
        prior = patch.prior.copy()
        prior[0, _FITTED] = np.hypot(prior[0, _FITTED], share * LOOSE)
        patch = patch._replace(prior=prior)
    drawn = linearise(field, patch, both)
    light = drawn.jacobian[FLUX]
    if not light.sum() > 0:
        return np.nan
    before = np.maximum(drawn.expected - source[FLUX] * light, 1e-12)
    close = members[gaps(both[1:], source) < source[PSF_FWHM]]
    points, needs = close[sources[close, LOG_WIDTH] < np.log(PSF_LIKE)], thresholds.at(probe)[0]

    def excess(log_flux: float) -> float:
        both[0, FLUX] = np.exp(log_flux)
        patch.cells[COUNTS] = before + both[0, FLUX] * light
        fewer = fit_without(both, 0, lambda rest: fit_sources(field, patch, rest))
        true = linearise(field, patch, both)
        gain, weights = fewer.cost - true.cost, light**2 / true.variance
        # A position gains only from the photons' noise, and not from the errors that are allowed.
        noise = weights @ (true.expected / true.variance) / weights.sum()
        required = thresholds.kinds(both[:1], sources)[0] @ needs - _POSITION_GAIN * noise
        return float(np.log(max(gain, 1e-3) / max(required, 1.0)))

    most = np.log(sources[points, FLUX].max()) if len(points) else np.inf
    flux = np.exp(log_flux := _root(excess, np.log(source[FLUX]), most))
    if log_flux >= most:
        if model.signal_to_noise(sources[points]).max() > _SURE_SIGMAS:
            return float(flux)
        # The source that is there may itself have been found by luck, or in one band.
        alone = model.with_sources(np.delete(sources, points, axis=0))
        return max(float(flux), detection_limit(alone, thresholds, probe, psf_fitted))
    # The median of a skewed sum is below its mean by its third cumulant over six variances.
    weight, expected = np.log1p(flux * light / before), before + flux * light
    return float(flux + expected @ weight**3 / (6 * (expected @ weight**2) * (light @ weight)))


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
