"""A first guess at the PSF's width, from an image alone."""

from dataclasses import replace

import numpy as np

from .._typing import FloatArray
from ..field.grid import finest_division
from ..field.observation import Observation
from ..field.sources import LOG_WIDTH, ROUND, SHAPE, X, Y
from ..fitting.background import empty_model
from ..fitting.patch import Patch
from ..psf.profile import gaussian_profile
from .judge import Standards
from .peaks import find_peaks

_PEAKS_PER_WIDTH = 20
_FALSE_ALARM = 1e-4
_HOT_PIXEL = 0.8  # pixels; a narrower peak is more likely a defect than a source


def first_width(observation: Observation, known: FloatArray | None) -> float | None:
    """Return the FWHM of the narrower significant peaks, in pixels of the file, if there are any.

    Blends and extended sources are only ever wider than the PSF, so the narrow ones show it best.
    """
    pixel = observation.pixel_size / finest_division(observation, 4)
    widest = max(min(observation.shape) * observation.pixel_size / 4, 2 * pixel)
    unconstrained = replace(observation, background=None)
    peaks: list[tuple[float, float, float, float]] = []
    for fwhm in 1.5 * pixel * 2.0 ** np.arange(1 + np.log2(widest / (1.5 * pixel))):
        for x, y, width, gain in _peaks_near_width(unconstrained, known, fwhm):
            if all(np.hypot(x - x0, y - y0) > width for x0, y0, _, _ in peaks):
                peaks.append((x, y, width, gain))
    if not peaks:
        return None
    widths, gains = np.array(peaks)[:, 2:].T
    weights = np.sqrt(np.minimum(gains, 400.0)) * np.where(widths < _HOT_PIXEL * pixel, 1e-3, 1.0)
    return float(np.quantile(widths, 0.25, weights=weights, method="inverted_cdf"))


def _peaks_near_width(
    observation: Observation, known: FloatArray | None, fwhm: float
) -> list[tuple[float, float, float, float]]:
    """Return the position, width and gain of the peaks that are about `fwhm` wide."""
    model = empty_model(observation, gaussian_profile(fwhm), known)
    grid, standards = model.grid, Standards(model, _FALSE_ALARM)
    threshold = standards.thresholds(model.background_counts / standards.area, 0)[0]
    found = []
    for peak in find_peaks(model, threshold / 2)[0][:_PEAKS_PER_WIDTH]:
        peak[SHAPE] = ROUND
        patch = Patch(model, np.zeros(0, bool), peak[None], radius=2.5 * model.psf.fwhm)
        fit = patch.fit(peak[None])
        gain = patch.fit(patch.sources).deviance - fit.deviance
        source = fit.sources[0]
        if gain > threshold and source[LOG_WIDTH] < np.log(1.7):
            # The stretch applies to the pixel's own blur too, which the PSF does not have.
            blurred = model.psf.fwhm * np.exp(source[LOG_WIDTH])
            width = grid.pixel * np.sqrt(max(blurred**2 - 0.5, 0.25))
            found.append((source[X] * grid.pixel, source[Y] * grid.pixel, width, gain))
    return found
