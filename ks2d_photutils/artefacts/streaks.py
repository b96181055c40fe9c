"""Readout streaks: the photons that a bright source leaves while its CCD column is read out.

A streak is straight, as narrow as the source, and as bright at one place as at another. Where the
header gives the columns' direction and length, only that brightness is fitted. Otherwise a line
in the picture must prove to be all of these things.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize
from scipy.special import kl_div

from .._typing import BoolArray, FloatArray, IntArray
from ..data.dataset import Dataset
from .survey import SHORTEST, Line

_DECISIVE = 50.0  # deviance; the brightest chance line of a large field gains about 30
_EXPECTED = 10.0  # deviance, for a streak whose place was known beforehand
_FLANKS = 2.5, 5.0  # widths from the line, between which the background is measured
_RIPPLE = 0.15  # rms change of brightness along a streak, from the pixel grid and bad pixels
_PARTS = 6  # of a streak, of which all but one must show it
_WIDEST = 2.0  # times the PSF's width
# Streaks hold from a thousandth of the source's counts to 6% (XMM pn); far more if it is piled up.
_MOST_SHARE = 0.5


class Streak(NamedTuple):
    """The `light` of a streak in some pixels, and which of these are `on` it."""

    line: Line
    rows: IntArray
    columns: IntArray
    light: FloatArray
    on: BoolArray


class _Band:
    """The exposed pixels near a line, in steps of about its `width` along it."""

    def __init__(self, dataset: Dataset, line: Line, width: float, slack: float = 0.0) -> None:
        self.line, self.width = line, width
        rows, columns = _pixels_near(dataset.shape, line, _FLANKS[1] * width + slack)
        exposed = dataset.exposure[rows, columns] > 0
        self.rows, self.columns = at = rows[exposed], columns[exposed]
        known, template = dataset.pixels.known, dataset.pixels.template
        self.exposure, self.counts = dataset.exposure[at], dataset.pixels.counts[at]
        self.across, along = (f(self.columns, self.rows) for f in (line.distance, line.along))
        self.start = along.min(initial=np.inf)
        self.step = ((along - self.start) / width).astype(np.int64)
        self.n_steps = int(self.step.max(initial=0)) + 1
        held = known[at] if len(known) else np.zeros(len(along))
        shape = template[at] if len(template) else self.exposure
        # Each side has its own level, and the brighter counts: the edge of a chip is no streak.
        sides = []
        for sign in (-1, 1):
            flank = sign * self.across > _FLANKS[0] * width
            seen, area = (
                ndimage.gaussian_filter1d(self.sums(flank * each), 3.0, mode="constant")
                for each in (self.counts - held, shape)
            )
            sides.append((np.maximum(seen, 0.0), area + 1e-9))
        (left, left_area), (right, right_area) = sides
        level = (left + right + 0.02) / (left_area + right_area)
        self.expected = held + shape * level[self.step]
        brighter = max(sides, key=lambda side: side[0].sum() / side[1].sum())
        self.tilt = (
            shape * ((brighter[0] + 0.01) / np.maximum(brighter[1], 1e-3) - level)[self.step]
        )
        self.tilt *= (np.minimum(left_area, right_area) > 0.1 * brighter[1].max())[self.step]

    def sums(self, values: FloatArray) -> FloatArray:
        """Sum something over each step."""
        return np.bincount(self.step, values, self.n_steps).astype(float)

    def along_core(self) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray, float]:
        """Return each step's counts, background, area and brighter side, and the top excess."""
        core = np.abs(self.across) < 0.7 * self.width
        seen, due, area = (self.sums(core * v) for v in (self.counts, self.expected, self.exposure))
        brightest = 3 * ndimage.uniform_filter1d(seen - due, 3).max()
        # A source beside the line spoils the measure of the background there.
        usual = np.median(due[area > 0] / area[area > 0]) if area.any() else 0.0
        is_clear = due <= 2 * area * usual + 3
        floor = due + np.maximum(self.sums(core * self.tilt), 0.0)
        return seen * is_clear, due * is_clear, area * is_clear, floor * is_clear, brightest

    def streak(self, span: BoolArray, plain: BoolArray) -> Streak:
        """Return the streak over a `span` of steps, as the `plain` ones show it."""
        on = span[self.step] & (np.abs(self.across) < 1.5 * self.width)
        return Streak(
            self.line, self.rows, self.columns, _profile(self, plain) * span[self.step], on
        )


