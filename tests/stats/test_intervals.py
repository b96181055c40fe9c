import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ks2d_photutils.stats.intervals import Estimate, hardness_interval, steady_pvalue


def counted(counts, background, unit=1.0):
    """What a fit gives for photons in an aperture, on a background that is known."""
    counts = np.asarray(counts, float)
    return Estimate(
        unit * (counts - background), unit**2 * np.maximum(counts, background), unit + 0 * counts
    )


def test_limits_are_those_of_kraft_burrows_and_nousek():
    # One-sided, so as in their table only where the lower end is 0: N = 0 and 1 on B = 0 and 2.
    assert counted([0], 0).quantile(0.95) == pytest.approx(3.00, abs=0.01)
    assert counted([0], 2).quantile(0.95) == pytest.approx(3.00, abs=0.01)
    grid = np.linspace(0, 40, 40_001)
    mass = np.cumsum((grid + 2) * np.exp(-grid))
    assert counted([1], 2).quantile(0.95) == pytest.approx(
        grid[np.argmax(mass > 0.95 * mass[-1])], abs=0.01
    )


@pytest.mark.parametrize("background", [0.2, 5, 100])
@pytest.mark.parametrize("mean", [5, 20, 500])
def test_intervals_cover(mean, background):
    rng = np.random.default_rng(0)
    truth = mean * rng.uniform(0.8, 1.2, 4000)
    soft, hard = (
        counted(rng.poisson(share * truth + background), background) for share in (1, 0.5)
    )
    low, high = soft.interval()
    assert 0.62 < np.mean((low < truth) & (truth < high)) < 0.85
    low, high = hardness_interval(soft, hard)
    assert 0.6 < np.mean((low < -1 / 3) & (high > -1 / 3)) < 0.95


@given(st.integers(0, 10**6), st.floats(0, 1e4), st.floats(1e-20, 1e3))
def test_an_interval_holds_its_value_and_keeps_within_bounds(counts, background, unit):
    estimate = counted([counts], background, unit)
    low, high = estimate.interval()
    assert 0 <= low <= estimate.value <= high <= estimate.quantile(0.95)
    low, high = hardness_interval(estimate, counted([3], 1.0, unit))
    assert -1 <= low <= high <= 1


@pytest.mark.parametrize("rate", [1, 8, 300])
def test_steady_sources_seem_to_vary_as_often_as_stated(rate):
    seconds = np.geomspace(0.2, 3, 12)[:, None]
    counts = np.random.default_rng(1).poisson((rate + 0.5) * seconds, (12, 5000))
    pvalues = steady_pvalue([counted(counts, 0.5 * seconds, 1 / seconds)])
    assert 0.035 < np.mean(pvalues < 0.05) < 0.065
