"""What each of a field's brighter sources and blends says of the PSF at its place."""

from dataclasses import dataclass, replace

import numpy as np

from .._typing import FloatArray, IntArray
from .._utils.optimiser import invert_information
from .._utils.threads import in_parallel
from ..model.field import FieldModel
from ..model.frames import Field
from ..model.light import BACKGROUND, COUNTS, EXPOSURE
from ..model.sources import E2, ELLIPTICAL, FLUX, GAUSSIAN, LOG_WIDTH, POINT, SHAPE, X, Y
from ..psf.profile import MOST_WINGS
from .blends import block_patch, blocks
from .likelihood import ROUGH, Fit, fit_sources, linearise
from .patch import Patch

CALIBRATOR_SIGMAS = 5.0
_MARGINS = 3.5, 9.0  # FWHM; the brighter a source, the further its wings can be followed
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


def measure_calibrators(
    model: FieldModel, most: int, *, wings: bool = True
) -> tuple[FieldModel, Calibrators]:
    """Refit the `most` brightest blends of a model of one dataset, and measure the PSF on them."""
    sources = model.sources
    sigmas = model.signal_to_noise(sources)
    bright = sorted(blocks(sources), key=lambda block: -sigmas[block].max())
    bright = [block for block in bright[:most] if sigmas[block].max() > CALIBRATOR_SIGMAS]
    field, nudged = model.field, with_nudged_wings(model) if wings and bright else None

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
        fit = fit_sources(field, patch, sources[members], ROUGH)
        own = fit.sources[: len(block)]
        usable = (model.signal_to_noise(own) > CALIBRATOR_SIGMAS) & (own[:, GAUSSIAN] == 0)
        points = own[:, SHAPE] == POINT
        sets = [np.array([k]) for k in np.flatnonzero(usable & ~points)]
        sets += [np.flatnonzero(points)] if (usable & points).any() else []
        return own, [_measure(field, nudged, patch, fit, rows) for rows in sets]

    refitted, rows = sources.copy(), []
    for block, (own, more) in zip(bright, in_parallel(measured, bright), strict=True):
        refitted[block] = own
        rows += more
    columns = [np.array(column) for column in zip(*rows, strict=True)] or [np.zeros(0)] * 7
    return model.with_sources(refitted), Calibrators(*columns)


def with_nudged_wings(model: FieldModel) -> tuple[Field, float]:
    """Return a model's field with slightly other wings, and the change of their inverse slope."""
    most = max(each.wings for dataset in model.datasets for each in dataset.psf.profiles)
    nudge = _NUDGE if most < MOST_WINGS - _NUDGE else -_NUDGE
    datasets = (each.with_psf(each.psf.with_wings(nudge)) for each in model.datasets)
    return model.with_datasets(*datasets).field, nudge


@dataclass(frozen=True, eq=False)
class ShapeSlopes:
    """A patch's `expected` counts, and their slopes by a shape that some of its sources share.

    `by_others` are the slopes by all other parameters, of which `fluxes` are those sources' and the
    backgrounds' come last. `prior` is the information that the rest of the field has on these.
    """

    expected: FloatArray
    by_shape: FloatArray
    by_others: FloatArray
    fluxes: IntArray
    prior: FloatArray

    @classmethod
    def of(
        cls,
        field: Field,
        nudged: tuple[Field, float] | None,
        patch: Patch,
        sources: FloatArray,
        levels: FloatArray,
        rows: IntArray,
    ) -> "ShapeSlopes":
        """Linearise in the shape of some `rows`. The wings are fixed, unless they are `nudged`."""
        sources = sources.copy()
        sources[rows, SHAPE] = ELLIPTICAL
        problem = linearise(field, patch, sources, levels)[0]
        jacobian, first = problem.jacobian, problem.first[rows]
        shapes = problem.first[rows + 1, None] + np.arange(-3, 0)
        by_wings = np.zeros(len(problem.expected))
        if nudged is not None:
            other = linearise(nudged[0], patch, sources, levels)[0].jacobian[first]
            by_wings = sources[rows, FLUX] @ (other - jacobian[first]) / nudged[1]
        others = np.delete(np.arange(len(jacobian)), shapes)
        by_shape = np.vstack([jacobian[shapes].sum(axis=0), by_wings])
        prior = np.append(np.zeros(len(others) - len(levels)), patch.stiffness / levels**2)
        fluxes = np.searchsorted(others, first)
        return cls(problem.expected, by_shape, jacobian[others], fluxes, prior)

    def step(
        self, residual: FloatArray, cells: slice = slice(None), pull: float = 0.0
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Take one scoring step in the shape, on some `cells`, with all else refitted.

        Return it, its information, and the slope of the sources' summed flux by each of the four.
        `pull` is the score that the last background has from its prior.
        """
        slopes = np.vstack([self.by_others[:, cells], self.by_shape[:, cells]])
        weighted = slopes / self.expected[cells]
        score, information = weighted @ residual[cells], weighted @ slopes.T
        score[-5] += pull
        others = information[:-4, :-4] + np.diag(self.prior)
        absorbed = information[-4:, :-4] @ invert_information(others)
        own = information[-4:, -4:] - absorbed @ information[:-4, -4:] + np.eye(4)
        step: np.ndarray = np.linalg.solve(own, score[-4:] - absorbed @ score[:-4])
        return step, own, -absorbed[:, self.fluxes].sum(axis=1)


def _measure(
    field: Field, nudged: tuple[Field, float] | None, patch: Patch, fit: Fit, rows: IntArray
) -> tuple:
    """Return the columns of `Calibrators` for some of a fit's sources."""
    slopes = ShapeSlopes.of(field, nudged, patch, fit.sources, fit.levels, rows)
    pull = patch.stiffness[0] * (1 / fit.levels[0] - 1)
    step, information, by_shape = slopes.step(patch.cells[COUNTS] - slopes.expected, pull=pull)
    step[:3] += fit.sources[rows[0], LOG_WIDTH : E2 + 1]
    flux = fit.sources[rows, FLUX]
    x, y = flux @ fit.sources[rows][:, [X, Y]] / flux.sum()
    return x, y, flux.sum(), len(rows), step, information, by_shape / flux.sum()


def joined(parts: list[Calibrators]) -> Calibrators:
    """Put several sets of measurements together."""
    parts = [part for part in parts if len(part)] or parts[:1]
    columns = {
        name: np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])
    }
    return replace(parts[0], **columns)
