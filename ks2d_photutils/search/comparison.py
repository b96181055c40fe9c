"""Which of two fits to a patch the data support, given that no PSF is exact.

A model costs its deviance, plus a threshold for each source and a penalty for each fitted shape.
"""

from typing import NamedTuple

import numpy as np

from .._typing import FloatArray
from .._utils.compiled import fast_inner_kernel, inner_kernel, kernel
from ..fitting.likelihood import Fit
from ..fitting.patch import Patch
from ..model.light import BACKGROUND, CELL_X, CELL_Y, EXPOSURE, KNOWN
from ..model.sources import (
    CHANGES,
    ELLIPTICAL,
    FLUX,
    ID,
    LOG_WIDTH,
    POINT,
    PSF_FWHM,
    SHAPE,
    SHARE_PENALTY,
    SHARES,
    X,
    Y,
    gap,
)
from .misfit import MISFIT_SIGMAS, misfit_of
from .thresholds import (
    CONFIRMING_SIGMAS,
    SPLIT_RADIUS,
    Place,
    Thresholds,
    is_near,
    is_split,
    threshold,
)

#: Widths up to this multiple of the PSF's may be the PSF's fault.
PSF_LIKE = 1.5
#: A source that changes its neighbours' light by less than this share is put down to PSF error.
LEAST_CONTRAST = 0.1
#: Penalties on the deviance, beyond a split's threshold, for a free width and a free ellipticity.
WIDTH_PENALTY, ELLIPSE_PENALTY = 4.0, 12.0
# Where no other source confirms the PSF, a pair must beat one wider source: by this margin, and by
# this share of what the width gains, up to a limit. Set by simulation, so that under 5% of sources
# 15% too wide are split.
_MARGIN, _MARGIN_RATE, _MOST_MARGIN = 3.0, 0.15, 7.0
_SUBTRACTION_ERROR = 0.3  # of the light that was subtracted from the data beforehand
_SHAPE_ERROR = 0.3  # of the light of a source of fitted shape, up to `PSF_LIKE` times as wide
_FREE_CHANGES = 4


class Penalties(NamedTuple):
    """What sources and shapes must gain at one place, among the `sources` near it."""

    thresholds: Thresholds
    place: Place
    sources: FloatArray
    n_others: int
    sky: float
    split: float
    psf_confirmed: bool
    inertia: float


@kernel
def penalties_at(
    thresholds: Thresholds,
    place: Place,
    sources: FloatArray,
    members: FloatArray,
    focus: FloatArray,
    n_others: int,
) -> Penalties:
    """Return the penalties around `focus`. The `members` of its patch cannot confirm the PSF."""
    confirmed = False
    for x, y in thresholds.confirming:
        elsewhere = True
        for k in range(len(members)):
            size = members[k, PSF_FWHM] * np.exp(members[k, LOG_WIDTH])
            elsewhere &= np.hypot(x - members[k, X], y - members[k, Y]) > SPLIT_RADIUS * size
        confirmed |= elsewhere
    # Overlapping patches can disagree about a borderline source. Each change makes the next harder.
    inertia = max(2.0 ** (focus[CHANGES] - _FREE_CHANGES) - 1.0, 1e-3)
    sky = threshold(thresholds, place, n_others, False, is_near(sources, focus))
    split = threshold(thresholds, place, n_others, True, False)
    return Penalties(thresholds, place, sources, n_others, sky, split, confirmed, inertia)


@kernel
def shape_penalty(penalties: Penalties, sources: FloatArray) -> float:
    """Return what some sources' fitted shapes, and their own shares, must gain."""
    total = 0.0
    for k in range(len(sources)):
        total += sources[k, SHARE_PENALTY]
        if sources[k, SHAPE] == POINT:
            continue
        flux, log_width, extra = sources[k, FLUX], sources[k, LOG_WIDTH], WIDTH_PENALTY
        # No pair mimics a narrow source, and a faint one says nothing about the PSF.
        if not penalties.psf_confirmed and log_width > 0.0 and flux > CONFIRMING_SIGMAS**2:
            extra = -min(_MARGIN + _MARGIN_RATE * 4 * flux * log_width**2, _MOST_MARGIN)
        total += max(min(penalties.split, penalties.sky) + extra, 2.0)
        total += ELLIPSE_PENALTY * (sources[k, SHAPE] == ELLIPTICAL)
    return total


