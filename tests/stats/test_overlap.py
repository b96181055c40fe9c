import numpy as np
import pytest
from scipy import stats

from ks2d_photutils import InputError
from ks2d_photutils.stats import overlap_area


@pytest.mark.parametrize(
    ("shift", "scale", "bias"),
    [(0, 1, 0.025), (0.5, 1, 0.015), (1.5, 1.3, 0.007), (4, 1.5, 0.005), (0, 2, 0.007)],
)
def test_nearly_unbiased_for_skewed_distributions(rng, shift, scale, bias):
    first, second = stats.gumbel_r(), stats.gumbel_r(shift, scale)
    grid = np.linspace(-10, 40, 20_001)
    exact = np.trapezoid(np.minimum(first.pdf(grid), second.pdf(grid)), grid)
    areas = [overlap_area(first.rvs(1000, rng), second.rvs(1000, rng)) for _ in range(100)]
    assert np.mean(areas) == pytest.approx(exact, abs=bias)
    assert np.std(areas) < 0.04


def test_limits_symmetry_and_scale(rng):
    first, second = rng.normal(size=500), rng.normal(1, size=2000)
    assert overlap_area(first, second + 99) < 0.003
    assert overlap_area(first, first) == overlap_area([1, 1, 1], [1, 1]) == 1
    assert overlap_area(first, second) == pytest.approx(overlap_area(np.exp(second), np.exp(first)))


@pytest.mark.parametrize("draws", [[1], [1, np.nan], [[1, 2], [3, 4]]])
def test_refusals(draws):
    with pytest.raises(InputError, match="z2"):
        overlap_area([1, 2], draws)
