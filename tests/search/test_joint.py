from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from regions import PixCoord, Regions

from ks2d_photutils import (
    InputError,
    KS2DPhotometry,
    KS2DStarFinder,
    Observation,
    SourceFlag,
    detect_file,
)
from ks2d_photutils.compare import simulate_scene
from ks2d_photutils.compare.photon_scenes import two_visits
from ks2d_photutils.psf import KingPSF

X, Y = np.array([14.2, 33.6, 50.1]), np.array([20.5, 47.3, 15.8])


def image(seed, flux=(600, 400, 300), shift=(0, 0), fwhm=4.0, background=0.1):
    return simulate_scene(X + shift[0], Y + shift[1], flux, fwhm, (64, 64), background, seed).counts


def left_to_right(table):
    return table[np.argsort(table["x_centroid"])]


def test_each_file_has_its_own_psf_and_flux_and_a_transient_is_found():
    fluxes = np.array([[600, 400, 0], [300, 900, 40]])
    files = [image(0, fluxes[0]), image(1, fluxes[1], fwhm=6)]
    table = left_to_right(KS2DStarFinder(fwhm=[4, 6])(files))
    assert len(table) == 3
    for name, true in zip(("flux_1", "flux_2"), fluxes, strict=True):
        assert (np.abs(table[name] - true) < 3.5 * table[f"{name}_err"]).all()
    total = table["flux_1"] + table["flux_2"]
    np.testing.assert_allclose(table["flux"][:2], total[:2])
    # A file in which a source is off may have had too few counts, which the total allows for.
    assert total[2] - table["flux_1_err"][2] < table["flux"][2] <= total[2]


def test_sources_too_faint_for_any_one_file_are_found_in_four():
    files = [image(seed, (13, 13, 13), background=0.5) for seed in range(4)]
    finder = KS2DStarFinder(fwhm=4)
    assert len(finder(files)) == 3
    with pytest.warns(match="No sources"):
        assert sum(len(finder(each) or ()) for each in files) <= 3


def test_a_pointing_error_is_measured_and_taken_out():
    shift = np.array([5.3, -2.6])
    table = left_to_right(KS2DStarFinder(fwhm=4)([image(2), image(3, shift=shift)]))
    second = table.meta["exposures"][1]
    assert (np.abs(second["offset"] + shift) < 3 * np.array(second["offset_err"])).all()
    assert max(second["offset_err"]) < 0.15
    np.testing.assert_allclose(table["x_centroid"], X + shift[0] / 2, atol=0.35)
    np.testing.assert_allclose(table.meta["exposures"][0]["frame_offset"], shift / 2, atol=0.2)
    kept = KS2DStarFinder(fwhm=4, keep_pointing=True)([image(2), image(3, shift=shift / 10)])
    assert "offset" not in kept.meta["exposures"][1]


def test_a_file_with_no_common_source_keeps_its_pointing_and_says_so():
    table = KS2DStarFinder(fwhm=4)([image(4), image(5, (0, 0, 0))])
    assert table.meta["exposures"][1]["offset"] == [0, 0]
    assert "the pointing was kept" in table.meta["notes"][-1]


def test_fields_that_overlap_in_part_give_nan_where_a_file_has_no_data():
    files = [Observation(image(6)[:, :42]), Observation(image(7)[:, 26:], origin=(26, 0))]
    phot = KS2DPhotometry(fwhm=4)
    phot(files)
    table = left_to_right(phot.finder_results)
    np.testing.assert_allclose(table["x_centroid"], X, atol=0.5)
    assert np.isnan(table["flux_1"]).tolist() == [False, False, True]
    assert np.isnan(table["flux_2"]).tolist() == [True, False, False]
    assert (np.abs(table["flux"] - [600, 800, 300]) < 3.5 * table["flux_err"]).all()
    assert not (table["flags"] & SourceFlag.NEAR_EDGE).any()
    residual = phot.make_residual_image(include_local_bkg=True, file=2)
    assert residual.shape == (64, 38)
    assert abs(residual.sum()) < 5
    assert 2 < phot.upper_limit(58, 55) < 25


def test_listed_positions_are_measured_in_every_file():
    start = Table({"x": [*X[::-1], 90], "y": [*Y[::-1], 5]})
    with pytest.warns(match="1 of the 4 listed positions"):
        table = KS2DPhotometry(fwhm=4, fix_positions=True)([image(8), image(9)], init_params=start)
    assert table["x_fit"].tolist() == start["x"].tolist()
    assert (np.abs(table["flux_2"][:3] - [300, 400, 600]) < 3.5 * table["flux_2_err"][:3]).all()
    assert np.isnan(table["flux_fit"][3])
    assert table["flags"][3] == SourceFlag.NO_DATA


