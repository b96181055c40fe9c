"""What one more source would gain in a window, with all else held: roughly, and at some places."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._typing import FloatArray, IntArray
from .._utils.compiled import fast_inner_kernel, fast_kernel
from ..model.frames import Field, between, mapped
from ..model.light import BACKGROUND, COUNTS, EXPOSURE, OTHER, OWN_FWHM, stretched, view_of
from ..model.sources import CORE_RADIUS, LOG_WIDTH, SHARES, X, Y, reaches
from ..model.window import Window, cell_span, centre
from ..psf.table import DENSITY, REACH, WARP, read_plane

_LIT = 0.2  # of the background: light from which a place is part of a blend
_SIGMA = 1 / np.sqrt(8 * np.log(2))  # FWHM
_VAST: Any = np.int64(2**30)  # pixels


@fast_kernel
def filtered(images: FloatArray, fwhm: float) -> FloatArray:
    """Return the weighted counts, exposure and inverse variance under a Gaussian filter."""
    _, height, width = images.shape
    half = int(2.5 * _SIGMA * fwhm + 0.5)
    taps = np.zeros(2 * half + 1)
    for t in range(len(taps)):
        taps[t] = np.exp(-0.5 * (t - half) * (t - half) / (_SIGMA * fwhm * _SIGMA * fwhm))
    terms, across = np.zeros((3, width + 2 * half)), np.zeros((3, height, width))
    for j in range(height):
        for i in range(width):
            exposure = images[EXPOSURE, j, i]
            weight = exposure / (images[BACKGROUND, j, i] + images[OTHER, j, i] + 1e-100)
            terms[0, half + i], terms[1, half + i] = weight * images[COUNTS, j, i], exposure
            terms[2, half + i] = weight * exposure
        for term in range(3):
            for t in range(len(taps)):
                _accumulate(
                    across[term, j], terms[term, t:], taps[t] * (taps[t] if term == 2 else 1)
                )
    sums = np.zeros((3, height, width))
    for j in range(height):
        for term in range(3):
            for t in range(max(half - j, 0), min(len(taps), height + half - j)):
                weight = taps[t] * (taps[t] if term == 2 else 1)
                _accumulate(sums[term, j], across[term, j + t - half], weight)
    return sums


@fast_kernel
def maxima(sums: FloatArray, images: FloatArray, on_sky: float, in_blend: float) -> FloatArray:
    """List the column, row and litness of each maximum of a rough gain, from `filtered` sums."""
    _, height, width = images.shape
    gains = np.zeros((height + 2, width + 2))
    for j in range(height):
        for i in range(width):
            seen, due, variance = sums[0, j, i], sums[1, j, i], sums[2, j, i]
            # The Gaussian gain bounds the Poisson one, and needs no logarithm.
            if (seen - due) * abs(seen - due) > 0.5 * min(on_sky, in_blend) * variance > 0.0:
                ratio, in_counts = seen / due, due * due / variance
                gains[j + 1, i + 1] = 2.0 * in_counts * (ratio * np.log(ratio) - ratio + 1.0)
    found, n = np.zeros(((height + 1) * (width + 1) // 4 + 1, 3)), 0
    for j in range(1, height + 1):
        for i in range(1, width + 1):
            gain = gains[j, i]
            if gain <= min(on_sky, in_blend):
                continue
            lit = images[OTHER, j - 1, i - 1] > _LIT * images[BACKGROUND, j - 1, i - 1]
            highest = gain > (in_blend if lit else on_sky)
            for m in range(9):
                other = gains[j + m // 3 - 1, i + m % 3 - 1]
                highest &= gain > other if m < 4 else gain >= other
            if highest:
                left, right, below, above = (
                    gains[j, i - 1],
                    gains[j, i + 1],
                    gains[j - 1, i],
                    gains[j + 1, i],
                )
                found[n, 0] = i - 1 + (right - left) / (4 * gain - 2 * (left + right))
                found[n, 1] = j - 1 + (above - below) / (4 * gain - 2 * (below + above))
                found[n, 2] = 1.0 if lit else 0.0
                n += 1
    return found[:n]


@fast_inner_kernel
def _accumulate(total: FloatArray, values: FloatArray, weight: float) -> None:
    for i in range(len(total)):
        total[i] += weight * values[i]


@fast_kernel
def add_filtered(sums: FloatArray, more: FloatArray, affine: FloatArray, weight: float) -> None:
    """Add `more` sums, of a source `weight` times as high, on cells that `affine` maps these to."""
    for j in range(sums.shape[1]):
        for i in range(sums.shape[2]):
            x, y = mapped(affine, float(i), float(j))
            if -0.5 < x < more.shape[2] - 0.5 and -0.5 < y < more.shape[1] - 0.5:
                for term in range(3):
                    value = max(between(more[term], x, y), 0.0)
                    sums[term, j, i] += weight * (weight if term == 2 else 1.0) * value


def best_fluxes(
    field: Field, windows: Sequence[Window], sources: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the best flux and the gain of each round source, were it added to some windows."""
    parts, totals = [], np.zeros(len(sources))
    for window in windows:
        frame, size = field.frames[window.dataset], window.size
        view = view_of(frame, sources, int(np.searchsorted(frame.sizes, size)), detail=False)
        radii = frame.unit * np.maximum(reaches(sources), CORE_RADIUS * view.optics[:, OWN_FWHM])
        most = np.minimum((2 * radii / size + 2) ** 2, window.images[0].size).sum()
        photons, shares = np.empty((int(most) + 1, 3)), sources[:, SHARES + window.dataset].copy()
        grid = window.images, *centre(window, 0.0, 0.0), size, frame.to_pixels, frame.to_plane
        parts.append(
            photons[: _list_photons(photons, totals, sources, shares, radii, *grid, *view)]
        )
    owner, counts, contrast = np.concatenate(parts).T
    owner, flux = owner.astype(np.int64), np.zeros(len(sources))
    for _ in range(30):
        terms = contrast / (1 + flux[owner] * contrast)
        pull, curvature = (
            np.bincount(owner, counts * each, len(flux)) for each in (terms, terms**2)
        )
        # Newton's method on 1 / pull, which is nearly linear in the flux.
        step = np.maximum(pull - totals, 0.0) * pull / np.maximum(totals * curvature, 1e-300)
        flux += step
        if (step <= 1e-2 * flux).all():
            break
    return flux, 2 * (
        np.bincount(owner, counts * np.log1p(flux[owner] * contrast), len(flux)) - flux * totals
    )


