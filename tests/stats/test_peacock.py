from itertools import product

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from ks2d_photutils.stats import peacock, peacock_1samp, peacock_2samp
from ks2d_photutils.stats.image_cdf import ImageCDF


def everywhere(points):
    """A centre on each side of every line through the points, and far outside them."""
    return product(*([-99, *np.unique(a), *np.unique(a) - 1e-11, 99] for a in points.T))


@pytest.mark.parametrize("n", [1, 5, 20])
def test_one_sample_equals_brute_force(reference, sample, image, n, monkeypatch):
    monkeypatch.setattr(peacock, "_NODES_AT_A_TIME", 1)  # So that 20 points need two bands.
    points = sample(n)
    exact = max(
        np.abs(reference.orthant_shares(points, c) - reference.image_shares(image, c)).max()
        for c in everywhere(points)
    )
    for model in (image, ImageCDF(image).__call__):
        assert peacock_1samp(points, model, n_resamples=0).statistic == pytest.approx(exact)


@pytest.mark.parametrize(("n1", "n2"), [(1, 1), (3, 8), (12, 7)])
def test_two_sample_equals_brute_force(reference, sample, n1, n2):
    first, second = sample(n1), sample(n2)
    exact = reference.around(everywhere(np.vstack([first, second])), first, second)
    assert peacock_2samp(first, second, n_resamples=0).statistic == pytest.approx(exact)


def test_points_on_a_line_give_the_one_dimensional_statistic(rng):
    x, other = rng.normal(size=(2, 400))
    result = peacock_2samp(np.c_[x, np.zeros(400)], np.c_[other, np.zeros(400)], n_resamples=0)
    assert result.statistic == pytest.approx(stats.ks_2samp(x, other).statistic)
    # Off the line, a quadrant cuts out an interval of it, as in Kuiper's statistic.
    result = peacock_1samp(np.c_[x, x], lambda x, y: ndtr(np.minimum(x, y)), n_resamples=0)
    sides = [stats.kstest(x, ndtr, alternative=side).statistic for side in ("less", "greater")]
    assert result.statistic == pytest.approx(sum(sides))
