"""DAOStarFinder's arguments and columns, held against DAOStarFinder itself."""

import inspect
import pickle
import warnings

import astropy.units as u
import numpy as np
import photutils
import pytest
from astropy.nddata import NDData
from astropy.table import QTable
from astropy.utils import minversion
from astropy.utils.exceptions import AstropyDeprecationWarning
from astropy.wcs import WCS
from photutils.detection import DAOStarFinder
from photutils.psf import CircularGaussianPRF, GaussianPRF, MoffatPSF
from photutils.utils import NoDetectionsWarning

from ks2d_photutils import InputError, KS2DStarFinder, KS2DWarning, SourceFlag
from ks2d_photutils.compare.scores import positions_of

PHOTUTILS_2 = photutils.__version__.startswith("2.")
Y, X = np.mgrid[:70, :90]
# x, y and flux, brightest first. The fourth is on the border.
STARS = np.array(
    [(20.3, 20.2, 3000), (60.2, 50.4, 1500), (25.8, 52.1, 700), (88.1, 30, 400), (55.3, 15.7, 200)]
)


def observe(stars=STARS, psf=None):
    psf, light = psf or CircularGaussianPRF(fwhm=4), 0.5
    for psf.x_0, psf.y_0, psf.flux in stars:
        light = light + psf(X, Y)
    return np.random.default_rng(0).poisson(light).astype(float)


COUNTS = observe()
BLEND = observe([(40, 30, 50000), (44, 30, 10000)])


def stars_in(table):
    """Which planted star each row is."""
    gaps = np.linalg.norm(positions_of(table)[:, None] - STARS[:, :2], axis=2)
    assert (gaps.min(axis=1) < 2).all()
    return gaps.argmin(axis=1).tolist()


def test_the_positional_order_is_that_of_daostarfinder():
    def order(finder):
        parameters = inspect.signature(finder).parameters.values()
        return [p.name.replace("_", "") for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]

    theirs = [name.replace("nbrightest", "brightest") for name in order(DAOStarFinder)]
    ours = [name.replace("nbrightest", "brightest") for name in order(KS2DStarFinder)]
    assert ours[1 : len(theirs)] == theirs[1:]


def test_the_first_argument_is_a_threshold_or_a_psf():
    psf = CircularGaussianPRF(fwhm=4)
    for finder in (
        KS2DStarFinder(50, 4),
        KS2DStarFinder(np.float32(50), fwhm=4),
        KS2DStarFinder(fwhm=4, threshold=50),
        KS2DStarFinder(psf, threshold=50),
    ):
        assert stars_in(finder(COUNTS)) == [0, 1]
    assert len(KS2DStarFinder(psf)(COUNTS)) == len(KS2DStarFinder(psf=psf)(COUNTS)) == 5


@pytest.mark.parametrize(
    "shape", [{"fwhm": 4}, {"fwhm": 7, "ratio": 0.5, "theta": 30}, {"fwhm": 1.8}], ids=str
)
def test_lone_sources_have_daostarfinders_columns(shape):
    minor = shape["fwhm"] * shape.get("ratio", 1)
    psf = GaussianPRF(x_fwhm=shape["fwhm"], y_fwhm=minor, theta=shape.get("theta", 0))
    counts = observe(psf=psf)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ours = KS2DStarFinder(4, **shape)(counts)
    assert stars_in(ours) == [0, 1, 2, 3, 4]
    assert "psf_fit" not in ours.meta
    assert (abs(ours["flux"] - STARS[:, 2]) < 3 * ours["flux_err"]).all()
    theirs = DAOStarFinder(4, **shape)(counts)
    assert len(theirs) >= 4
    assert set(theirs.colnames) <= set(ours.colnames)
    names = ["sharpness", "roundness2", "daofind_mag", theirs.colnames[6]]
    # With an oblong kernel, older versions of photutils depart from DAOFIND's central square.
    if "ratio" not in shape or minversion(photutils, "3.1.1"):
        names.append("roundness1")
    for name in names:
        np.testing.assert_allclose(ours[name][stars_in(theirs)], theirs[name], atol=1e-6)


