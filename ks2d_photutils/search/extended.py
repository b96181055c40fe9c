"""Extended sources that a fitted background has taken in, given back as rows.

During the search a bright, broad source such as a galaxy cluster is best left to the background,
which follows its shape and so lets the points on it be found. But it must not vanish there.
"""

import numpy as np

from .._typing import FloatArray
from ..fitting.background import with_floors, with_taken_from_background
from ..fitting.cost import WIDEST
from ..fitting.patch import make_patch
from ..fitting.shares import with_best_shares
from ..model.field import FieldModel
from ..model.sources import ELLIPTICAL, FLUX, LOG_WIDTH, NO_ROWS, PSF_LIKE, reaches
from .candidates import find_peaks
from .comparison import Comparison
from .measure import Measured, Measurements, measure
from .moves import reshaped, with_other_profile
from .rounds import Criteria, named
from .thresholds import Thresholds

_STRETCH = 6.0  # times the PSF's width, in the middle of what a background can take in
_MOST_SOURCES = 20


def with_extended_sources(measured: Measured, criteria: Criteria, seed: int) -> Measured:
    """Add each peak of the background that outshines its surroundings, measured above those."""
    model, n = measured[0], len(measured[0].sources)
    if not any(background.has_structure for background in model.backgrounds):
        return measured
    bare = with_floors(model, 2 * _STRETCH)
    peaks = find_peaks(bare, criteria.thresholds(bare), _STRETCH)
    for peak in peaks[peaks.gains > peaks.certain].sources[:_MOST_SOURCES, None]:
        if _outshines(bare, peak, 0.5):
            found = _cheapest(bare, criteria.thresholds(bare), peak)
            is_wide = len(found) and PSF_LIKE < np.exp(found[0, LOG_WIDTH]) < 0.99 * WIDEST
            if is_wide and _outshines(bare, found, 1.0):
                # Its light had tilted the floor, which left false peaks on the low side.
                bare = with_floors(
                    bare.with_sources(np.vstack([bare.sources, found])), 2 * _STRETCH
                )
    new = np.arange(len(bare.sources)) >= n
    if not new.any():
        return measured
    bare = with_best_shares(bare.with_sources(named(bare.sources)), criteria.shares, new)
    # The others keep their fluxes, and so these must keep the ones that were fitted beside them.
    more = measure(bare, criteria, seed, only=new)[1]
    new &= more.expected_false <= criteria.allowed
    both = (
        np.concatenate([vars(measured[1])[name], each[new]]) for name, each in vars(more).items()
    )
    return with_taken_from_background(model, bare.sources[new]), Measurements(*both)


def _outshines(model: FieldModel, source: FloatArray, factor: float) -> bool:
    """Say whether a source's peak is over `factor` times the background, were it a Gaussian."""
    return bool(2 * source[0, FLUX] > factor * model.background_within(source)[0])


def _cheapest(model: FieldModel, thresholds: Thresholds, source: FloatArray) -> FloatArray:
    """Return one more source in its best shape, with the others held; or no row if that is best."""
    needs = thresholds.at(source)[0]
    for _ in range(3):
        patch, covered = make_patch(model.field, model.sources, NO_ROWS, source), source
        comparison = Comparison(thresholds, needs, patch, model.sources, diffuse=True)
        fits = map(comparison.consider, (source, with_other_profile(source, 0)))
        source = min(fits, key=lambda fit: fit.cost).sources
        if reaches(source)[0] < 1.2 * reaches(covered)[0]:
            break
    comparison.consider(reshaped(source, 0, ELLIPTICAL))
    comparison.consider(source[:0])
    return comparison.best.fit.sources
