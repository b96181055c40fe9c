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
`STATUS` and `CHANGES` are the search's.
"""

import numpy as np

from .._typing import FloatArray, IntArray
from .._utils.compiled import inner_kernel, kernel

FLUX, X, Y, LOG_WIDTH, E1, E2, SHAPE, GAUSSIAN, HELD, ID = range(10)
PSF_FWHM, PSF_RADIUS, STATUS, CHANGES, FREE, SHARE_PENALTY, SHARES = range(10, 17)
POINT, ROUND, ELLIPTICAL = 0, 1, 3
#: Values of STATUS. A FIXED source is outside the group that is being solved.
FIXED, SETTLED, UNFINISHED, PENDING, SUSPECT = -1, 0, 1, 2, 3
#: A Gaussian's radius of fit, in FWHM.
CORE_RADIUS = 1.6
_MUCH_WIDER = np.log(3.5)


@kernel
def reach(source: FloatArray) -> float:
    """Return the radius of the pixels that tell of a source, and within which others overlap it."""
    major = np.exp(source[LOG_WIDTH] + np.hypot(source[E1], source[E2]))
    return max(source[PSF_RADIUS], CORE_RADIUS * source[PSF_FWHM] * major)


@kernel
def n_fluxes(source: FloatArray) -> int:
    """Return how many fluxes a fit gives a source."""
    return len(source) - SHARES if source[FREE] else 1


@kernel
def gap(first: FloatArray, second: FloatArray) -> float:
    """Return the distance between two sources."""
    return np.sqrt((first[X] - second[X]) ** 2 + (first[Y] - second[Y]) ** 2)


@inner_kernel
def put(sources: FloatArray, k: int, source: FloatArray) -> None:
    """Copy a source into row `k`."""
    for column in range(len(source)):
        sources[k, column] = source[column]


@kernel
def chosen(sources: FloatArray, rows: IntArray) -> FloatArray:
    """Return a copy of some rows."""
    result = np.empty((len(rows), sources.shape[1]))
    for k in range(len(rows)):
        put(result, k, sources[rows[k]])
    return result


@inner_kernel
def exchanged(sources: FloatArray, old: IntArray, new: FloatArray) -> FloatArray:
    """Return the sources less the rows `old`, followed by the `new` ones."""
    kept = np.ones(len(sources), np.bool_)
    for k in old:
        kept[k] = False
    result, size = np.empty((len(sources) - len(old) + len(new), sources.shape[1])), 0
    for k in range(len(sources) + len(new)):
        if k >= len(sources) or kept[k]:
            put(result, size, sources[k] if k < len(sources) else new[k - len(sources)])
            size += 1
    return result


@kernel
def without(sources: FloatArray, k: int) -> FloatArray:
    """Leave out source `k`."""
    return exchanged(sources, np.full(1, k), sources[:0])


@kernel
def neighbours(sources: FloatArray, source: FloatArray, within: float, most: int) -> IntArray:
    """Return the rows, nearest first, of those whose mean `reach` with `source` spans their gap.

    `within` multiplies that reach. Fixed sources are passed over, and so are much wider ones: to a
    small source they are a background.
    """
    rows, gaps, size, own = np.empty(most + 1, np.int64), np.empty(most + 1), 0, reach(source)
    for k in range(len(sources)):
        # A quick bound, for a stretch of 16 and a shear of 3, spares most of the exponentials.
        bound = within * (own + 45 * sources[k, PSF_FWHM])
        if sources[k, STATUS] == FIXED or abs(sources[k, Y] - source[Y]) > bound:
            continue
        apart = 2 * gap(sources[k], source) / (within * (own + reach(sources[k])))
        if apart < 1.0 and sources[k, LOG_WIDTH] < source[LOG_WIDTH] + _MUCH_WIDER:
            place = size
            while place > 0 and gaps[place - 1] > apart:
                rows[place], gaps[place] = rows[place - 1], gaps[place - 1]
                place -= 1
            rows[place], gaps[place], size = k, apart, min(size + 1, most)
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
