"""What headers say of modes, bad events, masks and frames."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits, votable
from astropy.table import Table
from astropy.wcs import WCS

from ks2d_photutils import InputError, KS2DWarning, detect_file, read_observation, write_catalogue
from ks2d_photutils.compare import simulate_scene

SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": 2.0}
SKY |= {"CRPIX1": 33.0, "CRPIX2": 33.0, "CDELT1": -0.0125, "CDELT2": 0.0125}


def events(path, n=300, columns=(), **cards):
    places = np.random.default_rng(0).normal(33, 2, (2, n))
    made = [fits.Column(name, "E", array=each) for name, each in zip("XY", places, strict=True)]
    hdu = fits.BinTableHDU.from_columns([*made, *columns], name="EVENTS")
    hdu.header.update(cards)
    hdu.writeto(path)
    return path


@pytest.mark.parametrize("card", [{"READMODE": "CONTINUOUS"}, {"DATAMODE": "WINDOWED"}])
def test_a_mode_with_one_dimension_is_refused_by_name(tmp_path, card):
    with pytest.raises(InputError, match=next(iter(card.values()))):
        read_observation(events(tmp_path / "a.fits", **card))


def test_a_grating_is_told(tmp_path):
    with pytest.warns(KS2DWarning, match="HETG"):
        read_observation(events(tmp_path / "a.fits", GRATING="HETG"))


@pytest.mark.filterwarnings("ignore:Screening")
@pytest.mark.parametrize(("camera", "n_kept"), [("HRC-I", 14), ("HRC-S", 17)])
def test_each_hrc_has_its_own_bad_bits(tmp_path, camera, n_kept):
    status = fits.Column("STATUS", "32X", array=np.eye(32, dtype=bool))
    cards = {"TELESCOP": "CHANDRA", "INSTRUME": "HRC", "DETNAM": camera}
    path = events(tmp_path / "a.fits", 32, [status], **cards)
    assert read_observation(path, bin=1).counts.sum() == n_kept


def test_the_earths_limb_is_cut(tmp_path):
    angles = np.linspace(0, 1, 100) * u.deg
    table = Table({"RA": angles, "DEC": angles, "ZENITH_ANGLE": [113] * 30 + [60] * 70})
    table.meta = {"EXTNAME": "EVENTS", "TELESCOP": "GLAST", "INSTRUME": "LAT"}
    table.write(tmp_path / "a.fits")
    assert read_observation(tmp_path / "a.fits", bin="0.1deg").counts.sum() == 70


def test_showers_far_outside_the_field_of_view_are_cut(tmp_path):
    table = Table(
        {"RA": [83.0, 84.0, 85.0, 120.0] * u.deg, "DEC": [22.0, 23.0, 21.0, 22.0] * u.deg}
    )
    table.meta = {"EXTNAME": "EVENTS", "TELESCOP": "HESS", "RA_PNT": 83.6, "DEC_PNT": 22.0}
    table.write(tmp_path / "a.fits")
    observation = read_observation(tmp_path / "a.fits", bin="0.1deg")
    assert observation.counts.sum() == 3
    assert "1 outside the field of view" in " ".join(observation.meta["notes"])


def test_events_may_have_the_wcs_keywords_of_an_image(tmp_path):
    observation = read_observation(events(tmp_path / "a.fits", **SKY), bin=1)
    y, x = np.indices(observation.shape)
    middle = [np.average(each, weights=observation.counts) for each in (x, y)]
    truth = WCS(SKY).pixel_to_world(32, 32)
    assert observation.wcs.pixel_to_world(*middle).separation(truth).deg < 0.4 * 0.0125


@pytest.mark.filterwarnings("ignore::ks2d_photutils.KS2DWarning")
def test_a_scan_has_one_psf_that_is_wider_than_on_the_axis(tmp_path):
    x, y = np.reshape(np.meshgrid(*[np.arange(14, 128, 25)] * 2), (2, -1))
    counts = simulate_scene(x, y, np.full(25, 25), 2.7, (128, 128), 0.15, seed=1).counts
    cards = {"TELESCOP": "ROSAT", "INSTRUME": "PSPCC", "OBS_MODE": "SCAN"}
    fits.writeto(tmp_path / "a.fits", counts, fits.Header(SKY | cards))
    table = detect_file(tmp_path / "a.fits").table
    assert 22 <= len(table) <= 26
    assert np.ptp(table["psf_fwhm"]) < 0.01


@pytest.mark.filterwarnings("ignore:The mask")
def test_gammapys_safe_mask_is_1_on_good_pixels(tmp_path):
    safe = np.zeros((3, 16, 16), np.uint8)
    safe[1:, :, :5] = 1  # the first plane is under the energy threshold
    hdus = [fits.ImageHDU(np.ones((16, 16), int), name="COUNTS")]
    hdus += [fits.ImageHDU(safe, name="MASK_SAFE")]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path := tmp_path / "a.fits")
    np.testing.assert_array_equal(read_observation(path, mask=path).mask, safe[1] == 0)


def test_catalogues_state_their_frame(tmp_path):
    counts = simulate_scene(30, 30, 300, 4, (64, 64), 0.1).counts
    fits.writeto(tmp_path / "a.fits", counts, fits.Header(SKY))
    table = detect_file(tmp_path / "a.fits", fwhm=4).table
    for name in ("b.fits", "b.vot"):
        write_catalogue(table, tmp_path / name)
    assert fits.getval(tmp_path / "b.fits", "RADESYS", 1) == "ICRS"
    document = votable.parse(tmp_path / "b.vot")
    assert document.get_coosys_by_id(document.get_field_by_id_or_name("dec").ref).system == "ICRS"
