import sys

import numpy as np
import pytest
from astropy.table import Table

from ks2d_photutils import KS2DStarFinder, read_observation
from ks2d_photutils.compare import make_scene, score, simulate_scene
from ks2d_photutils.data.inputs import as_observation
from ks2d_photutils.psf import KingPSF
from ks2d_photutils.search.classic.ks_tests import polish
from ks2d_photutils.search.engine import solve
from ks2d_photutils.search.settings import Settings
from ks2d_photutils.tables.run import Run

either_test = pytest.mark.parametrize("local", [False, True])


def classic(counts, fwhm=4.0, local=False, false_alarm=0.05, maps=None, **options):
    settings = Settings(fwhm=fwhm, method="classic", local_test=local, false_alarm=false_alarm)
    analysis = solve([as_observation(counts, **(maps or {}))], [settings], **options)
    return Run(analysis, brightest_first=False).found


def small(x, y, flux, seed=0, level=0.05):
    return simulate_scene(x, y, flux, 4.0, (40, 40), level, seed)


@pytest.fixture
def no_likelihood_fit(monkeypatch):
    def refuse(*_):
        raise AssertionError("sources were fitted by the likelihood")

    for path, module in list(sys.modules.items()):
        if path.startswith("ks2d_photutils.") and "fit_sources" in vars(module):
            monkeypatch.setattr(module, "fit_sources", refuse)


@pytest.mark.usefixtures("no_likelihood_fit")
@pytest.mark.parametrize("exact_psf", [False, True])
def test_only_the_hybrid_method_needs_the_likelihood_fit(exact_psf):
    counts = small(20, 20, 300).counts
    assert len(KS2DStarFinder(fwhm=4, method="classic", exact_psf=exact_psf)(counts)) == 1
    with pytest.raises(AssertionError, match="fitted by the likelihood"):
        KS2DStarFinder(fwhm=4, exact_psf=exact_psf)(counts)


@either_test
@pytest.mark.usefixtures("no_likelihood_fit")
def test_finds_the_papers_five_sources_with_no_likelihood(local):
    scene = make_scene("ngc6397-10", 0)
    table = KS2DStarFinder(fwhm=10, method="classic", local_test=local)(scene.counts)
    assert score(table, scene.truth, 3).exact
    assert (table["p_false"] < 0.01).all()


@either_test
def test_the_ks_test_splits_a_pair_that_has_one_peak(local):
    scene = small([19, 21.4], [20, 20.5], [1500, 1500])
    table = classic(scene.counts, local=local)
    assert score(table, scene.truth, 0.5).exact
    assert (table["p_false"] <= 0.05).all()


def test_the_local_test_splits_more_pairs():
    scenes = [small([19, 21.2], [20, 20], [200, 200], seed, level=0.5) for seed in range(12)]
    whole, local = (sum(len(classic(s.counts, local=t)) == 2 for s in scenes) for t in (0, 1))
    assert local >= whole + 3


@pytest.mark.parametrize("level", [0.005, 0.1, 5])
@pytest.mark.slow
def test_false_alarm_holds_on_blank_sky(level):
    fields = (small([], [], [], seed, level).counts for seed in range(150))
    assert 0.03 < np.mean([len(classic(counts, false_alarm=0.2)) > 0 for counts in fields]) < 0.28


@either_test
@pytest.mark.slow
def test_false_alarm_holds_beside_a_source(local):
    fields = (small(20.2, 19.7, 300, seed).counts for seed in range(50))
    rows = np.array([len(classic(counts, local=local, false_alarm=0.2)) for counts in fields])
    assert rows.min() == 1
    assert np.mean(rows > 1) < 0.3


@either_test
@pytest.mark.parametrize("given", [None, "level", "map"])
def test_masks_exposure_and_backgrounds(given, local):
    scene = small([10.3, 29.6], [12.2, 27.5], [2000, 2000], level=0.2)
    exposure = np.tile(np.linspace(0.5, 1.5, 40), (40, 1)) if given != "level" else None
    relative = 1.0 if exposure is None else exposure
    counts = np.random.default_rng(2).poisson(scene.expected * relative).astype(float)
    mask = np.zeros((40, 40), bool)
    mask[:, 10] = mask[30:, :8] = True
    counts[mask] = 500
    level = {None: None, "level": 0.2, "map": 7 * relative}[given]
    table = classic(
        counts, local=local, maps={"mask": mask, "exposure": exposure, "background": level}
    )
    result = score(table, scene.truth, 0.3)
    assert result.exact
    found = table[result.found_index]
    expected = (
        2000 * np.interp(found["x_centroid"], [0, 39], [0.5, 1.5]) if given != "level" else 2000
    )
    assert (np.abs(found["flux"] - expected) < 3.5 * found["flux_err"]).all()


@either_test
@pytest.mark.parametrize("hold", [False, True])
def test_a_given_list_is_fitted_in_its_order(hold, local):
    scene = small([12.0, 27.0], [12.0, 26.0], [300, 600])
    start = np.array([[33.0, 6.0], [12.4, 11.7], [26.8, 26.3]])
    table = classic(scene.counts, local=local, start=start, search=False, hold_positions=hold)
    places = np.column_stack([table["x_centroid"], table["y_centroid"]])
    assert list(table["p_false"] < 0.05) == [False, True, True]
    assert (np.abs(table["flux"] - [0, 300, 600]) < 3.5 * table["flux_err"]).all()
    np.testing.assert_array_equal(places[0], start[0])
    assert (places[1:] == start[1:]).all() == hold
    assert np.isnan(table["x_err"]).all() == hold


def test_a_search_from_a_list_drops_and_adds():
    scene = small([12.0, 27.0], [12.0, 26.0], [300, 600])
    table = classic(scene.counts, start=np.array([[33.0, 6.0], [13.0, 11.0], [13.0, 11.0]]))
    assert score(table, scene.truth, 0.5).exact


def test_a_start_under_a_mask_is_unbounded():
    mask = np.zeros((40, 40), bool)
    mask[:, :25] = True
    counts, start = small(32, 20, 300).counts, np.array([[5.0, 20.0], [32.0, 20.0]])
    table = classic(counts, maps={"mask": mask}, start=start, search=False)
    assert table["p_false"][0] == 1
    assert table["flux_err"][0] > 1e6 > table["flux_err"][1]


def test_a_steep_background_yields_few_false_sources():
    sky = np.tile(np.geomspace(0.05, 0.5, 96), (96, 1))
    found = [len(classic(np.random.default_rng(seed).poisson(sky))) for seed in range(30)]
    assert np.count_nonzero(found) <= 4


def test_a_wrong_psf_fails_the_ks_test():
    scene = simulate_scene(20, 20, 5000, 5.0, (40, 40), 0.05, 0)
    table = classic(scene.counts, start=np.array([[20.0, 20.0]]), search=False)
    assert table["ks_pvalue"][0] < 0.01


def test_polishing_goes_downhill_within_its_bounds():
    def statistic(change):
        return np.abs(change - [0.25, -3.0]).sum()

    assert polish(statistic, np.eye(2)) == pytest.approx(3 - 15 / 16, abs=1 / 16)


def test_the_trapezium(real_data):
    observation = read_observation(real_data / "chandra_orion" / "events.fits")
    table = KS2DStarFinder(KingPSF(core=0.6, slope=1.5), method="classic")(observation)
    peaks = Table.read(real_data / "chandra_orion" / "peaks.csv")
    found = np.column_stack([table["x_phys"], table["y_phys"]])
    assert score(found, peaks, 0.5).matched >= 10
    assert len(table) <= 20
