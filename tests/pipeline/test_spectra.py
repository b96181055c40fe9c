import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from ks2d_photutils import InputError, detect_file, read_catalogue
from ks2d_photutils.compare.visits import AREA, FWHM, SECONDS, Star, write_visit
from ks2d_photutils.diagnostics.spectra import others_counts

PAIR = [Star(40, 50, 6000, 3.0), Star(40 + FWHM, 50, 4000, 0.5)]
GROUPS = [0, 4, 8, 14, 22, 30, 50, 80]


@pytest.fixture
def written(tmp_path, arf, rmf):
    path = write_visit(tmp_path / "a.fits", PAIR, 0, sky=0.5)
    detect_file(path, fwhm=FWHM, arf=arf, rmf=rmf, spectra=True, photons=True, report=False).write(
        tmp_path / "out"
    )
    return tmp_path / "out/spectra"


def assert_true_spectrum(counts, background, enclosed, star):
    net, seen, truth = (
        np.add.reduceat(each, GROUPS)
        for each in (counts - background, counts, enclosed * star.spectrum)
    )
    assert np.sum((net - truth) ** 2 / (seen + 1)) < 22  # of eight groups
    assert net.sum() == pytest.approx(truth.sum(), rel=0.05)


def test_each_member_of_a_blend_has_its_own_net_spectrum(written):
    events = Table.read(written.parents[1] / "a.fits", "EVENTS")
    for row, star in zip(read_catalogue(written / "spectra.ecsv"), PAIR, strict=True):
        own = Table.read(written / row["spectrum"], "SPECTRUM")
        sky, area = (Table.read(written / own.meta[key], 1) for key in ("BACKFILE", "ANCRFILE"))
        inside = np.hypot(events["X"] - row["x"], events["Y"] - row["y"]) <= row["radius"]
        assert list(own["COUNTS"]) == list(
            np.bincount(events["PI"][inside] - 1, minlength=len(AREA))
        )
        background = sky["COUNTS"] * own.meta["BACKSCAL"] / sky.meta["BACKSCAL"]
        assert_true_spectrum(
            np.array(own["COUNTS"]), np.array(background), area["SPECRESP"] / AREA, star
        )
        assert row["contamination"] == pytest.approx(background.sum() / inside.sum(), abs=1e-3)
        assert own.meta["ENCLOSED"] == pytest.approx(
            np.average(area["SPECRESP"] / AREA, weights=star.spectrum), 0.02
        )
    photons = Table.read(written.parent / "photons.fits")
    assert list(photons["channel"]) == list(events["PI"][photons["row"] - 1])


def test_gammapy_reads_them(written):
    datasets = pytest.importorskip("gammapy.datasets", reason="tox -e ogip has it")
    for number, star in enumerate(PAIR, 1):
        read = datasets.SpectrumDatasetOnOff.read(written / f"source_{number}.pha")
        counts, background = read.counts.data.ravel(), read.background.data.ravel()
        enclosed = read.exposure.quantity.to_value("cm2 s").ravel() / (AREA * SECONDS)
        assert_true_spectrum(counts, background, enclosed, star)


def test_a_later_run_removes_the_spectra_that_it_does_not_write(written):
    path = write_visit(written.parents[1] / "a.fits", PAIR[:1], 1)
    detect_file(path, fwhm=FWHM, spectra=True, report=False).write(written.parent, overwrite=True)
    names = ["source_1.pha", "source_1.reg", "source_1_bkg.pha", "spectra.ecsv"]
    assert sorted(each.name for each in written.iterdir()) == names


def test_the_others_counts_are_never_negative_and_keep_their_total():
    rng = np.random.default_rng(0)
    channels, left_over = rng.integers(5, 90, 400), rng.normal(0.1, 1, 400)
    counts = others_counts(channels, left_over, 100)
    assert counts.min() >= 0
    assert counts.sum() == pytest.approx(left_over.sum())


def test_an_image_has_no_spectra(tmp_path):
    fits.writeto(tmp_path / "image.fits", np.ones((9, 9)))
    with pytest.raises(InputError, match="Leave out --spectra"):
        detect_file(tmp_path / "image.fits", fwhm=3, spectra=True)
