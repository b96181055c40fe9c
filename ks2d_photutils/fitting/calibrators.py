"""What each of a field's brighter sources and blends says of the PSF at its place."""

from dataclasses import dataclass, replace

import numpy as np

from .._typing import FloatArray, IntArray
from .._utils.optimiser import invert_information
from ..data.grid import stamps_at
from ..model.field import FieldModel
from ..model.frames import Field
from ..model.light import BACKGROUND, EXPOSURE
from ..model.sources import (
    E2,
    ELLIPTICAL,
    FIXED,
    FLUX,
    GAUSSIAN,
    LOG_WIDTH,
    POINT,
    SHAPE,
    STATUS,
    X,
    Y,
)
from ..psf.profile import MOST_WINGS
from .blends import block_patch, blocks
from .likelihood import Fit, fit_sources, linearise

CALIBRATOR_SIGMAS = 5.0
_MARGINS = 3.5, 9.0  # FWHM; the brighter a source, the further its wings can be followed
_CLUMPY = 0.15  # so that a source must outshine diffuse light before it tells of the PSF
_ON_ARTEFACT = 0.15  # so that it must be far brighter than any lump on a rim or a streak
_NUDGE = 0.03  # of the inverse slope


@dataclass(frozen=True, eq=False)
class Calibrators:
    """Measurements of the PSF's log width, two shears and wings, as `offsets` from the model's.

    Each is of one source of free shape, or of all the points of one blend, with everything else
    refitted. `by_shape` is the slope of the log of their flux by each of the four.
    """

    x: FloatArray
    y: FloatArray
    flux: FloatArray
    n_sources: FloatArray
    offsets: FloatArray
    information: FloatArray
    by_shape: FloatArray

    def __len__(self) -> int:
        return len(self.x)


def _sigmas(model: FieldModel, sources: FloatArray) -> FloatArray:
    """Return the sources' significance, were the diffuse light under them as clumpy as it may be.

    Those that are `FIXED` only lend their light.
    """
    flux, under = sources[:, FLUX], model.background_within(sources)
    clumps = (_CLUMPY * under) ** 2 * model.backgrounds[0].has_structure
    clumps = np.maximum(clumps, under * model.clump_variance(sources))
    trust = 1.0 * (sources[:, STATUS] != FIXED)
    if (spoilt := model.datasets[0].spoilt) is not None:
        trust[stamps_at(spoilt, sources[:, [X, Y]], 0)[0].ravel()] *= _ON_ARTEFACT
    return flux / np.sqrt(flux + under + clumps + 1e-9) * trust


def brightest_blocks(model: FieldModel, most: int) -> list[IntArray]:
    """Return the rows of the `most` brightest blends that tell of the PSF."""
    sigmas = _sigmas(model, model.sources)
    bright = sorted(blocks(model.sources), key=lambda block: -sigmas[block].max())
    return [block for block in bright[:most] if sigmas[block].max() > CALIBRATOR_SIGMAS]


def measure_calibrators(
    model: FieldModel, most: int, *, wings: bool = True
) -> tuple[FieldModel, Calibrators]:
    """Refit the `most` brightest blends of a model of one dataset, and measure the PSF on them."""
    sources = model.sources
    sigmas, bright = _sigmas(model, sources), brightest_blocks(model, most)
    field, nudged = model.field, _with_nudged_wings(model) if wings and bright else None

    def measured(block: IntArray) -> tuple[FloatArray, list[tuple]]:
        margin = float(np.clip(np.sqrt(sigmas[block].max()), *_MARGINS))
        patch, members = block_patch(field, sources, block, margin)
        if model.backgrounds[0].has_structure:
            # Structure may have taken in the very wings that are to be measured.
            cells = patch.cells
            cells[BACKGROUND] = (
                cells[EXPOSURE] * cells[BACKGROUND].sum() / max(cells[EXPOSURE].sum(), 1e-99)
            )
            patch.stiffness[0] = min(patch.stiffness[0], 1.0)
        fit = fit_sources(field, patch.without_modes(), sources[members])
        own = fit.sources[: len(block)]
        usable = (_sigmas(model, own) > CALIBRATOR_SIGMAS) & (own[:, GAUSSIAN] == 0)
        points = own[:, SHAPE] == POINT
        sets = [np.array([k]) for k in np.flatnonzero(usable & ~points)]
        sets += [np.flatnonzero(points)] if (usable & points).any() else []
        # Faint wings cannot be told from clumpy light.
        other = None if model.clumps_under(own).any() else nudged
        return own, [_measure(field, other, fit, rows) for rows in sets]

    refitted, rows = sources.copy(), []
    for block, (own, more) in zip(bright, map(measured, bright), strict=True):
        refitted[block] = own
        rows += more
    columns = [np.array(column) for column in zip(*rows, strict=True)] or [np.zeros(0)] * 7
    return model.with_sources(refitted), Calibrators(*columns)


def _with_nudged_wings(model: FieldModel) -> tuple[Field, float]:
    """Return a model's field with slightly other wings, and the change of their inverse slope."""
    most = max(each.wings for dataset in model.datasets for each in dataset.psf.profiles)
    nudge = _NUDGE if most < MOST_WINGS - _NUDGE else -_NUDGE
    datasets = (each.with_psf(each.psf.with_wings(nudge)) for each in model.datasets)
    return model.with_datasets(*datasets).field, nudge


def _measure(field: Field, nudged: tuple[Field, float] | None, fit: Fit, rows: IntArray) -> tuple:
    """Take one scoring step in a shape that some of a fit's sources share, with all else refitted.

    Return the columns of `Calibrators`. The wings are fixed, unless they are `nudged`.
    """
    sources = fit.sources.copy()
    sources[rows, SHAPE] = ELLIPTICAL
    free = linearise(field, fit.patch, sources, fit)
    jacobian, first, flux = free.jacobian, free.first[rows], sources[rows, FLUX]
    shapes = first[:, None] + np.arange(LOG_WIDTH, E2 + 1)
    by_wings = np.zeros(len(free.expected))
    if nudged is not None:
        other = linearise(nudged[0], fit.patch, sources, fit).jacobian[first]
        by_wings = flux @ (other - jacobian[first]) / nudged[1]
    others = np.delete(np.arange(len(jacobian)), shapes)
    slopes = np.vstack([jacobian[shapes].sum(axis=0), by_wings])
    weighted = slopes / free.variance
    coupling = weighted @ jacobian[others].T
    absorbed = coupling @ invert_information(free.information[0][np.ix_(others, others)])
    information = weighted @ slopes.T - absorbed @ coupling.T + np.eye(4)
    step = np.linalg.solve(information, weighted @ free.residual - absorbed @ free.score[0, others])
    step[:3] += sources[rows[0], LOG_WIDTH : E2 + 1]
    x, y = flux @ sources[rows][:, [X, Y]] / flux.sum()
    by_shape = -absorbed[:, np.searchsorted(others, first)].sum(axis=1)
    return x, y, flux.sum(), len(rows), step, information, by_shape / flux.sum()


def joined(parts: list[Calibrators]) -> Calibrators:
    """Put several sets of measurements together."""
    parts = [part for part in parts if len(part)] or parts[:1]
    columns = {
        name: np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])
    }
    return replace(parts[0], **columns)
