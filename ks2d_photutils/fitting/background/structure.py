"""Smooth structure in a background: a polynomial trend, and local corrections at every scale.

Both are taken only where significant, so a flat background stays flat.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._typing import BoolArray, FloatArray
from ...data.grid import enlarge, rebin
from .trend import MAX_DEGREE, fit_trend

SMOOTHING = 2.0  # blocks; the finest blocks are about one local FWHM wide
_FALSE_STRUCTURE = 0.002  # chance that a flat background shows structure at any one scale
_DETAIL = 0.5  # of that block: the finest within structure, whose smoothing is about two FWHM wide
_FALSE_DETAIL = 0.3  # chance of any at one scale; within real structure, some noise does no harm
_FOLLOW_UP_DISCOUNT = 7.0  # deviance, at the scales already known to hold structure
_UNRESOLVED_SHARE = (
    0.5  # of the structure at one scale, that may go on at scales too fine to follow
)
_MOST_PASSES = 4  # at one scale
_TREND_BLOCKS, _PEAK_BLOCKS = 40, 16  # a side
_CLIPPINGS = 20


class Structure(NamedTuple):
    """The log of a factor on a flat background, its variance, and the finest block used."""

    log_factor: FloatArray
    variance: FloatArray
    finest: float


def block_sizes(finest: FloatArray) -> list[int]:
    """Return the sides of the blocks that suit a map of the finest allowed, largest first."""
    least = max(round(finest.min()), 1)
    sizes = (least * 2**level for level in range(16, -1, -1))
    return [size for size in sizes if max(finest.shape) / size >= 3 * SMOOTHING]


def fit_structure(
    counts: FloatArray,
    light: FloatArray,
    flat: FloatArray,
    finest: FloatArray,
    doubtful: FloatArray | None = None,
    degree: int = MAX_DEGREE,
    detail: bool = False,
) -> Structure | None:
    """Fit the background under `light` if it departs from `flat`, or else return None.

    `finest` holds the least side of a block at each place, so that no source can pass for it. With
    `detail`, structure that is found on those is followed further, as far as the counts show it.
    The counts carry less weight where there is `doubtful` light; by default, any.
    `degree` limits that of the trend.
    """
    block = max(max(flat.shape) // _TREND_BLOCKS, 1)
    # A bright peak would make a trend, or any scale coarser than its own, ring far around it.
    peaks = peaks_above(
        np.maximum(counts - light, 0.0), flat, max(max(flat.shape) // _PEAK_BLOCKS, 1)
    )
    blocks = [rebin(image, block) for image in (counts, light + peaks, flat)]
    trend = fit_trend(*blocks, size=block, shape=flat.shape, degree=degree)
    sizes = block_sizes(finest)
    cell = sizes[-1] if sizes else 1
    base = flat if trend is None else flat * np.exp(trend)
    images = counts, light, light if doubtful is None else doubtful
    pattern = _Pattern(*(rebin(image, cell) for image in (*images, base)))
    elements = np.count_nonzero(flat) / (2 * SMOOTHING**2)

    def follow(size: int, discount: float) -> bool:
        needed = 2 * np.log(max(elements / size**2, 1) / _FALSE_STRUCTURE) - discount
        return pattern.follow(size // cell, needed, finest[::size, ::size] <= 1.5 * size)

    found = [size for size in sizes if follow(size, 0.0)]
    if not found:
        return None if trend is None else Structure(trend, np.zeros(flat.shape), np.inf)
    for size in sizes:
        if size >= min(found):
            follow(size, _FOLLOW_UP_DISCOUNT)
    log_factor, variance, shown = (
        enlarge(image, cell, flat.shape)
        for image in (pattern.log_factor, pattern.variance, pattern.shown / cell)
    )
    log_factor += 0.0 if trend is None else trend
    structure = Structure(log_factor, np.maximum(variance, 0.0), min(found))
    if detail:
        _add_detail(structure, images, flat, finest, shown)
    return structure


def _add_detail(
    structure: Structure,
    images: tuple[FloatArray, ...],
    flat: FloatArray,
    fwhm: FloatArray,
    shown: FloatArray,
) -> None:
    """Follow a structure to finer scales, each where one at most four times as wide has `shown`."""
    for scale in [*block_sizes(_DETAIL * fwhm), 0.5]:
        # The whole field has been tried on the blocks of a FWHM, unless that is under a cell.
        is_new = (_DETAIL * fwhm <= 1.5 * scale) & ((fwhm > 1.5 * scale) | (scale < 1))
        allowed = is_new & (shown * scale > 0.2) & (flat > 0)
        if not allowed.any():
            continue
        size, margin = max(int(scale), 1), int(8 * scale)
        (rows, columns), *_ = ndimage.find_objects(allowed.view(np.uint8))
        box = tuple(
            slice(max(side.start - margin, 0) // size * size, side.stop + margin)
            for side in (rows, columns)
        )
        base = flat[box] * np.exp(structure.log_factor[box])
        pattern = _Pattern(images[0][box], images[1][box], images[2][box], base)
        allowed = allowed[box][::size, ::size]
        sigma = SMOOTHING * scale / size
        needed = 2 * np.log(max(allowed.sum() / (2 * sigma**2), 1) / _FALSE_DETAIL)
        if pattern.follow(size, needed, allowed, sigma):
            structure.log_factor[box] += pattern.log_factor
            shown[box] = np.maximum(shown[box], pattern.shown * size / scale)


class _Pattern:
    """The log of a factor on a `flat` background, made of the residual's significant parts.

    `shown` is the inverse of the least block on which each place had any.
    """

    def __init__(
        self, counts: FloatArray, light: FloatArray, most_light: FloatArray, flat: FloatArray
    ) -> None:
        self._counts, self._light, self._most_light, self._flat = counts, light, most_light, flat
        self.log_factor, self.variance, self.shown = np.zeros((3, *flat.shape))
        self._weigh(flat)

    def follow(
        self, size: int, needed: float, allowed: BoolArray, sigma: float = SMOOTHING
    ) -> bool:
        """Correct the factor where the residual, smoothed on blocks of `size`, is significant."""
        seen, expected, variance = (
            rebin(image, size) for image in (self._seen, self._expected, self._variance)
        )
        if size > 1:
            seen = np.minimum(seen, _ceiling(np.maximum(seen, 0.0), expected)[1])
        seen, total, noise = smooth(seen, sigma), np.zeros(seen.shape), np.zeros(seen.shape)
        for attempt in range(_MOST_PASSES):
            factor = np.exp(total)
            due = np.maximum(smooth(expected * factor, sigma), 1e-100)
            scatter = np.maximum(smooth(variance * factor, sigma / np.sqrt(2)), 1e-100)
            in_counts = due**2 * (4 * np.pi * sigma**2) / scatter
            ratio = np.clip(seen / due, 1e-3, 1e6)
            evidence = 2 * in_counts * (ratio * np.log(ratio) - ratio + 1) * allowed
            if evidence.max() < needed:
                if not attempt:
                    return False
                break
            gate = sum(
                _connected(side & (evidence > 1), evidence > needed)
                for side in (ratio > 1, ratio < 1)
            )
            total += smooth(
                gate * np.log((ratio * in_counts + 1) / (in_counts + 1)), 0.35 * sigma, "nearest"
            )
            noise = np.maximum(noise, gate / (ratio * in_counts + 1))
        shown = ndimage.maximum_filter(noise > 0, 5)
        self.shown = np.maximum(self.shown, enlarge(shown / size, size, self._flat.shape))
        noise += (_UNRESOLVED_SHARE * total) ** 2
        self.log_factor += enlarge(total, size, self._flat.shape)
        self.variance = np.maximum(self.variance, enlarge(noise, size, self._flat.shape))
        self._weigh(self._flat * np.exp(self.log_factor))
        return True

    def _weigh(self, background: FloatArray) -> None:
        total = background + self._light
        # Squared, so that an error in a source's own light cannot pass for background.
        weight = (background / np.maximum(background + self._most_light, 1e-300)) ** 2
        self._seen, self._expected = weight * (self._counts - self._light), weight * background
        self._variance = weight**2 * total


def peaks_above(counts: FloatArray, template: FloatArray, size: int) -> FloatArray:
    """Return the counts that stand far above their surroundings, in and beside blocks of `size`."""
    seen = rebin(counts, size)
    mean, ceiling = _ceiling(seen, rebin(template, size))
    lit = ndimage.binary_dilation(seen > ceiling, np.ones((3, 3), bool))
    share = lit * np.maximum(1 - mean / np.maximum(seen, 1e-9), 0.0)
    return counts * share.repeat(size, axis=0).repeat(size, axis=1)[: len(counts), : len(counts.T)]


def _ceiling(seen: FloatArray, template: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the local mean without the peaks, and the level above which a block is one."""
    # One count's worth of the mean keeps empty parts above zero.
    prior = 1 / (4 * np.pi * SMOOTHING**2)
    weight = smooth(template) + prior * template.sum() / (seen.sum() + 0.5) + 1e-100
    for _ in range(_CLIPPINGS):
        mean = (smooth(seen) + prior) / weight * template
        ceiling = 1.5 * mean + 5 * np.sqrt(1.5 * mean) + 3
        if (seen <= 1.05 * ceiling).all():
            break
        seen = np.minimum(seen, ceiling)
    return mean, ceiling


def _connected(region: BoolArray, seeds: BoolArray) -> BoolArray:
    """Mark the parts of a region that hold a seed."""
    labels, n_parts = ndimage.label(region)
    seeded = np.zeros(n_parts + 1, bool)
    seeded[labels[seeds & region]] = True
    return seeded[labels]


def smooth(image: FloatArray, sigma: float = SMOOTHING, mode: str = "constant") -> FloatArray:
    """Convolve with a Gaussian."""
    return ndimage.gaussian_filter(image, sigma, mode=mode, truncate=3.5)
