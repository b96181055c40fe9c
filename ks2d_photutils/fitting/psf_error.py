"""The size of the PSF's error, as a field's bright sources show it.

Each blend gives a likelihood for the roughness and for the spread of each group of modes, with all
else marginalised. Some blends hide a source, so a share of them may be of any size at all.
"""

import numpy as np

from .._typing import FloatArray, IntArray
from .._utils.optimiser import invert_information
from ..model.field import FieldModel
from ..model.light import BACKGROUND, CELL_X, KNOWN
from ..model.sources import FLUX, LOG_WIDTH, PSF_FWHM, PSF_LIKE, as_points, without
from ..psf.error import GROUPS, PSFError
from .blends import block_patch
from .calibrators import brightest_blocks
from .likelihood import Fit, fit_sources

_MOST_BLENDS = 40
_SIZES = np.geomspace(0.002, 0.25, 29)  # that are tried, of either kind
# The share of the blends that hide a source: of those that are crowded or clearly too wide, and of
# the rest. Set on the simulated clusters.
_OUTLIERS = 0.7, 0.1
LOOSE = 0.15  # a spread of the modes that leaves them to the data; that of an unresolved pair
_TELLING = LOOSE / 2  # the error of a width that can half tell a point from a pair
_MOST_FREEDOM = 10.0  # however many sources agree, the next may be another kind
# FWHM. Roughness is measured on the scale on which it could pass for a source.
_BIN = 0.5
# In the log: how far the roughness may be below and above the prior's. A few sources cannot show it
# to be small, since a false companion would have taken it up.
_ROUGHNESS_RANGE = 0.2, 1.5
# Real errors are smooth, and so more like a source than the bins show. Set on the brightest stars
# of Chandra and ROSAT, as the least that leaves them whole.
_SMOOTHNESS = 2.5
_ROUGHEST = 0.15  # at which a source that doubles the light is still found, lest missing ones hide


def learnt_error(model: FieldModel, prior: PSFError) -> PSFError:
    """Update a `prior` from the compact sources of a model of one dataset."""
    sources = model.sources
    compact = sources[:, LOG_WIDTH] < np.log(PSF_LIKE)
    points = np.where(compact[:, None], as_points(sources), sources)
    # The higher modes are linear. Left loose, they would follow a faint source's noise so far that
    # their own errors were understated.
    loose = np.array([[LOOSE, LOOSE, LOOSE / 10], [1e3] * len(GROUPS)])

    def fitted(block: IntArray) -> Fit:
        patch, members = block_patch(model.field, points, block)
        fit = fit_sources(model.field, patch := patch._replace(prior=loose), points[members])
        # The error may have made such sources, and they would hide it.
        while (buried := _most_buried(fit)) is not None:
            fit = fit_sources(model.field, patch, without(fit.sources, buried))
        return fit

    bright = brightest_blocks(model, _MOST_BLENDS)
    bright = [block for block in bright if compact[block[sources[block, FLUX].argmax()]]]
    fits = [fit for fit in map(fitted, bright) if len(fit.expected)]
    if not fits:
        return prior
    errors = np.sqrt([fit.covariance.within()[fit.modes, fit.modes][0, 0] for fit in fits])
    is_wide = [fit.values[0, fit.modes][0] for fit in fits] > 2 * errors
    suspect = is_wide | [len(fit.sources) > 2 for fit in fits]
    # One blend alone must be believed.
    shares = np.where(suspect, *_OUTLIERS)[:, None] * (1 - 1 / len(fits))
    ratios = np.log(_SIZES / prior.roughness)
    log_prior = -0.5 * (ratios / np.where(ratios < 0, *_ROUGHNESS_RANGE)) ** 2
    chances = _posterior(log_prior, np.array([_of_roughness(fit) for fit in fits]), shares)
    roughness = min(float(np.exp(chances @ np.log(_SIZES))), _ROUGHEST)

    by_group = np.array([_of_spreads(fit, roughness / _SMOOTHNESS) for fit in fits]).transpose(
        1, 0, 2
    )
    spreads = []
    for each, spread, nu in zip(by_group, prior.spreads, prior.freedom, strict=True):
        # The Student prior already gives way to a blend's own data, so they must not count twice.
        each[np.argmax(each.max(axis=1) - each[:, 0])] = 0.0
        chances = _posterior(-nu * (np.log(_SIZES) + 0.5 * (spread / _SIZES) ** 2), each, shares)
        spreads.append(float((chances @ _SIZES**-2) ** -0.5))
    # Each blend that has the PSF's width adds a degree of freedom; less if it is faint. The most
    # doubtful one is on trial, and has no vote.
    votes = np.sort(~is_wide / (1 + (errors / _TELLING) ** 2))[1:].sum()
    freedom = np.minimum(np.add(prior.freedom, votes), _MOST_FREEDOM)
    return PSFError(tuple(spreads), tuple(freedom.tolist()), roughness)


