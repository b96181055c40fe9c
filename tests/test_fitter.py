import copy

import astropy.units as u
import numpy as np
import pytest
from astropy.modeling.models import Const2D, Gaussian1D, Gaussian2D, Moffat2D, Planar2D
from astropy.table import QTable
from astropy.utils import minversion
from photutils.background import LocalBackground, MeanBackground
from photutils.psf import CircularGaussianPRF, PSFPhotometry, SourceGrouper
from scipy.optimize import minimize

from ks2d_photutils import InputError, KS2DFitter, KS2DWarning
from ks2d_photutils.stats.binned import corner_statistic
from ks2d_photutils.stats.image_cdf import cdf_table

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
both_statistics = pytest.mark.parametrize("statistic", ["ks", "cash"])
both_groupings = pytest.mark.parametrize("grouper", [None, SourceGrouper(12)], ids=["alone", "grp"])
LOCAL_BACKGROUND = "local_bkg_estimator" if minversion("photutils", "3.0") else "localbkg_estimator"
Y, X = np.mgrid[:17, :19]


def star(flux=400, x=9.3, y=7.8, fwhm=4.0, **constraints):
    return CircularGaussianPRF(flux=flux, x_0=x, y_0=y, fwhm=fwhm, **constraints)


def poisson(expected, seed=0):
    return np.random.default_rng(seed).poisson(expected).astype(float)


def scene(sources, sky=0.05, side=64, fwhm=4.0):
    y, x = np.mgrid[:side, :side]
    return poisson(sum(star(*source, fwhm=fwhm)(x, y) for source in sources) + sky)


def photometry(image, starts, statistic, window=11, fwhm=4.0, error=None, **options):
    fitter = KS2DFitter(statistic=statistic, n_resamples=0)
    method = PSFPhotometry(star(fwhm=fwhm), window, fitter=fitter, aperture_radius=3, **options)
    return method(image, error=error, init_params=QTable(rows=starts, names=["x", "y"]))


def errors(fitter):
    return np.sqrt(np.diag(fitter.fit_info["param_cov"]))


def fitted_values(fitter, counts):
    fit = fitter(star(100, 8, 9), X, Y, counts)
    return np.append(fit.parameters[:3], fitter.fit_info["background"])


@pytest.mark.parametrize("seed", range(3))
def test_ks_reaches_the_least_z(seed):
    counts, fitter = poisson(star()(X, Y) + 0.3, seed), KS2DFitter()
    values = fitted_values(fitter, counts)

    def z(values):
        expected = CircularGaussianPRF().evaluate(X, Y, *values[:3], 4.0) + abs(values[3])
        table = cdf_table(expected)
        return corner_statistic(counts, table / table[-1, -1]) * np.sqrt(counts.sum())

    assert fitter.fit_info["z"] == pytest.approx(z(values), abs=1e-6)
    assert fitter.fit_info["fun"].sum() == pytest.approx(0, abs=0.01)
    searched = minimize(z, [400, 9.3, 7.8, 0.3], method="Nelder-Mead")
    assert z(values) < searched.fun + 2e-4
    assert z(values) < z(fitted_values(KS2DFitter(statistic="cash"), counts)) - 0.005


def test_cash_reaches_the_greatest_likelihood():
    counts = poisson(star()(X, Y) + 0.3)

    def cash(values):
        expected = CircularGaussianPRF().evaluate(X, Y, *values[:3], 4.0) + abs(values[3])
        return 2 * np.sum(expected - counts * np.log(expected))

    searched = minimize(cash, [400, 9.3, 7.8, 0.3], method="Nelder-Mead")
    assert cash(fitted_values(KS2DFitter(statistic="cash"), counts)) < searched.fun + 1e-3