@pytest.mark.parametrize("scaled", [True] if PHOTUTILS_2 else [True, False])
def test_a_source_is_cut_at_the_threshold_at_which_daostarfinder_loses_it(scaled):
    options = {} if scaled else {"scale_threshold": False}
    theirs = DAOStarFinder(10, 4, **options)(COUNTS)
    limit = 10 * 10 ** (-0.4 * theirs["daofind_mag"][stars_in(theirs).index(2)])
    assert stars_in(KS2DStarFinder(0.999 * limit, 4, **options)(COUNTS)) == [0, 1, 2]
    table = KS2DStarFinder(1.001 * limit, 4, **options)(COUNTS)
    assert stars_in(table) == [0, 1]
    assert table.meta["notes"] == ["threshold removed 3 of 5 sources."]


def test_a_companion_is_judged_by_its_own_height():
    alone = KS2DStarFinder(10, 4)(observe([(44, 30, 10000)]))
    for data in (BLEND, BLEND / 8):
        pair = KS2DStarFinder(10 * data.sum() / BLEND.sum(), 4)(data)
        assert pair["daofind_mag"][1] == pytest.approx(alone["daofind_mag"][0], abs=0.15)


def test_a_source_with_a_masked_core_is_not_cut_for_it():
    mask = np.hypot(X - 20, Y - 20) < 3
    assert 0 in stars_in(KS2DStarFinder(50, 4)(COUNTS, mask=mask))


@pytest.mark.filterwarnings("ignore::ks2d_photutils.KS2DWarning")
def test_a_source_with_a_crater_is_not_cut_for_it():
    light = MoffatPSF(flux=2e5, x_0=45.2, y_0=35.3, alpha=4, beta=2)(X, Y)
    counts = np.random.default_rng(0).poisson(light * np.exp(-light / 150) + 0.5)
    (row,) = KS2DStarFinder(MoffatPSF(alpha=4, beta=2), threshold=100)(counts)
    assert row["flags"] & SourceFlag.PILE_UP


def test_an_elliptical_psf_may_have_its_width_as_an_angle():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [-2 / 3600, 2 / 3600]
    counts = observe(psf=GaussianPRF(x_fwhm=7, y_fwhm=3.5, theta=30))
    in_pixels = KS2DStarFinder(4, 7, 0.5, 30)(counts)
    on_sky = KS2DStarFinder(4, 14 * u.arcsec, 0.5, 30 * u.deg)(NDData(counts, wcs=wcs))
    for name in ("flux", "x_err", "sharpness"):
        np.testing.assert_allclose(on_sky[name], in_pixels[name], rtol=1e-3)


def test_a_threshold_may_be_an_image_with_a_unit():
    threshold = np.where(X < 40, 1.0, 0.005) * u.Unit(1000 * u.ct)
    assert stars_in(KS2DStarFinder(threshold, 4)(COUNTS * u.ct)) == [1, 3, 4]
    with pytest.raises(InputError, match="Use one unit"):
        KS2DStarFinder(threshold, 4)(COUNTS)
    with pytest.raises(InputError, match="threshold has shape"):
        KS2DStarFinder(np.ones((3, 3)), 4)(COUNTS)


@pytest.mark.parametrize(
    ("cut", "kept", "name"),
    [
        ({"n_brightest": 2}, [0, 1], "n_brightest"),
        ({"brightest": 2}, [0, 1], "n_brightest"),
        ({"peak_max": 120 * u.ct}, [1, 2, 3, 4], "peak_max"),
        ({"peakmax": 120}, [1, 2, 3, 4], "peak_max"),
        ({"exclude_border": True}, [0, 1, 2, 4], "exclude_border"),
        ({"min_separation": 33}, [0, 1, 3, 4], "min_separation"),
    ],
    ids=str,
)
def test_each_cut_removes_its_rows_and_counts_them(cut, kept, name):
    table = KS2DStarFinder(1, 4, **cut)(COUNTS * u.ct)
    assert stars_in(table) == kept
    assert list(table["id"]) == list(range(1, len(kept) + 1))
    assert table.meta["notes"] == [f"{name} removed {5 - len(kept)} of 5 sources."]


def test_the_brightest_are_chosen_after_the_other_cuts():
    assert stars_in(KS2DStarFinder(1, 4, n_brightest=2, peak_max=120)(COUNTS)) == [1, 2]


