"""Peaks of the smoothed residual, and how often chance makes them."""

import numpy as np
from scipy import ndimage

from .._typing import BoolArray, FloatArray
from ..field.model import FieldModel
from ..field.sources import FLUX
from ..fitting.smoothed import Box, smoothing_sigma


def highest_residual(model: FieldModel, allowed: BoolArray | None = None) -> FloatArray:
    """Return a point source at the highest smoothed residual, among any `allowed` pixels."""
    grid = model.grid
    residual = ndimage.gaussian_filter(
        grid.counts - model.expected(), smoothing_sigma(model), mode="constant"
    )
    usable = grid.exposure > 0 if allowed is None else allowed & (grid.exposure > 0)
    row, column = np.unravel_index(np.where(usable, residual, -np.inf).argmax(), grid.shape)
    return source_at(model, float(column), float(row))


def source_at(model: FieldModel, x: float, y: float) -> FloatArray:
    """Return a point source with the flux that best removes the smoothed residual around it."""
    source = model.points(np.array([x]), np.array([y]), np.ones(1))
    box = Box(model, np.zeros(len(model.sources), bool), source)
    shape, residual = box.smooth(np.stack([box.evaluate(source)[0], box.counts - box.rest]))
    source[0, FLUX] = max(shape @ residual / max(shape @ shape, 1e-300), 0.1)
    return source[0]
