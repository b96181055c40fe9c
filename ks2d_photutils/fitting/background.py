"""The background under a list of sources: a level, and smooth structure where the data show it."""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import ndimage, sparse

from .._typing import FloatArray
from ..field.grid import Grid, make_grid, rebin, working_factor
from ..field.model import FieldModel, table_for
from ..field.observation import Observation
from ..psf.profile import Profile

_SMOOTHING = 2.0  # cells; the finest cells are one FWHM wide
_FALSE_STRUCTURE = 0.002  # chance that a flat background shows structure at any one scale
_FOLLOW_UP_DISCOUNT = 7.0  # deviance, at the scales already known to hold structure
_MAX_DEGREE = 7
_TREND_PRICE, _TERM_PRICE = 9.0, 3.0  # deviance that a polynomial, and each term of it, must gain
_UNRESOLVED_STRUCTURE = 0.1  # relative error left under a source by structure too fine to follow
_AVERAGING_AREA = 25.0  # square FWHM over which a structured background is in effect averaged
#: The `background_error` of a first guess, which each fit then sets for itself.
UNKNOWN = 3.0


def empty_model(observation: Observation, profile: Profile, known: FloatArray | None) -> FieldModel:
    """Return the model from which a search starts: no sources, and a first guess at the rest."""
    grid = make_grid(observation, working_factor(observation, profile.fwhm), known)
    psf = table_for(profile, grid)
    if observation.background is None:
        return FieldModel(grid, psf, _rough_background(grid, psf.fwhm), background_error=UNKNOWN)
    model = FieldModel(grid, psf, grid.template)
    model.set_background(*fit_background(model))
    return model


def _rough_background(grid: Grid, fwhm: float) -> FloatArray:
    """Smooth the counts, sources and all: a start from which only compact peaks stand out."""
    cell = max(round(1.5 * fwhm), 1)
    counts, template = (rebin(image, cell) for image in (grid.counts, grid.template))
    y, x = np.indices(counts.shape, dtype=float)
    # One count's worth of the mean keeps empty parts above zero.
    prior = 1 / (4 * np.pi * _SMOOTHING**2)
    weight = _smooth(template) + 1e-9 * template.max()
    mean = (_smooth(counts) + prior) / (weight + prior * template.sum() / (counts.sum() + 0.5))
    # Near an edge that mean belongs to a point further in; the local slope brings it back.
    mean_x, mean_y = (_smooth(template * axis) / weight for axis in (x, y))
    xx, xy, yy = (
        _smooth(template * a * b) / weight - mean_a * mean_b + 0.01 * (a is b)
        for a, b, mean_a, mean_b in (
            (x, x, mean_x, mean_x),
            (x, y, mean_x, mean_y),
            (y, y, mean_y, mean_y),
        )
    )
    by_x = (_smooth(counts * x) - mean_x * _smooth(counts)) / weight
    by_y = (_smooth(counts * y) - mean_y * _smooth(counts)) / weight
    rise = (x - mean_x) * (yy * by_x - xy * by_y) + (y - mean_y) * (xx * by_y - xy * by_x)
    level = np.clip(mean + rise / (xx * yy - xy**2), 0.4 * mean, 2 * mean)
    return grid.template * np.exp(_enlarge(np.log(level), cell, grid.shape))


