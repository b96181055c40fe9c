"""The K-S test of a whole field against the model that was fitted to it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._typing import FloatArray
from ..field.model import FieldModel
from ..field.sources import FLUX
from ..fitting.linear import LinearRefit
from ..stats.binned import MAX_PHOTONS, corner_statistic, photon_pixels, subpixel_statistics
from ..stats.checks import as_integer
from ..stats.correlation import correlation_coefficient, image_correlation
from ..stats.image_cdf import cdf_table, model_shares
from ..stats.photons import CountedPhotons
from ..stats.quadrants import four_quadrants

if TYPE_CHECKING:
    from .engine import Solution

N_RESAMPLES = 499
_ENOUGH_EXCEEDANCES = 25  # stopping here (Besag & Clifford 1991) leaves p exact, to 20%
_SUBPIXELIZED_PHOTONS = 30_000  # in the 3 to 10 subpixelizations of one image
_CDF_ERROR = 0.17  # of a source's counts, when its CDF is interpolated over pixels one FWHM wide
_TOLERABLE_Z = 0.03
_MOST_FINE_PIXELS = 2048**2


@dataclass(frozen=True)
class FieldTest:
    """The K-S test of a whole field. Every value is NaN if the field has no counts.

    Attributes
    ----------
    statistic : float
        D, the largest difference between the data's and the model's share in a quadrant.
    z : float
        D times the square root of the number of counts.
    z_err : float
        The standard deviation of Z over subpixelizations. It is 0 where there are none: for
        photons with positions of their own, and for a test on pixel corners.
    cc : float
        The correlation coefficient of the photons' x and y.
    pvalue : float
        The chance of a Z this large if the model is true, from simulations that are refitted as
        the data were. It is never below ``1 / (n_resamples + 1)``.
    """

    statistic: float
    z: float
    z_err: float
    cc: float
    pvalue: float


def field_test(solution: "Solution", *, n_resamples: int = N_RESAMPLES) -> FieldTest:
    """Test a solution's model against the whole field; `n_resamples` of 0 skips the p-value."""
    settings, n_resamples = solution.settings, as_integer(n_resamples, "n_resamples", 0)
    smoothed = settings.method == "classic"
    return model_test(solution.model, settings.seed, n_resamples, smoothed=smoothed)


def model_test(
    model: FieldModel,
    seed: int,
    n_resamples: int,
    *,
    smoothed: bool,
    enough: int = _ENOUGH_EXCEEDANCES,
) -> FieldTest:
    """Test a model that was fitted by the likelihood, or to the `smoothed` residual.

    The data get the same linear refit as the simulations, which end once `enough` exceed the data.
    """
    counts = model.grid.counts
    total = float(counts.sum())
    if total <= 0:
        return FieldTest(np.nan, np.nan, np.nan, np.nan, np.nan)
    refit, rng = LinearRefit(model, smoothed=smoothed), np.random.default_rng(seed)
    as_photons = total <= MAX_PHOTONS and not (counts % 1).any()
    photons = model.grid.photons() if as_photons else None
    fine = _fine_model(model) if photons is not None and len(photons) == total else None
    repeats = int(np.clip(_SUBPIXELIZED_PHOTONS / total, 3, 10)) if fine is None else 1

    def z_of(parts: FloatArray) -> FloatArray:
        cells, table = refit.in_cells(parts), cdf_table(refit.refitted(parts))
        if as_photons:
            statistics = subpixel_statistics(*photon_pixels(cells), table, rng, repeats)
            return statistics * np.sqrt(cells.sum())
        return np.array([corner_statistic(cells, table) * np.sqrt(cells.sum())])

    if photons is None or fine is None:
        values, cc = z_of(refit.counts), image_correlation(counts)
    else:
        values = np.array([_exact_statistic(model, fine, refit) * np.sqrt(total)])
        cc = correlation_coefficient(photons) if total > 1 else np.nan
    z, z_err = float(values.mean()), float(values.std(ddof=1)) if len(values) > 1 else 0.0

    exceedances, pvalue = 0, np.nan
    for draw in range(1, n_resamples + 1):
        exceedances += z_of(rng.poisson(refit.expected).astype(float)).mean() >= z * (1 - 1e-9)
        if exceedances == enough:
            pvalue = exceedances / draw
            break
        pvalue = (exceedances + 1) / (draw + 1)
    return FieldTest(z / total**0.5, z, z_err, cc, float(pvalue))


def _fine_model(model: FieldModel) -> FieldModel | None:
    """Return the model on pixels fine enough to be compared with exact positions, if it fits."""
    grid = model.grid
    brightest = model.sources[:, FLUX].max(initial=1.0)
    widest = model.psf.fwhm * np.sqrt(
        _TOLERABLE_Z * np.sqrt(grid.counts.sum()) / (_CDF_ERROR * brightest)
    )
    if widest >= 1 and grid.factor <= 1:
        return model
    parts = np.ceil(1 / (widest * grid.factor))
    if grid.observation.counts.size * parts**2 > _MOST_FINE_PIXELS:
        return None
    return model.regridded(1 / parts)


def _exact_statistic(model: FieldModel, fine: FieldModel, refit: LinearRefit) -> float:
    """Return D for photons at their own positions, against the fine model plus the refit's step."""
    positions = fine.grid.photons()
    assert positions is not None
    photons = CountedPhotons(positions)
    x, y = (
        (model.grid.from_data(fine.grid.to_data(axis)) + 0.5) / refit.size - 0.5
        for axis in (photons.x, photons.y)
    )
    before, after = (
        model_shares(cdf_table(cells), x, y)
        for cells in (refit.model_cells, refit.refitted(refit.counts))
    )
    differences = photons.differences(fine.expected()) - four_quadrants(after - before, 0)
    return float(np.abs(differences).max())