def test_a_cut_that_leaves_nothing_says_so():
    with pytest.warns(NoDetectionsWarning, match="^No sources.* threshold removed 5 of 5"):
        assert KS2DStarFinder(1e5, 4)(COUNTS) is None
    with pytest.warns(NoDetectionsWarning, match="^Sources were found.* peak_max removed 5 of 5"):
        assert KS2DStarFinder(1, 4, peak_max=1e-3)(COUNTS) is None


def test_xycoords_replace_the_search_and_keep_their_order():
    table = KS2DStarFinder(1e5, 4, xycoords=STARS[[4, 0, 2], :2].round().tolist())(COUNTS)
    assert stars_in(table) == [4, 0, 2]
    assert (abs(table["x_centroid"] - STARS[[4, 0, 2], 0]) < 3 * table["x_err"]).all()


@pytest.mark.parametrize(
    "options",
    [{"sharplo": 0.9, "roundhi": -0.5}, {"sharpness_range": (0.9, 1)}, {"sigma_radius": 2.5}],
    ids=str,
)
def test_arguments_that_do_not_steer_the_search_get_one_warning_and_a_note(options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = KS2DStarFinder(1, 4, **options)(COUNTS)
    (warning,) = caught
    assert (warning.category, warning.filename) == (KS2DWarning, __file__)
    assert all(name in str(warning.message) for name in options)
    assert table.meta["notes"] == [str(warning.message)]
    assert len(table) == 5


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyDeprecationWarning")
def test_the_old_column_names_work(tmp_path):
    table = pickle.loads(pickle.dumps(KS2DStarFinder(1, 4)(COUNTS)))
    assert ("xcentroid" in table.colnames) == PHOTUTILS_2
    assert table[:2][1]["ycentroid"] == table["y_centroid"][1]
    assert list(table["npix"]) == list(table["n_pixels"]) == [25] * 5
    table.write(tmp_path / "sources.ecsv")
    assert QTable.read(tmp_path / "sources.ecsv").colnames == table.colnames
    table.sort("xcentroid")
    assert stars_in(table) == [0, 2, 4, 1, 3]
    table["xcentroid"] += 100
    table.keep_columns(["xcentroid", "ycentroid", "npix"])
    table.remove_column("npix")
    table.rename_column("xcentroid", "x")
    assert table["x", "ycentroid"]["x"].min() > 100
    assert len(table.colnames) == 2
    with pytest.raises(KeyError):
        table["xcentroid"]


@pytest.mark.skipif(PHOTUTILS_2, reason="photutils 3 deprecated them")
def test_the_old_column_names_are_deprecated_as_in_photutils(monkeypatch):
    with pytest.warns(AstropyDeprecationWarning, match="x_centroid"):
        KS2DStarFinder(1, 4)(COUNTS)["xcentroid"]
    monkeypatch.setattr(photutils, "future_column_names", True)
    assert type(KS2DStarFinder(1, 4)(COUNTS)) is QTable


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((5,), {}, "threshold and then fwhm"),
        ((np.ones((5, 5)),), {}, "ImagePSF"),
        ((5, 4), {"threshold": 5}, "threshold and then fwhm"),
        ((np.nan, 4), {}, "threshold is nan"),
        (([1, 2], 4), {}, "threshold is"),
        ((5, 4, 1.5), {}, "ratio is 1.5"),
        ((5, 4, 0.5, "up"), {}, "theta is 'up'"),
        ((), {"ratio": 0.5}, "Give it with fwhm"),
        ((5, 4), {"sigma_radius": 0}, "sigma_radius is 0"),
        ((5, 4), {"n_brightest": 1.5}, "n_brightest is 1.5"),
        ((5, 4), {"n_brightest": 1, "brightest": 1}, "Both n_brightest and brightest"),
        ((5, 4), {"peak_max": "high"}, "peak_max is"),
        ((5, 4), {"min_separation": -1}, "min_separation is -1"),
        ((5, 4), {"xycoords": [1, 2]}, "xycoords is"),
    ],
)
def test_impossible_arguments_are_refused_at_once(arguments, options, cause):
    with pytest.raises(InputError, match=cause):
        KS2DStarFinder(*arguments, **options)