@both_statistics
@pytest.mark.parametrize("kind", ["counts", "subtracted", "ccd", "weighted ccd"])
def test_errors_and_pvalues_mean_what_they_say(statistic, kind):
    window = np.s_[3:14, 4:15]
    x, y, rng = X[window], Y[window], np.random.default_rng(0)
    sky = {"counts": 0.05, "subtracted": 3.3}.get(kind, 50)
    truth = star(3000 if "ccd" in kind else 200)
    expected, pulls, pvalues = truth(x, y) + sky, [], []
    weights = (expected + 25) ** -0.5 if kind == "weighted ccd" else None
    for seed in range(60):
        z = rng.poisson(expected) - sky * (kind != "counts")
        z = z + rng.normal(0, 5, z.shape) * ("ccd" in kind)
        fitter = KS2DFitter(statistic=statistic, seed=seed, n_resamples=19)
        fit = fitter(star(100, 9, 8), x, y, z, weights=weights)
        pulls.append((fit.parameters - truth.parameters)[:3] / errors(fitter))
        pvalues.append(fitter.fit_info["pvalue"])
    assert np.std(pulls) == pytest.approx(1, abs=0.16)
    assert np.abs(np.mean(pulls, axis=0)).max() < 3.5 / np.sqrt(len(pulls))
    assert np.mean(pvalues) == pytest.approx(0.525, abs=0.12)


@both_statistics
def test_a_wrong_model_gets_a_small_pvalue(statistic):
    fitter = KS2DFitter(statistic=statistic)
    fitter(star(), X, Y, poisson(star(400, 7, 6)(X, Y) + star(400, 10, 9)(X, Y)))
    assert fitter.fit_info["pvalue"] == 1 / 1000


@both_statistics
@pytest.mark.parametrize(
    ("truth", "start"),
    [
        (star(1e-3) + Const2D(0), star(1, 8, 9) + Const2D(0)),
        (star(1e9), star(1, 8, 9)),
        (
            Gaussian2D(50, 9.3, 7.8, 2.5, 1.5, 0.4) + Const2D(2),
            Gaussian2D(20, 9, 8, 2.2, 1.3) + Const2D(1),
        ),
        (
            Moffat2D(80, 9.3, 7.8, 2, 2.5) + Planar2D(0.1, 0.05, 1),
            Moffat2D(30, 9, 8, 3, 2) + Planar2D(0, 0, 2),
        ),
        (star(300, 7, 7) + star(200, 11, 9), star(100, 6, 6) + star(100, 12, 10)),
    ],
)
def test_any_model_is_recovered_from_its_own_image(truth, start, statistic):
    fitter, before = KS2DFitter(statistic=statistic, n_resamples=0), start.parameters.copy()
    fit = fitter(start, X, Y, truth(X, Y))
    np.testing.assert_allclose(fit.parameters, truth.parameters, rtol=2e-3, atol=1e-7)
    np.testing.assert_array_equal(start.parameters, before)
    assert errors(fitter).size == sum(not fixed for fixed in start.fixed.values())
    assert fitter.fit_info["status"] == 1


@both_statistics
def test_fixed_bounded_and_tied_parameters_are_honoured(statistic):
    counts = poisson(star(300, 6, 7)(X, Y) + star(150, 12, 9)(X, Y) + 0.1)
    model = star(100, 6.2, 7, fixed={"x_0": True}) + star(100, 11, 9, bounds={"x_0": (10, 11)})
    model.flux_1.tied = lambda model: model.flux_0 / 2
    fitter = KS2DFitter(statistic=statistic)
    fit = fitter(model, X, Y, counts, inplace=True)
    assert fit is model
    assert (fit.x_0_0.value, fit.x_0_1.value) == pytest.approx((6.2, 11))
    assert fit.flux_1.value == fit.flux_0.value / 2 == pytest.approx(150, abs=25)
    assert errors(fitter).size == 4


