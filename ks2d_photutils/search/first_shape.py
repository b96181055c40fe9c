"""A first guess at the PSF from an image alone, by the widths of its peaks at every scale."""

from dataclasses import replace

import numpy as np

from .._typing import FloatArray
from ..data.dataset import Dataset
from ..data.grid import cell_sizes
from ..fitting.background import empty_model
from ..fitting.calibrators import Calibrators, joined, measure_calibrators
from ..fitting.likelihood import Fit, fit_sources
from ..fitting.patch import make_patch
from ..fitting.psf_shape import PSFShape, first_fit
from ..model.field import FieldModel
from ..model.sources import LOG_WIDTH, NO_ROWS, ROUND, SHAPE, X, Y
from .candidates import find_peaks
from .psf_choice import unknown_psf
from .rounds import Criteria

_PEAKS_PER_WIDTH = 25
_MOST_CELLS = 1024**2  # of the finer ones that an event list is tried on
_FINEST = 0.1  # pixels of the file
_STRICT = Criteria(1e-4)
_HOT_PIXEL = 0.8  # cells; a narrower peak is more likely a defect than a source
_WIDEST = np.log(1.7)  # a wider peak is left to the next scale
# FWHM. On a small patch, the tip of a broad source would pass for a narrow one on a high sky.
_MARGIN = 5.0


def first_shape(dataset: Dataset) -> PSFShape | None:
    """Return the King profiles that suit the significant peaks; None if there are no such peaks."""
    observation = dataset.observation
    affordable = np.clip(np.sqrt(_MOST_CELLS / observation.counts.size), 1, 4)
    cells = cell_sizes(observation, 3 / affordable)
    cell = max(cells[cells >= 0.999 / affordable][0], _FINEST / observation.pixel_size)
    widest = max(min(dataset.shape) / 4, 2 * cell)
    parts, taken = [], np.empty((0, 2))
    for fwhm in 1.5 * cell * 2.0 ** np.arange(1 + np.log2(widest / (1.5 * cell))):
        parts.append(_peaks_near_width(dataset, fwhm, taken))
        if len(parts[-1]):
            taken = np.vstack([taken, np.column_stack([parts[-1].x, parts[-1].y])])
    found = joined(parts)
    if not len(found):
        return None
    log_fwhm = found.offsets[:, 0]
    sound = log_fwhm > np.log(_HOT_PIXEL * cell)
    if sound.any():
        found = Calibrators(*(column[sound] for column in vars(found).values()))
    narrow = np.quantile(found.offsets[:, 0], 0.2, method="lower")
    found = replace(found, offsets=found.offsets - [narrow, 0, 0, 0])
    return first_fit(PSFShape.prior(unknown_psf(observation, np.exp(narrow)).family), found)


def _peaks_near_width(dataset: Dataset, fwhm: float, taken: FloatArray) -> Calibrators:
    """Measure the new peaks that are about `fwhm` wide, with their log widths for first offsets."""
    family = unknown_psf(dataset.observation, fwhm).family
    model = empty_model(dataset.with_psf(family.psf(family.start)))
    peaks = find_peaks(model, _STRICT.thresholds(model))
    peaks, found = peaks[peaks.gains > peaks.certain / 2][: 2 * _PEAKS_PER_WIDTH], model.sources
    for peak, needed in zip(peaks.sources[:, None], peaks.certain, strict=True):
        peak[:, SHAPE] = ROUND
        gaps = np.hypot(*(np.vstack([taken, found[:, [X, Y]]]) - peak[:, [X, Y]]).T)
        if len(found) < _PEAKS_PER_WIDTH and gaps.min(initial=np.inf) > 1.5 * fwhm:
            found = np.vstack([found, _if_compact(model.with_sources(found), peak, needed)])
    measured = measure_calibrators(model.with_sources(found), _PEAKS_PER_WIDTH, wings=False)[1]
    if len(measured):
        measured.offsets[:, 0] += np.log(fwhm)
    return measured


def _if_compact(model: FieldModel, peak: FloatArray, needed: float) -> FloatArray:
    """Fit the one row of `peak`; return no row if it is wide, or only noise on something wide."""
    patch = make_patch(model.field, model.sources, NO_ROWS, peak, _MARGIN)

    def fitted(*parts: FloatArray) -> Fit:
        return fit_sources(model.field, patch, np.vstack([peak[:0], *parts]))

    alone, wide = fitted(peak), peak.copy()
    if alone.sources[0, LOG_WIDTH] > _WIDEST or fitted().cost - alone.cost < needed:
        return peak[:0]
    wide[:, LOG_WIDTH] = 2 * _WIDEST
    under = fitted(wide)
    if under.sources[0, LOG_WIDTH] > _WIDEST and under.cost < alone.cost:
        return peak[:0]
    return alone.sources
