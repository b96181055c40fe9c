"""The likelihood ratio that a source needs, for a stated rate of false ones.

A source's *gain* is the likelihood-ratio statistic: the fall in the cost that it brings, all else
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
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from .._typing import FloatArray
from .._utils.compiled import kernel
from ..fitting.blends import close_pairs
from ..model.field import FieldModel, shares_and_levels
from ..model.frames import Field
from ..model.light import FWHM, WINGS, optics_of
from ..model.sources import FLUX, LOG_WIDTH, PSF_FWHM, X, Y, sizes
from ..psf.profile import king

#: Kinds of source: a split of a brighter one, near one, far from any, and a field's only one.
SPLIT, NEAR, FAR, LONE = range(4)
#: Where a split becomes a neighbour, and a neighbour far: in FWHM, the second beyond the brighter
#: source's half maximum. Between each pair of radii the threshold changes evenly.
SPLIT_RADII, _NEAR_RADII = (0.85, 1.15), (3.25, 3.75)
# How the false alarms are shared. Any shares keep the promised rate; these found the most sources
# in the standard scenes. First the splits' part, by log10 of the area in square FWHM.
_SPLIT_PARTS = ([2.0, 4.0], [0.4, 0.2])
_MOST_SPLITS = 0.025  # for each source
_NEARBY = 0.44  # of the rest
# A real source splits by chance, with gain above t, at a rate _SPLIT_TRIALS * sqrt(t) * exp(-t/2).
# The form is that of a smooth field's peaks; the factor is a bound found by simulation.
_SPLIT_TRIALS = 0.8
_EDGE_TRIALS = 2.5  # half a PSF decorrelates sooner than a whole one; found by simulation
_WING_STEP, _LEAST_LOG_GAIN, _LOG_GAIN_STEP = 0.1, -12.0, 0.5  # the grid of `_curves`


def log_peak_rate(sharpness: Any, variance: Any, gain: Any) -> Any:
    """Return the log of the number of a smooth field's peaks above a `gain`.

    It is the expected Euler characteristic, with terms for the area, the edges and a single place.
    `variance` is that of the log of the likelihood ratio. `sharpness` is that of its slope along an
    axis, times the area.
    """
    trials = sharpness / (2 * np.pi) + _EDGE_TRIALS * np.sqrt(2 * sharpness / np.pi) + 1.0
    return np.log(trials / np.sqrt(2 * np.pi * variance)) - gain / 2


class Thresholds(NamedTuple):
    """What the thresholds of one round rest on. No group's answer can change them for another.

    `allowed` is the expected number of false sources. `parts` are each kind's share of them: for
    one split, or as if the whole `area` were of that kind.
    """

    field: Field
    allowed: float
    area: float
    n_sources: int
    parts: FloatArray

    @classmethod
    def of(cls, model: FieldModel, allowed: float, sources: FloatArray) -> "Thresholds":
        """Return the thresholds of a field that is known to hold some sources."""
        first, n = model.datasets[0], len(sources)
        area = float(model.area or first.area)
        elements = area * np.mean(np.exp(-2 * first.psf.maps[0]))
        splits = float(np.interp(np.log10(max(elements, 1.0)), *_SPLIT_PARTS))
        # Where many false sources are allowed, splits cannot use their part, and the sky has it.
        splits = min(splits, _MOST_SPLITS * max(n, 1) / allowed)
        concentration = max(area / max(_surroundings(model, sources), 1e-9), 1.0)
        far = (1 - splits) * (1 - _NEARBY)
        near = far + (1 - splits) * _NEARBY * concentration
        return cls(model.field, allowed, area, n, np.array([splits / max(n - 1, 1), near, far, 1]))

    def at(self, sources: FloatArray) -> FloatArray:
        """Return the gain that each kind of source needs, in a row for each source's place."""
        sky, gains = self._sky(sources), np.full((len(sources), len(self.parts)), 20.0)
        for _ in range(5):
            gains = np.maximum(
                gains + 2 * (self._log_false(sky, gains) - np.log(self.allowed)), 2.0
            )
        return gains

    def kinds(self, sources: FloatArray, among: FloatArray) -> FloatArray:
        """Return how much each source is of each kind, by the brighter ones that it is `among`."""
        weights = np.zeros((len(sources), len(self.parts)))
        _fill_kinds(weights, sources, among, self.n_sources <= 1)
        return weights

    def expected_false(self, sources: FloatArray, gains: FloatArray) -> FloatArray:
        """Return the least `allowed` at which each of a field's sources, with its gain, is kept."""
        by_kind = self._log_false(self._sky(sources), np.outer(gains, np.ones(len(self.parts))))
        return np.exp(np.sum(self.kinds(sources, sources) * by_kind, axis=1))

    def _sky(self, sources: FloatArray) -> FloatArray:
        """Return the background in a square FWHM, the area in those, and the wings, as columns."""
        shares, levels = shares_and_levels(self.field, sources)
        optics = np.array([optics_of(frame, sources)[0] for frame in self.field.frames])
        # Each dataset counts by its part in the gain.
        weights = (shares / optics[..., FWHM]) ** 2 / levels
        weights /= weights.sum(axis=0)
        square = 1 / np.sum(weights / optics[..., FWHM] ** 2, axis=0)
        background = shares.sum(axis=0) ** 2 / np.sum(shares**2 / levels, axis=0)
        wings = np.sum(weights * optics[..., WINGS], axis=0)
        return np.array([background * square, self.area / square, wings])[..., None]

    def _log_false(self, sky: FloatArray, gains: FloatArray) -> FloatArray:
        """Return the log of the false sources in all, if each kind were let in above its gain."""
        (background, area, wings), gains = sky, np.maximum(gains, 1.0)
        column = (np.log(gains / background) - _LEAST_LOG_GAIN) / _LOG_GAIN_STEP
        # Below the table the noise is Gaussian, and both curves are in proportion to the gain.
        scale = background * np.exp(np.minimum(column, 0.0) * _LOG_GAIN_STEP)
        place = np.broadcast_arrays(wings / _WING_STEP, column)
        sharpness, variance = (
            scale * np.exp(ndimage.map_coordinates(curve, place, order=1, mode="nearest"))
            for curve in _curves()
        )
        rates = log_peak_rate(area * sharpness, variance, gains)
        rates[:, SPLIT] = np.log(_SPLIT_TRIALS * np.sqrt(gains[:, SPLIT])) - gains[:, SPLIT] / 2
        return rates - np.log(self.parts)


