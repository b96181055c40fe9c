"""Where the null hypothesis is true, each test rejects it as often as it says."""

from functools import partial

import numpy as np
import pytest

from ks2d_photutils import stats

N_TRIALS = 1000


def points(blend, rng, n):
    """Draw with numpy alone, independently of the sampler that makes the null."""
    pixels = rng.choice(blend.size, n, p=blend.ravel() / blend.sum())
    return np.column_stack(np.divmod(pixels, blend.shape[1])[::-1]) + rng.uniform(-0.5, 0.5, (n, 2))


def sample_and_model(blend, rng):
    return points(blend, rng, 40), blend


def two_samples(blend, rng):
    return points(blend, rng, 40), points(blend, rng, 130)


def two_tied_samples(blend, rng):
    return [np.rint(sample / 2) for sample in two_samples(blend, rng)]


def two_samples_in_3d(blend, rng):
    return [np.c_[s, s[:, 0] + rng.normal(size=len(s)) > 7] for s in two_samples(blend, rng)]


def counts_and_model(blend, rng, brightness=2):
    return rng.poisson(brightness * blend), blend


def two_images(blend, rng, brightness=2):
    return rng.poisson(brightness * blend), rng.poisson(3 * brightness * blend)


CASES = {
    "1samp": (stats.ks2d_1samp, sample_and_model),
    "1samp, either": (partial(stats.ks2d_1samp, center="either"), sample_and_model),
    "2samp": (stats.ks2d_2samp, two_samples),
    "2samp, tied": (stats.ks2d_2samp, two_tied_samples),
    "pseudo": (stats.ks2d_pseudo_1samp, two_samples),
    "peacock_1samp": (stats.peacock_1samp, sample_and_model),
    "peacock_2samp": (stats.peacock_2samp, two_samples),
    "image": (stats.ks2d_image, counts_and_model),
    "image, 1e9 counts": (stats.ks2d_image, partial(counts_and_model, brightness=2e7)),
    "2image": (stats.ks2d_2image, two_images),
    "2image, 1e9 counts": (stats.ks2d_2image, partial(two_images, brightness=2e7)),
    "3d_2samp": (stats.ks3d_2samp, two_samples_in_3d),
    "3d_image": (stats.ks3d_image, counts_and_model),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_false_rate(name, blend, rng):
    test, make_data = CASES[name]
    # With 19 resamples, p <= 0.05 has a chance of exactly 5%.
    pvalues = np.array(
        [test(*make_data(blend, rng), n_resamples=19, seed=rng).pvalue for _ in range(N_TRIALS)]
    )
    assert 0.03 <= np.mean(pvalues <= 0.05) <= 0.07
    assert np.mean(pvalues <= 0.5) == pytest.approx(0.5, abs=0.06)
