"""The likelihood ratio that a source needs, for a stated rate of false ones.

A source's *gain* is the likelihood-ratio statistic: the fall in -2 ln L that it brings, all else
refitted. Chance has two ways to a false source. It can raise a peak on open sky, or it can make a
real source look double.

The rate of peaks is the expected Euler characteristic of a smooth random field (Worsley 1995, Adv.
Appl. Prob. 27, 943; Vitells & Gross, arXiv:1105.4355), with its terms for the area, the edges and a
single place. For a few photons the Gaussian tail is replaced by the saddle-point form of the
Poisson one (compare Ann. Statist. 36, 2471).
Each place is judged as if the whole field had its PSF and background, so that false sources are
spread evenly over the area.

A field with no source spends all its false alarms on the open sky. Once there are sources they are
shared three ways: for splits, for the sources' surroundings, and for the whole image. Sources
cluster, so the small area around known ones is worth a lower threshold. The parts add up to the
whole, so the rate is the same however the real sources lie (a weighted Bonferroni bound).
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from .._typing import FloatArray
from .._utils.compiled import kernel
from ..fitting.blends import close_pairs
from ..model.field import FieldModel, background_under, share_and_level
from ..model.frames import Field, between
from ..model.light import FIT_LEVEL, FWHM, PLANE, optics_of
from ..model.sources import FLUX, LOG_WIDTH, POINT, PSF_FWHM, SHAPE, X, Y, gap, sizes
from ..psf.profile import king
from ..psf.table import WINGS

#: A source within this many FWHM of a brighter one counts as a split of it.
SPLIT_RADIUS = 1.0
#: The signal-to-noise ratio from which a point source shows that the PSF is right.
CONFIRMING_SIGMAS = 7.0
_MOST_CONFIRMING = 32  # more than any one patch holds
_SURROUNDINGS = 3.5  # FWHM of the PSF, beyond the source's own half maximum
# The splits' part, from one blend's cut-out to a survey, by log10 of the area in square FWHM.
_SPLIT_PARTS = ([2.0, 4.0], [0.4, 0.2])
_MOST_SPLITS = 0.025  # for each source
_NEARBY, _ANYWHERE = 0.44, 0.56  # of the rest
# A real source splits by chance, with gain above t, at a rate _SPLIT_TRIALS * sqrt(t) * exp(-t/2).
# The form is that of a smooth field's peaks; the factor is a bound found by simulation.
_SPLIT_TRIALS = 0.8
_EDGE_TRIALS = 2.5  # half a PSF decorrelates sooner than a whole one
_WING_STEP, _LEAST_LOG_GAIN, _LOG_GAIN_STEP = 0.1, -12.0, 0.5


class Thresholds(NamedTuple):
    """What the thresholds of one round rest on. No group's answer can change them for another.

    `allowed` is the expected number of false sources. `concentration` is the whole `area` over that
    of the sources' surroundings. `confirming` are places where sources show the PSF to be right.
    `psf_error` is the share of a source's light that the PSF may misplace without showing it.
    """

    allowed: float
    area: float
    split_part: float
    concentration: float
    n_sources: int
    confirming: FloatArray
    psf_error: float
    curves: FloatArray


def thresholds_for(
    model: FieldModel, allowed: float, sources: FloatArray, exact_psf: bool, psf_error: float
) -> Thresholds:
    """Return the thresholds of a field that is known to hold some sources."""
    first = model.datasets[0]
    area = float(model.area or first.area)
    elements = area * np.mean(np.exp(-2 * first.psf.maps[0]))
    split_part = float(np.interp(np.log10(max(elements, 1.0)), *_SPLIT_PARTS))
    # Where many false sources are allowed, splits cannot use their part, and the sky has it.
    split_part = min(split_part, _MOST_SPLITS * max(len(sources), 1) / allowed)
    concentration = max(area / max(_surroundings(model, sources), 1e-9), 1.0)
    bright = model.signal_to_noise(sources) > CONFIRMING_SIGMAS
    confirming = sources[bright & (sources[:, SHAPE] == POINT)][:_MOST_CONFIRMING, X : Y + 1]
    confirming = np.full((1, 2), np.inf) if exact_psf else np.ascontiguousarray(confirming)
    return Thresholds(
        allowed,
        area,
        split_part,
        concentration,
        len(sources),
        confirming,
        psf_error,
        _curves(),
    )


def _surroundings(model: FieldModel, sources: FloatArray) -> float:
    """Return the area within any source's surroundings, from a spiral of points in each."""
    if not len(sources):
        return np.inf
    radii = _SURROUNDINGS * sources[:, PSF_FWHM] + sizes(sources) / 2
    steps = np.arange(np.clip(2400 // len(sources), 4, 24)) + 0.5
    spiral = np.sqrt(steps / len(steps)) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * steps)
    centres = sources[:, X] + 1j * sources[:, Y]
    points = centres[:, None] + radii[:, None] * spiral
    covers = np.ones(points.shape)
    pairs = close_pairs(sources, radii)
    for own, other in (pairs, pairs[::-1]):
        np.add.at(covers, own, np.abs(points[own] - centres[other, None]) < radii[other, None])
    height, width = model.datasets[0].shape
    inside = (np.abs(points.real - width / 2) < width / 2 + 1) & (
        np.abs(points.imag - height / 2) < height / 2 + 1
    )
    inside |= len(model.datasets) > 1
    return float(np.pi * radii**2 @ np.mean(inside / covers, axis=1))


@cache
def _curves() -> FloatArray:
    """Return the logs of a peak's sharpness and variance, by the PSF's wings and the log gain.

    For a PSF of unit width on a unit background, these and the gain depend only on the flux.
    """
    edges = np.linspace(0, 4, 201)
    radii, rings = (edges[1:] + edges[:-1]) / 2, np.pi * np.diff(edges**2)
    flux = np.geomspace(1e-4, 1e16, 200)[:, None]
    curves = np.empty((2, 10, 100))
    for row in range(curves.shape[1]):
        profile = king(radii**2, row * _WING_STEP)
        excess, slope = flux * profile, flux * np.gradient(profile, radii)
        weight = np.log1p(excess)
        gain = 2 * ((1 + excess) * weight - excess) @ rings
        wanted = _LEAST_LOG_GAIN + _LOG_GAIN_STEP * np.arange(curves.shape[2])
        for k, density in enumerate((slope**2 / (1 + excess) / 2, (1 + excess) * weight**2)):
            curves[k, row] = np.interp(wanted, np.log(gain), np.log(density @ rings))
    return curves


class Place(NamedTuple):
    """What the rate of chance peaks depends on at one place. Areas are in square FWHM."""

    background: float
    area: float
    wings: float


@kernel
def place_of(field: Field, thresholds: Thresholds, source: FloatArray) -> Place:
    """Describe the sky at a source."""
    optics = optics_of(field, source, np.full(len(field.frames), FIT_LEVEL))
    total = sharpness = wings = 0.0
    for d in range(len(optics)):
        # Each dataset counts by its part in the gain.
        share, level = share_and_level(field, source, d)
        weight = (share / optics[d, FWHM]) ** 2 / level
        total, sharpness = total + weight, sharpness + weight / optics[d, FWHM] ** 2
        wings += weight * field.columns[int(optics[d, PLANE]), WINGS]
    square = total / sharpness
    return Place(background_under(field, source) * square, thresholds.area / square, wings / total)


@kernel
def log_chance(thresholds: Thresholds, place: Place, gain: float, split: bool) -> float:
    """Return the log of the number of chance peaks, or of splits of one source, above `gain`."""
    gain = max(gain, 1.0)
    tail = -gain / 2
    if split:
        return np.log(_SPLIT_TRIALS * np.sqrt(gain)) + tail
    column = (np.log(gain / place.background) - _LEAST_LOG_GAIN) / _LOG_GAIN_STEP
    # Below the table the noise is Gaussian, and both curves are in proportion to the gain.
    scale = place.background * np.exp(min(column, 0.0) * _LOG_GAIN_STEP)
    column, row = max(column, 0.0), place.wings / _WING_STEP
    sharpness = place.area * scale * np.exp(between(thresholds.curves[0], column, row))
    variance = scale * np.exp(between(thresholds.curves[1], column, row))
    inside, on_edges = sharpness / (2 * np.pi), _EDGE_TRIALS * np.sqrt(2 * sharpness / np.pi)
    return np.log((inside + on_edges + 1.0) / np.sqrt(2 * np.pi * variance)) + tail


@kernel
def share_of(thresholds: Thresholds, n_others: int, split: bool, near: bool) -> float:
    """Return the part of the false alarms that one split has, or an even spread of this density."""
    if split:
        return thresholds.split_part / max(n_others, 1)
    if n_others < 1:
        return 1.0
    return (1 - thresholds.split_part) * (_ANYWHERE + near * _NEARBY * thresholds.concentration)


@kernel
def threshold(
    thresholds: Thresholds, place: Place, n_others: int, split: bool, near: bool
) -> float:
    """Return the gain that a source needs: as a `split`, `near` a brighter one, or far from any."""
    wanted, gain = np.log(thresholds.allowed * share_of(thresholds, n_others, split, near)), 20.0
    for _ in range(6):
        gain = max(gain + 2 * (log_chance(thresholds, place, gain, split) - wanted), 2.0)
    return gain


@kernel
def is_split(sources: FloatArray, k: int) -> bool:
    """Say whether source `k` lies within `SPLIT_RADIUS` of a brighter one."""
    for other in range(len(sources)):
        brighter = (sources[other, FLUX], other) > (sources[k, FLUX], k)
        if brighter and gap(sources[other], sources[k]) < SPLIT_RADIUS * sources[k, PSF_FWHM]:
            return True
    return False


@kernel
def is_near(sources: FloatArray, source: FloatArray) -> bool:
    """Say whether a source lies in the surroundings of a brighter one."""
    for k in range(len(sources)):
        fwhm = sources[k, PSF_FWHM]
        if sources[k, FLUX] > source[FLUX] and abs(sources[k, Y] - source[Y]) < 10 * fwhm:
            # A refit of the source itself is not another source.
            apart = gap(sources[k], source) / fwhm
            if 0.3 < apart < _SURROUNDINGS + np.exp(sources[k, LOG_WIDTH]) / 2:
                return True
    return False


@kernel
def expected_false(
    field: Field,
    thresholds: Thresholds,
    sources: FloatArray,
    gains: FloatArray,
    first: int,
    last: int,
) -> FloatArray:
    """Return the least `allowed` at which each of a run of sources, with its gain, is kept."""
    expected = np.empty(last - first)
    for k in range(first, last):
        split, place = is_split(sources, k), place_of(field, thresholds, sources[k])
        share = share_of(thresholds, len(sources) - 1, split, is_near(sources, sources[k]))
        expected[k - first] = np.exp(log_chance(thresholds, place, gains[k], split)) / share
    return expected
