"""Measure an image's noise without being misled by its sources and gradients."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.special import chdtri

from ..._typing import BoolArray, FloatArray, IntArray

#: A sky of fewer counts a pixel than this is not taken for a CCD's, whatever its noise.
FAINT_SKY = 10
BLOCK = 4
_ENOUGH_BLOCKS = 16
_POLYNOMIALS = np.linalg.qr(np.vander(np.arange(BLOCK), increasing=True))[0]
_BASIS = np.kron(_POLYNOMIALS, _POLYNOMIALS)
_DEGREE = np.add.outer(np.arange(BLOCK), np.arange(BLOCK)).ravel()
# Smooth light goes into the terms up to quadratic; white noise goes equally into all.
_NOISE_TERMS = int(np.sum(_DEGREE >= 3))


@dataclass(frozen=True)
class Blocks:
    """The unmasked 4 x 4 blocks of an image, each split into smooth light and noise."""

    level: FloatArray
    power: FloatArray
    coarse_power: FloatArray
    fine_power: FloatArray
    curvature: FloatArray
    corner: IntArray

    @classmethod
    def of(cls, image: FloatArray, good: BoolArray, limit: int = 2**16) -> "Blocks":
        """Measure about `limit` blocks at most, spread evenly over the image."""
        rows, columns = (length // BLOCK for length in image.shape)
        stride = max(int(np.sqrt(rows * columns / limit)), 1)

        def cut(array: np.ndarray) -> np.ndarray:
            grid = array[: rows * BLOCK, : columns * BLOCK].reshape(rows, BLOCK, columns, BLOCK)
            return grid[::stride, :, ::stride].transpose(0, 2, 1, 3)

        whole = cut(good).all(axis=(2, 3))
        pixels = cut(image)[whole].reshape(-1, BLOCK**2)
        squares = (pixels @ _BASIS) ** 2
        return cls(
            level=pixels.mean(axis=1),
            power=squares[:, _DEGREE >= 3].mean(axis=1),
            coarse_power=squares[:, _DEGREE == 3].mean(axis=1),
            fine_power=squares[:, _DEGREE >= 5].mean(axis=1),
            curvature=squares[:, _DEGREE == 2].mean(axis=1),
            corner=np.argwhere(whole) * (stride * BLOCK),
        )

    @property
    def are_few(self) -> bool:
        """Whether there are too few blocks to measure anything."""
        return self.level.size < _ENOUGH_BLOCKS

    @property
    def rough(self) -> BoolArray:
        """The blocks that vary by more than single-precision rounding."""
        return self.power > (3e-7 * self.level) ** 2 + 1e-200

    def whiteness(self, among: BoolArray | None = None) -> float:
        """Return fine over coarse power: near 1 for white noise, less for anything smoother."""
        rough = self.rough if among is None else among
        if not rough.any():
            return 0.0
        fine, coarse = self.fine_power[rough], self.coarse_power[rough]
        # For white noise the share follows a beta(3/2, 2) distribution, whose median is 0.414.
        share = np.median(3 * fine / (3 * fine + 4 * coarse + 1e-300))
        return float(share / (1 - share + 1e-12) * 0.586 / 0.414)

    def poisson_shortfall(self) -> tuple[float, float, float]:
        """Return the sky's level, what it lacks to equal its variance, and the error of that."""
        # Given a block's total, its expected power is its level: choosing by level has no bias.
        sky = self.level <= np.quantile(self.level, 0.8)
        sky &= self.power <= 6 * np.median(self.power[sky]) + 1
        excess = (self.power - self.level)[sky]
        return self.level[sky].mean(), excess.mean(), excess.std() / np.sqrt(excess.size)


def errors_allow_counts(error: FloatArray, counts: FloatArray) -> bool:
    """Say whether the errors that came with some whole numbers leave the Poisson law standing."""
    level = np.median(counts)
    return bool(level < FAINT_SKY or 0.8 < np.median(error) ** 2 / level < 1.25)


def typical_power(power: FloatArray) -> float:
    """Return the variance of the noise in blocks, some of which hold sources."""
    variance = np.quantile(power, 0.25) * _NOISE_TERMS / chdtri(_NOISE_TERMS, 0.75)
    for _ in range(3):
        # Noise alone exceeds the cut in 0.5% of blocks, which hold 0.9% more than their share.
        variance = power[power <= 2.52 * variance].mean() / 0.991
    return float(variance)


def is_noisy(image: FloatArray, good: BoolArray, blocks: Blocks) -> bool:
    """Tell an image with noise all over from a smooth model."""
    if blocks.are_few:
        pits = pit_share(image, good)
        return pits > 0.03
    power = blocks.power[blocks.rough]
    if power.size < 0.1 * blocks.power.size:
        return False
    # Noise is about as strong everywhere, while a model's curvature spans decades.
    low, middle = np.quantile(power, [0.1, 0.4])
    if middle < 4 * low and blocks.whiteness() > 0.4:
        return True
    return bool(middle < 8 * low and pit_share(image, good) > 0.005)


