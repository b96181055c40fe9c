"""Partly exposed gaps and the steps at the edges of chips, where no exposure map gives them.

They are straight, and lie along the detector's rows and columns. So each strip of the field in
those directions is compared with the strips beside it. A source changes a short piece of a strip,
which a running median along it ignores.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from .._typing import BoolArray, FloatArray
from ..data.grid import rebin
from .survey import SHORTEST, Survey

_LEAST_COUNTS = 12.0  # in a typical piece of a strip, for medians to mean anything
_PIECES = 5, 15, 35  # in the running medians: from a deep, short gap to a shallow, long one
_FIRM, _LIKELY = 5.5, 2.0  # standard deviations: somewhere in a feature, and all over it
_LEAST_DEPTH, _LEAST_STEP = 0.03, 0.15
_BESIDE = 4.0  # FWHM on each side, that a strip is compared with
_RAMP = 6.0  # FWHM; a step is spread over a Gaussian of this sigma, which a background can follow
_DEEP = 0.2  # a gap of this depth takes a tenth of the core of a source on its edge
_DARKEST = 0.02


class Chips(NamedTuple):
    """The relative exposure of each pixel, and the `zone` of its sharp changes."""

    exposure: FloatArray
    zone: BoolArray


def relative_exposure(survey: Survey, angle: float, ignored: BoolArray | None) -> Chips | None:
    """Return the gaps and steps in one direction; None if there are none.

    `angle` is that of the normal to the strips. The `ignored` pixels have no say.
    """
    counts, known, template = survey.images
    cell, fwhm = survey.cell, survey.fwhm
    used = template > 0 if ignored is None else (template > 0) & (rebin(ignored, cell) == 0)
    if not counts[used].any():
        return None
    length = max(SHORTEST * fwhm / 3, _LEAST_COUNTS / counts[used].mean())
    if _PIECES[0] * length > 1.5 * max(counts.shape):
        length = 1.5 * max(counts.shape) / _PIECES[0]
    cos, sin = np.cos(angle), np.sin(angle)
    middle = (np.array(survey.dataset.shape) / cell - 1) / 2
    # Strips and pieces are counted from the middle, so that a mirror image has the same.
    half = np.ceil(np.abs([[sin, cos], [cos / length, sin / length]]) @ (middle + 1)).astype(int)

    def turned(y: np.ndarray, x: np.ndarray) -> tuple[FloatArray, FloatArray]:
        y, x = y - middle[0], x - middle[1]
        return x * cos + y * sin, (y * cos - x * sin) / length

    # Along an axis, each strip is one row of cells, whether these are odd or even in number.
    offset = 0.5 * (middle[int(abs(cos) > abs(sin))] % 1 > 0.25)
    half = half + np.array([offset, -0.5])
    across, along = turned(*np.nonzero(used))
    shape = round(2 * half[0]) + 1, round(2 * half[1]) + 1
    home = (np.rint(across + half[0]) * shape[1] + np.rint(along + half[1])).astype(int)
    seen, area = (
        np.bincount(home, each[used], shape[0] * shape[1]).reshape(shape)
        for each in (np.maximum(counts - known, 0.0), template)
    )
    if shape[1] < _PIECES[0] - 2:
        return None
    found = _gaps_and_steps(seen.astype(float), area.astype(float), fwhm)
    if found is None:
        return None
    y, x = (np.indices(survey.dataset.shape) + 0.5) / cell - 0.5
    across, along = turned(y, x)
    log_factor, sharp = (
        ndimage.map_coordinates(each, [across + half[0], along + half[1]], order=1, mode="nearest")
        for each in found
    )
    return Chips(np.exp(log_factor), sharp > 0.3)


def _gaps_and_steps(
    seen: FloatArray, area: FloatArray, fwhm: float
) -> tuple[FloatArray, FloatArray] | None:
    """Return the log of the factor on each piece, and 1 near its sharp changes. Rows are strips."""
    exposed = area > 0.3 * np.median(area[area > 0])
    if np.median(seen[exposed]) < _LEAST_COUNTS / 4:
        return None  # the light is that of sources, and the dark between them is no gap
    level, area = (
        _bridged(each, exposed) for each in ((seen + 0.3) / np.maximum(area, 1e-300), area)
    )
    half = round(_BESIDE * fwhm)
    # A median keeps both slopes and steps, and so shows only what is narrow.
    usual = ndimage.median_filter(level, (2 * half + 1, 1), mode="nearest")
    noise = 1 / np.sqrt(usual * area)
    depth = _persistent(np.where(exposed, 1 - level / usual, 0.0), noise, _LEAST_DEPTH)
    log_factor = np.log(np.maximum(1 - depth, _DARKEST))

    # A step is a change between adjacent bands, beyond the slope on both sides of them.
    band = max(round(1.5 * fwhm) // 2 * 2 + 1, 3)
    means = np.log(ndimage.uniform_filter1d(level / np.exp(log_factor), band, 0, mode="nearest"))
    means = np.pad(means, ((4 * band, 4 * band), (0, 0)), "edge")
    below, before, after, above = (
        means[4 * band + shift :][: len(level)]
        for shift in (band // 2 + 2) * np.array([-1, -1, 1, 1]) + [-band, 0, 0, band]
    )
    jump, slopes = after - before, np.array([before - below, above - after]) * (band + 3) / band
    slopes, steps = ndimage.uniform_filter1d(slopes, _PIECES[0]), np.zeros(level.shape)
    for sign in (-1, 1):
        beyond = sign * jump - np.maximum((sign * slopes).max(axis=0), 0.0)
        beyond = np.minimum(beyond, sign * (above - below))  # the side of a ridge is no step
        size = _persistent(beyond * exposed, noise * np.sqrt(3 / band), _LEAST_STEP)
        if size.any():
            # It is put where the level changes fastest.
            rise = sign * np.gradient(np.log(level) - log_factor, axis=0)
            rise = np.maximum(ndimage.median_filter(rise, (1, _PIECES[0]), mode="nearest"), 0) ** 2
            rise *= size > 0
            total = ndimage.uniform_filter1d(rise, 4 * band + 1, 0) * (4 * band + 1)
            steps += sign * ndimage.maximum_filter1d(size, 2 * band + 1, 0) * rise / (total + 1e-9)
    if not (depth.any() or steps.any()):
        return None
    offsets = np.arange(-round(3 * _RAMP * fwhm), round(3 * _RAMP * fwhm) + 1)
    kernel = (np.sign(offsets) - special.erf(offsets / (np.sqrt(2) * _RAMP * fwhm))) / 2
    log_factor += ndimage.convolve1d(steps, kernel, 0, mode="constant")
    # A step's place and height are less sure than a gap's, and its errors reach further.
    near = ndimage.maximum_filter1d(depth > _DEEP, 2 * round(fwhm / 2) + 1, 0)
    near |= ndimage.maximum_filter1d(np.abs(steps) > 0.03, 2 * half + 1, 0)
    return log_factor, near.astype(float)


def _bridged(values: FloatArray, known: BoolArray) -> FloatArray:
    """Fill in each column between its `known` values, and an empty one from its neighbours."""
    values, rows, columns = values.copy(), np.arange(len(values)), np.flatnonzero(known.any(axis=0))
    for k in columns:
        values[:, k] = np.interp(rows, rows[known[:, k]], values[known[:, k], k])
    return values[:, columns[np.abs(np.arange(len(values.T))[:, None] - columns).argmin(axis=1)]]


def _persistent(values: FloatArray, noise: FloatArray, least: float) -> FloatArray:
    """Return the running median along each strip where it is clearly positive, and elsewhere 0."""
    result, noise = np.zeros(values.shape), ndimage.median_filter(noise, (1, _PIECES[0]))
    # In a crowd, sources make the pieces differ by more than the photons' noise.
    changes = np.abs(np.diff(np.pad(values, ((0, 0), (3, 3)), "reflect"), axis=1))
    around = np.lib.stride_tricks.sliding_window_view(changes, 6, axis=1)
    scatter = 1.05 * ndimage.median_filter(np.median(around, axis=2), (13, 1), mode="mirror")
    longest = max((values.shape[1] - 1) // 2 * 2 - 1, _PIECES[0])
    for n in sorted({min(n, longest) for n in _PIECES}):
        median = ndimage.median_filter(values, (1, n), mode="mirror")
        sigmas = median / np.maximum(noise, scatter) * np.sqrt(n) / 1.25
        labels, n_parts = ndimage.label(sigmas > _LIKELY, np.ones((3, 3)))
        firm = np.zeros(n_parts + 1, bool)
        firm[labels[(sigmas > _FIRM) & (median > least)]] = True
        result = np.where((result == 0) & firm[labels], median, result)
    return result
