"""Sources as rows of a plain array.

A source has one position and shape, on the plane that all datasets share. Its `FLUX` is its total
counts at unit relative exposure, and the columns from `SHARES` on say what part of that each
dataset has. Its profile is the local PSF's or, if `GAUSSIAN` is set, a Gaussian of that width;
stretched by ``exp(LOG_WIDTH)`` and sheared by ``(E1, E2)`` at constant area. `SHAPE` is how many of
those three are fitted: none for a point source. `HELD` is 1 where the position is not fitted.

A fit keeps the shares as they are, unless `FREE` is 1. Shares that were chosen to suit the data
must first gain their `SHARE_PENALTY`.

`ID` stays with a source as it is refitted, and is 0 until it has one. `PSF_FWHM` and `PSF_RADIUS`
are the width of the sharpest PSF at its place, cells included, and the radius that a fit needs.
`BARE_FWHM` is that width without the cells. `STATUS` is the search's.
"""

import numpy as np

from .._typing import FloatArray, IntArray
from .._utils.compiled import inner_kernel, kernel

FLUX, X, Y, LOG_WIDTH, E1, E2, SHAPE, GAUSSIAN, HELD, ID = range(10)
PSF_FWHM, PSF_RADIUS, BARE_FWHM, STATUS, FREE, SHARE_PENALTY, SHARES = range(10, 17)
POINT, ROUND, ELLIPTICAL = 0, 1, 3
#: Values of STATUS. A FIXED source is outside the group that is being solved.
FIXED, SETTLED, UNFINISHED, PENDING, SUSPECT = -1, 0, 1, 2, 3
#: A Gaussian's radius of fit, in FWHM.
CORE_RADIUS = 1.6
#: The greatest width, as a multiple of the PSF's, that may be the PSF's own error.
PSF_LIKE = 1.5
NO_ROWS = np.zeros(0, np.int64)
_MUCH_WIDER = np.log(3.5)


@inner_kernel
def reach(source: FloatArray) -> float:
    """Return the radius of the pixels that tell of a source, and within which others overlap it."""
    major = np.exp(source[LOG_WIDTH] + np.sqrt(source[E1] ** 2 + source[E2] ** 2))
    return max(source[PSF_RADIUS], CORE_RADIUS * source[PSF_FWHM] * major)


def gaps(sources: FloatArray, source: FloatArray) -> FloatArray:
    """Return the distances of some sources from one, or from as many others."""
    return np.hypot(sources[..., X] - source[..., X], sources[..., Y] - source[..., Y])


def without(sources: FloatArray, k: int) -> FloatArray:
    """Leave out source `k`."""
    return np.concatenate([sources[:k], sources[k + 1 :]])


@kernel
def neighbours(sources: FloatArray, source: FloatArray, within: float, most: int) -> IntArray:
    """Return the rows, nearest first, of those whose mean `reach` with `source` spans their gap.

    `within` multiplies that reach. Fixed sources are passed over, and so are much wider ones: to a
    small source they are a background.
    """
    rows, spans, size, own = np.zeros(most + 1, np.int64), np.zeros(most + 1), 0, reach(source)
    for k in range(len(sources)):
        dx, dy = sources[k, X] - source[X], sources[k, Y] - source[Y]
        # A quick bound, for a stretch of 16 and a shear of 3, spares most of the exponentials.
        if sources[k, STATUS] == FIXED or abs(dy) > within * (own + 45 * sources[k, PSF_FWHM]):
            continue
        apart = 2 * np.sqrt(dx * dx + dy * dy) / (within * (own + reach(sources[k])))
        if apart < 1.0 and sources[k, LOG_WIDTH] < source[LOG_WIDTH] + _MUCH_WIDER:
            place = size
            while place > 0 and spans[place - 1] > apart:
                rows[place], spans[place] = rows[place - 1], spans[place - 1]
                place -= 1
            rows[place], spans[place], size = k, apart, min(size + 1, most)
    return rows[:size]


def sizes(sources: FloatArray) -> FloatArray:
    """Return each source's FWHM."""
    return sources[:, PSF_FWHM] * np.exp(sources[:, LOG_WIDTH])


def reaches(sources: FloatArray) -> FloatArray:
    """Return each source's `reach`."""
    major = sizes(sources) * np.exp(np.hypot(sources[:, E1], sources[:, E2]))
    return np.maximum(sources[:, PSF_RADIUS], CORE_RADIUS * major)


def as_points(sources: FloatArray) -> FloatArray:
    """Return the sources with the PSF's own shape."""
    points = sources.copy()
    points[:, [LOG_WIDTH, E1, E2, SHAPE, GAUSSIAN]] = 0.0
    return points