@both_statistics
@pytest.mark.parametrize("background", [None, 0.1])
def test_a_model_with_nothing_free_is_only_tested(statistic, background):
    model = star(fixed=dict.fromkeys(["flux", "x_0", "y_0", "fwhm"], True))
    fitter = KS2DFitter(statistic=statistic, background=background)
    fit = fitter(model, X, Y, poisson(star(x=10.3)(X, Y) + 0.1))
    np.testing.assert_array_equal(fit.parameters, model.parameters)
    assert fitter.fit_info["pvalue"] < 0.01


@both_statistics
def test_the_same_pixels_give_the_same_fit_however_they_are_passed(statistic):
    counts, fitter = poisson(star()(X, Y) + 0.3), KS2DFitter(statistic=statistic)
    hidden = X == 3

    def result(x, y, z, weights=None, fitter=fitter):
        fit = fitter(star(100, 9, 8), x, y, z, weights)
        assert fitter.fit_info["fun"].shape == (np.size(z),)
        return pytest.approx([*fit.parameters, *errors(fitter), fitter.fit_info["pvalue"]], 1e-4)

    x, y, z = X[~hidden], Y[~hidden], counts[~hidden]
    clean = result(x, y, z).expected
    hot = np.where(hidden, 1e6, counts)
    assert clean == result(*(np.append(array, array[100:200]) for array in (x, y, z)))
    assert clean == result(X, Y, hot, weights=~hidden)
    assert clean == result(X, Y, np.ma.array(hot, mask=hidden))
    assert clean == result(x, y, z * u.ct, fitter=copy.deepcopy(fitter))
    assert clean == result(x, y, z, weights=1 / np.sqrt(z + 1))
    with pytest.warns(KS2DWarning, match="17 pixels are not finite"):
        assert clean == result(X, Y, np.where(hidden, np.nan, counts))


@both_statistics
@pytest.mark.parametrize("level", [0.31, 1, 2.6])
@pytest.mark.parametrize("known", [False, True])
def test_counts_less_a_level_give_the_fit_of_the_counts(statistic, level, known):
    counts = poisson(star()(X, Y) + level / (1 if known else 2))
    fitter = KS2DFitter(statistic=statistic, background=level if known else None)
    plain, plain_errors = fitted_values(fitter, counts), errors(fitter)
    subtracted = fitted_values(fitter, counts - level) + np.array([0, 0, 0, level])
    np.testing.assert_allclose(subtracted[:3], plain[:3], atol=0.03 * plain_errors[1], rtol=1e-3)
    assert subtracted[3] == pytest.approx(plain[3], abs=0.005)
    np.testing.assert_allclose(errors(fitter), plain_errors, rtol=0.1)


def test_a_background_map_is_read_at_the_pixels():
    sky = 0.2 * X
    fitter, window = KS2DFitter(background=sky), np.s_[2:14, 4:16]
    fit = fitter(star(100, 9, 8), X[window], Y[window], (star()(X, Y) + sky)[window])
    np.testing.assert_allclose(fit.parameters, star().parameters, rtol=1e-4)


@both_statistics
@pytest.mark.parametrize("window", [5, 11, 31, 101])
def test_flux_errors_are_never_below_the_root_of_the_counts(statistic, window):
    image = scene([(3000, 60.3, 59.6)], sky=0.015, side=120)
    (row,) = photometry(image, [(60, 60)], statistic, window)
    assert np.sqrt(row["flux_fit"]) * 0.9999 < row["flux_err"] < (400 if window == 5 else 75)
    assert abs(row["flux_fit"] - 3000) < 3 * row["flux_err"]
    assert row["flags"] == 0