@kernel
def _fill_kinds(weights: FloatArray, sources: FloatArray, among: FloatArray, lone: bool) -> None:
    for k in range(len(sources)):
        flux, x, split, near, brightest = sources[k, FLUX], sources[k, X], 0.0, 0.0, lone
        for n in range(len(among)):
            if among[n, FLUX] > flux or (among[n, FLUX] == flux and among[n, X] > x):
                brightest, dx, dy = False, among[n, X] - x, among[n, Y] - sources[k, Y]
                if abs(dy) < 12 * max(among[n, PSF_FWHM], sources[k, PSF_FWHM]):
                    gap = np.sqrt(dx * dx + dy * dy)
                    beyond = gap / among[n, PSF_FWHM] - np.exp(among[n, LOG_WIDTH]) / 2
                    inner, outer = SPLIT_RADII
                    split = max(
                        split, min((outer - gap / sources[k, PSF_FWHM]) / (outer - inner), 1.0)
                    )
                    inner, outer = _NEAR_RADII
                    near = max(near, min((outer - beyond) / (outer - inner), 1.0))
        weights[k, SPLIT], weights[k, NEAR] = split, (1.0 - split) * near
        weights[k, LONE if brightest else FAR] = (1.0 - split) * (1.0 - near)


def _surroundings(model: FieldModel, sources: FloatArray) -> float:
    """Return the area within any source's surroundings, from a spiral of points in each."""
    if not len(sources):
        return np.inf
    radii = np.mean(_NEAR_RADII) * sources[:, PSF_FWHM] + sizes(sources) / 2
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