def test_a_position_under_the_mask_is_a_flagged_row_of_nan():
    mask = np.zeros((64, 64), bool)
    mask[30:, 20:48] = True
    start = Table({"x": X, "y": Y, "id": [7, 8, 9]})
    with pytest.warns(match="off the image or masked"):
        table = KS2DPhotometry(fwhm=4, search=False)(image(10), mask=mask, init_params=start)
    assert table["id"].tolist() == [7, 8, 9]
    assert np.isnan(table["flux_fit"]).tolist() == [False, True, False]
    assert table["flags"].tolist() == [0, SourceFlag.NO_DATA, 0]
    assert any("NO_DATA" in note for note in table.meta["notes"])


@pytest.mark.filterwarnings("ignore::ks2d_photutils.KS2DWarning")
@pytest.mark.parametrize("limits", [(250, 250), (250, np.inf)])
def test_a_piled_up_source_is_one_row_with_its_flux_in_each_file(limits):
    y, x = np.indices((80, 80))
    bright = KingPSF(flux=60000, x_0=40.2, y_0=39.7, core=2.5, slope=1.6)(x, y)
    rng = np.random.default_rng(0)
    files = [rng.poisson(bright * np.exp(-bright / limit) + 0.05) for limit in limits]
    table = KS2DStarFinder(KingPSF(core=2.5, slope=1.6))(files)
    assert len(table) == 1
    assert table["flags"][0] & SourceFlag.PILE_UP
    np.testing.assert_allclose([table["flux_1"][0], table["flux_2"][0]], 60000, rtol=0.15)


def test_images_in_two_bands_give_a_hardness():
    soft, hard = Observation(image(11), band=(0.5, 2)), Observation(image(12, (200, 400, 900)))
    table = left_to_right(KS2DStarFinder(fwhm=4)([soft, replace(hard, band=(2, 7))]))
    np.testing.assert_allclose(table["flux_hard"], table["flux_2"])
    assert (np.abs(table["hardness"] - [-0.5, 0, 0.5]) < 3.5 * table["hardness_err"]).all()


def test_the_table_is_the_same_on_any_number_of_threads():
    one, two = (KS2DStarFinder(fwhm=4, threads=n)([image(13), image(14)]) for n in (1, 2))
    assert (one == two).all()


def test_files_that_cannot_be_fitted_together_are_refused():
    first, finder = image(15), KS2DStarFinder(fwhm=4)
    for call, cause in [
        (lambda: finder([first, first.copy()]), "same data were given twice"),
        (lambda: finder([first, Observation(image(16), origin=(99, 0))]), "do not overlap"),
        (lambda: KS2DStarFinder()([image(s, (0, 0, 0)) for s in (0, 1)]), "File 1: No source is"),
        (lambda: finder([first, image(16)], mask=[None] * 3), "3 times for 2 files"),
        (lambda: KS2DStarFinder(fwhm=4, method="classic")([first, image(16)]), "classic"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()


@pytest.mark.slow
def test_blank_fields_in_three_files_keep_to_the_false_alarm():
    finder = KS2DStarFinder(fwhm=4)
    with pytest.warns(match="No sources"):
        found = [finder([image([s, k], (0, 0, 0)) for k in range(3)]) for s in range(200)]
    assert sum(each is not None for each in found) <= 17


@pytest.mark.slow
def test_a_mispointed_visit_off_axis_improves_a_cluster(tmp_path):
    paths, scene, mend = two_visits(tmp_path, 0)
    alone, joint = (detect_file(each, size=200).table for each in (paths[0], paths))
    second = joint.meta["exposures"][1]
    errors = np.array(second["east_north_err_arcsec"])
    assert (np.abs(second["east_north_arcsec"] - mend) < 3 * errors).all()
    assert errors.max() < 0.1
    # The frame is the mean of the two, and the truth is in that of the first.
    shift = np.array(joint.meta["exposures"][0]["frame_offset"])
    places = np.column_stack([joint["x_phys"], joint["y_phys"]]) - shift
    assert scene.score(places).matched >= scene.score(alone).matched


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ks2d_photutils.KS2DWarning")
def test_three_xmm_cameras_find_most_of_another_detectors_regions(real_data):
    folder, names = real_data / "xmm_a907", ("pn", "mos1_soft", "mos2_soft")
    files, maps = (
        [next(folder.glob(f"{name}_{kind}.fits*")) for name in names]
        for kind in ("counts", "exposure")
    )
    table = detect_file(files, exposure=maps).table
    # Two of the regions are on one source, and one spans two, so the match is not one to one.
    rows = PixCoord(table["x_centroid"], table["y_centroid"])
    regions = Regions.read(folder / "pn_sources.reg", format="ds9")
    assert sum(each.contains(rows).any() for each in regions) >= 26


def test_a_regular_grid_of_positions_gives_no_offset():
    x, y = np.reshape(np.meshgrid(*[np.arange(8.0, 60, 8)] * 2), (2, -1))
    files = [simulate_scene(x[:3], y[:3], [200] * 3, 4, (64, 64), 0.1, s).counts for s in (1, 2)]
    table = KS2DPhotometry(fwhm=4, fix_positions=True)(files, init_params=Table({"x": x, "y": y}))
    assert np.abs(table.meta["exposures"][1]["offset"]).max() < 0.5
