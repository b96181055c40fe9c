from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from ks2d_photutils import InputError, KS2DPhotometry, KS2DStarFinder, Observation, detect_file
from ks2d_photutils.compare.photon_scenes import Star, pair, photograph
from ks2d_photutils.data.bands import band_cuts, parsed_bands
from ks2d_photutils.data.clock import equal_slices, lit_intervals, live_intervals, live_time

GAPS = ((0, 2000), (5000, 5500), (9000, 16000))
COLOURS = {"median": (0.9, 2.5)}


def n_rows(stars, seed, scene=None, **options):
    return len(KS2DStarFinder(fwhm=10, **options)(photograph(stars, seed, **scene or {})[0]))


def measured(stars, observation):
    phot = KS2DPhotometry(fwhm=10, search=False)
    phot(observation, init_params=Table({"x": [s.x for s in stars], "y": [s.y for s in stars]}))
    return phot


def test_colour_parts_a_pair_that_positions_leave_whole():
    assert [n_rows(pair(3, seed, **COLOURS), seed) for seed in range(5)] == [2] * 5
    assert sum(n_rows(pair(3, s, **COLOURS), s, bands="none") == 2 for s in range(20)) <= 6


def test_a_flare_parts_a_pair_only_on_request():
    fields = [(pair(3, seed, flare=(0.8, 0), counts=(400, 400)), seed) for seed in range(5)]
    assert sum(n_rows(*field, use_time=True) for field in fields) >= 9
    assert sum(n_rows(*field) for field in fields) <= 7


def test_neither_a_wider_hard_psf_nor_a_drifting_pointing_splits_a_bright_source():
    star = [Star(64.3, 63.6, 5000)]
    assert [n_rows(star, seed, {"hard_stretch": 1.3}) for seed in range(3)] == [1] * 3
    steady = photograph(star, 0)[0]
    events = steady.events + np.outer(steady.times / 1e4 - 0.5, [3, 0])
    counts = np.histogram2d(*events.T[::-1], [np.arange(129) - 0.5] * 2)[0]
    drifted = replace(steady, events=events, counts=counts)
    assert len(KS2DStarFinder(fwhm=10, use_time=True)(drifted)) == 1


@pytest.mark.slow
@pytest.mark.parametrize("counts", [50, 500, 5000])
def test_single_sources_keep_to_the_false_alarm_with_a_wider_hard_psf(counts):
    star = [Star(64.3, 63.6, counts)]
    assert sum(n_rows(star, seed, {"hard_stretch": 1.3}) > 1 for seed in range(150)) <= 14


def test_a_source_that_only_one_band_shows_is_found_with_its_own_chance():
    sky = photograph([], 1, background=1.0)[0]
    rng, medium = np.random.default_rng(0), np.full(52, 1.5)
    events = np.vstack([sky.events, rng.normal(64, 4.25, (len(medium), 2))])
    counts = np.histogram2d(*events.T[::-1], [np.arange(129) - 0.5] * 2)[0]
    field = Observation(counts, events=events, energies=np.append(sky.energies, medium))
    (row,) = KS2DStarFinder(fwhm=10)(field)
    assert row["p_false"] < 1e-3
    assert abs(row["flux_medium"] - 52) < 3 * row["flux_medium_err"]
    with pytest.warns(match="No sources"):
        assert KS2DStarFinder(fwhm=10, bands="none", false_alarm=1e-3)(field) is None


@pytest.fixture(scope="module")
def blend():
    stars = pair(8, 0, counts=(1500, 1500), flare=(0.0, 0.7), **COLOURS)
    observation, origin = photograph(stars, 0, good_times=GAPS)
    return stars, observation, origin, measured(stars, observation)


def test_each_member_of_a_blend_has_its_own_colour_and_constancy(blend):
    stars, _, _, phot = blend
    for star, row in zip(stars, phot.finder_results, strict=True):
        assert abs(row["hardness"] - star.hardness()) < 3 * row["hardness_err"] < 0.15
        # In a close pair this error is up to a fifth too small, as the manual says.
        assert abs(row["median_energy"] - star.median * u.keV) < 3.6 * row["median_energy_err"]
        assert row["flux"] == pytest.approx(
            row["flux_soft"] + row["flux_medium"] + row["flux_hard"]
        )
        assert (row["p_constant"] < 1e-10) if star.flare else (row["p_constant"] > 0.01)
        assert row["ks_energy_pvalue"] == 0.001


