import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from ks2d_photutils import InputError, KS2DWarning, ks2d_1samp
from ks2d_photutils.stats import draw_points
from ks2d_photutils.stats.image_cdf import ImageCDF


def unit_square(x, y):
    return np.clip(x, 0, 1) * np.clip(y, 0, 1)


@pytest.mark.parametrize("center", ["lower-left", "excluded", "either"])
@pytest.mark.parametrize("n", [1, 2, 60])
def test_equals_brute_force(reference, sample, image, n, center):
    points = sample(n)
    exact = reference.one_sample(points, image, center)
    for model in (image, ImageCDF(image).__call__):
        result = ks2d_1samp(points, model, center=center, n_resamples=0)
        assert result.statistic == pytest.approx(exact, abs=1e-12)
        assert result.z == pytest.approx(exact * np.sqrt(n))
        assert np.isnan(result.pvalue)


CORRELATED = stats.multivariate_normal([3, -1], [[4, -1.9], [-1.9, 1]])
MODELS = {
    "bounded": (unit_square, lambda rng, n: rng.random((n, 2))),
    "correlated": (
        lambda x, y: CORRELATED.cdf(np.column_stack([x, y])),
        lambda rng, n: CORRELATED.rvs(n, rng),
    ),
    "heavy tails, unlike scales": (
        lambda x, y: (0.5 + np.arctan(x / 1e9) / np.pi) * -np.expm1(-np.maximum(y, 0) * 1e9),
        lambda rng, n: np.column_stack([1e9 * rng.standard_cauchy(n), rng.exponential(1e-9, n)]),
    ),
    "on a line": (
        lambda x, y: ndtr(np.minimum(x, y)),
        lambda rng, n: np.repeat(rng.normal(size=(n, 1)), 2, axis=1),
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=pytest.mark.slow) if n == "correlated" else n for n in MODELS]
)
def test_null_of_a_function_is_that_of_real_samples_from_it(name, rng):
    cdf, draw = MODELS[name]
    null = ks2d_1samp(draw(rng, 30), cdf, n_resamples=9999).null_distribution
    real = np.array([ks2d_1samp(draw(rng, 30), cdf, n_resamples=0).z for _ in range(1000)])
    assert 0.03 <= np.mean(real > np.quantile(null, 0.95)) <= 0.07
    assert np.median(real) == pytest.approx(np.median(null), abs=0.04)


def test_function_written_for_one_point(rng):
    def scalar(x, y):
        return (1 + math.erf(x / 2**0.5)) * (1 + math.erf(y / 2**0.5)) / 4

    points = rng.normal(size=(20, 2))
    result, vectorised = (
        ks2d_1samp(points, scalar),
        ks2d_1samp(points, lambda x, y: ndtr(x) * ndtr(y)),
    )
    assert (result.z, result.pvalue) == pytest.approx((vectorised.z, vectorised.pvalue))


def test_two_points_are_not_read_as_two_coordinates():
    points = [[3.0, -2.0], [5.0, -1.0]]
    one_at_a_time = ks2d_1samp(points, lambda x, y: CORRELATED.cdf([x, y]), n_resamples=0)
    assert one_at_a_time.z == pytest.approx(ks2d_1samp(points, MODELS["correlated"][0]).z, abs=1e-4)


def test_wrong_model_gets_the_least_pvalue(blend):
    assert ks2d_1samp(draw_points(blend, 500), blend[::-1], n_resamples=99).pvalue == 0.01


def test_constant_x_gets_a_valid_pvalue(rng):
    points = np.column_stack([np.full(50, 0.5), rng.random(50)])
    assert ks2d_1samp(points, unit_square).pvalue == 0.001


@pytest.mark.parametrize(
    "form",
    [
        np.asfortranarray,
        np.ndarray.tolist,
        np.ma.array,
        lambda a: a.astype(">f4"),
        lambda a: np.broadcast_to(a, a.shape),
    ],
)
def test_ordinary_array_forms(form, rng):
    image = rng.integers(1, 9, (5, 7)).astype(float)
    points = draw_points(image, 30).astype("f4").astype(float)
    assert ks2d_1samp(form(points), form(image)) == ks2d_1samp(points, image.astype(">i2"))


def test_masked_model_pixels_are_empty(image):
    points = draw_points(image, 30)
    masked = np.ma.array(np.where(image == 0, 1e6, image), mask=image == 0)
    assert ks2d_1samp(points, masked) == ks2d_1samp(points, image)


@pytest.mark.parametrize(
    ("points", "message"), [([[1.5, 6.0]], "off the model"), ([[1, 2], [3, 2]], "pixel centre")]
)
def test_warns_of_points_that_an_image_cannot_give(image, points, message):
    with pytest.warns(KS2DWarning, match=message):
        ks2d_1samp(points, image, n_resamples=0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"points": np.zeros((2, 5))}, "shape"),
        ({"points": np.zeros((0, 2))}, "empty"),
        ({"points": [[0.1, np.nan]]}, "NaN"),
        ({"points": [["a", "b"]]}, "real numbers"),
        ({"points": np.ma.array([[0.1, 0.2]], mask=[[0, 1]])}, "masked"),
        ({"model": np.zeros((3, 3))}, "positive total"),
        ({"model": [[1, -1]]}, "negative"),
        ({"model": [[1, np.nan]]}, "NaN"),
        ({"model": np.ones(4)}, "2-D"),
        ({"model": lambda x, y: x * y / 4}, "clip"),
        ({"model": lambda x, y: np.exp(-(x**2) - y**2)}, "does not rise"),
        ({"model": lambda x, y: unit_square(np.floor(4 * x) / 4, y)}, "jumps"),
        (
            {"model": lambda x, y: unit_square(x, y) ** (1 + unit_square(x, y) * (x < 0.9))},
            "jumps|negative",
        ),
        ({"model": lambda xy: 0.5}, "cannot be called"),
        ({"n_resamples": -1}, "n_resamples"),
        ({"n_resamples": 9.5}, "n_resamples"),
        ({"seed": -1}, "seed"),
        ({"threads": 0}, "threads"),
        ({"center": "middle"}, "center"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(InputError, match=message):
        ks2d_1samp(**{"points": [[0.1, 0.2], [0.3, 0.4]], "model": unit_square, **change})


def test_a_cdf_of_the_unit_square_needs_no_clipping(rng):
    points = rng.random((50, 2))
    assert ks2d_1samp(points, lambda x, y: x * y) == ks2d_1samp(points, unit_square)
