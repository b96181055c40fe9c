from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from ks2d_photutils import KS2DPhotometry, SourceFlag, detect_file
from ks2d_photutils.artefacts import Artefacts
from ks2d_photutils.compare import simulate_scene
from ks2d_photutils.diagnostics.findings import find_faults
from ks2d_photutils.io import read_catalogue, write_catalogue
from ks2d_photutils.pipeline.summary import summarize
from ks2d_photutils.report.verdict import findings, verdict

X, Y = [15, 45, 40, 18], [20, 12, 48, 46]


@pytest.fixture
def judged(tmp_path):
    def judge(expected, seed=0, **options):
        counts = np.random.default_rng(seed).poisson(expected)
        fits.writeto(tmp_path / "sky.fits", counts, overwrite=True)
        detection = detect_file(tmp_path / "sky.fits", **{"fwhm": 4} | options)
        detection.table.meta["findings"] = findings(detection.photometry)
        return detection.table

    return judge


def sky(x=X, y=Y, flux=(400, 300, 250, 200), fwhm=4, background=0.1):
    return simulate_scene(x, y, flux, fwhm, (64, 64), background).expected


def test_a_right_model_is_good_and_z_is_explained(judged):
    tables = [judged(sky(), seed) for seed in range(5)]
    assert sum(verdict(table).headline.startswith("good. No excess") for table in tables) >= 4
    assert "(Z is not in sigmas)" in summarize(tables[0])


def test_missing_sources_are_named_from_the_table_alone(judged, tmp_path):
    # One on open sky, and one whose light its listed neighbour takes.
    expected = sky([*X, 55, 18.5], [*Y, 30, 20], [400, 300, 250, 200, 40, 200])
    table = judged(expected, init=Table({"x": X, "y": Y}), search=False)
    missing = [each for each in table.meta["findings"]["residuals"] if each["cause"] == "source"]
    places = np.array([[each["x"], each["y"]] for each in missing])
    assert np.hypot(*(places - [55, 30]).T).min() < 1.5
    assert {each.get("near") for each in missing} == {None, 1}
    assert len(missing) <= 3
    write_catalogue(table, tmp_path / "sources.ecsv")
    said = summarize(read_catalogue(tmp_path / "sources.ecsv"))
    assert "Fit: poor: sources are missing." in said
    assert "Only listed positions were fitted" in said
    assert "{:.1f}, {:.1f}: ".format(*places[0]) in said
    assert "The report has the rest." in said


def test_a_missing_source_is_poor_although_the_field_passes_its_test(judged):
    expected = sky([*X, 55], [*Y, 30], [400, 300, 250, 200, 70], background=2)
    table = judged(expected, init=Table({"x": X, "y": Y}), search=False)
    assert table.meta["ks"]["pvalue"] > 0.05
    assert verdict(table).headline == "poor: sources are missing."


def test_a_slight_psf_error_of_a_very_bright_source_is_not_poor(judged):
    y, x = np.indices((64, 64))
    triangular = 1 + 0.08 * np.cos(3 * np.arctan2(y - 31.4, x - 30.3))
    table = judged(sky() + triangular * sky([30.3], [31.4], [1e5], background=0))
    assert len(table) == 5
    assert not table["flags"].any()
    assert verdict(table).headline.startswith("good")
    places = Table({"x": table["x_centroid"], "y": table["y_centroid"]})
    expected = sky() + triangular * sky([30.3], [31.4], [1e5], background=0)
    table = judged(expected, init=places, search=False, exact_psf=True)
    assert table.meta["ks"]["pvalue"] < 0.01
    assert "source 1: the model is off by about" in summarize(table)


def test_an_excess_that_the_psf_could_explain_is_still_named(judged):
    expected = sky([*X, 18], [*Y, 21], [1e5, 300, 250, 200, 400])
    table = judged(expected, init=Table({"x": X, "y": Y}), search=False)
    strongest = table.meta["findings"]["residuals"][0]
    assert (strongest["cause"], strongest["near"]) == ("psf", 1)
    assert np.hypot(strongest["x"] - 18, strongest["y"] - 21) < 3
    assert "A faint companion cannot be ruled out" in summarize(table)


def test_an_excess_on_an_artefact_is_not_called_a_source():
    photometry = KS2DPhotometry(fwhm=4, search=False)
    photometry(np.random.default_rng(0).poisson(sky()), init_params=Table({"x": X, "y": Y})[:2])
    analysis, on_streak = photometry._run.analysis, np.indices((64, 64))[1] > 35
    streak = Artefacts().with_zone(SourceFlag.STREAK, on_streak, "")
    analysis = replace(analysis, exposures=(replace(analysis.exposures[0], artefacts=streak),))
    residuals = find_faults(analysis, np.array([1, 2]), [])["residuals"]
    causes = {round(each["x"]): each["cause"] for each in residuals}
    assert causes == {18: "source", 40: "artefact"}


def test_a_smooth_error_of_the_background_is_not_poor(judged):
    slope = np.linspace(-1, 1, 64) * np.ones((64, 1))
    table = judged(sky(flux=[900] * 4, background=10) + 0.8 * slope, background=10)
    assert verdict(table).headline == "good, apart from smooth error in the background."
    (zone,) = table.meta["findings"]["zones"]
    assert zone["excess"] == pytest.approx(0.08 * (zone["x"] / 31.5 - 1), abs=0.03)


@pytest.mark.filterwarnings("ignore::ks2d_photutils.KS2DWarning")
def test_a_psf_that_is_too_wide_is_named(judged):
    said = verdict(judged(sky(fwhm=3), exact_psf=True))
    assert not said.headline.startswith("good")
    assert "the PSF seems too wide" in [fault.name for fault in said.faults]


def test_a_table_with_no_findings_claims_nothing_of_the_residual(judged):
    table = judged(sky())
    del table.meta["findings"]
    assert verdict(table).headline == "good."
    table.meta["ks"]["pvalue"] = 0.002
    assert "Fit: doubtful" in summarize(table)


def test_no_counts(judged):
    assert summarize(judged(np.zeros((16, 16)))).endswith("Fit: there are no counts to test.")
