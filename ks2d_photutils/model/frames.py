"""The datasets, their PSFs and their backgrounds, in the form that the kernels read."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._typing import FloatArray
from .._utils.compiled import inner_kernel
from ..data.dataset import Dataset


class Background(NamedTuple):
    """A smooth factor on a dataset's template, given at the centres of cells of `size` pixels.

    `error` is its relative error under any one source, beyond that of its overall level. That level
    was measured from `counts`, which are infinite if the background is exact. `clumps` is the rms
    share of the light in one square FWHM that is structure too fine for the factor to follow.
    """

    factor: FloatArray
    error: FloatArray
    size: int
    counts: float
    clumps: FloatArray = np.zeros((1, 1))

    @classmethod
    def flat(cls, level: float, counts: float = np.inf, error: float = 0.0) -> "Background":
        """Return the template times a number."""
        return cls(np.full((1, 1), float(level)), np.full((1, 1), error), 1, float(counts))

    @property
    def has_structure(self) -> bool:
        """Whether the factor varies."""
        return self.factor.size > 1

    def at(self, mesh: FloatArray, x: float, y: float) -> float:
        """Return the `error` or the `clumps` at a pixel."""
        if mesh.size == 1:
            return float(mesh[0, 0])
        return max(between(mesh, (x + 0.5) / self.size - 0.5, (y + 0.5) / self.size - 0.5), 0.0)


class Frame:
    """One dataset with its background. `unit` is the pixels in one unit of the sources' plane.

    `edges` are the left, right, bottom and top of its grid on that plane.
    """

    def __init__(self, dataset: Dataset, background: Background) -> None:
        self.dataset, self.pixels, self.background = dataset, dataset.pixels, background
        self.sizes, self.table, self.shape = (
            dataset.sizes,
            dataset.table,
            (dataset.shape[0], dataset.shape[1]),
        )
        self.maps = np.ascontiguousarray(dataset.psf.maps)
        self.to_pixels = np.ascontiguousarray(dataset.to_pixels, float)
        inverse = np.linalg.inv(self.to_pixels[:, :2])
        self.to_plane = np.column_stack([inverse, -inverse @ self.to_pixels[:, 2]])
        self.unit = float(abs(np.linalg.det(inverse)) ** -0.5)
        self._forward, self._back = self.to_pixels.ravel().tolist(), self.to_plane.ravel().tolist()
        height, width = self.shape
        x, y = self.unmapped(*np.array([[0, width, 0, width], [0, 0, height, height]]) - 0.5)
        self.edges = np.array([x.min(), x.max(), y.min(), y.max()])

    def mapped(self, x: Any, y: Any) -> tuple[Any, Any]:
        """Turn positions on the sources' plane into pixels."""
        xx, xy, x0, yx, yy, y0 = self._forward
        return xx * x + xy * y + x0, yx * x + yy * y + y0

    def unmapped(self, x: Any, y: Any) -> tuple[Any, Any]:
        """Turn pixels into positions on the sources' plane."""
        xx, xy, x0, yx, yy, y0 = self._back
        return xx * x + xy * y + x0, yx * x + yy * y + y0


class Field(NamedTuple):
    """Frames, the `edges` of them all, and the `prior` of the modes that they share.

    The prior has a row of spreads and one of degrees of freedom; it is empty if the PSFs are exact.
    """

    frames: tuple[Frame, ...]
    edges: FloatArray
    prior: FloatArray

    @classmethod
    def of(cls, datasets: Sequence[Dataset], backgrounds: Sequence[Background]) -> "Field":
        """Gather what the kernels need. Nothing of a dataset's size is copied."""
        frames = tuple(map(Frame, datasets, backgrounds))
        edges = np.array([frame.edges for frame in frames])
        edges = np.where([True, False, True, False], edges.min(axis=0), edges.max(axis=0))
        spreads, freedom, _ = zip(*(dataset.psf_error for dataset in datasets), strict=True)
        prior = np.array([np.max(spreads, axis=0), np.min(freedom, axis=0)])
        return cls(frames, edges, prior if prior[0].all() else np.zeros((2, 0)))


@inner_kernel
def mapped(affine: FloatArray, x: float, y: float) -> tuple[float, float]:
    """Apply an affine map to a position."""
    return (
        affine[0, 0] * x + affine[0, 1] * y + affine[0, 2],
        affine[1, 0] * x + affine[1, 1] * y + affine[1, 2],
    )


@inner_kernel
def between(mesh: FloatArray, column: float, row: float) -> float:
    """Interpolate a mesh linearly, and on for half a step beyond its edges."""
    rows, columns = mesh.shape
    column, row = min(max(column, -0.5), columns - 0.5), min(max(row, -0.5), rows - 0.5)
    i, j = min(int(column), max(columns - 2, 0)), min(int(row), max(rows - 2, 0))
    right, above = min(i + 1, columns - 1), min(j + 1, rows - 1)
    low = mesh[j, i] + (column - i) * (mesh[j, right] - mesh[j, i])
    high = mesh[above, i] + (column - i) * (mesh[above, right] - mesh[above, i])
    return low + (row - j) * (high - low)
