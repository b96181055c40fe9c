"""The background under a list of sources: a level, and smooth structure where the data show it."""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from ..._typing import FloatArray
from ...data.dataset import Dataset
from ...data.grid import rebin, whole_size
from ...model.field import FieldModel
from ...model.frames import Background
from ...model.sources import FLUX, LOG_WIDTH, PSF_LIKE
from ...model.window import NEGLIGIBLE
from .clumps import measure_clumps
from .structure import block_sizes, fit_structure, peaks_above

_UNRESOLVED = 0.1  # relative error left under a source by structure too fine to follow
# The relative error of a first guess, with structure and without. Each fit then sets its own level.
_GUESSED_STRUCTURE, _GUESSED_LEVEL = 3.0, 0.3
_LEAST_LEFT = 0.02  # of a background, under a source that is taken from it
_MOST_CLUMPIER = 3.0  # times; what is left keeps the clumps of the whole
# How widely clumps must show, before the sources are known and after. Simulated star clusters reach
# 0.15 and 0.05; three real galaxies and remnants have at least 0.4 and 0.18.
_GUESSED_SPREAD, _SPREAD = 0.25, 0.1
_GUESSED_BLOCK = 1.5  # FWHM
# Cells a side: at first, and at most where the first show that finer ones are needed.
_FEW_CELLS, _MOST_CELLS = 160, 700


def empty_model(*datasets: Dataset) -> FieldModel:
    """Return the model from which a search starts: no sources, and a first guess at the rest."""
    return with_floors(FieldModel.empty(*datasets))


def with_fitted_background(
    model: FieldModel, *, structure: bool = True, suspected: FloatArray | None = None
) -> FieldModel:
    """Return the model with the backgrounds that suit its sources.

    A level that the user gave is kept, and a map is scaled. Otherwise the background follows the
    exposure, with any smooth `structure` that is significant. `suspected` are peaks too weak to be
    sources so far, which must not pass for structure: it would hide them for good. Only if those
    have been sought is structure followed to its finest scale, and are its clumps measured.
    """
    datasets = range(len(model.datasets))
    return model.with_backgrounds(*(_fit(model, suspected, d, structure) for d in datasets))


def with_floors(model: FieldModel, block: float = _GUESSED_BLOCK) -> FieldModel:
    """Return the model on backgrounds with no peaks, and no structure under `block` FWHM."""
    return model.with_backgrounds(*(_guess(model, d, block) for d in range(len(model.datasets))))


def with_knots_followed(model: FieldModel) -> FieldModel:
    """Refit each clumpy background once the search is over, to take in the peaks that are left."""
    backgrounds = list(model.backgrounds)
    for d, old in enumerate(model.backgrounds):
        if old.clumps.any() and (new := _fit(model, model.sources[:0], d, True)).has_structure:
            cells = (np.indices(new.factor.shape) + 0.5) * new.size / old.size - 0.5
            clumps = ndimage.map_coordinates(old.clumps, cells, order=1, mode="nearest")
            backgrounds[d] = new._replace(clumps=clumps)
    return model.with_backgrounds(*backgrounds)


def with_taken_from_background(model: FieldModel, new: FloatArray) -> FieldModel:
    """Add sources whose light the backgrounds hold, and take it out of those."""
    backgrounds = list(model.backgrounds)
    for d, (dataset, old) in enumerate(zip(model.datasets, model.backgrounds, strict=True)):
        if old.has_structure:
            template = dataset.binned(old.size)[1]
            taken = _light(model, old.size, d, new) / np.maximum(template, 1e-99)
            factor = np.maximum(old.factor - taken, _LEAST_LEFT * old.factor)
            clumps = old.clumps * np.minimum(old.factor / factor, _MOST_CLUMPIER)
            backgrounds[d] = old._replace(factor=factor, clumps=clumps)
    return model.with_backgrounds(*backgrounds).with_sources(np.vstack([model.sources, new]))


def with_fitted_level(model: FieldModel) -> FieldModel:
    """Return the model with each background scaled to suit its sources, and its shape kept."""
    backgrounds = list(model.backgrounds)
    for d, (dataset, old) in enumerate(zip(model.datasets, model.backgrounds, strict=True)):
        if np.isfinite(old.counts):
            size = whole_size(max(dataset.shape) / _FEW_CELLS)
            background, light = model.images(size, d, NEGLIGIBLE)
            level = _best_level(dataset.binned(size)[0], light, background)
            backgrounds[d] = old._replace(factor=level * old.factor, counts=level * old.counts)
    return model.with_backgrounds(*backgrounds)


def with_relative_backgrounds(model: FieldModel, datasets: Iterable[int]) -> FieldModel:
    """Refit some datasets' backgrounds, keeping the detail that all the photons together showed."""
    backgrounds = list(model.backgrounds)
    for d in datasets:
        dataset, old = model.datasets[d], backgrounds[d]
        size = old.size if old.has_structure else whole_size(max(dataset.shape) / _FEW_CELLS)
        counts, template = dataset.binned(size)
        background, light = model.images(size, d, NEGLIGIBLE)
        level = _best_level(counts, light, background)
        found = fit_structure(counts, light, level * background, _fwhm_in_cells(dataset, size))
        if found is None:
            backgrounds[d] = old._replace(
                factor=level * old.factor, counts=level * background.sum()
            )
            continue
        factor = old.factor * np.exp(found.log_factor)
        factor *= _best_level(counts, light, factor * template)
        error = np.sqrt(np.maximum(old.error, _UNRESOLVED) ** 2 + found.variance)
        backgrounds[d] = Background(
            factor, error, size, float(np.vdot(factor, template)), old.clumps
        )
    return model.with_backgrounds(*backgrounds)


