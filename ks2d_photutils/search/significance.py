"""How often chance gives a source of a given strength, anywhere in the image.

A source's strength is its gain: the fall in deviance that it brings, all else refitted. Chance has
two ways to a false source. It can raise a peak on open sky, at the rate that Rabinowitz & Siegmund
(1997) give for the scan statistic of a Poisson field. Or it can make a real source look double.
Each way gets half of the false-alarm probability.
"""

import numpy as np
from scipy import special

from ..psf.table import PSFTable

#: A source within this many FWHM of a brighter one counts as a split of it.
SPLIT_RADIUS = 1.0
_SPLIT_SHARE = 0.5
# A real source splits by chance, with gain above t, at a rate _SPLIT_TRIALS * sqrt(t) * exp(-t/2).
# The form is that of a smooth field's peaks; benchmarks/false_alarms.py measures the factor.
_SPLIT_TRIALS = 0.8


class Significance:
    """False-source probabilities and thresholds, for a PSF and an area in pixels."""

    def __init__(self, psf: PSFTable, area: float) -> None:
        plane = psf.splines.coefficients[psf.tile_at(psf.shape[1] / 2, psf.shape[0] / 2)]
        centre, nodes = len(plane) // 2, psf.splines.nodes_per_pixel
        half = min(int(psf.fit_radius * nodes), centre)
        stride = max(half // 14, 1)
        window = slice(centre - half, centre + half + 1)
        core = np.maximum(plane[window, window], 0.0)
        slope_y, slope_x = (s[::stride, ::stride].ravel() for s in np.gradient(core, 1 / nodes))
        share, cell = core[::stride, ::stride].ravel(), (stride / nodes) ** 2

        # Per unit background, these depend only on the ratio of the flux to the background.
        ratio = np.geomspace(1e-5, 1e12, 86)[:, None]
        kernel, raised = np.log1p(ratio * share), 1 + ratio * share
        weight = cell * ratio**2 / raised
        determinant = (weight @ slope_x**2) * (weight @ slope_y**2)
        determinant -= (weight @ (slope_x * slope_y)) ** 2
        self._gain = 2 * cell * (raised * kernel - ratio * share).sum(axis=1)
        self._sharpness = np.sqrt(determinant)
        self._variance = cell * (raised * kernel**2).sum(axis=1)
        self._area = area
        self._thresholds: dict[tuple[int, float], float] = {}

    def p_false(self, gain: float, background: float, n_others: int, *, split: bool) -> float:
        """Return the least `false_alarm` at which a source of this gain is kept."""
        gain = max(gain, 1.0)
        if split:
            expected = n_others * _SPLIT_TRIALS * np.sqrt(gain) * np.exp(-gain / 2) / _SPLIT_SHARE
        else:
            expected = np.exp(self._log_peaks(gain, background)) / _sky_share(n_others)
        return float(max(-np.expm1(-expected), np.finfo(float).tiny))

    def sky_threshold(self, false_alarm: float, background: float, n_others: int) -> float:
        """Return the gain that a source on open sky must reach."""
        allowed = -np.log1p(-false_alarm) * _sky_share(n_others)
        key = (round(10 * np.log(max(background, 1e-30))), allowed)
        if key not in self._thresholds:
            gain = 20.0
            for _ in range(6):
                excess = self._log_peaks(gain, np.exp(key[0] / 10)) - np.log(allowed)
                gain = max(gain + 2 * excess, 2.0)
            self._thresholds[key] = gain
        return self._thresholds[key]

    @staticmethod
    def split_threshold(false_alarm: float, n_others: int) -> float:
        """Return the gain that a source beside a brighter one must reach."""
        allowed = -np.log1p(-false_alarm) * _SPLIT_SHARE / (_SPLIT_TRIALS * max(n_others, 1))
        return float(-special.lambertw(-min(allowed**2, 0.27), -1).real)

    def _log_peaks(self, gain: float, background: float) -> float:
        """Return the log of the number of chance peaks expected above `gain`."""
        where = np.log(gain / background), np.log(self._gain)
        sharpness = background * np.exp(np.interp(*where, np.log(self._sharpness)))
        variance = background * np.exp(np.interp(*where, np.log(self._variance)))
        inside = self._area * sharpness / (2 * np.pi) ** 1.5
        on_edges = 2 * np.sqrt(self._area * sharpness) / (2 * np.pi)
        anywhere = 1 / np.sqrt(2 * np.pi)
        return float(np.log((inside + on_edges + anywhere) / np.sqrt(variance)) - gain / 2)


def _sky_share(n_others: int) -> float:
    return 1 - _SPLIT_SHARE if n_others else 1.0
