"""Z of a whole field, against a model that was fitted to it, and its refitted null."""

from dataclasses import replace

import numpy as np

from .._typing import FloatArray
from ..data.dataset import Dataset
from ..data.grid import FINE_ENOUGH, whole_size
from ..model.field import FieldModel
from ..model.sources import FLUX, PSF_FWHM
from ..stats.binned import MAX_PHOTONS, corner_statistic, photon_pixels, subpixel_statistics
from ..stats.image_cdf import cdf_table, model_shares
from ..stats.photons import CountedPhotons
from ..stats.quadrants import four_quadrants
from ..stats.refitted import simulated_pvalue
from .linear import LinearRefit

_MOST_CELLS = 200**2
_SUBPIXELIZED_PHOTONS = 30_000  # in the 3 to 10 subpixelizations of one image
_CDF_ERROR = 0.17  # of a source's counts, when its CDF is interpolated over cells one FWHM wide
_TOLERABLE_Z = 0.03
_MOST_FINE_CELLS = 2048**2


def field_cell(dataset: Dataset, most: int = _MOST_CELLS) -> float:
    """Return the side of the whole field's cells: those of a fit, or about `most` in all."""
    least = max(np.sqrt(dataset.pixels.counts.size / most), dataset.finest_cell)
    return float(dataset.sizes[dataset.sizes >= least][0] if least < 1 else whole_size(least))


def exact_photons(dataset: Dataset) -> FloatArray | None:
    """Return an event list's own positions, if they are continuous."""
    observation = dataset.observation
    return observation.events if observation.event_step == 0 else None


class FieldStatistic:
    """Z and its scatter for a field, whose data get the same linear refit as its simulations."""

    def __init__(self, model: FieldModel, seed: int, *, smoothed: bool) -> None:
        dataset = model.datasets[0]
        window = model.window(field_cell(dataset), (-0.5, dataset.shape[1], -0.5, dataset.shape[0]))
        self.refit = LinearRefit(model, window, smoothed=smoothed)
        self._rng, counts = np.random.default_rng(seed), self.refit.counts
        total = float(counts.sum())
        self._as_photons = 0 < total <= MAX_PHOTONS and not (counts % 1).any()
        photons = exact_photons(dataset) if self._as_photons else None
        fine = _fine_cell(model, total) if photons is not None and len(photons) == total else None
        if photons is None or fine is None:
            self._repeats = int(np.clip(_SUBPIXELIZED_PHOTONS / max(total, 1), 3, 10))
            values = self._z_of(counts)
        else:
            self._repeats = 1
            values = np.array([_exact_statistic(model, photons, fine, self.refit) * np.sqrt(total)])
        self.z = float(values.mean())
        self.z_err = float(values.std(ddof=1)) if len(values) > 1 else 0.0

    def pvalue(self, n_resamples: int, *, extrapolate: bool = False) -> float:
        """Simulate until the p-value is known well enough; see `simulated_pvalue`."""
        draws = (self._z_of(self.refit.draw(self._rng)).mean() for _ in range(n_resamples))
        return simulated_pvalue(self.z, draws, n_resamples, extrapolate=extrapolate)

    def _z_of(self, counts: FloatArray) -> FloatArray:
        table = cdf_table(self.refit.refitted(counts))
        if not self._as_photons:
            return np.array([corner_statistic(counts, table) * np.sqrt(counts.sum())])
        statistics = subpixel_statistics(*photon_pixels(counts), table, self._rng, self._repeats)
        return statistics * np.sqrt(counts.sum())


def _fine_cell(model: FieldModel, total: float) -> float | None:
    """Return a cell fine enough for the model to be compared with exact positions, if it fits."""
    sources = model.sources
    widths = sources[:, PSF_FWHM] / np.sqrt(np.maximum(sources[:, FLUX], 1.0))
    widest = widths.min(initial=np.inf) * np.sqrt(_TOLERABLE_Z * np.sqrt(total) / _CDF_ERROR)
    parts = whole_size(min(1 / widest, 1000))
    return (
        1 / parts if model.datasets[0].pixels.counts.size * parts**2 <= _MOST_FINE_CELLS else None
    )


def _exact_statistic(
    model: FieldModel, places: FloatArray, size: float, refit: LinearRefit
) -> float:
    """Return D for photons at their own positions, against the fine model plus the refit's step."""
    fine = model.with_datasets(replace(model.datasets[0], resolution=FINE_ENOUGH * size))
    photons = CountedPhotons((places + 0.5) / size - 0.5)
    x, y = ((at + 0.5) * size / refit.window.size - 0.5 for at in (photons.x, photons.y))
    before, after = (
        model_shares(cdf_table(cells), x, y)
        for cells in (refit.expected, refit.refitted(refit.counts))
    )
    differences = photons.differences(fine.expected(size)) - four_quadrants(after - before, 0)
    return float(np.abs(differences).max())
