"""How often chance gives a source of a given strength.

A source's strength is its gain: the fall in deviance that it brings, all else refitted. Chance has
two ways to a false source. It can raise a peak on open sky, at a rate found as for any smooth
random field, with the Poisson tail of the gain taken at its saddle point. Or it can make a real
source look double.
"""

import numpy as np
from scipy import special

from ..psf.table import PSFTable

# A real source splits by chance, with gain above t, at a rate _SPLIT_TRIALS * sqrt(t) * exp(-t/2).
# The form is that of a smooth field's peaks; the factor is a bound found by simulation.
_SPLIT_TRIALS = 0.8
_EDGE_TRIALS = 2.5  # half a PSF decorrelates sooner than a whole one


def chance_splits(gain: float) -> float:
    """Return how often one source looks double by chance, with at least this gain."""
    gain = max(gain, 1.0)
    return float(_SPLIT_TRIALS * np.sqrt(gain) * np.exp(-gain / 2))


def split_threshold(allowed: float) -> float:
    """Return the gain at which `chance_splits` equals `allowed`."""
    return float(-special.lambertw(-min((allowed / _SPLIT_TRIALS) ** 2, 0.27), -1).real)


class ChancePeaks:
    """The number of chance peaks in an image, for a PSF and an area in pixels."""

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
        self._thresholds: dict[tuple[int, int], float] = {}

    def expected(self, gain: float, background: float) -> float:
        """Return the number expected above `gain`, were all the image at this background."""
        return float(np.exp(self._log_peaks(max(gain, 1.0), background)))

    def threshold(self, allowed: float, background: float) -> float:
        """Return the gain at which `expected` equals `allowed`, to within 0.03."""
        key = (round(10 * np.log(max(background, 1e-30))), round(50 * np.log(allowed)))
        if key not in self._thresholds:
            gain = 20.0
            for _ in range(6):
                gain = max(gain + 2 * (self._log_peaks(gain, np.exp(key[0] / 10)) - key[1] / 50), 2)
            self._thresholds[key] = gain
        return self._thresholds[key]

    def _log_peaks(self, gain: float, background: float) -> float:
        """Return the log of the number of chance peaks expected above `gain`."""
        where = np.log(gain / background), np.log(self._gain)
        sharpness = background * np.exp(np.interp(*where, np.log(self._sharpness)))
        variance = background * np.exp(np.interp(*where, np.log(self._variance)))
        inside = self._area * sharpness / (2 * np.pi) ** 1.5
        on_edges = _EDGE_TRIALS * 2 * np.sqrt(self._area * sharpness) / (2 * np.pi)
        anywhere = 1 / np.sqrt(2 * np.pi)
        return float(np.log((inside + on_edges + anywhere) / np.sqrt(variance)) - gain / 2)
