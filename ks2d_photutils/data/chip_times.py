"""The good times of each CCD, where they differ, and the CCD that a place lies on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from .._typing import FloatArray, IntArray

_NEAREST = 20  # events, whose chips stand for a place's; a source that dithers has two


@dataclass(frozen=True, eq=False)
class ChipTimes:
    """Each chip's good `intervals`, and its `live` time over the file's.

    `places` are some events' X and Y in the file, and `chips` the index of each one's chip.
    """

    intervals: tuple[FloatArray, ...]
    live: FloatArray
    places: FloatArray
    chips: IntArray

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.places)

    def shares(self, x: FloatArray, y: FloatArray) -> FloatArray:
        """Return, in a row for each place in the file, the share of its photons on each chip."""
        places = np.nan_to_num(np.column_stack([x, y]))
        rows = self._tree.query(places, range(1, min(_NEAREST, len(self.chips)) + 1))[1]
        return np.mean(self.chips[rows][..., None] == np.arange(len(self.live)), axis=1)
