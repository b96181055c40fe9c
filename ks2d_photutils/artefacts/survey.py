"""A quick look at a whole field for anything long and narrow."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from .._typing import BoolArray, FloatArray, IntArray
from ..data.dataset import Dataset
from ..data.grid import enlarge, rebin
from .rings import Stamp

#: FWHM. Anything shorter may be a jet or a row of sources.
SHORTEST = 12.0
#: Radians, within which two lines have one direction.
PARALLEL = np.radians(2.0)
_MOST_CELLS = 700  # a side
_BLOCK = 4  # cells
_SIGMAS = 5.0  # of a line that is worth a closer look
_PADDING = 1.4


class Line(NamedTuple):
    """The pixels where ``x cos(angle) + y sin(angle) = offset``; dark if `sigmas` is negative."""

    angle: float
    offset: float
    sigmas: float

    def distance(self, x: np.ndarray, y: np.ndarray) -> FloatArray:
        """Return how far some pixels are across the line."""
        return x * np.cos(self.angle) + y * np.sin(self.angle) - self.offset

    def along(self, x: np.ndarray, y: np.ndarray) -> FloatArray:
        """Return how far some pixels are along the line."""
        return y * np.cos(self.angle) - x * np.sin(self.angle)


@dataclass(frozen=True, eq=False)
class Survey:
    """A dataset on cells of about half the PSF's width."""

    dataset: Dataset

    @cached_property
    def cell(self) -> int:
        """The side of a cell in pixels."""
        dataset = self.dataset
        return max(int(dataset.psf.fwhm_range[0] / 2), -(-max(dataset.shape) // _MOST_CELLS))

    @cached_property
    def fwhm(self) -> float:
        """The PSF's usual width in cells, at least two; in steps, so that near guesses agree."""
        return 2.0 ** (round(4 * np.log2(max(self.dataset.psf.typical_fwhm / self.cell, 2.0))) / 4)

    @cached_property
    def images(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The counts, the light that is known, and the background's template."""
        (counts, template), known = self.dataset.binned(self.cell), self.dataset.pixels.known
        return counts, rebin(known, self.cell) if len(known) else np.zeros(counts.shape), template

    @cached_property
    def residual(self) -> FloatArray:
        """Each cell's excess over its surroundings in standard deviations, with sources cut out."""
        counts, known, template = self.images
        hidden = _compact(rebin(counts - known, _BLOCK))
        if hidden.any():
            shown = ~hidden.repeat(_BLOCK, 0).repeat(_BLOCK, 1)[: len(counts), : len(counts.T)]
            counts, known, template = counts * shown, known * shown, template * shown
        excess, areas = counts - known, _smooth(rebin(template, _BLOCK)) + 1e-300
        for _ in range(2):
            level = np.maximum(_smooth(rebin(excess, _BLOCK)) / areas, 0.0)
            mean = template * np.maximum(enlarge(level, _BLOCK, counts.shape), 0.0)
            variance = mean + known * (1 + 0.1 * known) + 0.1
            excess = np.minimum(excess, mean + 3 * np.sqrt(variance) + 1)
        # On the wings of a bright source, the smooth level is off by about its change in a block.
        change = ndimage.morphological_gradient(level, 3) / 2
        variance += (template * enlarge(change, _BLOCK, counts.shape)) ** 2
        return np.maximum((excess - mean) / np.sqrt(variance), -4.0)

    def brightest(self, most: int) -> list[tuple[float, float]]:
        """Return the centroids, in pixels, of the highest peaks that stand clear of their sky."""
        counts, known, _ = self.images
        smooth = ndimage.gaussian_filter(counts - known, 0.4 * self.fwhm)
        side = 2 * round(2 * self.fwhm) + 1
        excess = smooth - ndimage.uniform_filter(smooth, side)
        y, x = np.nonzero((excess == ndimage.maximum_filter(excess, side)) & (excess > smooth / 4))
        places = []
        for k in np.argsort(-excess[y, x], kind="stable")[:most]:
            at = self.cell * (np.array([x[k], y[k]]) + 0.5) - 0.5
            width = max(self.dataset.psf.fwhm(*at)[0], self.cell)
            for _ in range(3):
                stamp = Stamp(self.dataset, at[0], at[1], 3 * width)
                weights = stamp.counts * np.exp(-0.5 * (stamp.radii / width) ** 2) + 1e-99
                at = np.array(
                    [np.average(each, weights=weights) for each in np.mgrid[stamp.box][::-1]]
                )
            places.append((float(at[0]), float(at[1])))
        return places

    def sharpest(self, angle: float) -> float:
        """Return the angle near a line's at which the residual's rows and columns differ most."""
        rows, columns = np.nonzero(self.images[2])
        values, side = self.residual[rows, columns], max(self.residual.shape)
        y, x = rows - (len(self.residual) - 1) / 2, columns - (len(self.residual.T) - 1) / 2
        step = np.pi / 2 / (3 * side)  # a mirror image has the same choices

        def power(turn: float) -> float:
            across = x * np.cos(turn) + y * np.sin(turn) + side
            below = across.astype(np.int64)
            upper = values * (across - below)
            sums = np.bincount(below, values - upper, 2 * side + 1) + np.bincount(
                below + 1, upper, 2 * side + 1
            )
            return float(np.sum(ndimage.gaussian_filter1d(sums, 1.0) ** 2))

        return max(step * (round(angle / step) + np.arange(-8, 9)), key=power)

    @cached_property
    def lines(self) -> list[Line]:
        """The straight lines along which the residual adds up, strongest first."""
        if max(self.images[0].shape) < SHORTEST * self.fwhm:
            return []
        sums, angles = _radon(self.residual)
        scatter = 1.48 * np.median(np.abs(sums[::4, :: max(len(sums.T) // 99, 1)])) + 1e-9
        # Over half of all lines only graze the image, and scatter less than those across it.
        sigmas = sums / (2 * scatter)
        if (readout := self.dataset.observation._readout) is not None and len(readout.chips):
            # The detector's lines lie along its rows and columns, and any others are the sky's.
            turns = np.abs(np.sin(2 * (angles[:, None] - readout.chips[:, 0])))
            sigmas[turns.min(axis=1) > 2 * max(PARALLEL, np.pi / len(angles))] = 0.0
        j, i = np.nonzero(np.abs(sigmas) > _SIGMAS)
        order = np.argsort(-np.abs(sigmas[j, i]), kind="stable")
        angle, strength, n = angles[j[order]], sigmas[j, i][order], len(sums.T)
        offset = self.cell * ((i[order] + n // 2) % n - n // 2.0)
        y, x = self.cell * (np.array(self.residual.shape) // 2 + 0.5) - 0.5
        lines: list[Line] = []
        while len(angle) and len(lines) < 12:
            through = x * np.cos(angle[0]) + y * np.sin(angle[0])
            lines.append(Line(angle[0], offset[0] + through, strength[0]))
            turn = angle - angle[0]
            apart = np.abs(offset * np.sign(np.cos(turn)) - offset[0]) / self.cell
            other = apart > 3 + n / 3 * np.abs(np.sin(turn))
            other |= (np.abs(np.sin(turn)) > 30 / n) | (strength * strength[0] < 0)
            angle, offset, strength = angle[other], offset[other], strength[other]
        return lines


def _compact(blocks: FloatArray) -> BoolArray:
    """Mark the bright blocks that are not part of a line, and those next to them."""
    padded, (rows, columns) = np.pad(blocks, 2, "reflect"), blocks.shape
    line = np.zeros(blocks.shape)
    for j, i in ((0, 2), (1, 2), (2, 2), (2, 1), (2, 0), (2, -1), (2, -2), (1, -2)):
        ends = (padded[2 + s * j :, 2 + s * i :][:rows, :columns] for s in (-1, 1))
        line = np.maximum(line, np.minimum(*ends))
    return ndimage.maximum_filter(blocks > 4 * line + 15, 3)


def _smooth(blocks: FloatArray) -> FloatArray:
    return ndimage.gaussian_filter(blocks, 1.5, mode="constant", truncate=3.0)


def _radon(image: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Sum an image along lines, by the Fourier slice theorem. Return the sums and their angles."""
    n = fft.next_fast_len(int(_PADDING * max(image.shape)), real=True)
    padded = np.zeros((n, n), np.float32)
    padded[: len(image), : len(image.T)] = image
    spectrum = fft.rfft2(np.roll(padded, [-(side // 2) for side in image.shape], (0, 1)))
    angles, index, taper = _slices(n)
    return fft.irfft(spectrum.ravel()[index] * taper, n), angles


@lru_cache(maxsize=2)
def _slices(n: int) -> tuple[FloatArray, IntArray, np.ndarray]:
    angles, waves = np.linspace(-np.pi / 2, np.pi / 2, n, endpoint=False), np.arange(0.35 * n)
    rows, columns = (np.rint(np.outer(f(angles), waves)).astype(int) for f in (np.sin, np.cos))
    taper = np.exp(-2 * (np.pi * 0.7 * waves / n) ** 2).astype(np.float32)
    return angles, rows % n * (n // 2 + 1) + columns, taper
