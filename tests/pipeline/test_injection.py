import numpy as np
import pytest
from astropy.io import fits

from ks2d_photutils import InputError, KS2DStarFinder, inject_file, read_catalogue
from ks2d_photutils.cli import main
from ks2d_photutils.compare import score, simulate_scene
from ks2d_photutils.compare.scenes import power_law
from ks2d_photutils.injection.number_counts import number_counts

SHAPE, SKY = (160, 160), 0.3
X, Y = np.reshape(np.mgrid[20:150:30, 20:150:30], (2, -1)) + 0.3


@pytest.fixture
def field(tmp_path):
    fits.writeto(
        tmp_path / "a.fits", simulate_scene(X[::6], Y[::6], [300] * 5, 4, SHAPE, SKY, 0).counts
    )
    return tmp_path / "a.fits"


@pytest.mark.slow
def test_the_completeness_is_that_of_independent_simulations(field):
    table = inject_file(field, counts=[14, 24, 40], rounds=12, fwhm=4).completeness
    for row in table:
        scenes = [
            simulate_scene(
                [*X[::6], *X[1::3]],
                [*Y[::6], *Y[1::3] + 14],
                [300] * 5 + [row["counts"]] * 8,
                4,
                SHAPE,
                SKY,
                seed,
            )
            for seed in range(12)
        ]
        found = (
            np.mean(
                [score(KS2DStarFinder(fwhm=4)(s.counts), s.truth, 3).matched - 5 for s in scenes]
            )
            / 8
        )
        assert row["completeness"] == pytest.approx(found, abs=0.15)
    assert table["completeness"][0] < 0.3 < 0.9 < table["completeness"][2]
    assert table["flux_bias"][0] > 0.3 > abs(table["flux_bias"][2])  # only the lucky ones are found


def test_the_command_writes_the_same_on_workers(field, tmp_path):
    words = ["inject", str(field), "--fwhm", "4", "--rounds", "2"]
    assert main([*words, "-o", str(tmp_path / "here")]) == 0
    assert main([*words, "-o", str(tmp_path / "there"), "--workers", "1"]) == 0
    here, there = (
        read_catalogue(tmp_path / name / "completeness.ecsv") for name in ("here", "there")
    )
    assert list(here["found"]) == list(there["found"])
    assert read_catalogue(tmp_path / "here/number_counts.ecsv")["observed"][0] == 5
    assert (tmp_path / "here/completeness.png").stat().st_size > 5000


def test_number_counts_undo_incompleteness_and_eddingtons_bias():
    rng = np.random.default_rng(0)

    def observed(true):
        measured = rng.poisson(true + 30) - 30.0
        return np.where(measured > 25, measured, np.nan)

    true, artificial = power_law(3, 3000, 40_000, rng), np.repeat(np.geomspace(8, 200, 14), 2000)
    found = observed(true)
    table = number_counts(found[np.isfinite(found)], artificial, observed(artificial))
    table = table[(table["completeness"] > 0.4) & (table["counts"] < 100)]
    truth = np.sum(true[:, None] > table["counts"], axis=0)
    assert list(table["corrected"]) == pytest.approx(truth, rel=0.03)
    assert (table["observed"] / truth).max() > 1.05


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"counts": [5, -1]}, "above 0"),
        ({"rounds": 0}, "1 or more"),
        ({"method": "classic"}, "default search"),
        ({"spectra": True}, "no use here"),
    ],
)
def test_a_mistake_is_refused(field, options, cause):
    with pytest.raises(InputError, match=cause):
        inject_file(field, **options)