def _most_buried(fit: Fit) -> int | None:
    """Return a source that gives under half of the sources' light at its own peak, if any does."""
    if len(fit.sources) < 2 or not len(fit.expected):
        return None
    lights = fit.sources[:, [FLUX]] * fit.jacobian[fit.first[:-1]]
    peaks = lights[:, lights.argmax(axis=1)]
    shares = peaks.diagonal() / (peaks.sum(axis=0) + 1e-99)
    return int(shares.argmin()) if shares.min() < 0.5 else None


def _posterior(
    log_prior: FloatArray, log_likelihoods: FloatArray, shares: FloatArray
) -> FloatArray:
    """Return the chance of each size, given each blend's likelihoods and odds of an outlier."""
    each = np.exp(log_likelihoods - log_likelihoods.max(axis=1, keepdims=True))
    # An outlier is of any size above the field's.
    above = np.cumsum(each[:, ::-1], axis=1)[:, ::-1] / np.arange(len(_SIZES), 0, -1)
    total = log_prior + np.log((1 - shares) * each + shares * above + 1e-300).sum(axis=0)
    chances = np.exp(total - total.max())
    return chances / chances.sum()


def _variances(fit: Fit) -> tuple[FloatArray, FloatArray]:
    """Return the variance in each cell with no roughness, and what a roughness of 1 would add."""
    patch = fit.patch
    light = fit.expected - fit.values[0, -1] * patch.cells[BACKGROUND] - patch.cells[KNOWN]
    fwhm = fit.sources[:, PSF_FWHM].min()
    return fit.variance - patch.roughness[0, 0] * light**2, (light * fwhm / patch.sizes[0]) ** 2


def _linear(fit: Fit) -> tuple[FloatArray, FloatArray]:
    """Return the residual with the modes at 0, and the parameters' prior information."""
    prior = np.zeros(len(fit.jacobian))
    prior[fit.modes], prior[-1] = LOOSE**-2, fit.patch.stiffness[0]
    return fit.residual + fit.values[0, fit.modes] @ fit.jacobian[fit.modes], np.diag(prior)


def _binned(fit: Fit, *images: FloatArray) -> FloatArray:
    """Sum some values of a fit's cells over bins of about `_BIN`."""
    size, places = fit.patch.sizes[0], fit.patch.cells[CELL_X:]
    step = size * max(round(_BIN * fit.sources[0, PSF_FWHM] / size), 1)
    column, row = ((places - places.min(axis=1, keepdims=True)) / step + 0.01).astype(int)
    bins = np.unique(row * (column.max() + 1) + column, return_inverse=True)[1]
    return np.array([np.bincount(bins, each) for each in images])


def misplaced_light(fit: Fit) -> float:
    """Return the rms share of its sources' light that a fit misplaces, clearly beyond the noise."""
    if not len(fit.expected):
        return 0.0
    sky = fit.values[fit.patch.dataset, -1] * fit.patch.cells[BACKGROUND]
    residual, expected, light = _binned(fit, fit.residual, fit.expected, fit.expected - sky)
    lit = light > np.maximum(2.0, 0.3 * expected)
    residual, expected, light = residual[lit], expected[lit], light[lit]
    excess = np.sum(residual**2 / expected - 1) - 2 * np.sqrt(np.sum(2 + 1 / expected))
    return float(np.sqrt(max(excess, 0.0) / max(np.sum(light**2 / expected), 1.0)))


def _of_roughness(fit: Fit) -> FloatArray:
    """Return ln L of each size, from the counts in bins, taken as Gaussian."""
    residual, prior = _linear(fit)
    sums = _binned(fit, residual, *_variances(fit), *fit.jacobian)
    residual, jacobian = sums[0], sums[3:]
    variances = sums[1] + (_SIZES[:, None] / _SMOOTHNESS) ** 2 * sums[2]
    weighted = jacobian / variances[:, None]
    information = weighted @ jacobian.T + prior + 1e-9 * np.eye(len(prior))
    score = weighted @ residual
    absorbed = np.einsum("ka,kab,kb->k", score, invert_information(information), score)
    misfit = (residual**2 / variances + np.log(variances)).sum(axis=1) - absorbed
    return -0.5 * (misfit + np.linalg.slogdet(information)[1])


def _of_spreads(fit: Fit, roughness: float) -> list[FloatArray]:
    """Return ln L of each size, for each group of modes with the others loose."""
    (residual, prior), (variance, more) = _linear(fit), _variances(fit)
    weighted = fit.jacobian / (variance + roughness**2 * more)
    covariance = invert_information(weighted @ fit.jacobian.T + prior)
    modes, found = (covariance @ weighted @ residual)[fit.modes], []
    for group in GROUPS:
        variances, axes = np.linalg.eigh(covariance[fit.modes, fit.modes][group, group])
        # What the data alone say along each axis: a score and its information.
        score = (modes[group] @ axes) / variances
        gain = _SIZES[:, None] ** 2 * np.maximum(1 / variances - LOOSE**-2, 0.0)
        found.append(
            0.5 * ((_SIZES[:, None] * score) ** 2 / (1 + gain) - np.log1p(gain)).sum(axis=1)
        )
    return found
