"""How wide a source is, roughly, from the light around it and no model of the PSF.

The mean brightness within a radius r is compared with that from r to 2r, which is blind to a flat
or sloping background.
"""

import numpy as np

from .._typing import FloatArray

#: For a Gaussian source, the `contrast` peaks at this radius, in FWHM.
PEAK_RADIUS = 0.56


def contrast(counts: np.ndarray, areas: FloatArray, sigmas: float = 1.0) -> FloatArray:
    """Return the excess brightness within each r, given rows of the sums within r and within 2r.

    It is less some `sigmas` of its scatter, or a few photons in a tiny circle would win by chance.
    """
    background = (counts[1] - counts[0]) * areas[0] / np.maximum(areas[1] - areas[0], 1e-300)
    return (counts[0] - background - sigmas * np.sqrt(counts[0])) / np.maximum(areas[0], 1e-300)
