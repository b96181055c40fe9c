"""Which sources overlap, and fits of a whole list that keep its number and order."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse

from .._typing import BoolArray, FloatArray, IntArray
from .._utils.compiled import kernel
from ..model.field import FieldModel
from ..model.frames import Field
from ..model.sources import FLUX, HELD, PSF_FWHM, X, Y, neighbours
from .background import with_fitted_background
from .likelihood import FINE, fit_sources, linearise
from .patch import Patch, make_patch

BLEND_RADIUS = 2.0  # FWHM
#: Of their reach, within which neighbours are refitted with a blend, and the most for each source.
OVERLAP, MOST_NEIGHBOURS = 1.25, 7
#: Times a neighbour's flux, from which a source is fitted before it.
OUTSHINING = 3.0
_MOST_MEMBERS = 10
_LOCATABLE_SIGMAS = 2.5


def close_pairs(sources: FloatArray, radii: FloatArray) -> IntArray:
    """Return the (2, n) rows of the sources whose discs of some `radii` overlap."""
    order = np.argsort(sources[:, Y] - radii, kind="stable")
    return order[_sweep(sources[order, X], sources[order, Y], radii[order])]


@kernel
def _sweep(x: FloatArray, y: FloatArray, radii: FloatArray) -> IntArray:
    """Find the overlaps among discs that are sorted by their lowest points."""
    pairs = np.zeros((2, 0), np.int64)
    for _ in range(2):  # to count them, and to list them
        size = 0
        for a in range(len(x)):
            for b in range(a + 1, len(x)):
                if y[b] - radii[b] > y[a] + radii[a]:
                    break
                dx, dy, span = x[a] - x[b], y[a] - y[b], radii[a] + radii[b]
                if dx * dx + dy * dy < span * span:
                    if size < pairs.shape[1]:
                        pairs[0, size], pairs[1, size] = a, b
                    size += 1
        if size > pairs.shape[1]:
            pairs = np.zeros((2, size), np.int64)
    return pairs


def chains(sources: FloatArray, radii: FloatArray) -> IntArray:
    """Label, from 0, the chains of sources whose discs overlap."""
    first, second = close_pairs(sources, radii)
    if not len(first):
        return np.arange(len(sources))
    links = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(len(sources),) * 2)
    return sparse.csgraph.connected_components(links, directed=False)[1].astype(np.int64)


def blend_labels(sources: FloatArray) -> IntArray:
    """Label the chains of sources within `BLEND_RADIUS` of each other."""
    # The PSF's width, not each source's: an extended one would chain all that lies on it.
    return chains(sources, BLEND_RADIUS / 2 * sources[:, PSF_FWHM])


def is_alone(sources: FloatArray) -> BoolArray:
    """Mark the sources that are in no blend."""
    labels = blend_labels(sources)
    return np.bincount(labels)[labels] == 1


def blended_with(sources: FloatArray, rows: BoolArray) -> BoolArray:
    """Mark some rows, and the sources within `BLEND_RADIUS` of those."""
    pairs, marked = close_pairs(sources, BLEND_RADIUS / 2 * sources[:, PSF_FWHM]), rows.copy()
    marked[pairs[:, rows[pairs].any(axis=0)]] = True
    return marked


def blocks(sources: FloatArray) -> list[IntArray]:
    """Return the rows of each blend's sources, with large blends cut into compact parts."""
    labels = blend_labels(sources)
    order = np.argsort(labels, kind="stable")
    edges = [0, *np.cumsum(np.bincount(labels)).tolist()]
    blends = (order[first:last] for first, last in pairwise(edges))
    return [block for blend in blends for block in _cut(blend, sources[:, X : Y + 1])]


def _cut(blend: IntArray, places: FloatArray) -> Iterator[IntArray]:
    if len(blend) <= _MOST_MEMBERS:
        yield blend
        return
    own = places[blend]
    ordered = blend[np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")]
    for half in np.array_split(ordered, 2):
        yield from _cut(np.sort(half), places)


def block_members(sources: FloatArray, block: IntArray) -> IntArray:
    """Return the rows of a block, followed by those of the neighbours that overlap it."""
    members = dict.fromkeys(block.tolist())
    for row in block:
        members |= dict.fromkeys(
            neighbours(sources, sources[row], OVERLAP, MOST_NEIGHBOURS).tolist()
        )
    return np.array(list(members), np.int64)


def block_patch(
    field: Field, sources: FloatArray, block: IntArray, margin: float = 0.0
) -> tuple[Patch, IntArray]:
    """Return the patch of a block and its neighbours, and their `block_members`."""
    members = block_members(sources, block)
    return make_patch(field, sources, members, sources[members], margin), members


def refit_sources(model: FieldModel) -> FieldModel:
    """Fit each blend in turn."""
    sources = model.sources.copy()
    for block in blocks(sources):
        patch, members = block_patch(model.field, sources, block)
        sources[members] = fit_sources(model.field, patch, sources[members], FINE).sources
    return model.with_sources(sources)


def refit(model: FieldModel, sweeps: int = 2) -> FieldModel:
    """Fit the sources and the background in turn."""
    for _ in range(sweeps):
        model = with_fitted_background(refit_sources(model))
    return model


def fit_list(
    model: FieldModel, hold_positions: bool, refit: Callable[[FieldModel, int], FieldModel] = refit
) -> FieldModel:
    """Fit sources from given positions, by any method's `refit`.

    A source moves only once its flux is significant, and after its brighter neighbours: a start on
    empty sky would otherwise wander, or take half of a real source.
    """
    model = model.with_sources(model.sources)
    model.sources[:, HELD] = 1
    model = refit(model, 2)
    if hold_positions:
        return model
    for _ in range(6):
        sources = model.sources
        waiting = (sources[:, HELD] > 0) & (_flux_sigmas(model) > _LOCATABLE_SIGMAS)
        if not waiting.any():
            break
        sources[waiting, HELD] = outshone(sources[waiting], sources[waiting, FLUX], OUTSHINING)
        model = refit(model, 1)
    return refit(model, 1)


def outshone(sources: FloatArray, strength: FloatArray, factor: float = 1.0) -> BoolArray:
    """Mark the sources that are blended with one over `factor` times their `strength`."""
    first, second = close_pairs(sources, BLEND_RADIUS / 2 * sources[:, PSF_FWHM])
    marked = np.zeros(len(sources), bool)
    marked[first[strength[second] > factor * strength[first]]] = True
    marked[second[strength[first] >= factor * strength[second]]] = True
    return marked


def _flux_sigmas(model: FieldModel) -> FloatArray:
    sources = model.sources
    sigmas = np.zeros(len(sources))
    for block in blocks(sources):
        patch, members = block_patch(model.field, sources, block)
        fit = linearise(model.field, patch, sources[members])
        variances = fit.covariance.within().diagonal()[fit.first[: len(block)]]
        sigmas[block] = sources[block, FLUX] / np.sqrt(variances)
    return sigmas
