"""Whether a flat top is a point source that lost light to pile-up, or an extended source.

The radial profile is fitted both ways. Pile-up leaves the wings those of a point, and takes light
from the core alone; an extended source spreads its light outwards.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from .._typing import FloatArray
from ..psf.profile import MOST_WINGS, king
from .rings import Fitted, Rings, Stamp, fit_counts, log_of

#: The deviance by which pile-up must beat every extended shape.
DECISIVE = 16.0
#: The rms share of the light that a model may misplace.
MISFIT = 0.1
# The most that 3 x 3 pixels record in a frame, and its spread in the log: from 0.06 around a hard
# source's crater to 0.37, which is 1 / e.
_MOST_RATE = 0.2, 0.5
_SERIOUS = 0.7  # of the light, that is recorded; above it the core measures better than the wings
_SEVERE = 0.35  # for a top that is not round; a blend's wings show all of its light to be recorded
_NODES = 60  # radii at which a model is worked out

#: What is recorded of a pixel's light, in units of the level at which pile-up sets in; and that
#: level, as a multiple of the most that is recorded.
_RESPONSES: tuple[tuple[Callable[[FloatArray], FloatArray], float], ...] = (
    (lambda light: light * np.exp(-light), np.e),  # photons that share a frame are rejected
    (lambda light: -np.expm1(-light), 1.0),  # they count as one
    (lambda light: light / (1 + light), 1.0),  # each blinds the pixel for a time
    (lambda light: light / (1 + light**8) ** 0.125, 1.0),  # the pixel saturates
)
# The radius, the softness of the edge and the filling of a disc, a ring and a Gaussian.
_SHELLS = (0.9, 0.05, 1.0), (0.7, 0.1, 0.0), (0.2, 0.5, 1.0)


def is_flattened(
    stamp: Stamp, size: float, is_whole: bool, psf_is_known: bool, one_a_frame: float
) -> bool:
    """Say whether a top of radius `size`, or else the rim of a hollow, is a piled-up point.

    If `one_a_frame`, the counts in a pixel at that rate, is known, so is the level at which pile-up
    sets in. An extended source is then the less likely account; otherwise pile-up is.
    """
    rings = stamp.rings()
    is_round = len(rings.radii) >= 6 and is_whole and not _is_lumpy(stamp, rings, size)
    if len(rings.radii) < 6 or not (is_round or one_a_frame):
        return False
    fits, n = _Fits(stamp, rings, size, psf_is_known, bool(one_a_frame)), len(rings.radii)
    if (extended := fits.king() + DECISIVE * (1 if one_a_frame else -1)) < 0:
        return False
    responses = _RESPONSES[:2] if one_a_frame else _RESPONSES
    best, recorded = min(fits.piled(*response, one_a_frame) for response in responses)
    allowed = n + 3 * np.sqrt(2 * n) + MISFIT**2 * rings.counts.sum()
    if best > min(extended, allowed):
        return False
    if one_a_frame:
        return recorded < (_SERIOUS if is_round else _SEVERE) and best < fits.point() - DECISIVE
    return all(fits.shell(start) > best + DECISIVE for start in _SHELLS)


def _is_lumpy(stamp: Stamp, rings: Rings, size: float) -> bool:
    """Say whether a top is lopsided or has up to four lobes, as a blend has."""
    near, (u, v) = (stamp.radii < 1.5 * size) & (stamp.radii > 0.4 * size), stamp.offsets()
    due = (rings.levels[rings.ring] * stamp.exposure)[near]
    turns = np.exp(1j * np.arctan2(v[near], u[near])) ** np.arange(1, 5)[:, None]
    # A small error of the centre makes a top lopsided too.
    lobes = np.abs(turns @ (stamp.counts[near] - due)) * [0.5, 1, 1, 1]
    return bool(lobes.max() > MISFIT / 2 * due.sum() + 2.5 * np.sqrt(due.sum()))


class _Fits:
    """The deviances of round models on a flat level, each of which may adjust the PSF a little."""

    def __init__(
        self, stamp: Stamp, rings: Rings, size: float, psf_is_known: bool, is_real: bool
    ) -> None:
        self._stamp, self._rings, self._size = stamp, rings, size
        self._radii = stamp.reach * np.linspace(0, 1, _NODES) ** 1.5
        place = np.interp(stamp.radii[rings.used], self._radii, np.arange(_NODES))
        node, exposure = np.minimum(place.astype(int), _NODES - 2), stamp.exposure[rings.used]
        home, n = rings.ring[rings.used] * _NODES + node, len(rings.radii) * _NODES
        weights = np.bincount(home, exposure * (1 + node - place), n)
        weights += np.bincount(home + 1, exposure * (place - node), n)
        self._to_rings = weights.reshape(-1, _NODES)
        self._peak, self._total = rings.levels.max(), rings.counts.sum()
        most = max(MOST_WINGS, stamp.wings)
        # The log of a stretch, and the wings. A first guess at the PSF has not measured the latter.
        self._shape = (0.0, -0.3, 0.3, 0.05), (stamp.wings, 0.0, most, 0.03)
        if is_real:  # a calibration is good to so much, before it is fitted to the field
            self._shape = (0.0, -0.3, 0.3, 0.15), (stamp.wings, 0.0, most, 0.1)
        if not psf_is_known:
            self._shape = (0.0, -0.3, 0.3, 0.15), (0.4, 0.0, most, 1.0)

    def _fit(self, profile: Callable[..., FloatArray], *free: tuple[float, ...]) -> Fitted:
        def predict(level: float, *values: float) -> FloatArray:
            return self._to_rings @ (profile(*values) + np.exp(level))

        level = log_of(max(self._rings.levels[-1] / 2, 1e-4 * self._peak))
        return fit_counts(predict, self._rings.counts, level, *free)

    def _light(self, flux: float, stretch: float, wings: float) -> FloatArray:
        squares = np.array([(self._radii + a) ** 2 + b**2 for a, b in self._stamp.samples])
        return np.exp(flux) * self._stamp.brightness(squares, np.exp(stretch), wings).mean(axis=0)

    def point(self) -> float:
        """Fit a point source that is recorded whole."""
        return self._fit(self._light, log_of(self._total), *self._shape).deviance

    def king(self) -> float:
        """Fit a King profile of any width and slope, which includes Gaussians and beta models."""

        def profile(flux: float, width: float, wings: float) -> FloatArray:
            return np.exp(flux - 2 * width) * king(self._radii**2 * np.exp(-2 * width), wings)

        free = log_of(self._total), log_of(2 * self._size), (0.3, 0.0, 0.95, 10.0)
        return self._fit(profile, *free).deviance

    def piled(
        self, response: Callable[[FloatArray], FloatArray], onset: float, one_a_frame: float
    ) -> tuple[float, float]:
        """Fit a point source of which each pixel records only part; return that part in all too."""

        def profile(flux: float, level: float, *shape: float) -> FloatArray:
            return np.exp(level) * response(np.minimum(self._light(flux - level, *shape), 1e9))

        edge = self._stamp.brightness(np.array(self._size**2), 1.0, self._shape[1][0])
        flux = min(0.6 * self._peak / (float(edge) + 1e-300), 1e4 * self._total)
        level = log_of(onset * self._peak)
        if one_a_frame:
            level = (*log_of(onset * _MOST_RATE[0] * one_a_frame)[:3], _MOST_RATE[1])
        fit = self._fit(profile, log_of(flux), level, *self._shape)
        _, flux, _, *shape = fit.values
        lights = profile(*fit.values[1:]), self._light(flux, *shape)
        recorded, whole = ((self._to_rings @ light).sum() for light in lights)
        return fit.deviance, float(recorded / whole)

    def shell(self, start: tuple[float, float, float]) -> float:
        """Fit a ring, hollow or filled, seen through the PSF."""
        hoops, angles = (np.arange(24) + 0.5) / 12, (np.arange(12) + 0.5) ** 2 * np.pi / 144
        offsets = self._radii[:, None, None] - self._size * hoops[:, None] * np.exp(1j * angles)
        squares, arcs = np.abs(offsets) ** 2, (np.arange(12) + 0.5) / 72

        @cache
        def of_hoops(stretch: float, wings: float) -> FloatArray:
            return self._stamp.brightness(squares, np.exp(stretch), wings) @ arcs

        def profile(
            flux: float, radius: float, soft: float, filled: float, *shape: float
        ) -> FloatArray:
            beyond = (hoops - radius) / (soft + 0.04)
            light = np.exp(-0.5 * beyond**2)
            light = hoops * (light + (beyond < 0) * filled * (1 - light))
            return np.exp(flux) * of_hoops(*shape) @ light / light.sum()

        free = ((value, 0.0, 1.9, 10.0) for value in start)
        return self._fit(profile, log_of(self._total), *free, *self._shape).deviance
