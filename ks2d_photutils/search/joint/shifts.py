"""Pairs that the photons' positions alone leave whole, parted by their colours or their times.

Two sources of different colour move the centroid from band to band in proportion to their
separation, whereas they change the image's shape only as its square. The test is Rao's score test
of such a shift, with two degrees of freedom and the variance that the photons themselves show. A
PSF that widens with energy, or pile-up, is the same on every side and shifts nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from ..._typing import FloatArray
from ...fitting.free_fluxes import BlendFit
from ...fitting.likelihood import FINE, LEAST_EXPOSED, fit_sources
from ...model.light import COUNTS
from ...model.sources import (
    FLUX,
    HELD,
    ID,
    LOG_WIDTH,
    PSF_FWHM,
    PSF_LIKE,
    ROUND,
    SHARES,
    X,
    Y,
    as_points,
)
from ..exposures import NO_BAND
from .parts import Parts

_VARIABLE = 0.01  # the chance of so uneven fluxes, below which a source's times are looked at

Marks = Callable[[BlendFit, int], FloatArray | None]


@dataclass(frozen=True, eq=False)
class Split:
    """The `pair` that replaces a `row`, brighter first, and the statistic of its shift."""

    row: int
    pair: FloatArray
    statistic: float


def colour_marks(parts: Parts) -> Marks:
    """Return what tells each dataset's colour: its band, counted from the middle."""
    marks = np.where(parts.label == NO_BAND, 0.0, parts.label - parts.label.max() / 2)
    return lambda *_: marks


def flare_marks(parts: Parts) -> Marks:
    """Return what tells a source's state in each slice: the share of its light that is a flare.

    A steady source has no marks, so a drift of the pointing cannot split it.
    """
    # Slices are of equal exposure, and whole exposures are compared by their typical shares.
    steady = np.bincount(parts.member, parts.model.shares) / np.bincount(parts.member)

    def marks(blend: BlendFit, k: int) -> FloatArray | None:
        source, exposed = blend.fit.sources[k], blend.fit.exposed(k)
        seen = exposed >= LEAST_EXPOSED
        fluxes, due = source[FLUX] * source[SHARES:][seen], steady[parts.member][seen]
        if len(fluxes) < 2:
            return None
        due = due * (fluxes @ exposed[seen]) / (due @ exposed[seen])
        variances = blend.flux_covariance(k).diagonal()[seen]
        variances = np.maximum(variances + (due - fluxes) / exposed[seen], due / exposed[seen])
        if chdtrc(len(due) - 1, np.sum((fluxes - due) ** 2 / variances)) > _VARIABLE:
            return None
        shares = np.zeros(len(seen))
        shares[seen] = 1 - due / np.maximum(fluxes, due / 3)
        return shares

    return marks


def splits_in(blend: BlendFit, marks_of: Marks, needed: float) -> list[Split]:
    """Return the one source of a blend, if any, whose shift is over `needed` and is a pair's."""
    sources, best = blend.fit.sources, None
    for k in range(len(blend.rows)):
        if sources[k, LOG_WIDTH] > np.log(PSF_LIKE) or sources[k, HELD]:
            continue
        marks = marks_of(blend, k)
        if marks is not None:
            found = _shift(blend, k, marks)
            best = (*found, k, marks) if best is None or found[0] > best[0] else best
    if best is None or best[0] <= needed:
        return []
    statistic, step, k, marks = best
    fit = fit_sources(blend.model.field, blend.fit.patch, _started(blend, k, marks, step), FINE)
    pair = fit.sources[-2:]
    # A neighbour's wing or a slope in the background shifts a source too, but no pair fits those.
    apart = np.hypot(*np.diff(pair[:, [X, Y]], axis=0)[0]) / pair[0, PSF_FWHM]
    statistic = min(statistic, blend.fit.cost - fit.cost)
    if statistic <= needed or apart > PSF_LIKE:
        return []
    pair = pair[np.argsort(-pair[:, FLUX])]
    pair[1, ID] = 0.0
    return [Split(int(blend.rows[k]), pair, statistic)]


def _shift(blend: BlendFit, k: int, marks: FloatArray) -> tuple[float, FloatArray]:
    """Return the statistic of a shift of source `k` in proportion to the marks, and that shift."""
    fit, marks = blend.fit, marks[blend.fit.patch.dataset]
    slopes = [blend.slope(k, X), blend.slope(k, Y)]
    if len(fit.sources) > 1:
        # A neighbour whose width changes with the marks is no shift of this source.
        wider = blend.with_shape(ROUND)
        slopes += [wider.slope(n, LOG_WIDTH) for n in range(len(fit.sources)) if n != k]
    score, information, response = blend.test(marks * slopes)
    steps = np.linalg.pinv(information, 1e-10, hermitian=True)[:2]
    step, pulls = steps @ score, steps @ (marks * slopes + fit.changes(response)) / fit.variance
    scatter = (pulls * (fit.patch.cells[COUNTS] + fit.excess)) @ pulls.T
    statistic = step @ np.linalg.pinv(scatter, hermitian=True) @ step
    return float(statistic), step


def _started(blend: BlendFit, k: int, marks: FloatArray, step: FloatArray) -> FloatArray:
    """Return a fit's sources less `k`, and then two points that share its light by the marks."""
    source = blend.fit.sources[k]
    pair, fluxes = as_points(np.array([source, source])), source[FLUX] * source[SHARES:]
    part = np.interp(marks, [marks.min(), marks.max()], [0.15, 0.85])
    separation = step * np.ptp(marks) / 0.7
    separation *= min(source[PSF_FWHM] / np.hypot(*separation), 1.0)
    for point, own, sign in zip(pair, (fluxes * (1 - part), fluxes * part), (-1, 1), strict=True):
        point[FLUX], point[SHARES:] = own.sum(), own / own.sum()
        point[[X, Y]] += sign * separation * (1 - point[FLUX] / source[FLUX])
    return np.vstack([np.delete(blend.fit.sources, k, axis=0), pair])
