"""Cells: an observation's pixels, summed in squares or, for an event list, cut into parts."""

import numpy as np
from scipy import sparse

from .._typing import BoolArray, FloatArray
from .._utils.compiled import inner_kernel, kernel
from .observation import Observation

#: Cells in one FWHM, below which an event list is binned more finely.
FINE_ENOUGH = 3.0
#: Cells in one FWHM that summing pixels must leave for a fit. It costs under 2% in variance.
FIT_SAMPLING = 6.0
_WHOLE = np.array(sorted(base * 2**power for base in (1, 3) for power in range(13)))


def cell_sizes(observation: Observation, narrowest: float) -> FloatArray:
    """Return the sides that a cell may have, smallest first, for a PSF's least FWHM in pixels."""
    wanted = FINE_ENOUGH / narrowest
    if observation.events is None:
        parts = _WHOLE[:1]
    elif observation.event_step == 0:
        parts = _WHOLE
    else:
        # Cells must each hold the same number of the values that a position can take.
        steps = max(round(observation.pixel_size / observation.event_step), 1)
        parts = np.flatnonzero(steps % np.arange(1, steps + 1) == 0) + 1
    parts = parts[1 : np.searchsorted(parts, wanted) + 1]
    whole = _WHOLE[: np.searchsorted(_WHOLE, max(min(observation.shape) // 8, 1), "right")]
    return np.concatenate([1 / parts[::-1], whole])


@inner_kernel
def level_for(sizes: FloatArray, fwhm: float, sampling: float) -> int:
    """Return the coarsest level with `sampling` cells in a FWHM. Pixels are cut only at need."""
    widest = max(fwhm / sampling, min(fwhm / min(sampling, FINE_ENOUGH), 1.0))
    level = 0
    while level + 1 < len(sizes) and sizes[level + 1] <= 1.002 * widest:
        level += 1
    return level


def whole_size(least: float) -> int:
    """Return the least side, not under `least`, that many smaller cells divide."""
    return int(_WHOLE[np.searchsorted(_WHOLE, least)])


def reference_exposure(observation: Observation) -> float:
    """Return the exposure that a relative exposure of 1 stands for."""
    if observation.exposure is None:
        return 1.0
    return float(np.median(observation.exposure[observation.exposure > 0]))


def rebin(image: FloatArray | BoolArray, size: float) -> FloatArray:
    """Sum pixels in blocks, padding the far edges."""
    if size == 1:
        return np.ascontiguousarray(image, dtype=float)
    kind = bool if image.dtype == bool else float
    return _sum_blocks(np.require(image, kind, ["C", "W"]), round(size))


@kernel
def _sum_blocks(image: FloatArray, size: int) -> FloatArray:
    height, width = image.shape
    blocks = np.empty((-(-height // size), -(-width // size)))
    strip = np.zeros(blocks.shape[1] * size)
    for row in range(len(blocks)):
        for j in range(row * size, min((row + 1) * size, height)):
            for i in range(width):
                strip[i] += image[j, i]
        for column in range(blocks.shape[1]):
            total = 0.0
            for i in range(column * size, (column + 1) * size):
                total += strip[np.uint64(i)]
                strip[np.uint64(i)] = 0.0
            blocks[row, column] = total
    return blocks


def stamps_at(image: np.ndarray, places: FloatArray, half: int) -> tuple[np.ndarray, BoolArray]:
    """Return the squares of pixels around some (n, 2) places, and which exist. The others are 0."""
    x, y = places.round().astype(int).T[:, :, None] + np.arange(-half, half + 1)
    columns, rows = x.clip(0, image.shape[1] - 1), y.clip(0, image.shape[0] - 1)
    on_image = (rows == y)[:, :, None] & (columns == x)[:, None]
    return image[rows[:, :, None], columns[:, None]] * on_image, on_image


def enlarge(cells: FloatArray, size: int, shape: tuple[int, ...]) -> FloatArray:
    """Interpolate linearly from blocks of `size` to `shape`, and on to its edges."""
    if size == 1:
        return cells.copy()
    rows, columns = (
        _interpolator(few, many, size) for few, many in zip(cells.shape, shape, strict=True)
    )
    return rows @ np.ascontiguousarray((columns @ cells.T).T)


def _interpolator(few: int, many: int, size: int) -> sparse.csr_array:
    position = (np.arange(many) + 0.5) / size - 0.5
    below = np.clip(position.astype(int), 0, max(few - 2, 0))
    neighbours = np.column_stack([below, np.minimum(below + 1, few - 1)])
    weights = np.column_stack([1 - (position - below), position - below])
    starts = np.arange(0, 2 * many + 1, 2)
    return sparse.csr_array((weights.ravel(), neighbours.ravel(), starts), shape=(many, few))
