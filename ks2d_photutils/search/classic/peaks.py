"""Peaks of the smoothed residual, and how often chance makes them."""

from collections.abc import Iterator

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma
from scipy import ndimage

from ..._typing import BoolArray, FloatArray
from ...data.grid import FIT_SAMPLING
from ...fitting.smoothed import SMOOTHING, SmoothedPatch
from ...model.field import FieldModel
from ...model.light import BACKGROUND, COUNTS, EXPOSURE, KNOWN, OTHER
from ...model.sources import FLUX, PSF_FWHM, X, Y
from ...model.window import NEGLIGIBLE
from ..thresholds import log_peak_rate
from ..tiles import tiles_of

_PROMISE = 0.6  # of the log of the odds against chance that a peak needs
_UNRESOLVED = 0.1  # relative error of a background that is not known to be flat


def visible_peaks(model: FieldModel, allowed: float) -> FloatArray:
    """Return points at the smoothed image's maxima that may be significant, highest first."""
    found = []
    for images, x, y, inside, fwhm, size in _tiles(model):
        sigma, excess = SMOOTHING * fwhm / size, images[COUNTS] - images[BACKGROUND]
        image = _smooth(excess - images[KNOWN], sigma)
        residual = _smooth(excess - images[OTHER], sigma) if len(model.sources) else image
        maxima = (
            (image == ndimage.maximum_filter(image, 3, mode="nearest")) & (residual > 0) & inside
        )
        # A quick screen, against the background alone, takes the smoothed counts for Poisson's.
        background = np.maximum(_smooth(images[BACKGROUND], sigma)[maxima], 1e-100)
        ratio = 1 + residual[maxima] / background
        exponent = 4 * np.pi * sigma**2 * background * (ratio * np.log(ratio) - ratio + 1)
        trials = max(model.datasets[0].area / fwhm**2, 1.0)
        peaks = np.column_stack([x[maxima], y[maxima], image[maxima] * sigma**2])
        found.append(peaks[exponent > _PROMISE * np.log(trials / allowed)])
    peaks = model.points(*np.concatenate(found).T)
    return peaks[np.argsort(-peaks[:, FLUX], kind="stable")]


def highest_residual(model: FieldModel) -> FloatArray:
    """Return a point source at the highest smoothed residual of the whole image."""
    highest = []
    for images, x, y, inside, fwhm, size in _tiles(model):
        sigma = SMOOTHING * fwhm / size
        residual = _smooth(images[COUNTS] - images[BACKGROUND] - images[OTHER], sigma) * sigma**2
        residual[~inside | (images[EXPOSURE] == 0)] = -np.inf
        highest.append([each.flat[residual.argmax()] for each in (residual, x, y)])
    return source_at(model, *max(highest)[1:])


def _tiles(model: FieldModel) -> Iterator[tuple]:
    """Yield each tile's images, its cells' x and y and which are its own, its FWHM and its cell."""
    height, width = model.datasets[0].shape
    for tile in tiles_of(model.datasets[0], FIT_SAMPLING):
        margin = 1.5 * tile.widest + tile.size
        box = (tile.left - margin, tile.right + margin, tile.bottom - margin, tile.top + margin)
        window = model.window(tile.size, box, negligible=NEGLIGIBLE)
        rows, columns = np.indices(window.images.shape[1:]) + 0.5
        x = np.minimum((window.left + columns) * tile.size - 0.5, width - 0.5)
        y = np.minimum((window.bottom + rows) * tile.size - 0.5, height - 0.5)
        outside = np.maximum.reduce([tile.left - x, x - tile.right, tile.bottom - y, y - tile.top])
        yield window.images, x, y, outside <= tile.size, tile.fwhm, tile.size


def highest_in(patch: SmoothedPatch, window: BoolArray) -> FloatArray:
    """Return a point source at the highest smoothed residual in a `window` of a patch's cells."""
    residual = patch.smooth_in_place(patch.counts - patch.evaluate(patch.sources)[0])
    highest = np.where(window, residual, -np.inf).argmax()
    return source_at(patch.model, patch.x[highest], patch.y[highest])


def source_at(model: FieldModel, x: float, y: float) -> FloatArray:
    """Return a point source with the flux that best removes the smoothed residual around it."""
    source = model.points(x, y, 0.0)
    patch = SmoothedPatch(model, np.zeros(0, np.int64), source)
    expected, jacobian = patch.evaluate(source)
    shape, residual = patch.smooth(np.stack([jacobian[FLUX], patch.counts - expected]))
    source[0, FLUX] = max(shape @ residual / max(shape @ shape, 1e-300), 0.1)
    return source[0]


def chance_peaks(
    patch: SmoothedPatch, others: FloatArray, source: FloatArray
) -> tuple[float, float]:
    """Return how many peaks as high as the residual at `source` noise makes, and its sigmas.

    `others` are on the patch. The Poisson sum has a saddlepoint tail, which holds down to a few
    counts, with its variance raised by the errors of the PSF and of the background.
    """
    expected, (errors, excess) = patch.evaluate(others)[0], patch.psf_errors(others)
    area, sigma = patch.model.datasets[0].area, source[PSF_FWHM] * gaussian_fwhm_to_sigma
    radii = ((patch.x - source[X]) ** 2 + (patch.y - source[Y]) ** 2) / sigma**2
    near = (radii < 16) & (expected > 0)
    radii, counts, background = radii[near], patch.counts[near], patch.background[near]
    kernel, expected = np.exp(-radii / 2), expected[near]
    mean, variance = kernel @ expected, kernel**2 @ expected
    sky_error = min(patch.model.backgrounds[0].error.max(), _UNRESOLVED) * (kernel @ background)
    doubt = np.sum((errors[:, near] @ kernel) ** 2) + excess[near] @ kernel**2 + sky_error**2
    above = kernel @ counts - mean
    if above <= np.sqrt(variance) or variance <= 0:
        return np.inf, 0.0
    height = mean + above * np.sqrt(variance / (variance + doubt))
    tilt = 0.0
    for _ in range(50):
        tilted = expected * np.exp(tilt * kernel)
        mean, variance = kernel @ tilted, kernel**2 @ tilted
        step = np.log(height / mean) * mean / variance
        if abs(step) <= 1e-6 * tilt:
            break
        tilt += min(step, 5.0)
    gain = 2 * (tilt * height - (tilted - expected).sum())
    spread = max(tilt**2 * variance, 1.0)
    sharpness = area * spread * ((kernel**2 * radii) @ tilted) / (2 * sigma**2 * variance)
    return float(np.exp(log_peak_rate(sharpness, spread, gain))), float(np.sqrt(max(gain, 0.0)))


def _smooth(image: FloatArray, sigma: float) -> FloatArray:
    return ndimage.gaussian_filter(image, sigma, mode="constant", truncate=3.5)
