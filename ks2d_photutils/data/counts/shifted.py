"""Map an image without whole photons to counts of the same signal-to-noise ratio.

Scaled by a gain and shifted until its mean equals its variance, an image with Gaussian noise is
close to Poisson. Noise beyond that of the sky is represented by extra light of known shape.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np
from scipy import ndimage
from scipy.special import chdtri

from ..._typing import BoolArray, FloatArray
from ..._utils.notes import tell
from .noise import (
    Blocks,
    is_noisy,
    sky_variance,
    spread_tiles,
    tile_medians,
    variance_of_residuals,
)

# Without a gain, data are taken for electrons if that puts the sky's noise in this range. Below
# it the sky would reach negative counts; above it sources would be thought nearly free of noise.
_SKY_NOISE_RANGE = (5.0, 100.0)
# Sigmas: of the light along each side of a window, and of its step, summed over the four. Noise
# gives both in about one place in 1e9.
_LIT_SIDE, _CUT_EDGES = 2.5, 15.0
_BELOW_SKY = 4.0  # sigmas, which the sky's own noise hardly reaches in a ring's hundred pixels


@dataclass(frozen=True)
class Shift:
    """Counts are ``gain * (data + offset) + extra``. `basis` is None for a noise-free image."""

    gain: float
    offset: FloatArray | float
    extra: FloatArray | None
    basis: str | None


def find_shift(
    data: FloatArray, good: BoolArray, error: FloatArray | None, gain: float | None, fwhm: float
) -> Shift:
    """Choose the gain, offset and extra light that make `data` Poisson-like."""
    side = int(max(32, 6 * fwhm))
    if error is not None:
        return _from_error(data, good, error, gain, side)
    photon = _lone_photon_value(data, good)
    if photon is not None:
        return Shift(gain or 1 / photon, -data[good].min(), None, "its single photons")
    blocks = Blocks.of(data, good)
    if not is_noisy(data, good, blocks):
        return _noise_free(data, good, gain, fwhm)

    variance = sky_variance(data, good, blocks)
    noise = float(np.sqrt(np.median(variance)))
    level = float(np.median(data[good]))
    if data[good].min() >= 0 and 0 < level < 2 * noise:
        # So near zero yet never below it, this is not Gaussian noise but a few photons a pixel.
        return Shift(gain or level / noise**2, 0.0, None, "its measured noise")
    basis = "its measured noise" + (" and the given gain" if gain else "")
    gain = gain or _assumed_gain(noise)
    tiles = tile_medians(data, good, side)
    sky = spread_tiles(tiles, data.shape)
    offset, extra = _match_sky(sky, _level_for(variance, gain))
    pits = _pits(data, good, tiles, variance)
    if pits.any():
        left = _left_by_sources(pits, np.where(good, data - sky, 0), fwhm)
        extra = np.maximum(extra, gain * left - sky - offset)
    if abs(level) < noise and (rings := _rings(good * (data - sky) / noise, fwhm)).any():
        tell(
            "Sources were subtracted within windows that left their wings behind. Nothing is "
            "sought on those rings: give a larger sub_shape."
        )
        offset = offset - rings * (data - sky)
    return _shift(data, good, gain, offset, extra, basis)


def _assumed_gain(noise: float) -> float:
    return float(np.clip(noise, *_SKY_NOISE_RANGE) / noise)


def _level_for(variance: FloatArray | float, gain: float) -> FloatArray:
    """Return the level, in data units, that has this variance and lies 4 sigma above zero."""
    return np.maximum(gain * variance, 4 * np.sqrt(variance))


def _match_sky(
    sky: FloatArray, level: FloatArray | float
) -> tuple[FloatArray | float, FloatArray | float]:
    """Return the offset and the extra light, in data units, that bring the sky to `level`."""
    trend: FloatArray | float
    offset: FloatArray | float
    if np.ndim(level):
        # A trend in the noise becomes one in the background, where it costs no sensitivity.
        trend = np.maximum(_quadratic_fit(level), 0.7 * np.min(level))
        offset = _quadratic_fit(trend - sky)
        offset += max(np.max(0.5 * trend - sky - offset), 0.0)
    else:
        # Sources raise the estimate of the sky, so its lower values are the truer.
        trend = float(level)
        offset = max(trend - float(np.quantile(sky, 0.25)), 0.9 * trend - sky.min())
    if np.quantile((sky + offset) / trend, 0.75) > 1.6:
        # A steep sky would be taken for noisier than it is, so flatten it.
        offset = trend - sky
    return offset, np.maximum(0.85 * level - sky - offset, 0) if np.ndim(level) else 0.0


def _quadratic_fit(image: FloatArray | float) -> FloatArray:
    """Return the polynomial of second degree in x and y that is nearest to an image."""
    rows, columns = (
        np.linalg.qr(np.vander(np.linspace(-1, 1, length), min(length, 3), increasing=True))[0]
        for length in np.shape(image)
    )
    return rows @ (rows.T @ image @ columns) @ columns.T


def _left_by_sources(pits: BoolArray, residual: FloatArray, fwhm: float) -> FloatArray:
    """Return the variance around pits, and 0 elsewhere."""
    near = ndimage.distance_transform_edt(~pits) <= max(1.5 * fwhm, 3)
    return near * variance_of_residuals(residual, fwhm)


def _shift(
    data: FloatArray,
    good: BoolArray,
    gain: float,
    offset: FloatArray | float,
    extra: FloatArray | float,
    basis: str | None,
) -> Shift:
    """Add what extra light is still needed to keep every pixel from going below zero."""
    in_counts = np.where(good, gain * np.maximum(extra, -(data + offset)), 0.0)
    return Shift(gain, offset, in_counts if in_counts.any() else None, basis)


def _pits(
    data: FloatArray, good: BoolArray, tiles: FloatArray, variance: FloatArray | float
) -> BoolArray:
    """Find places too far below the sky for its noise: the mark of a subtracted source."""
    # Sources can only raise a tile, so the lowest one nearby is a safe floor.
    padded = np.pad(tiles, 1, mode="reflect", reflect_type="odd")
    floor = spread_tiles(ndimage.minimum_filter(padded, 3)[1:-1, 1:-1], data.shape)
    depth = np.where(good, np.minimum(data - floor, 0) ** 2 / variance, 0)
    # Of nine pixels, about five lie below the sky.
    return 9 * ndimage.uniform_filter(depth, 3, mode="constant") > chdtri(5, 0.01 / good.sum())


def _rings(sigmas: FloatArray, fwhm: float) -> BoolArray:
    """Find the wings around squares within which alone a source was subtracted.

    On all four sides the light rises inwards and then stops at once, as no sky does.
    """
    rings = np.zeros(sigmas.shape, bool)
    for half in range(1, min(int(1.5 * fwhm) + 1, min(sigmas.shape) // 2 - 2)):
        side = 2 * half + 1
        strips = [ndimage.uniform_filter1d(sigmas, side, axis) * np.sqrt(side) for axis in (1, 0)]
        sides = list(product((0, 1), (-1, 1)))
        lit = (np.roll(strips[axis] > _LIT_SIDE, sign * (half + 1), axis) for axis, sign in sides)
        middles = reduce(np.logical_and, lit)
        if middles.any():
            inner, edge, outer = (
                np.array([np.roll(strips[axis], sign * gap, axis)[middles] for axis, sign in sides])
                for gap in (half, half + 1, half + 2)
            )
            is_cut = (edge - 2 * inner).sum(axis=0) > _CUT_EDGES
            middles[middles] = is_cut & (outer < edge + _LIT_SIDE).all(axis=0)
            # The noise of a bright source that was subtracted whole goes below the sky as well.
            frame = np.pad(np.zeros((side, side), bool), 2, constant_values=True)
            middles &= ~ndimage.binary_dilation(sigmas < -_BELOW_SKY, frame)
            rings |= ndimage.maximum_filter(middles, side + 2 * int(fwhm))
    return rings


def _from_error(
    data: FloatArray, good: BoolArray, error: FloatArray, gain: float | None, side: int
) -> Shift:
    variance = np.where(good, error, 0.0) ** 2
    noise = float(np.sqrt(np.median(variance[variance > 0])))
    gain = gain or _gain_from_error(data[good], variance[good], noise) or _assumed_gain(noise)
    level = _level_for(variance, gain)
    sky = spread_tiles(tile_medians(data, good, side), data.shape)
    tiles = tile_medians(level, good, side)
    smooth_level = np.maximum(spread_tiles(tiles, data.shape), tiles.min())
    is_flat = np.ptp(tiles) < 0.1 * tiles.min()
    offset, extra = _match_sky(sky, float(np.median(tiles)) if is_flat else smooth_level)
    # Pixel by pixel this holds the data's own noise; only what stands out of that is real.
    lacking = level - data - offset
    extra = np.where(lacking > extra + 5 * np.sqrt(smooth_level / gain), lacking, extra)
    return _shift(data, good, gain, offset, extra, "the given errors")


def _gain_from_error(data: FloatArray, variance: FloatArray, noise: float) -> float | None:
    """Return the gain implied by errors that grow on the sources, or None if they do not."""
    light = data - np.median(data)
    bright = light > max(5 * noise, 0.2 * np.quantile(light, 0.999))
    if bright.sum() < 3:
        return None
    slope = np.median((variance[bright] - noise**2) / light[bright])
    # Errors of the sky alone: sources are then given as little noise as is safe.
    return 1 / max(float(slope), noise / _SKY_NOISE_RANGE[1]) if slope > 0 else None


def _lone_photon_value(data: FloatArray, good: BoolArray) -> float | None:
    """Return a high value for one photon in a sparse image, such as counts over exposure."""
    floor = data[good].min()
    empty = good & (data == floor)
    if empty.sum() < 0.2 * good.sum():
        return None
    cross = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]], np.int8)
    lone = good & ~empty & (ndimage.correlate(empty.astype(np.int8), cross, mode="constant") >= 3)
    values = data[lone] - floor
    if values.size < 5 or np.median(values) < 1e-5 * (data[good].max() - floor):
        return None
    return float(1.2 * np.median(values))


def _noise_free(data: FloatArray, good: BoolArray, gain: float | None, fwhm: float) -> Shift:
    """Take a model image for expected counts."""
    sky = float(np.median(data[good]))
    light = np.where(good, data - sky, 0.0)
    # A model of about unit flux holds too few counts to be seen; the remains of a fit hold fewer.
    if gain is None and 0.5 < light.sum() < 100 and light.min() > -0.01 * light.max():
        gain = 1e4 / light.sum()
    gain = gain or 1.0
    pits = (gain * light < -1) & (data < 0)
    if not pits.any():
        return Shift(gain, max(-data[good].min(), 0.0), None, None)
    extra = gain * _left_by_sources(pits, light, fwhm)
    return _shift(data, good, gain, max(-sky, 0.0), extra, None)
