"""The datasets, their PSFs and their backgrounds, in the form that the kernels read."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import typeof, types
from numba.typed import List

from .._typing import FloatArray, IntArray
from .._utils.compiled import inner_kernel, kernel
from ..data.dataset import Dataset, Pixels


class Background(NamedTuple):
    """A smooth factor on a dataset's template, given at the centres of cells of `size` pixels.

    `error` is its relative error under any one source, beyond that of its overall level. That level
    was measured from `counts`, which are infinite if the background is exact.
    """

    factor: FloatArray
    error: FloatArray
    size: int
    counts: float

    @classmethod
    def flat(cls, level: float, counts: float = np.inf, error: float = 0.0) -> "Background":
        """Return the template times a number."""
        return cls(np.full((1, 1), float(level)), np.full((1, 1), error), 1, float(counts))

    @property
    def has_structure(self) -> bool:
        """Whether the factor varies."""
        return self.factor.size > 1


class Frame(NamedTuple):
    """One dataset. `planes` holds the row of `Field.planes` for each level and node of `maps`."""

    pixels: Pixels
    background: Background
    to_pixels: FloatArray
    sizes: FloatArray
    blur: FloatArray
    maps: FloatArray
    planes: IntArray


class Field(NamedTuple):
    """A list of frames, and all their PSFs' planes with the columns that describe them."""

    frames: Any
    planes: np.ndarray
    columns: FloatArray

    @property
    def _numba_type_(self) -> Any:
        """What numba would otherwise work out at each call of a kernel, in 0.1 ms."""
        key = id(typeof(self.frames)), self.planes.dtype, self.columns.dtype
        if key not in _FIELD_TYPES:
            _FIELD_TYPES[key] = types.NamedTuple(tuple(map(typeof, self)), Field)
        return _FIELD_TYPES[key]


# By the identity of the frames' type, which is slow to hash. Each value keeps that type alive.
_FIELD_TYPES: dict[tuple, Any] = {}


def compile_field(datasets: Sequence[Dataset], backgrounds: Sequence[Background]) -> Field:
    """Gather what the kernels need. Nothing of a dataset's size is copied."""
    frames, first_plane = None, 0
    for dataset, background in zip(datasets, backgrounds, strict=True):
        table, maps = dataset.table, np.ascontiguousarray(dataset.psf.maps)
        planes, first_plane = table.plane_at + first_plane, first_plane + len(table.planes)
        frame = Frame(
            dataset.pixels, background, dataset.to_pixels, dataset.sizes, table.blur, maps, planes
        )
        frames = _listed(frame) if frames is None else _appended(frames, frame)
    if len(datasets) == 1:
        return Field(frames, table.planes, table.columns)
    planes = np.concatenate([dataset.table.planes for dataset in datasets])
    return Field(frames, planes, np.concatenate([dataset.table.columns for dataset in datasets]))


# Made in kernels, since the list's own methods would be compiled afresh in every process.
@kernel
def _listed(frame: Frame) -> Any:
    frames = List()
    frames.append(frame)
    return frames


@kernel
def _appended(frames: Any, frame: Frame) -> Any:
    frames.append(frame)
    return frames


@kernel
def mapped(affine: FloatArray, x: float, y: float) -> tuple[float, float]:
    """Turn a position on the sources' plane into pixels."""
    return (
        affine[0, 0] * x + affine[0, 1] * y + affine[0, 2],
        affine[1, 0] * x + affine[1, 1] * y + affine[1, 2],
    )


@inner_kernel
def unmapped(affine: FloatArray, x: float, y: float) -> tuple[float, float]:
    """Turn pixels into a position on the sources' plane."""
    x, y = x - affine[0, 2], y - affine[1, 2]
    area = affine[0, 0] * affine[1, 1] - affine[0, 1] * affine[1, 0]
    return (affine[1, 1] * x - affine[0, 1] * y) / area, (
        affine[0, 0] * y - affine[1, 0] * x
    ) / area


@kernel
def covers(frame: Frame, x: float, y: float) -> bool:
    """Say whether a position on the sources' plane is on a dataset's grid."""
    x, y = mapped(frame.to_pixels, x, y)
    height, width = frame.pixels.counts.shape
    return -1.0 <= x <= width and -1.0 <= y <= height


@kernel
def zoom(affine: FloatArray) -> float:
    """Return the pixels in one unit of the sources' plane."""
    return np.sqrt(abs(affine[0, 0] * affine[1, 1] - affine[0, 1] * affine[1, 0]))


@kernel
def between(mesh: FloatArray, column: float, row: float) -> float:
    """Interpolate a mesh linearly, and on for half a step beyond its edges."""
    rows, columns = mesh.shape
    column, row = min(max(column, -0.5), columns - 0.5), min(max(row, -0.5), rows - 0.5)
    i, j = min(int(column), max(columns - 2, 0)), min(int(row), max(rows - 2, 0))
    right, above = min(i + 1, columns - 1), min(j + 1, rows - 1)
    low = mesh[j, i] + (column - i) * (mesh[j, right] - mesh[j, i])
    high = mesh[above, i] + (column - i) * (mesh[above, right] - mesh[above, i])
    return low + (row - j) * (high - low)