def fit_background(
    model: FieldModel, *, structure: bool = True, suspected: FloatArray | None = None
) -> tuple[FloatArray, float | None]:
    """Return the background that suits the model's sources, and its `background_error`.

    A level that the user gave is kept, and a map is scaled. Otherwise the background follows the
    exposure, with any smooth `structure` that is significant. `suspected` are peaks too weak to be
    sources so far, which must not pass for structure: it would hide them for good.
    """
    grid, given = model.grid, model.grid.observation.background
    template = grid.template
    if given is not None:
        # Where the background is nil, any stray photon would be a certain source.
        least = max(1e-3 * template.sum(), 0.5) / grid.exposure.sum()
        template = np.maximum(template, least * grid.exposure)
        if np.ndim(given) == 0:
            return template, None
    background = template * _best_level(grid.counts, model.light, template)
    if given is not None or not structure:
        return background, 0.0

    cell = max(round(model.psf.fwhm), 1)
    light = model.light if suspected is None else model.light + model.render(suspected)
    counts, light, flat = (rebin(image, cell) for image in (grid.counts, light, background))
    pattern = _find_structure(counts, np.maximum(light, 0.0), flat)
    if pattern is None:
        return background, 0.0
    background *= np.exp(_enlarge(pattern, cell, grid.shape))
    background *= _best_level(grid.counts, model.light, background)
    typical = np.median((flat * np.exp(pattern))[flat > 0]) * _AVERAGING_AREA
    return background, float(np.sqrt(_UNRESOLVED_STRUCTURE**2 + 1 / max(typical, 1.0)))


def _best_level(counts: FloatArray, light: FloatArray, template: FloatArray) -> float:
    """Return the most likely factor on `template`, given half a count to keep it positive."""
    occupied = np.flatnonzero(counts > 0)
    n = counts.ravel()[occupied]
    ratio = np.maximum(light.ravel()[occupied], 0.0) / template.ravel()[occupied]
    total = template.sum()
    level = (n.sum() + 0.5) / total
    for _ in range(50):
        share = level / (level + ratio)
        attributed = n @ share + 0.5
        # Newton's method on 1 / (attributed counts per unit level), which is nearly linear.
        step = (level * total - attributed) * attributed / (total * (n @ share**2 + 0.5))
        level = max(level - step, 0.1 * level)
        if abs(step) < 1e-6 * level:
            break
    return float(level)


def _find_structure(counts: FloatArray, light: FloatArray, flat: FloatArray) -> FloatArray | None:
    """Return the log of the background over `flat` in each cell, or None if it is flat."""
    pattern = _fit_trend(counts, light, flat)
    sizes = [2**level for level in range(16) if max(flat.shape) / 2**level >= 3 * _SMOOTHING][::-1]
    structured = set(sizes[:1]) if pattern.any() else set()
    resolution_elements = np.count_nonzero(flat) / (2 * _SMOOTHING**2)
    needed = {
        size: 2 * np.log(max(resolution_elements / size**2, 1) / _FALSE_STRUCTURE) for size in sizes
    }
    for size in sizes:
        if _follow(counts, light, flat, pattern, size, needed[size]):
            structured.add(size)
    if not structured:
        return None
    for size in sizes:
        if size >= min(structured):
            _follow(counts, light, flat, pattern, size, needed[size] - _FOLLOW_UP_DISCOUNT)
    return pattern


def _follow(
    counts: FloatArray,
    light: FloatArray,
    flat: FloatArray,
    pattern: FloatArray,
    size: int,
    needed: float,
) -> bool:
    """Correct `pattern` where the residual, smoothed on blocks of `size` cells, is significant."""
    for attempt in range(6):
        background = flat * np.exp(pattern)
        # Squared, so that an error in a source's own light cannot pass for background.
        weight = (background / np.maximum(background + light, 1e-300)) ** 2
        seen = _smooth(rebin(weight * (counts - light), size))
        expected = np.maximum(_smooth(rebin(weight * background, size)), 1e-100)
        variance = _smooth(rebin(weight**2 * (background + light), size), _SMOOTHING / np.sqrt(2))
        in_counts = expected**2 * 4 * np.pi * _SMOOTHING**2 / np.maximum(variance, 1e-100)
        ratio = np.clip(seen / expected, 1e-3, 1e6)
        evidence = 2 * in_counts * (ratio * np.log(ratio) - ratio + 1)
        if evidence.max() < needed:
            return attempt > 0
        gate = np.zeros(ratio.shape)
        for side in (ratio > 1, ratio < 1):
            gate += ndimage.binary_propagation(
                side & (evidence > needed), mask=side & (evidence > 1)
            )
        shrunk = (ratio * in_counts + 1) / (in_counts + 1)
        pattern += _enlarge(_smooth(gate * np.log(shrunk), 0.7, "nearest"), size, pattern.shape)
    return True


