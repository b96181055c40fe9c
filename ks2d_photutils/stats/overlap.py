"""The area shared by two distributions, estimated from a sample of each."""

import numpy as np
from numpy.typing import ArrayLike

from .._typing import FloatArray
from ..errors import InputError
from .checks import as_floats

_N_BINS = 512


def overlap_area(z1: ArrayLike, z2: ArrayLike) -> float:
    """Estimate the area under the lower of two probability densities.

    For draws of Z from fields of N - 1 and of N sources, both tested against the N-source model,
    this is the false-detection probability P(N - 1, N) of Metchev & Grindlay (2002).

    Parameters
    ----------
    z1, z2 : 1-D array_like
        Independent draws from each distribution, about 1000 or more of each.

    Returns
    -------
    float
        From 0 (disjoint) to 1 (the same distribution).

    Notes
    -----
    The area is the share of the first distribution where the second is denser, plus the converse.
    Smoothing only decides which is denser at each draw, and that draw has no say in it. So the
    curves are not broadened, and their noise is not taken for a difference, as it is when
    histograms are overlaid.

    In 1000 trials on pairs of Gumbel distributions, with 1000 draws of each, the bias was below
    0.005 for true areas from 0.14 to 0.82, and the standard deviation 0.01 to 0.03. Identical
    distributions give 0.98 on average.
    """
    samples = _as_draws(z1, "z1"), _as_draws(z2, "z2")
    # On the scale of the mixture's quantiles one bandwidth suits every shape.
    bins = [
        np.minimum(_N_BINS * sum(_mid_cdf(other, z) for other in samples) / 2, _N_BINS - 1).astype(
            int
        )
        for z in samples
    ]
    width = 0.2 * min(map(len, samples)) ** -0.2 * _N_BINS
    kernel = np.exp(-0.5 * (np.arange(1 - _N_BINS, _N_BINS) / width) ** 2)
    densities = [
        np.convolve(np.bincount(own, minlength=_N_BINS), kernel, "valid") / len(own) for own in bins
    ]
    area = 0.0
    for own, density, rival in zip(bins, densities, densities[::-1], strict=True):
        without_itself = (density[own] * len(own) - kernel.max()) / (len(own) - 1)
        lead = np.round(without_itself - rival[own], 12)
        area += np.mean((1 - np.sign(lead)) / 2)
    return float(min(area, 1.0))


def _mid_cdf(ordered: FloatArray, z: FloatArray) -> FloatArray:
    ranks = np.searchsorted(ordered, z, "left") + np.searchsorted(ordered, z, "right")
    return ranks / (2 * len(ordered))


def _as_draws(values: ArrayLike, name: str) -> FloatArray:
    draws = as_floats(values, name)
    if draws.ndim != 1 or len(draws) < 2 or not np.isfinite(draws).all():
        raise InputError(f"{name} must be a 1-D array of at least two finite draws.")
    return np.sort(draws)
