"""The most flux that a point source at a given place could have, with its neighbours refitted."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtri

from .._typing import FloatArray
from ..fitting.blends import MOST_NEIGHBOURS, OVERLAP
from ..fitting.likelihood import ROUGH, fit_sources, linearise
from ..fitting.patch import Patch, make_patch
from ..model.field import FieldModel
from ..model.frames import Field
from ..model.light import BACKGROUND, COUNTS, OTHER
from ..model.sources import FLUX, HELD, LOG_WIDTH, PSF_FWHM, X, Y, as_points, neighbours

_SAME_SOURCE = 13.8  # cost that fixing a source at its true place costs once in 1000 times
_WIDEST_POINT = 2.0  # times the PSF's width, which chance may give a faint point source
_NODES, _LEAST_NODES = 25, 14


def flux_limit(model: FieldModel, x: float, y: float, confidence: float) -> float:
    """Return the upper limit at a place, in the model's units; infinite where there are no data.

    If a fitted source could be the very one at that place, the limit covers that case too.
    """
    field, probe = model.field, model.points(x, y)
    members = neighbours(model.sources, probe[0], 1.5 * OVERLAP, MOST_NEIGHBOURS)
    sources = model.sources[members]
    patch = make_patch(field, model.sources, members, np.vstack([sources, probe]), 0.0)
    light = linearise(field, patch, probe).jacobian[FLUX]
    if not light.sum() > 1e-9:
        return np.inf
    limit = _limit(_profile(field, patch, light, sources), 1 / light.sum(), confidence)
    same = _same_source(field, patch, sources, probe[0])
    if same is None:
        return limit
    others, scale = np.delete(sources, same, axis=0), sources[same, FLUX] + 1 / light.sum()
    return max(limit, _limit(_profile(field, patch, light, others), scale, confidence))


def _same_source(field: Field, patch: Patch, sources: FloatArray, probe: FloatArray) -> int | None:
    """Return which of a patch's sources, if any, could be a point at the probe's place."""
    gaps = np.hypot(*(sources[:, [X, Y]] - probe[[X, Y]]).T)
    gaps[sources[:, LOG_WIDTH] > np.log(_WIDEST_POINT)] = np.inf
    if gaps.min(initial=np.inf) > probe[PSF_FWHM]:
        return None
    nearest, sources = int(gaps.argmin()), sources.copy()
    sources[nearest] = as_points(sources)[nearest]
    free = fit_sources(field, patch, sources, ROUGH).cost
    sources[nearest, [X, Y, HELD]] = probe[X], probe[Y], 1
    return nearest if fit_sources(field, patch, sources, ROUGH).cost < free + _SAME_SOURCE else None


def _profile(
    field: Field, patch: Patch, light: FloatArray, sources: FloatArray
) -> Callable[[float], float]:
    """Return the least cost as a function of the flux that multiplies `light`."""
    # The neighbours' light is rough, but roughness cannot change the source's own total.
    theirs = light @ (linearise(field, patch, sources).expected - patch.cells[BACKGROUND])
    share = theirs / max(light @ patch.cells[COUNTS], theirs, 1e-99)
    patch = patch._replace(roughness=patch.roughness * [[share**2], [share**2], [1.0]])

    def cost(flux: float) -> float:
        cells = patch.cells.copy()
        cells[OTHER] += flux * light
        return fit_sources(field, patch._replace(cells=cells), sources, ROUGH / 4).cost

    return cost


def _limit(cost: Callable[[float], float], scale: float, confidence: float) -> float:
    """Return the larger of the Bayesian limit, for a flat prior, and the likelihood-ratio limit.

    The first is right for few counts, where the second is too low. The second is right where a
    neighbour can trade flux with the source, which makes the likelihood flat.
    """
    rise = max(float(ndtri(confidence)), 0.0) ** 2
    negligible = 10 - 2 * np.log(1 - confidence)
    fluxes, values = [0.0, scale], [cost(0.0), cost(scale)]
    while values[-1] < min(values) + negligible:
        fluxes.append(2 * fluxes[-1])
        values.append(cost(fluxes[-1]))
    nodes, heights = np.array(fluxes), np.array(values)
    for zoom in range(12):
        matter = np.flatnonzero(heights < heights.min() + negligible)
        if zoom and matter[-1] - matter[0] >= _LEAST_NODES:
            break
        low, high = np.sqrt(nodes.take([matter[0] - 1, matter[-1] + 1], mode="clip"))
        nodes = np.linspace(low, high, _NODES) ** 2  # closer where the curve is steep
        heights = np.array([cost(flux) for flux in nodes])
    fine = np.linspace(nodes[0], nodes[-1], 2000)
    curve = PchipInterpolator(np.sqrt(nodes), heights)(np.sqrt(fine))
    curve -= curve.min()
    mass = cumulative_trapezoid(np.exp(-curve / 2), fine, initial=0)
    return float(max(np.interp(confidence * mass[-1], mass, fine), fine[curve <= rise].max()))
