import numpy as np
import pytest
from scipy import stats

from ks2d_photutils import InputError
from ks2d_photutils.stats import ks3d_2samp, ks3d_image


@pytest.mark.parametrize(("n1", "n2"), [(1, 1), (4, 9), (50, 30)])
def test_two_sample_equals_brute_force(reference, sample, n1, n2):
    first, second = sample(n1, 3), sample(n2, 3)

    def gap(centre):
        shares = [reference.orthant_shares(points, centre) for points in (first, second)]
        return np.abs(shares[0] - shares[1]).max()

    exact = (max(map(gap, first)) + max(map(gap, second))) / 2
    assert ks3d_2samp(first, second, n_resamples=0).statistic == pytest.approx(exact)


@pytest.mark.parametrize("brightness", [0.3, 4])
def test_image_equals_brute_force(reference, image, rng, brightness):
    counts = rng.poisson(brightness * image)
    rows, columns = np.nonzero(counts)
    points = np.column_stack([columns, rows, counts[rows, columns]])
    x, y, level = (axis.ravel() for axis in np.mgrid[:7, :5, 1:100])
    chance = stats.poisson.pmf(level, image[y, x] / image.sum() * counts.sum())
    exact = max(
        np.abs(
            reference.orthant_shares(points, c)
            - reference.orthant_shares(np.column_stack([x, y, level]), c, chance)
        ).max()
        for c in points
    )
    result = ks3d_image(counts, image, n_resamples=0)
    assert result.z == pytest.approx(exact * np.sqrt(len(points)))


def test_bright_image_is_refused(rng):
    with pytest.raises(InputError, match="ks2d_image"):
        ks3d_image(rng.integers(10**6, size=(128, 128)), np.ones((128, 128)))
