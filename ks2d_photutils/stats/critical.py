"""The distribution of Z and its critical values, by our own Monte Carlo."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import kolmogorov, ndtr, ndtri

from .._typing import FloatArray
from ..errors import InputError
from .centre import Center, check_center
from .checks import as_floats, as_image, as_integer, as_levels, require_same_shape
from .function_cdf import CDF, FunctionCDF
from .image_cdf import ImageCDF
from .one_sample import one_sample_null, one_sample_statistic
from .photons import CountedPhotons
from .resampling import Seed, as_generator, monte_carlo
from .two_sample import PooledSamples

#: The significance levels, 1 - P(>Z), at which Metchev & Grindlay (2002) tabulate Z.
LEVELS = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)


class _Parent:
    """An image to draw from, or a stack of images that each give a fixed share of the points."""

    def __init__(self, images: ArrayLike) -> None:
        stack = as_floats(images, "The model image", masked_as=0.0)
        parts = [
            as_image(part, "The model image") for part in (stack if stack.ndim == 3 else [stack])
        ]
        self.cdf = ImageCDF(np.sum(parts, axis=0))
        self._parts = [ImageCDF(part) for part in parts if part.any()]
        totals = np.cumsum([0] + [part.sum() for part in parts if part.any()])
        self._cumulative_shares = totals / totals[-1]
        self.independent = len(self._parts) == 1

    def draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        sizes = np.diff(np.rint(n * self._cumulative_shares))
        return np.vstack([part.draw(m, rng) for part, m in zip(self._parts, sizes, strict=True)])


def _gaussian_copula(cc: float, n: int) -> FloatArray:
    """Return an image with the null distribution of a Gaussian whose correlation is ``cc``."""
    if not -1 <= cc <= 1:
        raise InputError(f"cc must lie between -1 and 1, not {cc!r}.")
    if cc == 0:
        return np.ones((1, 1))
    n_strips, samples_a_strip = int(np.clip(n, 128, 1024)), 4
    edges = ndtri(np.linspace(0, 1, n_strips + 1))
    x = ndtri((np.arange(n_strips * samples_a_strip) + 0.5) / (n_strips * samples_a_strip))
    below_given_x = ndtr((edges[:, None] - cc * x) / max(np.sqrt(1 - cc**2), 1e-12))
    cells = np.diff(below_given_x, axis=0).reshape(n_strips, n_strips, -1).sum(axis=2)
    return np.maximum(cells, 0)


def draw_points(expected: ArrayLike, n: int, seed: Seed = 0) -> FloatArray:
    """Simulate independent points from an image of expected counts.

    Parameters
    ----------
    expected : (ny, nx) array_like
        On any scale. Pixel (i, j) is centred on x = j, y = i.
    n : int
        The number of points.
    seed : int, `numpy.random.Generator` or None
        The source of the points.

    Returns
    -------
    (n, 2) ndarray
        x and y of each point.
    """
    return ImageCDF(expected).draw(as_integer(n, "n", 0), as_generator(seed))


def simulate_z(
    n: int,
    model: CDF | ArrayLike | None = None,
    *,
    cc: float | None = None,
    truth: ArrayLike | None = None,
    k: float | None = None,
    center: Center = "lower-left",
    n_resamples: int = 5000,
    seed: Seed = 0,
    threads: int | None = None,
) -> FloatArray:
    """Simulate the one-sample Z of samples of ``n`` points against a model that is not refitted.

    Parameters
    ----------
    n : int
        The points in each sample.
    model : callable, (ny, nx) or (m, ny, nx) array_like, optional
        A CDF or an image, as in `~ks2d_photutils.stats.ks2d_1samp`; by default uniform. A stack
        of m images stands for their sum, with each one's share of the points held fixed.
    cc : float, optional
        In place of ``model``, a Gaussian with this correlation coefficient.
    truth : (ny, nx) or (m, ny, nx) array_like, optional
        Draw the samples from this, and not from the model, which must be an image on its grid.
    k : float, optional
        Use the pseudo one-sample test, each time against a new simulation of ``k * n`` points.
    center, n_resamples, seed, threads
        As in `~ks2d_photutils.stats.ks2d_1samp`.

    Returns
    -------
    (n_resamples,) ndarray
        Z of each sample.
    """
    check_center(center)
    n, n_resamples = as_integer(n, "n", 1), as_integer(n_resamples, "n_resamples", 1)
    if k is not None and not 1 <= k < np.inf:
        raise InputError(f"k must be finite and at least 1, not {k!r}.")
    if model is not None and cc is not None:
        raise InputError("A model has its own correlation coefficient. Give model or cc, not both.")
    if truth is not None and (model is None or callable(model)):
        raise InputError("truth needs a model that is an image on the same grid.")
    if model is None:
        model = _gaussian_copula(cc or 0.0, n)
    elif callable(model):
        model = FunctionCDF(model, np.zeros((1, 2))).copula(n)
    tested = _Parent(model)
    parent = tested if truth is None else _Parent(truth)
    require_same_shape(parent.cdf.shape, tested.cdf.shape)
    if truth is None and k is None and tested.independent:
        return np.sqrt(n) * one_sample_null(tested.cdf, n, center, n_resamples, seed, threads)

    def simulate_one(rng: np.random.Generator) -> float:
        points = parent.draw(n, rng)
        if k is None:
            return one_sample_statistic(CountedPhotons(points), tested.cdf, center)
        pool = PooledSamples(points, tested.draw(round(k * n), rng), center)
        return pool.gaps(pool.in_first)[0]

    def simulate(rng: np.random.Generator, size: int) -> list[float]:
        return [simulate_one(rng) for _ in range(size)]

    return np.sqrt(n) * monte_carlo(simulate, n_resamples, seed, threads=threads)


def critical_values(
    n: int,
    model: CDF | ArrayLike | None = None,
    *,
    levels: ArrayLike = LEVELS,
    cc: float | None = None,
    k: float | None = None,
    center: Center = "lower-left",
    n_resamples: int = 5000,
    seed: Seed = 0,
    threads: int | None = None,
) -> FloatArray:
    """Simulate the values of Z that given shares of samples from a model stay below.

    Parameters
    ----------
    n, model
        As in `~ks2d_photutils.stats.simulate_z`.
    levels : float or array_like
        Significance levels, 1 - P(>Z). By default 0.3, 0.4, ..., 0.9, 0.95 and 0.99.
    cc, k, center, n_resamples, seed, threads
        As in `~ks2d_photutils.stats.simulate_z`.

    Returns
    -------
    float or ndarray
        The critical Z at each level.

    See Also
    --------
    published_critical_values : The values that Metchev & Grindlay (2002) printed.
    """
    levels = as_levels(levels)
    rarest = np.minimum(levels, 1 - levels).min()
    if (as_integer(n_resamples, "n_resamples", 1) + 1) * rarest < 1 - 1e-9:
        raise InputError(
            f"{n_resamples} resamples do not reach a tail of {rarest:.3g}. "
            f"Raise n_resamples well above {1 / rarest:.0f}."
        )
    z = simulate_z(
        n, model, cc=cc, k=k, center=center, n_resamples=n_resamples, seed=seed, threads=threads
    )
    return np.quantile(z, levels, method="median_unbiased")


def kolmogorov_pvalue(z: ArrayLike) -> FloatArray:
    """Return P(>Z) in the one-dimensional limit, for large n.

    The Z of `~ks2d_photutils.stats.ks2d_1samp` reaches this limit for points on a line (CC = ±1).
    For any others this probability is too small.

    Parameters
    ----------
    z : float or array_like
        D times the square root of n.

    Returns
    -------
    float or ndarray
        ``2 * sum((-1)**(k - 1) * exp(-2 * k**2 * z**2))`` over k = 1, 2, ...
    """
    return kolmogorov(as_floats(z, "z"))
