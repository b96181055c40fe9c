"""Pixels whose counts cannot have come through the optics: too narrow, or all in one burst."""

import numpy as np
from scipy import special

from .._typing import BoolArray, IntArray
from ..data.dataset import Dataset
from ..data.grid import stamps_at
from ..data.inputs import event_pixels

_NARROWEST = 0.6  # times the PSF's width, that a real source is granted
_CHANCE = 1e-4  # that a source so narrow is taken for a hot pixel
_FALSE_PIXELS = 0.01  # that the background gives in a whole field, at most
_LEAST_COUNTS = 4
# An afterglow fades within a few dozen frames, with gaps of a few frames (CIAO's "why" page on
# afterglows), and an ACIS frame takes 3.2 s.
_LONGEST_BURST = 120.0
_BURST_RADIUS = 1.2  # pixels: the detector's do not line up with the sky's
_RING = abs(np.mgrid[-2:3, -2:3]).max(axis=0)


def hot_pixels(dataset: Dataset) -> BoolArray | None:
    """Mark the pixels that are far brighter than the PSF allows, beside others that are not lit."""
    counts = dataset.pixels.counts
    # A first cut spares the full test: each must stand well above its four neighbours.
    flat, at = counts.ravel(), np.flatnonzero(counts >= _LEAST_COUNTS)
    steps = (-1, 1, -counts.shape[1], counts.shape[1])
    beside = sum(flat.take(at + step, mode="clip") for step in steps) / 4
    apart = flat[at] - beside > 3 * np.sqrt(beside + 1)
    if not apart.any():
        return None
    rows, columns = np.divmod(at[apart], counts.shape[1])
    places = np.column_stack([columns, rows])
    near, exposure = (stamps_at(image, places, 2)[0] for image in (counts, dataset.exposure))
    (own, inner, outer), (own_area, inner_area, outer_area) = (
        [each[:, ring == _RING].sum(axis=1) for ring in range(3)] for each in (near, exposure)
    )
    sigma = _NARROWEST * dataset.psf.fwhm(columns, rows) / np.sqrt(8 * np.log(2))
    in_one, in_nine = (special.erf(half / (np.sqrt(2) * sigma)) ** 2 for half in (0.5, 1.5))
    share = in_one * own_area / (in_one * own_area + (in_nine - in_one) * inner_area / 8)
    # On a bright sky the pixel's share is less, by what the sky adds evenly to all nine.
    sky = np.minimum(outer / (outer_area + 1e-9), inner / (inner_area + 1e-9))
    nine = own + inner
    share = (share * np.maximum(nine - sky * (own_area + inner_area), 0) + sky * own_area) / nine
    chance = special.betainc(own, inner + 1, np.minimum(share, 1.0))
    even = own_area / (own_area + inner_area + outer_area)
    too_bright = special.betainc(own, inner + outer + 1, even) < _FALSE_PIXELS / counts.size
    # The PSF may be given too wide, but a real source still lights the pixels next to it.
    due = (inner + outer) * inner_area / (inner_area + outer_area + 1e-9)
    lit = (inner - due - 0.01 * own) / np.sqrt(0.7 * due + 0.1)
    # Within a source, any of its many pixels might stand out by chance.
    alone = (lit < 1) & (outer < own)
    hot = too_bright & (lit < 3) & (chance < np.where(alone, _CHANCE, _CHANCE**2))
    return _marked(counts.shape, rows[hot], columns[hot])


def afterglows(dataset: Dataset) -> BoolArray | None:
    """Mark the pixels in which most events came in one short burst, with none around them."""
    observation = dataset.observation
    if observation.times is None or observation.events is None:
        return None
    inside, pixels = event_pixels(observation.events, observation.shape)
    times, events = observation.times[inside], observation.events[inside]
    span = np.nanmax(times, initial=-np.inf) - np.nanmin(times, initial=np.inf)
    busy = np.flatnonzero(observation.counts.ravel()[pixels] >= 3)
    if not span > 10 * _LONGEST_BURST or not len(busy):
        return None
    busy = busy[np.lexsort((times[busy], pixels[busy]))]
    # An event that is followed within a burst's length by over half of its pixel's.
    needed = np.maximum(observation.counts.ravel()[pixels[busy]].astype(int) // 2, 2)
    last = busy.take(np.arange(len(busy)) + needed, mode="clip")
    starts = (np.arange(len(busy)) + needed < len(busy)) & (pixels[last] == pixels[busy])
    starts = busy[starts & (times[last] - times[busy] < _LONGEST_BURST)]
    starts = starts[np.unique(pixels[starts], return_index=True)[1]]
    if not len(starts):
        return None
    by_row, burst = np.argsort(events[:, 1]), [np.zeros(0, np.int64)]
    heights = events[by_row, 1]
    for first in starts:
        centre = np.floor(events[first] + 0.5)
        reach = max(2 * dataset.psf.fwhm(*centre)[0], 3 * _BURST_RADIUS)
        near = by_row[slice(*np.searchsorted(heights, centre[1] + np.array([-reach, reach])))]
        gaps = np.hypot(*(events[near] - centre).T)
        during = np.abs(times[near] - times[first] - 0.4 * _LONGEST_BURST) < 0.6 * _LONGEST_BURST
        own, around = gaps <= _BURST_RADIUS, (gaps > _BURST_RADIUS) & (gaps < reach)
        n, total = np.count_nonzero(own & during), np.count_nonzero(own)
        chance = n * special.betainc(n - 1, total - n + 1, 1.2 * _LONGEST_BURST / span)
        usual = np.count_nonzero(around & ~during) * 1.2 * _LONGEST_BURST / span
        # A flare of a real source lights its wings too.
        alone = np.count_nonzero(around & during) < usual + 2 * np.sqrt(usual) + 0.1 * n
        if n >= _LEAST_COUNTS and 2 * n > total and chance < _CHANCE and alone:
            burst.append(pixels[near[own & during]])
    return _marked(observation.shape, *np.divmod(np.concatenate(burst), observation.shape[1]))


def _marked(shape: tuple[int, ...], rows: IntArray, columns: IntArray) -> BoolArray | None:
    if not len(rows):
        return None
    marks = np.zeros(shape, bool)
    marks[rows, columns] = True
    return marks