def streak_through(
    dataset: Dataset, x: float, y: float, angle: float, length: float
) -> Streak | None:
    """Return the streak of a source, if it shows, along columns of some `angle` and `length`."""
    normal = angle + np.pi / 2
    line = Line(normal, x * np.cos(normal) + y * np.sin(normal), 0.0)
    band = _Band(dataset, line, float(np.hypot(dataset.psf.fwhm(np.array(x), np.array(y))[0], 1)))
    if band.n_steps < 2 * _PARTS:
        return None
    seen, due, area, floor, _ = band.along_core()
    home = int(
        np.clip((line.along(np.array(x), np.array(y)) - band.start) / band.width, 0, len(seen) - 1)
    )
    span, level = _extent(seen, due, area, home, max(round(length / band.width), 1))
    plain = span & ~_sources(seen, due, area, level)[0] & (area > 0)
    # A jet that happens to lie along the columns lights only the nearest part.
    parts = np.array_split(np.flatnonzero(plain), _PARTS // 2)
    if not all((seen - due)[part].sum() > 0.3 * level * area[part].sum() for part in parts):
        return None
    seen, floor = seen[plain].sum(), floor[plain].sum()
    if seen <= floor or 2 * kl_div(seen, floor) < _EXPECTED:
        return None
    streak = band.streak(span, plain)
    streak.on[np.hypot(band.columns - x, band.rows - y) < band.width] = False  # its own source
    return streak


def _sources(
    seen: FloatArray, due: FloatArray, area: FloatArray, level: float
) -> tuple[BoolArray, FloatArray]:
    """Mark the steps that hold a source, and return the scatter that is usual in each."""
    rising = level * area + due
    scatter = np.sqrt(rising + (_RIPPLE * level * area) ** 2 + (0.05 * due) ** 2 + 1e-9)
    return ndimage.binary_dilation(seen > rising + 3 * scatter + 2), scatter


def streak_along(
    dataset: Dataset, line: Line, slack: float, cores: list[tuple[float, float]]
) -> Streak | None:
    """Return the streak within about `slack` pixels of a line in the picture, if there is one."""
    band = _aligned(dataset, line, slack)
    if band is None:
        return None
    seen, due, area, floor, brightest = band.along_core()
    span, level = _extent(seen, due, area)
    (sources, scatter), rising = _sources(seen, due, area, level), level * area + due
    plain = span & ~sources & (area > 0)
    # Its own source may cover any part of it, but not so a whole row of them.
    runs = np.bincount(ndimage.label(sources & span)[0])[1:]
    if plain.sum() < max(1.5 * (runs.sum() - runs.max(initial=0)), 0.75 * SHORTEST):
        return None
    parts = np.array_split(np.flatnonzero(plain), _PARTS)
    lit = sum((seen - due)[part].sum() > 0.3 * level * area[part].sum() for part in parts)
    # From one step to the next, as in a row of sources. A slow change may be the exposure's.
    unevenness = np.mean(np.diff(((seen - rising) / scatter)[plain]) ** 2) / 2
    if (
        lit < _PARTS - 1
        or seen[plain].sum() < floor[plain].sum()
        or 2 * kl_div(seen[plain].sum(), floor[plain].sum()) < _DECISIVE
        or unevenness > 1.2 + 3 * np.sqrt(3 / plain.sum())
    ):
        return None
    streak = band.streak(span, plain)
    # Its source is on it, unless it leaves the data at both ends and so may come from beyond.
    has_source = _MOST_SHARE * brightest > streak.light.sum() / 2 or any(
        abs(band.line.distance(*np.array(place))) < 2 * band.width for place in cores
    )
    return streak if has_source or area[span].sum() > 0.9 * area.sum() else None


def _aligned(dataset: Dataset, line: Line, slack: float) -> _Band | None:
    """Fit a line's place and width to the counts near it. None if it is too wide for a streak."""
    rows, columns = _pixels_near(dataset.shape, line, 0.5)
    if not len(rows):
        return None
    widths = np.hypot(dataset.psf.fwhm(columns[::8].astype(float), rows[::8].astype(float)), 1.0)
    band = _Band(dataset, line, max(float(np.median(widths)), slack), 2 * slack)
    if band.n_steps < SHORTEST:
        return None
    near = np.abs(band.across) < _FLANKS[0] * band.width + 2 * slack
    # Steps that hold a source are left out, and those on its wings count for less.
    seen, due, area = (band.sums(near * v) for v in (band.counts, band.expected, band.exposure))
    usual = due + area * max(np.median((seen - due)[area > 0] / area[area > 0]), 0.0)
    near &= (seen < 1.3 * usual + 3 * np.sqrt(usual) + 2)[band.step]
    trust = (area / (usual + 0.1 * area + 1e-9))[band.step[near]]
    excess, across = (band.counts - band.expected)[near] * trust, band.across[near]
    along = band.step[near] / band.n_steps - 0.5

    def weakness(values: FloatArray) -> float:
        shift, lean, log_width = values
        gaps = (across - slack * (shift + lean * along)) / (band.width * np.exp(log_width))
        weights = np.exp(-4 * np.log(2) * gaps**2)
        return float(-(weights @ excess) / np.sqrt(weights**2 @ trust + 1e-3))

    simplex = np.vstack([np.zeros(3), np.diag([0.5, 1.0, -0.3])])
    options = {"initial_simplex": simplex, "xatol": 0.05, "fatol": 0.1, "maxfev": 90}
    best = optimize.minimize(weakness, simplex[0], method="Nelder-Mead", options=options).x
    width = band.width * np.exp(best[2])
    if width > _WIDEST * widths.max():
        return None
    length = band.n_steps * band.width
    turn = -np.arctan(slack * best[1] / length)
    offset = (line.offset + slack * best[0]) * np.cos(turn)
    offset += (band.start + length / 2) * np.sin(turn)
    band = _Band(dataset, Line(line.angle + turn, offset, line.sigmas), max(width, widths.min()))
    return band if band.n_steps >= SHORTEST else None


def _extent(
    seen: FloatArray, due: FloatArray, area: FloatArray, home: int = 0, length: int = 0
) -> tuple[BoolArray, float]:
    """Return the steps that a streak covers, which may be one chip's, and its brightness.

    If the chip's `length` is known, they are so many, and hold the step `home`.
    """
    span, level = np.ones(len(seen), bool), 0.0
    for _ in range(3):
        used = span
        for _ in range(4):
            level = max((seen - due)[used].sum() / (area[used].sum() + 1e-9), 1e-9)
            rising = due + level * area
            used = span & (seen <= rising + 3 * np.sqrt(rising) + 0.5 * level * area + 2)
        capped = np.minimum(seen, rising + 2 * np.sqrt(rising) + 1)
        gains = capped * np.log1p(level * area / (due + 1e-9)) - level * area
        total = np.concatenate([[0.0], np.cumsum(gains)])
        if length:
            firsts = np.arange(home - length + 1, home + 1)
            ends = np.clip([firsts, firsts + length], 0, len(seen))
            # Of places that fit about as well, the chip has that which covers the most data.
            fits = total[ends[1]] - total[ends[0]]
            start, end = ends[:, np.argmax((fits > fits.max() - 2) * (ends[1] - ends[0]))]
        else:
            end = int(np.argmax(total - np.minimum.accumulate(total)))
            start = int(np.argmin(total[: end + 1]))
            # An end is taken only where it is clear.
            start, end = (
                start * (total[start] < -4),
                end if total[end] > total[-1] + 4 else len(seen),
            )
        span = (np.arange(len(seen)) >= start) & (np.arange(len(seen)) < end)
    return span, level


def _profile(band: _Band, plain: BoolArray) -> FloatArray:
    """Return each pixel's light, from the mean profile across the steps that hold no source."""
    used, bins = plain[band.step], (4 * np.abs(band.across) / band.width).astype(np.int64)
    excess, area, moments = (
        np.bincount(bins[used], each[used])
        for each in (band.counts - band.expected, band.exposure, band.exposure * abs(band.across))
    )
    excess, moments, area = excess[area > 0], moments[area > 0], area[area > 0]
    levels = optimize.isotonic_regression(excess / area, weights=area, increasing=False).x
    return np.interp(np.abs(band.across), moments / area, np.maximum(levels, 0.0)) * band.exposure


def _pixels_near(shape: tuple[int, int], line: Line, reach: float) -> tuple[IntArray, IntArray]:
    """Return the rows and columns of the pixels within `reach` of a line."""
    normal = np.array([np.sin(line.angle), np.cos(line.angle)])
    across = int(np.abs(normal).argmax())
    half = int(reach / abs(normal[across])) + 1
    steps = np.arange(shape[1 - across])[:, None]
    middle = np.rint((line.offset - steps * normal[1 - across]) / normal[across]).astype(np.int64)
    steps, others = np.broadcast_arrays(steps, middle + np.arange(-half, half + 1))
    rows, columns = (steps, others) if across else (others, steps)
    on = (others >= 0) & (others < shape[across]) & (np.abs(line.distance(columns, rows)) <= reach)
    return rows[on], columns[on]
