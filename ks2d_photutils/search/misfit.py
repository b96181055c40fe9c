"""How much of the sources' light a fit misplaces beyond noise: the model's systematic error."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._typing import FloatArray, IntArray
from .._utils.compiled import kernel
from ..fitting.blends import block_patch
from ..fitting.likelihood import ROUGH, Fit, fit_sources
from ..fitting.patch import Patch
from ..model.field import FieldModel
from ..model.light import BACKGROUND, CELL_X, CELL_Y, COUNTS
from ..model.sources import FLUX, PSF_FWHM, X, Y

#: The share of every source's light that an adjusted PSF is taken to misplace, until the bright
#: sources show that it does better. Chandra's and XMM's leave about this much.
PSF_ERROR = 0.1
#: Times the rms of a misfit, which one part of it may reach.
MISFIT_SIGMAS = 1.5
_BIN = 0.7  # FWHM
_BRIGHTEST = 5
_LEAST_SIGMAS = 2.5
_COMPANIONS = 1.2 * np.exp(2j * np.pi * np.arange(6) / 6)  # FWHM: starts from which fits reach any


class Misfit(NamedTuple):
    """Two measures of the share of the sources' light that a fit misplaces.

    `total` is the excess of Pearson's chi-square, in bins of about the PSF's size, over the light's
    own. `model_error` is the same up to `PSF_ERROR`, and beyond that only what the bins with too
    few counts show. Misplaced light leaves as many of those as of the others, but a source that is
    yet to be found does not. So missing sources in a crowd do not hide each other.
    """

    model_error: float
    total: float


@kernel
def misfit_of(patch: Patch, fit: Fit) -> Misfit:
    """Measure the misfit of a fit to a patch."""
    cells, step = patch.cells, _BIN * fit.sources[0, PSF_FWHM]
    step = patch.sizes[0] * max(round(step / patch.sizes[0]), 1)
    left = bottom = np.inf
    right = top = -np.inf
    for p in range(cells.shape[1]):
        left, right = min(left, cells[CELL_X, p]), max(right, cells[CELL_X, p])
        bottom, top = min(bottom, cells[CELL_Y, p]), max(top, cells[CELL_Y, p])
    columns = int((right - left) / step) + 2
    bins = np.zeros(((int((top - bottom) / step) + 2) * columns, 3))
    for d in range(len(patch.levels)):
        for p in range(patch.starts[d], patch.starts[d + 1]):
            i, j = (cells[CELL_X, p] - left) / step, (cells[CELL_Y, p] - bottom) / step
            home = int(j + 0.01) * columns + int(i + 0.01)
            bins[home, 0] += cells[COUNTS, p]
            bins[home, 1] += fit.expected[p]
            bins[home, 2] += fit.expected[p] - fit.levels[d] * cells[BACKGROUND, p]
    n_bins = deficit = total = variance = scale = 0.0
    for home in range(len(bins)):
        counts, expected, light = bins[home, 0], bins[home, 1], bins[home, 2]
        if light > max(2.0, 0.3 * expected):
            square = (counts - expected) ** 2 / expected
            n_bins, total, variance = n_bins + 1.0, total + square, variance + 2.0 + 1.0 / expected
            deficit += 2.0 * square * (counts < expected)
            scale += light**2 / expected
    # Twice the square of a normal deviate's negative part has a mean of 1 and a variance of 5.
    deficit -= n_bins + 2.0 * np.sqrt(5.0 * n_bins)
    total -= n_bins + 2.0 * np.sqrt(variance)
    deficit = np.sqrt(max(deficit, 0.0) / max(scale, 1.0))
    total = np.sqrt(max(total, 0.0) / max(scale, 1.0))
    return Misfit(max(deficit, min(total, PSF_ERROR)), total)


def block_misfit(model: FieldModel, block: IntArray, companions: Iterable[complex] = ()) -> float:
    """Return the total misfit around some rows of a model, once refitted.

    It is the least, with one more point at any of some offsets in FWHM from the first.
    """
    field, source = model.field, model.sources[block[0]]
    patch, members = block_patch(field, model.sources, block, 0.0)
    starts = [model.sources[members]]
    for offset in companions:
        place = complex(source[X], source[Y]) + offset * source[PSF_FWHM]
        point = model.points(place.real, place.imag, PSF_ERROR * source[FLUX] / 2)
        starts.append(np.concatenate([starts[0], point]))
    return min(misfit_of(patch, fit_sources(field, patch, start, ROUGH)).total for start in starts)


def shows_psf_error(model: FieldModel, sources: FloatArray) -> bool:
    """Say whether any source is so bright that the PSF's error could pass for a companion."""
    return bool(PSF_ERROR * model.signal_to_noise(sources).max(initial=0.0) > _LEAST_SIGMAS)


def measured_psf_error(model: FieldModel) -> float:
    """Return the share of light to allow for, from the misfit of a model's brightest sources."""
    if not shows_psf_error(model, model.sources):
        return 0.0
    brightest = np.argsort(-model.signal_to_noise(model.sources), kind="stable")[:_BRIGHTEST]
    shares = np.array([block_misfit(model, row) for row in brightest[:, None]])
    fluxes = model.sources[brightest, FLUX]
    if shares.any():
        # The worst may have a companion, which must not hide behind the misfit that it makes.
        worst = np.argmax(shares * fluxes)
        shares[worst] = block_misfit(model, brightest[[worst]], _COMPANIONS)
    return min(float(MISFIT_SIGMAS * np.average(shares, weights=fluxes)), PSF_ERROR)