@inner_kernel
def _required_gain(penalties: Penalties, fewer: FloatArray, more: FloatArray) -> float:
    """Return what `more` sources, or as many of other shapes, must gain."""
    added, unsplit, newcomer, farthest = len(more) - len(fewer), 0, 0, -1.0
    for k in range(len(fewer)):
        unsplit -= not is_split(fewer, k)
    for k in range(len(more)):
        unsplit += not is_split(more, k)
        nearest = np.inf
        for old in range(len(fewer)):
            nearest = min(nearest, gap(more[k], fewer[old]))
        if nearest > farthest:
            newcomer, farthest = k, nearest
    # Only added sources count: nudging one across the radius of a split must not earn a refund.
    on_sky = min(max(unsplit, 0), added)
    required = (added - on_sky) * penalties.split
    if on_sky:
        near = is_near(penalties.sources, more[newcomer]) or is_near(more, more[newcomer])
        sky = threshold(penalties.thresholds, penalties.place, penalties.n_others, False, near)
        required += on_sky * sky
    return required + shape_penalty(penalties, more) - shape_penalty(penalties, fewer)


@inner_kernel
def complexity(sources: FloatArray) -> float:
    """Order models by their number of sources, and then by that of their parameters of shape."""
    total = 0.0
    for k in range(len(sources)):
        total += 1 + sources[k, SHAPE] / 1024
    return total


@inner_kernel
def prefers(penalties: Penalties, patch: Patch, alternative: Fit, current: Fit) -> bool:
    """Say whether `alternative` is the better account of a patch."""
    shrinks = complexity(alternative.sources) < complexity(current.sources)
    fewer, more = (alternative, current) if shrinks else (current, alternative)
    gain = fewer.deviance - more.deviance
    required = _required_gain(penalties, fewer.sources, more.sources)
    if gain > required and complexity(more.sources) > complexity(fewer.sources):
        gain = sure_gain(patch, fewer, more, penalties.thresholds.psf_error)
    return gain < required - penalties.inertia if shrinks else gain > required + penalties.inertia


@kernel
def sure_gain(patch: Patch, fewer: Fit, more: Fit, psf_error: float) -> float:
    """Return what more sources or freer shapes gain, less what a systematic error could.

    The change that they make is compared with the light that was there: the gain goes as its
    square, and as much of it as the model's own misfit may be no more than that.
    """
    gain, cells = fewer.deviance - more.deviance, patch.cells
    if gain <= 0.0:
        return gain
    change = light = systematic = 0.0
    weights = np.empty(cells.shape[1])
    for d in range(len(patch.levels)):
        for p in range(patch.starts[d], patch.starts[d + 1]):
            difference = abs(more.expected[p] - fewer.expected[p])
            weights[p] = weight = difference / (more.expected[p] + fewer.expected[p])
            change += weight * difference
            light += weight * (fewer.expected[p] - fewer.levels[d] * cells[BACKGROUND, p])
            systematic += _SUBTRACTION_ERROR * weight * cells[KNOWN, p]
    if change <= LEAST_CONTRAST * light and len(more.sources) > len(fewer.sources):
        return 0.0
    for source in more.sources:
        stretch, is_old = np.exp(source[LOG_WIDTH]), False
        for old in fewer.sources:
            same = old[ID] == source[ID] and gap(old, source) < stretch * source[PSF_FWHM] / 2
            is_old |= same and old[SHAPE] >= source[SHAPE]
        if is_old and source[SHAPE] > POINT:
            # A wrong shape errs smoothly: the wider the source, the less like a point.
            error = _SHAPE_ERROR * min(PSF_LIKE / stretch, 1.0) ** 2
            systematic += error * source[FLUX] * core_sum(patch, weights, source, source[SHARES:])
    if light > 0.01 * change:
        systematic += max(MISFIT_SIGMAS * misfit_of(patch, more).model_error, psf_error) * light
    return gain * max(1.0 - systematic / change, 0.0) ** 2


@fast_inner_kernel
def core_sum(patch: Patch, weights: FloatArray, source: FloatArray, shares: FloatArray) -> float:
    """Return the weighted sum of a source's light, taken as a Gaussian with fluxes of `shares`."""
    sharpness, total = 4 * np.log(2) / (source[PSF_FWHM] * np.exp(source[LOG_WIDTH])) ** 2, 0.0
    cells = patch.cells
    for d in range(len(shares)):
        scale = shares[d] * patch.areas[d]
        for p in range(patch.starts[d], patch.starts[d + 1]):
            power = sharpness * (
                (cells[CELL_X, p] - source[X]) ** 2 + (cells[CELL_Y, p] - source[Y]) ** 2
            )
            if power < 8.0:
                total += scale * weights[p] * cells[EXPOSURE, p] * np.exp(-power)
    return total * sharpness / np.pi