def _fit(model: FieldModel, suspected: FloatArray | None, d: int, structure: bool) -> Background:
    dataset = model.datasets[d]
    given = dataset.observation.background
    if given is not None and np.ndim(given) == 0:
        return Background.flat(1.0)
    size = whole_size(max(dataset.shape) / _FEW_CELLS)
    if structure and model.backgrounds[d].has_structure:
        size = min(size, model.backgrounds[d].size)  # an earlier fit has found how fine it is
    finest = max(max(dataset.shape) / _MOST_CELLS, 0.75 * dataset.psf.fwhm_range[0], 1)
    # On a bright sky a peak adds little, and must still be kept out of it.
    peaks = model.sources[:0] if suspected is None else suspected
    loud, wide = peaks.copy(), model.sources[model.sources[:, LOG_WIDTH] > np.log(PSF_LIKE)]
    loud[:, FLUX] *= np.maximum(np.sqrt(model.background_within(loud)) / 2, 1.0)
    # Detail would hide the faint members of a crowd, so it is for light that is plainly diffuse.
    detail = suspected is not None and model.backgrounds[d].clumps.any()
    while True:
        counts, template = dataset.binned(size)
        light = model.images(size, d, NEGLIGIBLE)[1]
        level = _best_level(counts, light, template)
        found, fwhm = None, _fwhm_in_cells(dataset, size)
        if structure and given is None:
            points = np.maximum(light - _light(model, size, d, wide), 0.0)
            doubtful = points + _light(model, size, d, loud)
            found = fit_structure(
                counts, light, level * template, fwhm, doubtful, detail=bool(detail)
            )
        if found is None:
            return Background.flat(level, level * template.sum())
        finer = whole_size(max(size / 2, finest))
        if found.finest > 1 or finer >= size:
            break
        size = finer
    factor = np.exp(found.log_factor)
    factor *= _best_level(counts, light, factor * template)
    error = np.sqrt(_UNRESOLVED**2 + found.variance)
    background = Background(factor, error, size, float(np.vdot(factor, template)))
    if suspected is None:
        return background
    diffuse = factor + (light - points) / np.maximum(template, 1e-99)
    points += _light(model, size, d, peaks)
    return background._replace(
        clumps=measure_clumps(counts, points, template, diffuse, fwhm, _SPREAD)
    )


def _light(model: FieldModel, size: int, d: int, sources: FloatArray) -> FloatArray | float:
    """Return the light of some sources in cells, without what the dataset holds as known."""
    if not len(sources):
        return 0.0
    light, known = (
        model.with_sources(sources).images(size, d, NEGLIGIBLE)[1],
        model.datasets[d].pixels.known,
    )
    return np.maximum(light - rebin(known, size), 0.0) if len(known) else light


def _guess(model: FieldModel, d: int, block: float) -> Background:
    """Fit the counts less their brightest peaks: a start from which compact ones stand out."""
    dataset = model.datasets[d]
    given = dataset.observation.background
    if given is not None and np.ndim(given) == 0:
        return Background.flat(1.0)
    size = whole_size(max(dataset.shape) / _FEW_CELLS)
    counts, template = dataset.binned(size)
    finest = block * _fwhm_in_cells(dataset, size)
    is_lit = len(model.sources) or len(dataset.pixels.known)
    known = model.images(size, d, NEGLIGIBLE)[1] if is_lit else 0.0
    light = known + _peaks(np.maximum(counts - known, 0.0), template, finest)
    level = _best_level(counts, light, template)
    found = fit_structure(counts, light, level * template, finest) if given is None else None
    if found is not None and np.isfinite(found.finest):
        # A trend that does not suffice may be following a crowd, and fall to nothing outside it.
        found = fit_structure(counts, light, level * template, finest, degree=1)
    if found is None:
        return Background.flat(level, level * template.sum(), _GUESSED_LEVEL)
    factor = level * np.exp(found.log_factor)
    # Photons where a trend is too low would become sources, which would then hold it down.
    factor += _best_level(counts, light + factor * template, template)
    error = np.full(factor.shape, _GUESSED_STRUCTURE)
    background = Background(factor, error, size, float(np.vdot(factor, template)))
    if block > _GUESSED_BLOCK:
        return background  # a floor, above which extended sources are to stand out
    clumps = measure_clumps(counts, light, template, factor, finest / block, _GUESSED_SPREAD)
    return background._replace(clumps=clumps)


def _peaks(counts: FloatArray, template: FloatArray, finest: FloatArray) -> FloatArray:
    """Return the counts that stand far above their surroundings, in blocks of the local size."""
    peaks = np.zeros(counts.shape)
    for size in block_sizes(finest):
        if size <= 1.5 * max(finest.max(), 1.0):
            peaks = np.where(finest <= 1.5 * size, peaks_above(counts, template, size), peaks)
    return peaks


def _fwhm_in_cells(dataset: Dataset, size: int) -> FloatArray:
    shape = dataset.binned(size)[0].shape
    least, most = dataset.psf.fwhm_range
    if least == most:
        return np.full(shape, least / size)
    y, x = (np.indices(shape) + 0.5) * size - 0.5
    return dataset.psf.fwhm(x, y) / size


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
