"""Sources carried between models of the same sky, whose datasets and PSFs differ."""

import numpy as np

from .._typing import FloatArray
from ..data.plane import transformed
from .field import FieldModel
from .light import locate
from .sources import E1, E2, FLUX, FREE, LOG_WIDTH, PSF_FWHM, SHARE_PENALTY, SHARES, X, Y

_LEAST_STRETCH = 0.6


def fluxes_of(sources: FloatArray) -> FloatArray:
    """Return each source's flux in each dataset."""
    return sources[:, [FLUX]] * sources[:, SHARES:]


def carried(
    sources: FloatArray, target: FieldModel, fluxes: FloatArray, affine: FloatArray | None = None
) -> FloatArray:
    """Return sources for a `target` model, with their `fluxes` in its datasets.

    `affine` maps their plane to the target's. Each keeps its own extent on the sky.
    """
    affine = np.eye(2, 3) if affine is None else affine
    total = np.maximum(fluxes.sum(axis=1, keepdims=True), 1e-30)
    rows = np.hstack([sources[:, :SHARES], fluxes / total])
    rows[:, [FLUX]], rows[:, [FREE, SHARE_PENALTY]] = total, 0.0
    rows[:, [X, Y]] = transformed(affine, sources[:, [X, Y]])
    locate(target.field, rows)
    area = np.linalg.det(affine[:, :2])
    excess = np.expm1(2 * sources[:, LOG_WIDTH]) * abs(area)
    excess *= (sources[:, PSF_FWHM] / rows[:, PSF_FWHM]) ** 2
    rows[:, LOG_WIDTH] = np.log(np.maximum(1 + excess, _LEAST_STRETCH**2)) / 2
    turn = complex(*affine[:, 0])
    shear = (sources[:, E1] + 1j * np.sign(area) * sources[:, E2]) * (turn / abs(turn)) ** 2
    rows[:, E1], rows[:, E2] = shear.real, shear.imag
    return rows


def seen_by(model: FieldModel, d: int) -> FieldModel:
    """Return the model of one dataset alone, in its own pixels."""
    dataset = model.datasets[d]
    if len(model.datasets) == 1:
        return model
    alone = FieldModel.empty(dataset.retaining_table(to_pixels=np.eye(2, 3)))
    alone = alone.with_backgrounds(model.backgrounds[d])
    fluxes = fluxes_of(model.sources)[:, [d]]
    return alone.with_sources(carried(model.sources, alone, fluxes, dataset.to_pixels))