def _fit_trend(counts: FloatArray, light: FloatArray, flat: FloatArray) -> FloatArray:
    """Return a polynomial for the log background, of the degree that is worth its terms."""
    size = max(max(flat.shape) // 32, 1)
    n, known, base = (rebin(image, size) for image in (counts, light, flat))
    used = base > 0
    # Each cell's Legendre polynomials along y and along x, and their means over each block.
    along = [legvander(np.linspace(-1, 1, side), _MAX_DEGREE) for side in flat.shape]
    means = []
    for terms in along:
        starts = np.arange(0, len(terms), size)
        means.append(np.add.reduceat(terms, starts) / np.diff([*starts, len(terms)])[:, None])
    by_y, by_x = np.array([(j, d - j) for d in range(_MAX_DEGREE + 1) for j in range(d + 1)]).T
    design = (means[0][:, None, by_y] * means[1][None, :, by_x])[used]
    n, known, base = n[used], known[used], base[used]
    # As in `_follow`, cells count for less where sources outshine the background.
    weight = base / (base + known)
    coefficients, best, least_cost, best_degree = np.zeros(0), np.zeros(0), np.inf, 0
    for degree in range(_MAX_DEGREE + 1):
        if degree > best_degree + 2:
            break
        start = np.concatenate([coefficients, np.zeros(degree + 1)])
        coefficients, cost = _fit_log_linear(design[:, : len(start)], start, n, known, base, weight)
        cost += _TERM_PRICE * len(start) + _TREND_PRICE * (degree > 0)
        if cost < least_cost:
            best, least_cost, best_degree = coefficients, cost, degree
    if best_degree == 0:
        return np.zeros(flat.shape)
    terms = slice(len(best))
    pattern = (along[0][:, by_y[terms]] * best) @ along[1][:, by_x[terms]].T
    fitted = design[:, terms] @ best
    return np.clip(pattern, fitted.min() - 0.5, fitted.max() + 0.5)


def _fit_log_linear(
    design: FloatArray,
    start: FloatArray,
    counts: FloatArray,
    known: FloatArray,
    base: FloatArray,
    weight: FloatArray,
) -> tuple[FloatArray, float]:
    """Fit ``known + base * exp(design @ coefficients)``; return them and -2 ln L."""
    coefficients = start.copy()
    for _ in range(20):
        background = base * np.exp(design @ coefficients)
        share = weight * background / (background + known)
        # A unit prior holds the terms that the data leave free.
        information = (design.T * share * background) @ design + np.eye(len(start))
        score = design.T @ (share * (counts - background - known)) - coefficients
        step = np.linalg.solve(information, score)
        coefficients += step / max(np.abs(design @ step).max(), 1.0)
        if step @ score < 0.01:
            break
    expected = base * np.exp(design @ coefficients) + known
    return coefficients, float(2 * weight @ (expected - counts * np.log(expected)))


def _smooth(image: FloatArray, sigma: float = _SMOOTHING, mode: str = "constant") -> FloatArray:
    return ndimage.gaussian_filter(image, sigma, mode=mode)


def _enlarge(cells: FloatArray, size: int, shape: tuple[int, ...]) -> FloatArray:
    """Interpolate linearly from blocks of `size` to `shape`, and on to its edges."""
    if size == 1:
        return cells.copy()
    rows, columns = (
        _interpolator(few, many, size) for few, many in zip(cells.shape, shape, strict=True)
    )
    return rows @ np.ascontiguousarray((columns @ cells.T).T)


def _interpolator(few: int, many: int, size: int) -> sparse.csr_array:
    position = (np.arange(many) + 0.5) / size - 0.5
    below = np.clip(position.astype(int), 0, max(few - 2, 0))
    neighbours = np.column_stack([below, np.minimum(below + 1, few - 1)])
    weights = np.column_stack([1 - (position - below), position - below])
    starts = np.arange(0, 2 * many + 1, 2)
    return sparse.csr_array((weights.ravel(), neighbours.ravel(), starts), shape=(many, few))