@fast_kernel
def _list_photons(
    photons: FloatArray,
    totals: FloatArray,
    sources: FloatArray,
    shares: FloatArray,
    radii: FloatArray,
    images: FloatArray,
    x0: float,
    y0: float,
    size: float,
    to_pixels: FloatArray,
    to_plane: FloatArray,
    optics: FloatArray,
    rows: IntArray,
    planes: np.ndarray,
    columns: FloatArray,
) -> int:
    """List each source's occupied cells, and return their number. Its light is added to `totals`.

    A row of `photons` has the source, the counts, and a unit flux's light over what was expected.
    """
    n, (_, height, width) = 0, images.shape
    for k in range(len(sources)):
        plane, own = planes[rows[k]], columns[rows[k]]
        ux, uy, vx, vy, norm = stretched(optics[k], own[DENSITY], sources[k, LOG_WIDTH], 0.0, 0.0)
        x, y = mapped(to_pixels, sources[k, X], sources[k, Y])
        x, y = x - x0 + size / 2 - 0.5, y - y0 + size / 2 - 0.5
        left, right = cell_span(x - radii[k], x + radii[k], size, _VAST)
        bottom, top = cell_span(y - radii[k], y + radii[k], size, _VAST)
        for j in range(bottom, min(top, height)):
            for i in range(left, min(right, width)):
                dx, dy = mapped(to_plane, x0 + i * size, y0 + j * size)
                dx, dy = dx - sources[k, X], dy - sources[k, Y]
                u, v = ux * dx + uy * dy, vx * dx + vy * dy
                if images[EXPOSURE, j, i] > 0.0 and u * u + v * v < own[REACH] * own[REACH]:
                    light = (
                        norm
                        * shares[k]
                        * images[EXPOSURE, j, i]
                        * read_plane(plane, own[WARP], u, v)[0]
                    )
                    totals[k] += light
                    if images[COUNTS, j, i] > 0.0:
                        photons[n, 0], photons[n, 1] = k, images[COUNTS, j, i]
                        photons[n, 2] = light / (images[BACKGROUND, j, i] + images[OTHER, j, i])
                        n += 1
    return n
