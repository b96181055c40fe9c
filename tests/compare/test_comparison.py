from functools import partial

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable, Table
from matplotlib.colors import to_hex
from photutils.detection import DAOStarFinder, find_peaks
from photutils.psf import CircularGaussianPRF, PSFPhotometry
from regions import Regions

from ks2d_photutils import KS2DStarFinder, Observation, compare_finders
from ks2d_photutils.compare import run_comparison, simulate_scene
from ks2d_photutils.compare.baselines import FairDAOStarFinder
from ks2d_photutils.errors import InputError, KS2DWarning

SCENE = simulate_scene([15, 20, 44], [20, 21, 30], [400, 400, 300], 5, (48, 64), 0.05)


def listing(*positions):
    def finder(data, mask=None):
        return Table(rows=positions, names=["xcentroid", "ycentroid"]) if positions else None

    return finder


@pytest.fixture(scope="module")
def comparison():
    finders = {
        "ours": KS2DStarFinder(fwhm=5),
        "one short": listing((17.5, 20.5), (44, 30)),
        "one extra": listing((15, 20), (20, 21), (44, 30), (55, 8)),
        "nothing": listing(),
        "astray": listing((44, 30), (500, 3), (np.nan, 3)),
    }
    return run_comparison(SCENE.counts, finders, SCENE.truth, radius=3)


def test_tally(comparison):
    table = comparison.table
    assert list(table["found"]) == [3, 2, 4, 0, 3]
    assert list(table["matched"]) == list(table["shared"]) == [3, 2, 3, 0, 1]
    assert list(table["missed"]) == [0, 1, 0, 3, 2]
    assert list(table["false"]) == [0, 0, 1, 0, 2]
    assert table["position_error"][1] == pytest.approx(np.sqrt(6.5 / 2))
    assert table["position_error"].mask[3]
    assert table["time"].unit == u.s


def test_only_lists_that_lack_a_source_are_rejected(comparison):
    assert list(comparison.table["ks_pvalue"] < 0.02) == [False, True, False, True, True]


def test_the_table_survives_a_file(comparison, tmp_path):
    comparison.table.write(tmp_path / "table.ecsv")
    assert QTable.read(tmp_path / "table.ecsv").pformat() == comparison.table.pformat()


def test_figure(comparison, tmp_path):
    figure = comparison.plot()
    figure.savefig(tmp_path / "comparison.png")
    panel = figure.axes[2]
    assert panel.get_title().startswith("one extra\n4 found, 0 missed, 1 false")
    colours = [to_hex(colour) for colour in panel.collections[0].get_edgecolors()]
    assert colours[0] == colours[1] == colours[2] != colours[3]
    np.testing.assert_array_equal(panel.collections[0].get_offsets()[3], [55, 8])


def test_regions_have_a_colour_for_each_finder(comparison, tmp_path):
    with pytest.warns(KS2DWarning, match="no finite position"):
        comparison.write_regions(tmp_path / "all.reg")
    centres = {}
    for region in Regions.read(tmp_path / "all.reg"):
        centres.setdefault(region.visual["edgecolor"], []).append(region.center.xy)
    assert [len(found) for found in centres.values()] == [3, 2, 4, 2]
    np.testing.assert_allclose(list(centres.values())[1], [(17.5, 20.5), (44, 30)])


def test_a_list_of_photutils_finders_without_truth():
    finder = DAOStarFinder(threshold=2, fwhm=5)
    photometry = PSFPhotometry(CircularGaussianPRF(fwhm=5), 9, finder=finder, aperture_radius=4)
    with_unit = DAOStarFinder(threshold=2 * u.ct, fwhm=5)
    table = compare_finders(SCENE.counts * u.ct, [photometry, finder, with_unit])
    assert list(table["finder"]) == ["PSFPhotometry", "DAOStarFinder", "DAOStarFinder 2"]
    assert list(table["found"]) == list(table["shared"]) == [len(finder(SCENE.counts))] * 3
    assert table["false"].mask.all()
    assert table.meta["radius"] == pytest.approx(2.5, rel=0.02)


def test_a_masked_source_is_neither_found_nor_missed():
    mask = np.indices(SCENE.counts.shape)[1] < 32
    finders = [partial(find_peaks, threshold=6, box_size=15), FairDAOStarFinder(5)]
    table = compare_finders(SCENE.counts, finders, SCENE.truth, mask=mask)
    assert (list(table["found"]), list(table["missed"])) == ([1, 1], [0, 0])


def test_widths_on_a_binned_image():
    binned = Observation(SCENE.counts, pixel_size=4.0)
    for options in ({}, {"fwhm": 20}):
        result = run_comparison(binned, [FairDAOStarFinder(5)], **options)
        assert result.fwhm == pytest.approx(5, rel=0.02)


def test_a_finder_cannot_spoil_the_image_for_the_next():
    def in_place(data, mask=None):
        data *= 0

    assert compare_finders(SCENE.counts, [in_place, FairDAOStarFinder(5)])["found"][1] >= 2


def test_an_image_of_zeros():
    result = run_comparison(np.zeros((32, 32)), [KS2DStarFinder(fwhm=3), FairDAOStarFinder(3)])
    assert list(result.table["found"]) == [0, 0]
    assert "0 found" in result.plot().axes[0].get_title()


@pytest.mark.parametrize(
    ("finders", "options", "message"),
    [
        ([], {}, "no finders"),
        ([KS2DStarFinder], {}, "instances"),
        ({"dao": "daofind"}, {}, "instances"),
        ([listing()], {}, "psf= or fwhm="),
        ([listing()], {"psf": "auto"}, "fixed PSF"),
        ([listing()], {"fwhm": 5, "radius": -1}, "radius"),
    ],
)
def test_refusals(finders, options, message):
    with pytest.raises(InputError, match=message):
        compare_finders(SCENE.counts, finders, **options)
