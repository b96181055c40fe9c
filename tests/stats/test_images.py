from itertools import product

import numpy as np
import pytest
from scipy import stats

from ks2d_photutils import InputError
from ks2d_photutils.stats import images, ks2d_2image, ks2d_image, subpixelize
from ks2d_photutils.stats.binned import image_z


def largest_corner_gap(reference, first, second):
    return max(
        np.abs(reference.image_shares(first, c) - reference.image_shares(second, c)).max()
        for c in product(np.arange(8) - 0.5, np.arange(6) - 0.5)
    )


def test_subpixelize_keeps_each_count_in_its_pixel(image, rng):
    counts = rng.poisson(50 * image)
    points = subpixelize(counts, rng)
    binned = np.histogram2d(*points.T[::-1], [np.arange(6) - 0.5, np.arange(8) - 0.5])[0]
    assert np.array_equal(binned, counts)
    assert stats.kstest((points.ravel() + 0.5) % 1, "uniform").pvalue > 0.001
    assert subpixelize(np.zeros((2, 2))).shape == (0, 2)


def test_z_and_scatter_are_those_of_repeated_subpixelization(reference, image, rng):
    counts = rng.poisson(image)
    same_stream = np.random.default_rng(5)
    z = [
        reference.one_sample(subpixelize(counts, same_stream), image) * np.sqrt(counts.sum())
        for _ in range(10)
    ]
    result = ks2d_image(counts, image, seed=5, n_resamples=0)
    assert (result.z, result.z_scatter) == pytest.approx((np.mean(z), np.std(z, ddof=1)))
    assert image_z(counts, image, 5) == pytest.approx((result.z, result.z_scatter))
    assert image_z(0 * counts, image) == (0, 0)


def test_bright_image_is_tested_on_corners(reference, image, rng):
    counts = rng.poisson(1e11 * image)  # As photons, these would fill terabytes.
    result = ks2d_image(counts, image)
    assert result.statistic == pytest.approx(largest_corner_gap(reference, counts, image))
    assert result.pvalue > 0.01
    image[0, 0] *= 1.001
    assert ks2d_image(counts, image).pvalue == 0.001


def test_two_images_equal_brute_force(reference, image, rng):
    first, second = rng.poisson(image), rng.poisson(3 * image)
    result = ks2d_2image(first, second, n_resamples=0)
    assert result.statistic == pytest.approx(largest_corner_gap(reference, first, second))


def test_a_flare_is_noticed_and_a_longer_exposure_is_not(blend, rng):
    flared = blend.copy()
    flared[6:9, 8:11] *= 3
    before = rng.poisson(20 * blend)
    assert ks2d_2image(before, rng.poisson(20 * flared)).pvalue == 0.001
    assert ks2d_2image(before, rng.poisson(200 * blend)).pvalue > 0.01
    assert ks2d_2image(before, before).pvalue == 1


@pytest.mark.parametrize("ratio", [0.01, 1, 100])
def test_dealing_for_very_bright_images_agrees_with_the_exact_one(image, rng, monkeypatch, ratio):
    pair = rng.poisson(1e4 * image), rng.poisson(1e4 * ratio * image)
    exact = ks2d_2image(*pair).null_distribution
    monkeypatch.setattr(images, "_MAX_HYPERGEOMETRIC_TOTAL", 0)
    assert stats.ks_2samp(ks2d_2image(*pair).null_distribution, exact).pvalue > 0.001


@pytest.mark.parametrize("test", [ks2d_image, ks2d_2image])
def test_a_pixel_masked_in_one_image_is_left_out_of_both(test, rng):
    first, second = rng.poisson(3, (2, 5, 7)) + 1
    first[2, 2] = 10**6
    mask = first > 100
    masked = test(np.ma.array(first, mask=mask), second, n_resamples=99)
    assert masked == test(first * ~mask, second * ~mask, n_resamples=99)


@pytest.mark.parametrize("test", [ks2d_image, ks2d_2image])
@pytest.mark.parametrize(
    ("counts", "message"),
    [([[1, 2.5]], "fractional"), ([[1, -2]], "negative"), ([[0, 0]], "total"), ([[1]], "one grid")],
)
def test_refusals(test, counts, message):
    with pytest.raises(InputError, match=message):
        test(counts, [[1, 1]])


def test_too_many_photons_to_list():
    with pytest.raises(InputError, match="ks2d_image"):
        subpixelize([[1e9]])
