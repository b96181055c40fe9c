"""Whose each photon is: its probability of coming from a source, and its weight in that source.

A probability is the source's share of the light at the photon's place and band. Sums of
probabilities over a cut in energy or time still hold some of the neighbours' light. Sums of weights
do not: a weight is the photon's pull on the fitted flux, all else refitted, and so on average the
photons of any neighbour, and of the background, weigh nothing (Pivk & Le Diberder's sPlot).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy.spatial import KDTree

from .._typing import FloatArray, IntArray
from ..data.dataset import Dataset
from ..data.inputs import event_pixels
from ..data.plane import to_pixels
from ..fitting.free_fluxes import BlendFit, over_blends
from ..fitting.likelihood import linearise
from ..fitting.patch import Patch
from ..model.field import FieldModel
from ..model.light import CELL_X, CELL_Y, unit_light
from ..model.sources import FLUX, SHARES, X, Y, reaches
from ..model.window import FARTHEST

Result = TypeVar("Result")

_SKY = 2.5  # FWHM around a source, which take in enough sky to weigh it against
_FREE_LEVEL = 0.01  # counts: a background's level is left free, so that its flares weigh nothing


@dataclass(frozen=True, eq=False)
class SourcePhotons:
    """The photons around one `row` of a model: each one's `dataset` and its `index` in that.

    `offsets` are from the source, on the plane, and `cell` is on its blend's patch.
    """

    row: int
    dataset: IntArray
    index: IntArray
    offsets: FloatArray
    probability: FloatArray
    weight: FloatArray
    cell: IntArray

    def pulls(self, blend: BlendFit, k: int) -> FloatArray:
        """Return each photon's pull on the flux of a blend's source `k`; a row for each dataset."""
        fit, n = blend.fit, len(blend.fit.values)
        wanted = np.zeros((n, *fit.values.shape))
        wanted[range(n), range(n), fit.first[k]] = 1.0
        return fit.changes(fit.covariance.times(wanted))[:, self.cell] / fit.variance[self.cell]

    def values(self, by_dataset: list[FloatArray | None]) -> FloatArray:
        """Pick these photons' values from each dataset's; NaN where a dataset has none."""
        picked = np.full(len(self.index), np.nan)
        for d, values in enumerate(by_dataset):
            if values is not None:
                picked[self.dataset == d] = values[self.index[self.dataset == d]]
        return picked


def over_sources(
    model: FieldModel, scales: FloatArray, work: Callable[[SourcePhotons], Result]
) -> list[Result]:
    """Return what `work` makes of each source's photons.

    The weights add up to the source's fluxes in the datasets times its row of `scales`.
    """
    return over_blend_photons(model, scales, lambda blend, k, photons: work(photons))


def over_blend_photons(
    model: FieldModel, scales: FloatArray, work: Callable[[BlendFit, int, SourcePhotons], Result]
) -> list[Result]:
    """Do as `over_sources`, but give `work` each source's blend and its place in that too."""
    sorted_events = [_by_height(dataset) for dataset in model.datasets]

    def weigh(blend: BlendFit) -> dict[int, Result]:
        patch = blend.fit.patch._replace(stiffness=np.full(len(model.datasets), _FREE_LEVEL))
        fit, results = linearise(model.field, patch, blend.fit.sources, blend.fit), {}
        found = [
            _on_patch(model.datasets[d], patch, d, *each) for d, each in enumerate(sorted_events)
        ]
        index, cell, places = (np.concatenate(column) for column in zip(*found, strict=True))
        dataset, rows = patch.dataset[cell], blend.rows.tolist()
        wanted = np.zeros((len(rows), *fit.values.shape))
        wanted[range(len(rows)), :, fit.first[: len(rows)]] = scales[rows]
        weights = fit.changes(fit.covariance.times(wanted))[:, cell] / fit.variance[cell]
        for k, (row, weight) in enumerate(zip(rows, weights, strict=True)):
            source = fit.sources[k]
            light = source[FLUX] * source[SHARES:][dataset] * fit.jacobian[fit.first[k], cell]
            probability, offsets = light / fit.expected[cell], places - source[[X, Y]]
            photons = SourcePhotons(row, dataset, index, offsets, probability, weight, cell)
            results[row] = work(replace(blend, fit=fit), k, photons)
        return results

    found = over_blends(model, weigh, np.inf, margin=_SKY, smooth=True)[1]
    results = {row: result for each in found for row, result in each.items()}
    return [results[row] for row in range(len(model.sources))]


def _by_height(dataset: Dataset) -> tuple[IntArray, FloatArray]:
    events = dataset.observation.events
    events = np.empty((0, 2)) if events is None else events
    order = np.argsort(events[:, 1], kind="stable")
    return order, np.ascontiguousarray(events[order].T)


def _on_patch(
    dataset: Dataset, patch: Patch, d: int, order: IntArray, events: FloatArray
) -> tuple[IntArray, IntArray, FloatArray]:
    """Return the index, the cell and the place on the plane of a dataset's photons on a patch."""
    cells = np.arange(patch.starts[d], patch.starts[d + 1])
    if not len(cells) or not len(order):
        return order[:0], order[:0], np.empty((0, 2))
    size = dataset.sizes[patch.levels[d]]
    centres = to_pixels(dataset, patch.cells[CELL_X : CELL_Y + 1, cells].T)
    at = np.floor((centres + 0.5) / size).astype(int)
    low, high = at.min(axis=0), at.max(axis=0) + 1
    lookup = np.full(high - low, -1)
    lookup[tuple((at - low).T)] = cells
    strip = np.arange(*np.searchsorted(events[1], np.array([low[1], high[1]]) * size - 0.5))
    at = np.floor((events[:, strip].T + 0.5) / size).astype(int)
    inside = ((at >= low) & (at < high)).all(axis=1)
    strip, cell = strip[inside], lookup[tuple((at[inside] - low).T)]
    strip = strip[cell >= 0]
    return order[strip], cell[cell >= 0], dataset.from_pixels(events[:, strip].T)


def probabilities(model: FieldModel, d: int) -> tuple[IntArray, IntArray, FloatArray]:
    """Return photons of a dataset, sources, and the chance that the one came from the other."""
    dataset, frame = model.datasets[d], model.field.frames[d]
    events = dataset.observation.events
    assert events is not None
    places, pixel = dataset.from_pixels(events), event_pixels(events, dataset.shape)[1]
    exposure = dataset.exposure[np.unravel_index(pixel, dataset.shape)]
    total = model.with_sources(model.sources[:0]).expected(1.0, d).ravel()[pixel]
    tree = KDTree(places)
    found = [(pixel[:0], pixel[:0], total[:0])]
    for k, (source, reach) in enumerate(zip(model.sources, reaches(model.sources), strict=True)):
        near = np.array(tree.query_ball_point(source[[X, Y]], FARTHEST * reach), np.int64)
        light = unit_light(frame, source, 0, places[near].T, exposure[near])[0]
        light *= source[FLUX] * source[SHARES + d]
        total[near] += light
        lit = light > 1e-6 * total[near]
        found.append((near[lit], np.full(lit.sum(), k), light[lit]))
    photon, row, light = (np.concatenate(column) for column in zip(*found, strict=True))
    return photon, row, light / total[photon]
