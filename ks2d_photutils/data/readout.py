"""What a file's header and columns say of how its CCDs were read."""

from typing import NamedTuple

import numpy as np

from .._typing import FloatArray


class Readout(NamedTuple):
    """Lengths and places are in pixels of the file.

    A CCD has pixels of side `pixel`, and columns `length` long. It was read `frames` times, or 0 if
    that is not known. Each row of `chips` is the angle of some columns from +x, and their middle.
    """

    pixel: float
    length: float
    frames: float
    chips: FloatArray

    def angles_at(self, x: float, y: float) -> FloatArray:
        """Return the directions that columns may have at a place: those of the nearest chips."""
        gaps = np.hypot(self.chips[:, 1] - x, self.chips[:, 2] - y)
        return self.chips[gaps <= gaps.min(initial=np.inf), 0]