def pit_share(image: FloatArray, good: BoolArray) -> float:
    """Return the share of the `good` pixels that are below all their good neighbours."""
    ring = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], bool)
    lowest_neighbour = ndimage.minimum_filter(np.where(good, image, np.inf), footprint=ring)
    return float(np.mean((image < lowest_neighbour - 1e-6 * np.abs(image))[good]))


def sky_variance(image: FloatArray, good: BoolArray, blocks: Blocks) -> FloatArray | float:
    """Return the variance per pixel of the sky: one number, or a map where it clearly varies."""
    if blocks.are_few:
        steps = np.diff(image[good])
        return float((1.4826 * np.median(np.abs(steps))) ** 2 / 2)
    # Curvature marks a source, and says nothing of a block's noise.
    rough = blocks.rough
    sky = rough & (blocks.curvature <= 6 * np.quantile(blocks.curvature[rough], 0.25))
    power = blocks.power[sky]
    variance = typical_power(power)
    if blocks.whiteness(sky) < 0.75 - 3 / np.sqrt(power.size):
        return max(variance, _correlated_variance(image, good))

    side = 48 if image.size < 2**20 else 96
    tile_shape = [max(round(length / side), 1) for length in image.shape]
    index = (blocks.corner[sky] * tile_shape / image.shape).astype(int)
    label = np.ravel_multi_index(tuple(index.T), tile_shape)
    members = np.bincount(label, minlength=np.prod(tile_shape))
    tiles = np.full(members.size, variance)
    for tile, values in enumerate(np.split(power[np.argsort(label)], np.cumsum(members)[:-1])):
        if values.size >= _ENOUGH_BLOCKS:
            tiles[tile] = typical_power(values)
    chance = np.sqrt(2.5 / _NOISE_TERMS / np.maximum(members, 1))
    if np.mean((np.log(tiles / variance) / chance) ** 2) < 4:
        return variance
    return np.maximum(spread_tiles(tiles.reshape(tile_shape), image.shape), tiles.min())


def _correlated_variance(image: FloatArray, good: BoolArray) -> float:
    """Return the variance of white noise that would sum over 4 x 4 pixels as this noise does."""
    rows, columns = (length // BLOCK for length in image.shape)
    window, grid = np.s_[: rows * BLOCK, : columns * BLOCK], (rows, BLOCK, columns, BLOCK)
    sums = np.where(good, image, np.nan)[window].reshape(grid).sum(axis=(1, 3)) / BLOCK
    twist = np.abs(np.diff(np.diff(sums, axis=0), axis=1)) / 2
    twist = twist[twist > 0]
    return float((1.4826 * np.median(twist)) ** 2) if twist.size else 0.0


def tile_medians(image: FloatArray, good: BoolArray, side: int) -> FloatArray:
    """Return the median of each tile of about `side` pixels; empty tiles copy the nearest."""
    rows, columns = (
        np.linspace(0, length, max(round(length / side), 1) + 1).astype(int)
        for length in image.shape
    )
    tiles = np.full((rows.size - 1, columns.size - 1), np.nan)
    for row, column in np.ndindex(tiles.shape):
        tile = np.s_[rows[row] : rows[row + 1], columns[column] : columns[column + 1]]
        if good[tile].any():
            tiles[row, column] = np.median(image[tile][good[tile]])
    return fill_from_nearest(tiles, np.isnan(tiles))


def fill_from_nearest(image: FloatArray, missing: BoolArray) -> FloatArray:
    """Return `image` with each missing pixel given the value of the nearest other."""
    if not missing.any():
        return image
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    return image[tuple(nearest)]


def spread_tiles(tiles: FloatArray, shape: tuple[int, ...]) -> FloatArray:
    """Interpolate tile values linearly over an image, carrying their slopes on to its edges."""
    padded = np.pad(tiles, 1, mode="reflect", reflect_type="odd")
    for axis, length in enumerate(shape):
        place = (np.arange(length) + 0.5) * tiles.shape[axis] / length + 0.5
        below = place.astype(int)
        share = np.expand_dims(place - below, 1 - axis)
        padded = padded.take(below, axis) * (1 - share) + padded.take(below + 1, axis) * share
    return padded


def ripple(image: FloatArray) -> FloatArray:
    """Return second differences along both axes: whole for counts, and 6 sigma for white noise."""
    for axis in (0, 1):
        image = ndimage.correlate1d(image, [1.0, -2.0, 1.0], axis=axis, mode="nearest")
    return image


def variance_of_residuals(residual: FloatArray, fwhm: float) -> FloatArray:
    """Return a generous local variance for an image from which sources were subtracted.

    A source that was missed is smooth and positive. So the estimate uses only what is rough or
    negative, and leaves such a source standing. It rests on few pixels, hence the margin.
    """
    reach = max(fwhm / 4, 1.0)
    rough = ndimage.gaussian_filter((ripple(residual) / 6) ** 2, reach)
    negative = ndimage.gaussian_filter(2 * np.minimum(residual, 0) ** 2, reach)
    return (1 + 1 / reach) * ndimage.maximum_filter(np.maximum(rough, negative), 3)
