"""One list of sources for several exposures, starting from what each showed alone."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..._typing import FloatArray, IntArray
from ..._utils.notes import note
from ...data.plane import inverted, joint_area, pixels_per_unit, widths_on_plane
from ...fitting.boresight import best_shift, find_pairs
from ...fitting.differences import Pointings, fit_pointings, shifted
from ...fitting.shares import with_typical_shares
from ...model.field import FieldModel
from ...model.sources import FLUX, ID, LOG_WIDTH, X, Y, sizes
from ...model.transfer import carried
from ..exposures import Exposure
from ..rounds import named
from .layout import pointing_groups

_SAME = 0.7  # FWHM; another exposure's row this close is the same source, until shown otherwise
_REACH = 6.0  # FWHM: the largest error of pointing that is sought
_SETTLED = 0.03  # FWHM: a step in the pointings after which no other is needed
_MOST_STEPS = 4


def joined(
    exposures: Sequence[Exposure], maps: Sequence[FloatArray], order: IntArray
) -> tuple[FieldModel, Pointings]:
    """Return one model of some exposures, given the files' layout, and their pointings."""
    alone, file = [each.model for each in exposures], np.array([each.file for each in exposures])
    firsts = np.unique(file, return_index=True)[1]
    group = pointing_groups([exposures[m].observation for m in firsts])[file]
    group = 0 * group if exposures[0].settings.keep_pointing else group
    model = _together(alone, [maps[n] for n in file])
    model, pointings = _aligned(
        model, alone, group, np.argsort(np.argsort(order)[file], kind="stable")
    )
    kept = [str(n + 1) for n in np.unique(file[~pointings.measured[pointings.group]])]
    if kept:
        which = f"file{'s' * (len(kept) > 1)} {', '.join(kept)}"
        note(
            f"Too few clear sources are shared to show an offset of {which}: the pointing was kept."
        )
    return model, pointings


def _together(alone: Sequence[FieldModel], maps: Sequence[FloatArray]) -> FieldModel:
    """Return an empty model of all the exposures, each with its PSF and its background."""
    datasets = [
        each.datasets[0].retaining_table(to_pixels=affine)
        for each, affine in zip(alone, maps, strict=True)
    ]
    model = FieldModel.empty(*datasets).with_backgrounds(*(m.backgrounds[0] for m in alone))
    # Until sources show better, the deeper exposure is the one with more photons on the same sky.
    depths = np.array(
        [(d.pixels.counts.sum() + 1) / d.area * pixels_per_unit(d) ** 2 for d in datasets]
    )
    return replace(model, shares=depths / depths.sum(), area=joint_area(datasets))


def _aligned(
    model: FieldModel, alone: Sequence[FieldModel], group: IntArray, order: IntArray
) -> tuple[FieldModel, Pointings]:
    """Give an empty joint model the sources that its exposures have `alone`, and their pointings.

    The pointings are matched in `order`, each to all those before it.
    """
    offsets = np.zeros((group.max() + 1, 2))
    rows = [_on_plane(model, each, d) for d, each in enumerate(alone)]
    errors = [
        _position_errors(each) / pixels_per_unit(model.datasets[d]) for d, each in enumerate(alone)
    ]
    widths = [d.psf.typical_fwhm / pixels_per_unit(d) for d in model.datasets]
    known, known_errors = np.empty((0, 2)), np.empty(0)
    for label in dict.fromkeys(group[order]):
        own = np.flatnonzero(group == label)
        best = max(own, key=lambda d: len(rows[d]))
        places = rows[best][:, [X, Y]]
        if len(known) and len(places):
            reach = _REACH * max(widths[best], widths[0])
            covariance = errors[best][:, None, None] ** 2 * np.eye(2)
            shift = best_shift(find_pairs(places, covariance, known, known_errors, reach), reach)
            if shift is not None and shift.probability > 0.95:
                offsets[label] = -shift.value
        places = places - offsets[label]
        new = KDTree(known).query(places)[0] > _SAME * widths[best] if len(known) else slice(None)
        known, known_errors = (
            np.vstack([known, places[new]]),
            np.append(known_errors, errors[best][new]),
        )
    model = shifted(model, offsets[group])
    found = _merged(model, [_on_plane(model, each, d) for d, each in enumerate(alone)])
    return _with_pointings(with_typical_shares(model.with_sources(found)), group, offsets)


def _with_pointings(
    model: FieldModel, group: IntArray, offsets: FloatArray
) -> tuple[FieldModel, Pointings]:
    """Fit the pointings and the sources in turn, from the `offsets` that a model has."""
    width = max(d.psf.typical_fwhm / pixels_per_unit(d) for d in model.datasets)
    finest = min(d.psf.fwhm_range[0] / pixels_per_unit(d) for d in model.datasets)
    if not group.any():
        return model, Pointings(group, offsets, np.zeros((2, 2)), np.ones(1, bool))
    for _ in range(_MOST_STEPS):
        model, pointings = fit_pointings(model, group, offsets, width)
        step, offsets = np.abs(pointings.offsets - offsets).max(), pointings.offsets
        if step < max(_SETTLED * finest, np.sqrt(pointings.covariance.max())):
            break
    return model, pointings


def _on_plane(model: FieldModel, alone: FieldModel, d: int) -> FloatArray:
    """Return an exposure's own sources as rows of the joint model."""
    affine = inverted(model.datasets[d].to_pixels)
    fluxes = alone.sources[:, [FLUX]] * model.shares / model.shares[d]
    return carried(alone.sources, model, fluxes, affine)


def _position_errors(alone: FieldModel) -> FloatArray:
    """Return rough errors, in pixels, with a floor for blends that one exposure leaves whole."""
    return sizes(alone.sources) * np.hypot(0.6 / (alone.signal_to_noise(alone.sources) + 1), 0.03)


def _merged(model: FieldModel, rows: list[FloatArray]) -> FloatArray:
    """Keep the rows of the sharpest exposure at each place, and the others' where it has none."""
    every = np.concatenate(rows)
    origin = np.repeat(np.arange(len(rows)), list(map(len, rows)))
    widths = np.concatenate(
        [widths_on_plane(d, own[:, [X, Y]]) for d, own in zip(model.datasets, rows, strict=True)]
    )
    # An extended row is the same source only as another that is about as wide, or as its pieces.
    extents = np.hypot(
        widths, np.sqrt(np.maximum(sizes(every) ** 2 * -np.expm1(-2 * every[:, LOG_WIDTH]), 0))
    )
    near = KDTree(every[:, [X, Y]]).query_ball_point(every[:, [X, Y]], _SAME * extents)
    kept = np.zeros(len(every), bool)
    for k in np.argsort(extents, kind="stable"):
        others = np.array(near[k])
        rivals = kept[others] & (origin[others] != origin[k]) & (extents[others] > extents[k] / 3)
        kept[k] = not rivals.any()
    every[:, ID] = 0
    return named(every[kept])
