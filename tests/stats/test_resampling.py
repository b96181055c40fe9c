import threading

import numpy as np
import pytest
from scipy.stats import chisquare

from ks2d_photutils import stats
from ks2d_photutils.stats.permutation import random_labels
from ks2d_photutils.stats.resampling import monte_carlo, monte_carlo_pvalue


def uniform_pairs(rng, size):
    return rng.random((size, 2))


def test_draws_are_distinct_and_depend_on_the_seed_alone():
    draws = monte_carlo(uniform_pairs, 101, 7, threads=1)
    assert draws.shape == (101, 2)
    assert len(np.unique(draws)) == draws.size
    for threads in (2, 5):
        assert np.array_equal(monte_carlo(uniform_pairs, 101, 7, threads=threads), draws)
    assert not np.isin(monte_carlo(uniform_pairs, 101, 8), draws).any()
    # Users simulate their data with the seed that they leave as the default here.
    assert not np.isin(np.random.default_rng(7).random(500), draws).any()


def test_blocks_run_side_by_side():
    both_running = threading.Barrier(2, timeout=30)
    arrivals = monte_carlo(lambda rng, size: [both_running.wait()], 2, threads=2, block_size=1)
    assert sorted(arrivals) == [0, 1]


def test_an_error_in_a_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        monte_carlo(lambda rng, size: [size // 0], 100, threads=2)


def test_every_test_gives_the_same_null_on_any_number_of_threads(blend, rng):
    first, second = rng.uniform(0, 11, (2, 30, 3))
    counts = rng.poisson(blend)
    for tests, data in [
        ([stats.ks2d_1samp, stats.peacock_1samp], (first[:, :2], blend)),
        ([stats.ks2d_2samp, stats.peacock_2samp], (first[:, :2], second[:, :2])),
        ([stats.ks3d_2samp], (first, second)),
        ([stats.ks2d_image, stats.ks3d_image, stats.ks2d_2image], (counts, counts + 1)),
    ]:
        for test in tests:
            one, three = (test(*data, n_resamples=599, threads=threads) for threads in (1, 3))
            assert one == three
            assert np.array_equal(one.null_distribution, three.null_distribution)


def test_pvalue_counts_the_observation_and_its_ties():
    assert monte_carlo_pvalue(9, [1, 2, 3]) == 1 / 4
    assert monte_carlo_pvalue(0.1 + 0.2, [0.1, 0.3, 0.4]) == 3 / 4


def test_every_relabelling_is_equally_likely(rng):
    subsets, counts = np.unique(
        [random_labels(5, 2, rng) for _ in range(5000)], axis=0, return_counts=True
    )
    assert subsets.sum(axis=1).tolist() == [2] * 10
    assert chisquare(counts).pvalue > 0.001
