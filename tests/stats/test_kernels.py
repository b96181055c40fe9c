import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numba import njit
from scipy import stats

from ks2d_photutils.stats import draw_points
from ks2d_photutils.stats.image_cdf import ImageCDF, cdf_table, draw_photons
from ks2d_photutils.stats.photons import CountedPhotons, photon_statistic
from ks2d_photutils.stats.quadrants import count_quadrants
from ks2d_photutils.stats.sorting import argsort


@given(
    arrays(float, st.integers(0, 200), elements=st.floats(allow_nan=False, allow_infinity=False))
)
def test_argsort_sorts_any_finite_values(values):
    order = argsort(values)
    assert sorted(order) == list(range(len(values)))
    assert np.array_equal(values[order], np.sort(values))


@pytest.mark.parametrize("power", [1, 9])
def test_argsort_sorts_long_and_clustered_samples(rng, power):
    values = rng.standard_t(3, 50_000) ** power
    assert np.array_equal(values[argsort(values)], np.sort(values))


@pytest.mark.parametrize("n", [1, 2, 63, 64, 65, 2047, 2048, 70_000])
def test_counts_are_right_at_each_depth_of_the_tree(sample, rng, n):
    x, y, counts = count_quadrants(*sample(n).T.copy())
    for k in [0, n - 1, np.argmax(y), *rng.integers(n, size=100)]:
        left, below = x <= x[k], y <= y[k]
        assert list(counts[k]) == [np.sum(left & below), left.sum(), below.sum()]


def test_image_cdf_is_exact_on_and_off_the_image(reference, image, rng):
    points = np.vstack([rng.uniform(-2, 9, (100, 2)), [[-0.5, -0.5], [6.5, 4.5], [np.inf, 2]]])
    exact = [reference.image_shares(image, point)[0] for point in points]
    np.testing.assert_allclose(ImageCDF(image)(*points.T), exact, atol=1e-14)


def test_drawn_points_follow_the_image_and_fill_its_pixels(image):
    points = draw_points(image, 100_000)
    counts = np.histogram2d(*points.T[::-1], [np.arange(6) - 0.5, np.arange(8) - 0.5])[0]
    assert counts[image > 0].sum() == len(points)
    assert stats.chisquare(counts[image > 0], image[image > 0] / image.sum() * 1e5).pvalue > 0.001
    assert stats.kstest((points.ravel() + 0.5) % 1, "uniform").pvalue > 0.001


def test_counted_photons_serve_many_models(reference, sample, image):
    points = sample(40)
    photons = CountedPhotons(points)
    for model in (image, image[::-1], np.ones((5, 7))):
        exact = reference.one_sample(points, model)
        assert photons.z(model) == pytest.approx(exact * np.sqrt(40))
        assert np.abs(photons.differences(ImageCDF(model))).max() == pytest.approx(exact)


def test_another_kernel_can_run_a_whole_simulation(reference, image, rng):
    @njit
    def simulate(image, rng):
        table = cdf_table(image)
        x, y = draw_photons(table, 50, rng)
        return x, y, photon_statistic(x, y, table)

    x, y, statistic = simulate(image, rng)
    assert statistic == pytest.approx(reference.one_sample(np.column_stack([x, y]), image))
