import astropy.units as u
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from ks2d_photutils import InputError, ks2d_1samp, ks2d_2samp
from ks2d_photutils.stats import draw_points, ks2d_pseudo_1samp, ks3d_2samp, peacock_2samp

tied_points = arrays(int, st.tuples(st.integers(1, 30), st.just(2)), elements=st.integers(-4, 4))


@pytest.mark.parametrize("center", ["lower-left", "excluded", "either"])
@pytest.mark.parametrize(("n1", "n2"), [(1, 1), (64, 3), (25, 70)])
def test_equals_brute_force(reference, sample, n1, n2, center):
    first, second = sample(n1), sample(n2)
    d1, d2 = (reference.around(centres, first, second, center) for centres in (first, second))
    result = ks2d_2samp(first, second, center=center, n_resamples=0)
    assert result.statistic == pytest.approx((d1 + d2) / 2)
    assert result.z == pytest.approx((d1 + d2) / 2 * np.sqrt(n1 * n2 / (n1 + n2)))
    pseudo = ks2d_pseudo_1samp(first, second, center=center, n_resamples=0)
    assert pseudo.z == pytest.approx(d1 * np.sqrt(n1))


@given(tied_points, tied_points)
def test_symmetric_and_unchanged_by_stretching_or_swapping_axes(first, second):
    statistic = ks2d_2samp(first, second, n_resamples=0).statistic
    assert ks2d_2samp(second, first, n_resamples=0).statistic == statistic
    assert (
        ks2d_2samp(first[::-1, ::-1] ** 3, second[:, ::-1] ** 3, n_resamples=0).statistic
        == statistic
    )
    assert peacock_2samp(first, second, n_resamples=0).statistic >= statistic - 1e-12


@pytest.mark.parametrize(("test", "n_axes"), [(ks2d_2samp, 2), (peacock_2samp, 2), (ks3d_2samp, 3)])
def test_identical_and_disjoint_samples(test, n_axes, rng):
    points = rng.integers(4, size=(40, n_axes))
    same = test(points, points, n_resamples=99)
    assert (same.statistic, same.pvalue) == (0, 1)
    assert test(points, points + 10, n_resamples=99).pvalue == 0.01


def test_constant_x_still_tests_y(rng):
    first, second = (np.column_stack([np.ones(60), rng.normal(size=60)]) for _ in range(2))
    assert 0.01 < ks2d_2samp(first, second).pvalue <= 1
    assert ks2d_2samp(first, second + np.array([0, 2])).pvalue == 0.001


def test_pseudo_test_tends_to_the_one_sample_test(blend):
    points, simulation = draw_points(blend, 100), draw_points(blend, 200_000, seed=1)
    pseudo = ks2d_pseudo_1samp(points, simulation, n_resamples=0)
    assert pseudo.z == pytest.approx(ks2d_1samp(points, blend).z, abs=0.04)


@pytest.mark.parametrize(
    ("test", "n_axes"),
    [(ks2d_2samp, 2), (ks2d_pseudo_1samp, 2), (peacock_2samp, 2), (ks3d_2samp, 3)],
)
def test_samples_in_different_units(test, n_axes, rng):
    first, second = rng.random((2, 30, n_axes))
    mixed = test(first * u.deg, 60 * second * u.arcmin, n_resamples=0)
    assert mixed.statistic == test(first, second, n_resamples=0).statistic
    with pytest.raises(InputError, match="like units"):
        test(first * u.deg, second * u.pixel)