def test_a_photons_probability_is_how_often_it_is_right(blend):
    _, observation, origin, phot = blend
    photons = phot.photon_table()
    np.testing.assert_array_equal(photons["energy"].value, observation.energies[photons["row"] - 1])
    assert np.bincount(photons["row"], photons["probability"]).max() <= 1
    right, chance = origin[photons["row"] - 1] == photons["id"] - 1, photons["probability"]
    for low in (0.0, 0.25, 0.5, 0.75):
        these = (chance > low) & (chance <= low + 0.25)
        assert right[these].mean() == pytest.approx(chance[these].mean(), abs=0.06)
    for name in ("probability", "weight"):
        sums = np.bincount(photons["id"], photons[name])[1:]
        np.testing.assert_allclose(sums, phot.finder_results["flux"], rtol=0.02)


def test_weights_take_a_neighbours_flare_out_of_a_light_curve(blend):
    _, observation, _, phot = blend
    photons = phot.photon_table()
    photons, edges = photons[photons["id"] == 1], equal_slices([observation.good_times], 10)
    sums, variances, naive = (
        np.histogram(photons["time"].value, edges, weights=each)[0]
        for each in (photons["weight"], photons["weight"] ** 2, photons["probability"])
    )
    assert np.sum((sums - sums.mean()) ** 2 / variances) < 28
    assert np.sum((naive - naive.mean()) ** 2 / naive) > 28


def test_outer_edges_select_photons_and_that_is_noted():
    observation = photograph([Star(64, 64, 500)], 2)[0]
    table = KS2DStarFinder(fwhm=10, bands="1keV,1500eV,4keV")(observation)
    assert table.meta["bands"]["cuts_kev"] == [1.5]
    assert "flux_medium" not in table.colnames
    outside = np.count_nonzero((observation.energies < 1) | (observation.energies > 4))
    assert table.meta["notes"] == [
        f"{outside} counts outside the bands, 1 to 4 keV, were left out."
    ]


def test_bands_and_times_that_the_data_lack_are_refused():
    events = photograph([Star(64, 64, 100)], 3)[0]
    for options, data, cause in [
        ({"bands": "2,1"}, events, "rising"),
        ({"bands": (500, 2000)}, events, "is empty"),
        ({"bands": 2}, events.counts, "no energies"),
        ({"use_time": True}, events.counts, "no times"),
    ]:
        with pytest.raises(InputError, match=cause):
            KS2DStarFinder(fwhm=10, **options)(data)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(-1, 7), st.floats(0.1, 2))
def test_automatic_bands_all_hold_photons(log_median, spread):
    energies = 10**log_median * np.exp(spread * np.random.default_rng(0).normal(size=500))
    data = Observation(np.zeros((2, 2)), events=np.zeros((500, 2)), energies=energies)
    cuts = band_cuts([data], parsed_bands("auto"), (1.2, 2.0))
    assert np.histogram(energies, [0, *cuts, np.inf])[0].min() > 5
    assert len(cuts) >= 1


@pytest.mark.parametrize("stated", [GAPS, None, ((-5000, 30000),)])
def test_gaps_in_time_are_found_whatever_the_file_says(stated):
    observation = photograph([Star(64, 64, 800, flare=0.7)], 4, good_times=GAPS)[0]
    stated = None if stated is None else np.array(stated, float)
    intervals = live_intervals(replace(observation, good_times=stated))
    np.testing.assert_allclose(intervals, GAPS, atol=70)
    assert live_time(np.array([3000.0, 2e4]), intervals) == pytest.approx([2000, 9500], rel=0.03)


@pytest.mark.parametrize("n_chips", [2, 5, 12])
def test_the_wait_between_frames_is_no_gap_though_chips_are_read_a_moment_apart(n_chips):
    times = (3.2 * np.arange(1500)[:, None] + 0.04 * np.arange(n_chips)).ravel()
    times = times[(times < 2000) | (times > 3000)]
    intervals = lit_intervals(times, np.array([[-1.0, 4800.0]]))
    np.testing.assert_allclose(intervals, [[0, 2000], [3000, 4800]], atol=4)


@pytest.mark.slow
@pytest.mark.parametrize("neighbours", [[], [Star(74.3, 63.6, 600, 2.5, 0.8)]])
def test_hardness_errors_and_p_constant_mean_what_they_say(neighbours):
    stars, held, uneven = [Star(64.3, 63.6, 200), *neighbours], [], []
    for seed in range(400):
        row = measured(stars, photograph(stars, seed, good_times=GAPS)[0]).finder_results[0]
        held.append(abs(row["hardness"] - stars[0].hardness()) < row["hardness_err"])
        uneven.append(row["p_constant"] < 0.05)
    assert 0.61 < np.mean(held) < 0.75
    assert 0.025 < np.mean(uneven) < 0.075


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ks2d_photutils.KS2DWarning")
def test_the_flare_of_uv_ceti_is_found(real_data):
    table = detect_file(real_data / "chandra_uvcet" / "events.fits.gz").table
    assert table["p_constant"][:2].min() < 1e-50
