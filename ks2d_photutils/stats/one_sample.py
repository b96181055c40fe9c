"""The Fasano-Franceschini test of one sample against a model."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from .._typing import FloatArray
from ..errors import KS2DWarning
from .centre import Center, check_center, gaps_around, position_labels
from .checks import as_integer, as_points
from .function_cdf import CDF, FunctionCDF
from .image_cdf import ImageCDF
from .photons import CountedPhotons, null_statistics
from .resampling import KSResult, Seed, block_size_for, make_result, monte_carlo

Model = ImageCDF | FunctionCDF


def ks2d_1samp(
    points: ArrayLike,
    model: CDF | ArrayLike,
    *,
    n_resamples: int = 999,
    seed: Seed = 0,
    center: Center = "lower-left",
    threads: int | None = None,
) -> KSResult:
    """Test whether points in a plane were drawn from a model.

    D is the largest difference between the sample's and the model's share in any of the four
    quadrants around any of the points (Fasano & Franceschini 1987). It takes O(n log n).

    Parameters
    ----------
    points : (n, 2) array_like
        x and y of each point.
    model : callable or (ny, nx) array_like
        A continuous CDF ``f(x, y)``, valid on the whole plane or rising from 0 to 1 over the unit
        square; or an image of expected counts on any scale, whose pixel (i, j) is centred on
        x = j, y = i.
    n_resamples : int
        The number of samples simulated from the model for the p-value; 0 skips it.
    seed : int, `numpy.random.Generator` or None
        The source of the simulations.
    center : {"lower-left", "excluded", "either"}
        Where the point at which the quadrants meet is counted: in the lower-left one, as in
        Table 1 of Metchev & Grindlay (2002); in none; or in and out of each, whichever differs
        more from the model.
    threads : int, optional
        By default every core. The result does not depend on it.

    Returns
    -------
    `~ks2d_photutils.stats.KSResult`
        ``statistic`` (D), ``z`` and ``pvalue``.

    Notes
    -----
    The p-value holds for a model chosen without these points. For a model fitted to them it is
    too large.

    A point with the x of the quadrants' centre counts as left of it, and one with its y as below
    it. For the p-value, points are drawn from a CDF as tabulated at 64 to 1024 quantiles of x and
    of y. At n = 5 the Z of the 30% level is 0.69, 0.66 and 0.88 for the three kinds of `center`.
    """
    check_center(center)
    n_resamples = as_integer(n_resamples, "n_resamples", 0)
    points = as_points(points)
    cdf, photons = as_model(model, points), CountedPhotons(points)
    statistic = one_sample_statistic(photons, cdf, center)
    n, null = len(photons), np.empty(0)
    if n_resamples:
        null = one_sample_null(parent_image(cdf, n), n, center, n_resamples, seed, threads)
    return make_result(statistic, n, null)


def as_model(model: CDF | ArrayLike, points: FloatArray) -> Model:
    """Wrap a user's model, and warn of points that cannot have come from an image."""
    if callable(model) and not isinstance(model, ImageCDF):
        return FunctionCDF(model, points)
    cdf = model if isinstance(model, ImageCDF) else ImageCDF(model)
    ny, nx = cdf.shape
    if points.min() < -0.5 or points[:, 0].max() > nx - 0.5 or points[:, 1].max() > ny - 0.5:
        warnings.warn(
            f"Some points lie off the model image, which spans x = -0.5 to {nx - 0.5} and "
            f"y = -0.5 to {ny - 0.5}. They count against the model; check the order of x and y.",
            KS2DWarning,
            stacklevel=3,
        )
    if points[0, 0] % 1 == 0 and not (points % 1).any():
        warnings.warn(
            "Every point is at a pixel centre, which makes Z too large. Test binned counts with "
            "ks2d_image, or spread them with subpixelize.",
            KS2DWarning,
            stacklevel=3,
        )
    return cdf


def parent_image(cdf: Model, n: int) -> ImageCDF:
    """Return an image with the model's null distribution of D for samples of ``n`` points."""
    return cdf if isinstance(cdf, ImageCDF) else ImageCDF(cdf.copula(n))


def one_sample_statistic(photons: CountedPhotons, cdf: Model, center: Center) -> float:
    """Return D under any rule for the centre."""
    if center == "lower-left" and isinstance(cdf, ImageCDF):
        return photons.statistic(cdf)
    differences = photons.counts / len(photons) - cdf.shares(photons.x, photons.y)
    labels = position_labels(photons.x, photons.y)
    return float(gaps_around(differences, np.bincount(labels)[labels] / len(photons), center).max())


def one_sample_null(
    cdf: ImageCDF, n: int, center: Center, n_draws: int, seed: Seed, threads: int | None
) -> FloatArray:
    """Return D for samples of ``n`` points drawn from the model."""

    def simulate(rng: np.random.Generator, size: int) -> ArrayLike:
        if center == "lower-left":
            return null_statistics(cdf.table, n, rng, size)
        samples = (CountedPhotons(cdf.draw(n, rng)) for _ in range(size))
        return [one_sample_statistic(sample, cdf, center) for sample in samples]

    return monte_carlo(simulate, n_draws, seed, threads=threads, block_size=block_size_for(n))