@both_statistics
@both_groupings
@pytest.mark.filterwarnings("ignore:One or more fit")
def test_starts_on_empty_sky_do_no_harm(statistic, grouper):
    image = scene([(3000, 30.3, 29.6), (15, 0.2, 50), (300, 50, 10)])
    starts = np.array([(30, 30), (0, 50), (50, 10), (39, 33), (10, 10), (50, 55), (58, 14)])
    table = photometry(image, starts, statistic, grouper=grouper)
    assert table["flux_fit"].min() >= 0
    assert np.abs(np.transpose([table["x_fit"], table["y_fit"]]) - starts).max() <= 5.5
    assert np.isfinite([table["flux_err"], table["x_err"], table["y_err"]]).all()
    assert np.all(np.abs(table["flux_fit"][:3] - [3000, 15, 300]) < 3 * table["flux_err"][:3])
    assert table["flux_err"][0] < 90
    assert not table["flags"][[0, 2]].any()
    assert np.all(table["flux_fit"][3:] < 3 * table["flux_err"][3:])


@both_statistics
@pytest.mark.parametrize("form", ["counts", "local background", "unit", "ccd"])
def test_a_blend_is_measured_as_a_group(statistic, form):
    planted = np.array([(900, 28.3, 30.6), (500, 33.1, 32.2), (700, 12, 50)])
    image, options = scene(planted, sky=2), {"grouper": SourceGrouper(12)}
    if form == "local background":
        options[LOCAL_BACKGROUND] = LocalBackground(12, 18, bkg_estimator=MeanBackground())
    elif form == "unit":
        image = image * u.ct
    elif form == "ccd":
        options["error"] = np.sqrt(np.maximum(image, 2) + 9)
        image = image - 2 + np.random.default_rng(1).normal(0, 3, image.shape)
    table = photometry(image, np.rint(planted[:, 1:]), statistic, **options)
    assert list(table["group_size"]) == [2, 2, 1]
    for name, values in zip(["flux", "x", "y"], planted.T, strict=True):
        error = np.asarray(table[f"{name}_err"])
        assert np.all(np.abs(np.asarray(table[f"{name}_fit"]) - values) < 3.3 * error)
    assert np.all(np.asarray(table["flux_err"]) < 3 * np.sqrt(planted[:, 0]))
    assert not table["flags"].any()
    assert np.isfinite(table["qfit"]).all()


@both_statistics
@pytest.mark.parametrize("photons", [0, 5])
def test_a_lone_pixel_or_nothing_gives_finite_errors(statistic, photons):
    fitter = KS2DFitter(statistic=statistic)
    fit = fitter(star(100, 9, 8), X, Y, photons * ((X == 9) & (Y == 8)))
    assert fit.flux.value == pytest.approx(photons, abs=0.01)
    assert np.isfinite(errors(fitter)).all()
    assert 0 < fitter.fit_info["pvalue"] <= 1


@both_statistics
def test_a_source_one_pixel_wide_gets_its_flux(statistic):
    image = scene([(500, 30.3, 29.6)], fwhm=1)
    (row,) = photometry(image, [(30, 30)], statistic, window=5, fwhm=1)
    assert abs(row["flux_fit"] - 500) < 3 * row["flux_err"] < 80


def test_an_unfinished_fit_is_reported():
    fitter = KS2DFitter(statistic="cash")
    with pytest.warns(KS2DWarning, match="did not converge"):
        fitter(star(1, 7, 5), X, Y, poisson(star()(X, Y) + 1), maxiter=1)
    assert fitter.fit_info["status"] == 0


@pytest.mark.parametrize(
    "options",
    [{"statistic": "chi2"}, {"background": -1}, {"background": "sky"}, {"n_resamples": -1}],
)
def test_impossible_options_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        KS2DFitter(**options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": Gaussian1D()}, "2-D"),
        ({"model": star(flux=np.nan)}, "finite"),
        ({"x": X[:3]}, "shape of z"),
        ({"weights": 0 * X}, "No pixel"),
        ({"weights": -1 - X}, "negative"),
        ({"x": X + 5}, "does not cover"),
    ],
)
def test_unusable_input_is_refused(change, message):
    fitter = KS2DFitter(background=np.ones((20, 20)))
    with pytest.raises(InputError, match=message):
        fitter(**{"model": star(), "x": X, "y": Y, "z": 0 * X} | change)
