"""Places where one more source would raise the likelihood: peaks of the filtered residual."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._typing import BoolArray, FloatArray, IntArray
from .._utils.compiled import fast_inner_kernel, inlined, inner_kernel, kernel
from .._utils.threads import in_pieces
from ..data.grid import level_for
from ..fitting.blends import close_pairs
from ..model.field import FieldModel
from ..model.frames import Field, between, mapped, unmapped, zoom
from ..model.light import (
    BACKGROUND,
    COUNTS,
    EXPOSURE,
    FIT_LEVEL,
    FWHM,
    OTHER,
    OWN_FWHM,
    PLANE,
    PLANE_REACH,
    PLANE_WARP,
    locate,
    optics_of,
    stretched,
)
from ..model.sources import (
    CORE_RADIUS,
    FLUX,
    LOG_WIDTH,
    ROUND,
    SHAPE,
    SHARE_PENALTY,
    SHARES,
    X,
    Y,
    reach,
    sizes,
)
from ..model.window import NEGLIGIBLE, Window, cell_span, centre, cut, illuminate
from ..psf.table import read_plane
from .thresholds import Thresholds, place_of, threshold
from .tiles import Tile, own_tiles

# Refitting raises a peak's gain: a little on open sky, a lot where a neighbour took its light.
# These are the shares of a threshold from which a peak is worth a fit.
_ON_SKY, _IN_BLEND = 0.65, 0.25
#: Of the threshold on open sky: a peak that is kept out of the background.
SUSPICIOUS = 0.4
_SAMPLING = 2.0  # cells in a FWHM; peaks are placed between them
_CELLS_PER_SOURCE = 2000  # that take about as long to scan as a source to fit
_LIT = 0.2  # of the background
_SIGMA = 1 / np.sqrt(8 * np.log(2))  # FWHM


@dataclass(frozen=True, eq=False)
class Peaks:
    """Sources, strongest first, with the gain of adding each while everything else is held.

    `certain` is the threshold on open sky at each, and `promising` the gain that is worth a fit.
    """

    sources: FloatArray
    gains: FloatArray
    certain: FloatArray
    promising: FloatArray

    def __getitem__(self, rows: BoolArray | IntArray | slice) -> "Peaks":
        return Peaks(self.sources[rows], self.gains[rows], self.certain[rows], self.promising[rows])

    def __add__(self, other: "Peaks") -> "Peaks":
        return Peaks(
            *map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True))
        )


def find_peaks(
    model: FieldModel, thresholds: Thresholds, stretch: float = 1.0, like: FloatArray | None = None
) -> Peaks:
    """Return the peaks of the residual, as points or as sources `stretch` times as wide.

    They have the typical shares, or the shares and their penalty of the row that they are `like`.
    """
    like = (model.points(0.0, 0.0)[0] if like is None else like).copy()
    like[[LOG_WIDTH, SHAPE]] = np.log(stretch), ROUND * (stretch > 1.0)
    rows, used = [], np.flatnonzero(like[SHARES:] > 0).tolist()
    for d in used:
        tiles = own_tiles(model, d, used, _SAMPLING, stretch)
        cells = (tiles[:, 1] - tiles[:, 0]) * (tiles[:, 3] - tiles[:, 2]) / tiles[:, 4] ** 2
        scan = partial(_scan, model.field, thresholds, model.sources, d, like, tiles)
        rows += in_pieces(scan, cells / _CELLS_PER_SOURCE, "Scanning tiles")
    found = np.concatenate(rows)
    found = found[np.argsort(-found[:, -3], kind="stable")]
    peaks = Peaks(np.ascontiguousarray(found[:, :-3]), *found[:, -3:].T)
    # Tiles overlap a little, and so may datasets.
    repeated = close_pairs(peaks.sources, 0.3 * sizes(peaks.sources)).max(axis=0)
    return peaks[np.setdiff1d(np.arange(len(found)), repeated)]


@kernel
def _scan(
    field: Field,
    thresholds: Thresholds,
    sources: FloatArray,
    d: int,
    like: FloatArray,
    tiles: FloatArray,
    first: int,
    last: int,
) -> FloatArray:
    """Return a row for each peak in some tiles: a source, then the three numbers of `Peaks`."""
    n_columns, n_sources, frame = sources.shape[1], thresholds.n_sources, field.frames[d]
    found, levels = [0.0][:0], np.full(len(field.frames), FIT_LEVEL)
    peak, penalty = like.copy().reshape(1, n_columns), like[SHARE_PENALTY]
    source = peak[0]
    for row in tiles[first:last]:
        tile = Tile(row[0], row[1], row[2], row[3], row[4], row[5], row[6])
        for level in range(len(frame.sizes)):
            if frame.sizes[level] == tile.size:
                levels[d] = level
        margin = CORE_RADIUS * tile.widest + 2 * tile.size
        box = (tile.left - margin, tile.right + margin, tile.bottom - margin, tile.top + margin)
        window = cut(field, d, tile.size, box)
        illuminate(field, window, sources, NEGLIGIBLE)
        source[X], source[Y] = unmapped(
            frame.to_pixels, (tile.left + tile.right) / 2, (tile.bottom + tile.top) / 2
        )
        locate(field, peak)
        on_sky, in_blend, _ = _least_gains(field, thresholds, source, n_sources)
        windows, sums = [window], _filtered(window.images, tile.fwhm / tile.size)
        for other in range(len(levels)):
            if other != d and source[SHARES + other] > 0.0:
                windows.append(
                    _add_dataset(field, sources, source, tile, window, sums, other, levels)
                )
        maxima = _maxima(sums, window.images, (on_sky + penalty) / 2, (in_blend + penalty) / 2)
        for n in range(0, len(maxima), 3):
            x, y = centre(window, maxima[n], maxima[n + 1])
            outside = max(tile.left - x, x - tile.right, tile.bottom - y, y - tile.top)
            if outside > tile.size:
                continue
            x = min(max(x, -0.5), frame.pixels.counts.shape[1] - 0.5)
            y = min(max(y, -0.5), frame.pixels.counts.shape[0] - 0.5)
            source[X], source[Y] = unmapped(frame.to_pixels, x, y)
            locate(field, peak)
            source[FLUX], gain = _best_flux(
                field, windows, source, optics_of(field, source, levels)
            )
            gain -= penalty
            if gain > (in_blend if maxima[n + 2] else on_sky):
                own = _least_gains(field, thresholds, source, n_sources)
                found.extend(source)
                found.append(gain)
                found.append(own[2])
                found.append(own[1] if maxima[n + 2] else max(own[0], own[1] * _ON_SKY / _IN_BLEND))
    return np.array(found).reshape(-1, n_columns + 3)


@inner_kernel
def _least_gains(
    field: Field, thresholds: Thresholds, source: FloatArray, n_sources: int
) -> tuple[float, float, float]:
    """Return the gains worth noting on open sky and in a blend, and the threshold on open sky."""
    place = place_of(field, thresholds, source)
    far = threshold(thresholds, place, n_sources, False, False)
    near = threshold(thresholds, place, n_sources, False, True)
    split = threshold(thresholds, place, n_sources, True, False)
    return min(SUSPICIOUS * far, _ON_SKY * near), _IN_BLEND * min(near, split), far


@inlined
def _add_dataset(
    field: Field,
    sources: FloatArray,
    source: FloatArray,
    tile: Tile,
    base: Window,
    sums: FloatArray,
    d: int,
    levels: IntArray,
) -> Window:
    """Add dataset `d`'s filtered `sums` to those of a tile; return its window, and set its level.

    Each dataset is filtered on its own cells. Only the smooth results are interpolated.
    """
    frame, from_pixels = field.frames[d], field.frames[base.dataset].to_pixels
    unit, stretch = zoom(frame.to_pixels), np.exp(source[LOG_WIDTH])
    own, least = optics_of(field, source, levels)[d, OWN_FWHM], tile.fwhm / zoom(from_pixels) / 2
    levels[d] = level_for(frame.sizes, unit * max(stretch * own, least), _SAMPLING)
    size, blurred = frame.sizes[levels[d]], optics_of(field, source, levels)[d, FWHM]
    fwhm = unit * np.sqrt(blurred**2 + (stretch**2 - 1.0) * own**2)
    (_, rows, columns), corners = sums.shape, np.empty((2, 4))
    for n in range(4):
        x, y = centre(base, float(n % 2 * columns), float(n // 2 * rows))
        x, y = unmapped(from_pixels, x, y)
        corners[0, n], corners[1, n] = mapped(frame.to_pixels, x, y)
    xs, ys, margin = corners[0], corners[1], max(CORE_RADIUS * (fwhm - 2 * unit * least), 0.0)
    box = (min(xs) - margin, max(xs) + margin, min(ys) - margin, max(ys) + margin)
    window = cut(field, d, size, box)
    if not window.images.size:
        return window
    illuminate(field, window, sources, NEGLIGIBLE)
    more, (x0, y0) = _filtered(window.images, fwhm / size), centre(window, 0.0, 0.0)
    weight = source[SHARES + d] / source[SHARES + base.dataset] * (tile.fwhm / fwhm) ** 2
    for j in range(rows):
        for i in range(columns):
            x = (xs[0] + (xs[1] - xs[0]) * i / columns + (xs[2] - xs[0]) * j / rows - x0) / size
            y = (ys[0] + (ys[1] - ys[0]) * i / columns + (ys[2] - ys[0]) * j / rows - y0) / size
            if -0.5 < x < more.shape[2] - 0.5 and -0.5 < y < more.shape[1] - 0.5:
                for term in range(3):
                    value = max(between(more[term], x, y), 0.0)
                    sums[term, j, i] += weight * (weight if term == 2 else 1.0) * value
    return window


@fast_inner_kernel
def _filtered(images: FloatArray, fwhm: float) -> FloatArray:
    """Return the weighted counts, exposure and inverse variance under a Gaussian filter."""
    _, height, width = images.shape
    half = round(2.5 * _SIGMA * fwhm)
    taps = np.empty(2 * half + 1)
    for t in range(len(taps)):
        taps[t] = np.exp(-0.5 * ((t - half) / (_SIGMA * fwhm)) ** 2)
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


@fast_inner_kernel
def _maxima(sums: FloatArray, images: FloatArray, on_sky: float, in_blend: float) -> list[float]:
    """List the column, row and litness of each maximum of a rough gain, from `_filtered` sums."""
    _, height, width = images.shape
    gains = np.zeros((height + 2, width + 2))
    for j in range(height):
        for i in range(width):
            seen, due, variance = sums[0, j, i], sums[1, j, i], sums[2, j, i]
            # The Gaussian gain bounds the Poisson one, and needs no logarithm.
            if (seen - due) * abs(seen - due) > 0.5 * min(on_sky, in_blend) * variance > 0.0:
                ratio, in_counts = seen / due, due**2 / variance
                gains[j + 1, i + 1] = 2.0 * in_counts * (ratio * np.log(ratio) - ratio + 1.0)
    maxima = [0.0][:0]
    for j in range(1, height + 1):
        for i in range(1, width + 1):
            gain = gains[j, i]
            if gain <= min(on_sky, in_blend):
                continue
            lit = images[OTHER, j - 1, i - 1] > _LIT * images[BACKGROUND, j - 1, i - 1]
            left, right, below, above = gains[j, i - 1], gains[j, i + 1], gains[j - 1], gains[j + 1]
            if (
                gain > (in_blend if lit else on_sky)
                and gain > max(below[i - 1], below[i], below[i + 1], left)
                and gain >= max(above[i - 1], above[i], above[i + 1], right)
            ):
                maxima.append(i - 1 + (right - left) / (4 * gain - 2 * left - 2 * right))
                maxima.append(
                    j - 1 + (above[i] - below[i]) / (4 * gain - 2 * (below[i] + above[i]))
                )
                maxima.append(1.0 if lit else 0.0)
    return maxima


@fast_inner_kernel
def _accumulate(total: FloatArray, values: FloatArray, weight: float) -> None:
    for i in range(len(total)):
        total[i] += weight * values[i]


@fast_inner_kernel
def _best_flux(
    field: Field, windows: list[Window], source: FloatArray, all_optics: FloatArray
) -> tuple[float, float]:
    """Return the best flux and the gain of a source that is added to some windows."""
    photons, contrast, total = [0.0][:0], [0.0][:0], 0.0
    for window in windows:
        images, size, (_, rows, columns) = window.images, window.size, window.images.shape
        affine, optics = field.frames[window.dataset].to_pixels, all_optics[window.dataset]
        ux, uy, vx, vy, norm = stretched(source, optics)
        norm *= source[SHARES + window.dataset]
        radius = max(reach(source), CORE_RADIUS * optics[OWN_FWHM]) * zoom(affine)
        x, y = mapped(affine, source[X], source[Y])
        x, y = x - window.left * size, y - window.bottom * size
        left, right = cell_span(x - radius, x + radius, size, columns * size)
        bottom, top = cell_span(y - radius, y + radius, size, rows * size)
        plane, warp = field.planes[int(optics[PLANE])], optics[PLANE_WARP]
        for j in range(bottom, top):
            for i in range(left, right):
                x, y = centre(window, float(i), float(j))
                dx, dy = unmapped(affine, x, y)
                dx, dy = dx - source[X], dy - source[Y]
                u, v = ux * dx + uy * dy, vx * dx + vy * dy
                if images[EXPOSURE, j, i] > 0.0 and u * u + v * v < optics[PLANE_REACH] ** 2:
                    share = norm * images[EXPOSURE, j, i] * read_plane(plane, warp, u, v)[0]
                    total += share
                    if images[COUNTS, j, i] > 0.0:
                        photons.append(images[COUNTS, j, i])
                        contrast.append(share / (images[BACKGROUND, j, i] + images[OTHER, j, i]))
    n = len(photons)
    flux = 0.0
    for _ in range(30):
        pull, curvature = 0.0, 0.0
        for p in range(n):
            term = contrast[p] / (1.0 + flux * contrast[p])
            pull += photons[p] * term
            curvature += photons[p] * term * term
        if pull <= total * (1.0 + 1e-12):
            break
        # Newton's method on 1 / pull, which is nearly linear in the flux.
        step = (pull - total) * pull / (total * curvature)
        flux += step
        if step < 1e-3 * flux:
            break
    gain = -2.0 * flux * total
    for p in range(n):
        gain += 2.0 * photons[p] * np.log1p(flux * contrast[p])
    return flux, gain
