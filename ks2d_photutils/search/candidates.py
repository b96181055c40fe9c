"""Places where one more source would raise the likelihood: peaks of the filtered residual."""

from dataclasses import dataclass

import numpy as np

from .._typing import BoolArray, FloatArray, IntArray
from .._utils.threads import in_pieces
from ..data.grid import level_for
from ..fitting.blends import close_pairs
from ..fitting.filters import add_filtered, best_fluxes, filtered, maxima
from ..model.field import FieldModel
from ..model.light import FWHM, OWN_FWHM, locate, optics_of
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
    sizes,
)
from ..model.window import NEGLIGIBLE, Window, centre
from .thresholds import FAR, LONE, NEAR, SPLIT, Thresholds
from .tiles import Tile, own_tiles

# Refitting raises a peak's gain: a little on open sky, a lot where a neighbour took its light.
# These are the shares of a threshold from which a peak is worth a fit; they only save time.
_ON_SKY, _IN_BLEND = 0.65, 0.25
#: Of the threshold on open sky: a peak that is kept out of the background.
SUSPICIOUS = 0.4
_SAMPLING = 2.0  # cells in a FWHM; peaks are placed between them
_CELLS_PER_SOURCE = 2000  # that take about as long to scan as a source to fit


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
    used = np.flatnonzero(like[SHARES:] > 0).tolist()
    found = np.concatenate([_scan(model, thresholds, like, d, used) for d in used])
    sources, (gains, lit) = np.ascontiguousarray(found[:, :-2]), found[:, -2:].T
    gains = gains / (1 + model.clump_variance(sources))
    on_sky, in_blend, certain = _least_gains(thresholds, sources)
    promising = np.where(lit, in_blend, np.maximum(on_sky, in_blend * _ON_SKY / _IN_BLEND))
    peaks = Peaks(sources, gains, certain, promising)[np.argsort(-gains, kind="stable")]
    # Tiles overlap a little, and so may datasets.
    repeated = close_pairs(peaks.sources, 0.3 * sizes(peaks.sources)).max(axis=0)
    return peaks[np.setdiff1d(np.arange(len(found)), repeated)]


def _least_gains(thresholds: Thresholds, sources: FloatArray) -> tuple[FloatArray, ...]:
    """Return the gains worth noting on open sky and in a blend, and the threshold on open sky."""
    needs = thresholds.at(sources).T
    far, near = needs[[FAR, NEAR] if thresholds.n_sources else [LONE, LONE]]
    return (
        np.minimum(SUSPICIOUS * far, _ON_SKY * near),
        _IN_BLEND * np.minimum(near, needs[SPLIT]),
        far,
    )


def _scan(
    model: FieldModel, thresholds: Thresholds, like: FloatArray, d: int, used: list[int]
) -> FloatArray:
    """Return a row for each peak in a dataset's own tiles: a source, its gain, and if it is lit."""
    frame, penalty = model.field.frames[d], like[SHARE_PENALTY]
    tiles = own_tiles(model, d, used, _SAMPLING, np.exp(like[LOG_WIDTH]))

    def placed(x: FloatArray, y: FloatArray) -> FloatArray:
        sources = np.tile(like, (len(x), 1))
        sources[:, X], sources[:, Y] = frame.unmapped(x, y)
        locate(model.field, sources)
        return sources

    middles = placed(tiles[:, 0:2].mean(axis=1), tiles[:, 2:4].mean(axis=1))
    least = np.transpose(_least_gains(thresholds, middles)[:2]) + penalty

    def in_tile(n: int) -> FloatArray:
        tile = Tile(*tiles[n].tolist())
        margin = CORE_RADIUS * tile.widest + 2 * tile.size
        box = (tile.left - margin, tile.right + margin, tile.bottom - margin, tile.top + margin)
        window = model.window(tile.size, box, d, NEGLIGIBLE)
        sums = filtered(window.images, tile.fwhm / tile.size)
        others = (_add_dataset(model, middles[[n]], tile, window, sums, e) for e in used if e != d)
        windows = [window, *others]
        i, j, lit = maxima(sums, window.images, *least[n] / 2).T
        x, y = centre(window, i, j)
        inside = (
            np.max([tile.left - x, x - tile.right, tile.bottom - y, y - tile.top], 0) <= tile.size
        )
        if not inside.any():
            return np.empty((0, len(like) + 2))
        height, width = frame.shape
        peaks, lit = (
            placed(x[inside].clip(-0.5, width - 0.5), y[inside].clip(-0.5, height - 0.5)),
            lit[inside],
        )
        peaks[:, FLUX], gains = best_fluxes(model.field, windows, peaks)
        return np.column_stack([peaks, gains - penalty, lit])[gains > least[n, lit.astype(int)]]

    cells = (tiles[:, 1] - tiles[:, 0]) * (tiles[:, 3] - tiles[:, 2]) / tiles[:, 4] ** 2
    pieces = in_pieces(
        lambda first, last: list(map(in_tile, range(first, last))),
        cells / _CELLS_PER_SOURCE,
        "Scanning tiles",
    )
    return np.concatenate(
        [np.empty((0, len(like) + 2)), *(rows for piece in pieces for rows in piece)]
    )


def _add_dataset(
    model: FieldModel, middle: FloatArray, tile: Tile, base: Window, sums: FloatArray, d: int
) -> Window:
    """Add dataset `d`'s filtered `sums` to those of a tile, and return its window.

    Each dataset is filtered on its own cells. Only the smooth results are interpolated.
    """
    frame, first, source = model.field.frames[d], model.field.frames[base.dataset], middle[0]
    unit, stretch, (_, rows, columns) = frame.unit, np.exp(source[LOG_WIDTH]), sums.shape
    own, least = optics_of(frame, middle)[0][0, OWN_FWHM], tile.fwhm / first.unit / 2
    level = level_for(frame.sizes, unit * max(stretch * own, least), _SAMPLING)
    size, blurred = frame.sizes[level], optics_of(frame, middle, level)[0][0, FWHM]
    fwhm = unit * np.sqrt(blurred**2 + (stretch**2 - 1.0) * own**2)
    corners = centre(base, np.array([0, columns, 0, columns]), np.array([0, 0, rows, rows]))
    x, y = frame.mapped(*first.unmapped(*corners))
    margin = max(CORE_RADIUS * (fwhm - 2 * unit * least), 0.0)
    box = (x.min() - margin, x.max() + margin, y.min() - margin, y.max() + margin)
    window = model.window(size, box, d, NEGLIGIBLE)
    if window.images.size:
        places = (np.array([x, y]) - np.array(centre(window, 0, 0))[:, None]) / size
        steps = (places[:, 1:3] - places[:, :1]) / [columns, rows]
        weight = source[SHARES + d] / source[SHARES + base.dataset] * (tile.fwhm / fwhm) ** 2
        more = filtered(window.images, fwhm / size)
        add_filtered(sums, more, np.column_stack([steps, places[:, 0]]), weight)
    return window
