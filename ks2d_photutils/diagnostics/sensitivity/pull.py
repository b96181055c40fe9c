"""The light of an unseen companion that the fit of the PSF takes up.

A source is tested against the PSF that was fitted while it was missing from the model. Beside a
bright source its light has widened that PSF, and so it gains less. The effect is largest where few
sources fix the PSF.
"""

from collections.abc import Sequence

import numpy as np

from ..._typing import FloatArray
from ...data.plane import to_pixels
from ...fitting.calibrators import ShapeSlopes, with_nudged_wings
from ...fitting.patch import Patch
from ...fitting.psf_shape import PSFShape
from ...model.field import FieldModel
from ...model.sources import FLUX, POINT, SHAPE, X, Y


class PSFPull:
    """How the PSF of each of a model's datasets, with its fitted shape, follows the photons."""

    def __init__(self, model: FieldModel, shapes: Sequence[PSFShape]) -> None:
        self._model = model
        self._shapes = {d: shape for d, shape in enumerate(shapes) if shape.terms}
        self._nudged = with_nudged_wings(model) if self._shapes else None

    def taken_up(self, patch: Patch, sources: FloatArray, light: FloatArray) -> FloatArray:
        """Return what the PSF of a patch's `sources` would add to each cell, given more `light`."""
        taken, points = np.zeros(len(light)), np.flatnonzero(sources[:, SHAPE] == POINT)
        if not self._shapes or not len(points):
            return taken
        levels = np.ones(len(patch.levels))
        slopes = ShapeSlopes.of(self._model.field, self._nudged, patch, sources, levels, points)
        place = np.average(sources[points][:, [X, Y]], axis=0, weights=sources[points, FLUX])
        for d, shape in self._shapes.items():
            cells = slice(patch.starts[d], patch.starts[d + 1])
            offsets, information, _ = slopes.step(light, cells)
            x, y = to_pixels(self._model.datasets[d], place)
            taken[cells] = shape.response(x, y, information) @ offsets @ slopes.by_shape[:, cells]
        return taken
