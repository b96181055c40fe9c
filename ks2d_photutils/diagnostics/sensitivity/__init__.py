"""The counts at which the search finds a point source half the time, over a whole field.

The limit is solved for at some thousands of places: on a coarse grid, and on rings about the known
sources. Between them it follows a rough limit that knows the exposure and background of each pixel.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator
from scipy.spatial import KDTree
from tqdm.auto import tqdm

from ..._typing import FloatArray
from ...errors import InputError
from ...fitting.likelihood import LEAST_EXPOSED
from ...model.field import FieldModel
from ...model.sources import FLUX, X, Y, reaches, sizes
from ...model.window import FARTHEST
from ...search.result import Analysis
from .limit import detection_limit
from .rough import RoughLimits, rough_limits

_GRID_NODES, _LEAST_STEP = 400, 2.0  # the step is in FWHM
# In a source's FWHM. They lie on both sides of the radii at which the threshold changes.
_RADII = np.array([0.45, 0.7, 0.95, 1.15, 1.5, 2.0, 2.6, 3.3, 3.9, *(5.5 * 1.5 ** np.arange(7))])
_N_NEAR, _N_ANGLES = 10, 12
_FAINT_WINGS = 0.03  # change of the limit from one ring to the next, after which there are no more


def detection_limits(analysis: Analysis, worth_adding: float) -> FloatArray:
    """Return the limit in each pixel of the first file, as the ``flux`` column would have it.

    It is NaN where no file has data, and infinite where too little is exposed for any detection.
    `worth_adding` is as in `rough_limits`.
    """
    if analysis.settings.smoothed:
        raise InputError(
            "The sensitivity map is that of the default search. Leave out --method classic."
        )
    model, rough = analysis.model, rough_limits(analysis, worth_adding)
    limits = np.where(rough.has_data, np.inf, np.nan)
    wanted = rough.has_data & (rough.exposure >= LEAST_EXPOSED)
    if not wanted.any():
        return limits
    fitted = any(exposure.psf.shape.terms for exposure in analysis.exposures)
    limit = partial(detection_limit, model, analysis.thresholds, psf_fitted=fitted)
    nodes = _Nodes(model, limit, rough)
    shown = analysis.settings.progress_bar
    for k in tqdm(range(len(model.sources)), "Mapping sensitivity", leave=False, disable=not shown):
        nodes.add_rings(k)
    nodes.add_grid()
    factors = nodes.interpolated(np.column_stack(np.nonzero(wanted)[::-1]))
    limits[wanted] = factors * rough.flux[wanted] * rough.counts_per_flux[wanted]
    return limits


class _Nodes:
    """Places, as complex numbers, and the log of the limit over the rough one at each."""

    def __init__(
        self, model: FieldModel, limit: Callable[[FloatArray], float], rough: RoughLimits
    ) -> None:
        self.model, self.limit, self.rough = model, limit, rough
        self.centres = model.sources[:, X] + 1j * model.sources[:, Y]
        self.sizes, self.reaches = sizes(model.sources), reaches(model.sources)
        self.ringed = np.zeros(len(self.centres))  # the radius of each source's last ring
        self.places: list[complex] = []
        self.values: list[float] = []
        self._last = 0.0

    def add_rings(self, k: int) -> None:
        """Solve at source `k`, and on rings about it until its light no longer matters."""
        centre, before = self.centres[k], np.inf
        self._add(self.centres[[k]], self._solved(self.centres[[k]]))
        for n, radius in enumerate(_RADII * self.sizes[k]):
            turns = 2 * np.pi * (np.arange(_N_ANGLES) + n % 2 / 2) / _N_ANGLES
            ring = centre + radius * np.exp(1j * turns)
            gaps = np.abs(ring[:, None] - self.centres)
            own = (gaps.argmin(axis=1) == k) & self._usable(ring)
            gaps[:, k] = np.inf
            if own.all() and (gaps > _RADII[_N_NEAR - 1] * self.sizes).all():
                # About a lone source, three directions fix the ellipse of its PSF.
                solved = self._solved(ring[: _N_ANGLES // 2 : 2])
                values = (1 + 2 * np.cos(2 * (turns[:, None] - turns[: _N_ANGLES // 2 : 2]))) / 3
                values = np.clip(values @ solved, solved.min() - 0.1, solved.max() + 0.1)
            else:
                values = self._solved(ring[own])
            self._add(ring[own], values)
            if not own.any():
                if n >= _N_NEAR - 1:
                    break
                continue
            self.ringed[k], level = radius, float(np.median(values))
            faded = before - level < _FAINT_WINGS or radius > FARTHEST * self.reaches[k]
            if n >= _N_NEAR - 1 and faded:
                break
            before = level

    def add_grid(self) -> None:
        """Solve on open sky, at the best exposed pixel near the middle of each cell of a grid."""
        exposure = np.where(self.rough.has_data, self.rough.exposure, 0.0)
        fwhm = self.model.datasets[0].psf.fwhm_range[0]
        step = int(max(np.sqrt(np.count_nonzero(exposure) / _GRID_NODES), _LEAST_STEP * fwhm, 2))
        places = []
        for j in range(0, exposure.shape[0], step):
            for i in range(0, exposure.shape[1], step):
                cell = exposure[j : j + step, i : i + step]
                rows, columns = np.nonzero(cell >= max(0.9 * cell.max(), LEAST_EXPOSED))
                if len(rows):
                    pixels = i + columns + 1j * (j + rows)
                    places.append(pixels[np.abs(pixels - pixels.mean()).argmin()])
        grid = np.array([z for z in places if (np.abs(z - self.centres) > self.ringed).all()])
        self._add(grid, self._solved(grid))

    def interpolated(self, pixels: np.ndarray) -> FloatArray:
        """Return the limit over the rough one at (n, 2) pixels."""
        places, values = np.array(self.places), np.array(self.values)
        known = np.column_stack([places.real, places.imag])
        # Nodes around the border, like their nearest, put every pixel inside a triangle.
        height, width = self.rough.flux.shape
        x, y = np.meshgrid(np.linspace(-1, width, 25), np.linspace(-1, height, 25))
        border = np.column_stack([x.ravel(), y.ravel()])
        border = border[(border == -1).any(axis=1) | (border == (width, height)).any(axis=1)]
        border = border[KDTree(known).query(border)[0] > 0]
        values = np.append(values, NearestNDInterpolator(known, values)(border))
        return np.exp(LinearNDInterpolator(np.vstack([known, border]), values)(pixels))

    def _pixels(self, places: np.ndarray) -> tuple[np.ndarray, ...]:
        sides = zip((places.imag, places.real), self.rough.flux.shape, strict=True)
        return tuple(np.clip(np.round(at), 0, side - 1).astype(int) for at, side in sides)

    def _usable(self, places: np.ndarray) -> np.ndarray:
        rows, columns = pixels = self._pixels(places)
        inside = np.abs(places - columns - 1j * rows) < 1
        return inside & self.rough.has_data[pixels] & (self.rough.exposure[pixels] >= LEAST_EXPOSED)

    def _solved(self, places: np.ndarray) -> FloatArray:
        """Return the values at some places; NaN where there are no data."""
        values, rough = np.full(len(places), np.nan), self.rough.flux[self._pixels(places)]
        probes = self.model.points(places.real, places.imag)
        for n in np.flatnonzero(self._usable(places)):
            probe = probes[[n]]
            probe[0, FLUX] = rough[n] * np.exp(self._last)
            values[n] = np.log(self.limit(probe) / rough[n])
            self._last = values[n]
        return values

    def _add(self, places: np.ndarray, values: FloatArray) -> None:
        self.places += places[np.isfinite(values)].tolist()
        self.values += values[np.isfinite(values)].tolist()
