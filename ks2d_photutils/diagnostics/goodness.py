"""The K-S test of a whole field against the model that was fitted to it."""

from dataclasses import dataclass

import numpy as np

from ..fitting.field_statistic import FieldStatistic, exact_photons
from ..model.field import FieldModel
from ..search.exposures import Exposure
from ..stats.checks import as_integer
from ..stats.correlation import correlation_coefficient, image_correlation

N_RESAMPLES = 499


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

    Notes
    -----
    Up to 20,000 events with continuous positions each centre the quadrants, against a model fine
    enough to bias Z by under 0.03. So many whole counts are placed at random in their bins, 3 to 10
    times. With more, or fractional ones, the quadrants meet at the corners of at most 200 x 200
    bins.

    Each of up to 499 simulations is refitted by one linear step of the method's own fit, as the
    data are. They stop once 25 exceed the data's Z. A background that is not flat is refitted on
    nodes 6 FWHM apart, at most 24 a side: the test is blind to errors on that scale and above, and
    the p-value is too high if the data's background has finer structure. Near 1e9 counts the PSF's
    interpolation, good to 1e-4 of its peak, fails the test.
    """

    statistic: float
    z: float
    z_err: float
    cc: float
    pvalue: float


def field_test(exposure: Exposure, *, n_resamples: int = N_RESAMPLES) -> FieldTest:
    """Test a solution's model against the whole field; `n_resamples` of 0 skips the p-value."""
    settings, n_resamples = exposure.settings, as_integer(n_resamples, "n_resamples", 0)
    return model_test(exposure.model, settings.seed, n_resamples, smoothed=settings.smoothed)


def model_test(model: FieldModel, seed: int, n_resamples: int, *, smoothed: bool) -> FieldTest:
    """Test a model that was fitted by the likelihood, or to the `smoothed` residual."""
    counts = model.datasets[0].pixels.counts
    total = float(counts.sum())
    if total <= 0:
        return FieldTest(np.nan, np.nan, np.nan, np.nan, np.nan)
    field, photons = (
        FieldStatistic(model, seed, smoothed=smoothed),
        exact_photons(model.datasets[0]),
    )
    if photons is None or len(photons) < 2:
        cc = image_correlation(counts)
    else:
        cc = correlation_coefficient(photons)
    return FieldTest(field.z / total**0.5, field.z, field.z_err, cc, field.pvalue(n_resamples))
