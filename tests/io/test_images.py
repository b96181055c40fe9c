import gzip
import tracemalloc

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Table
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

from ks2d_photutils import InputError, KS2DWarning, read_observation

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "u4", "i8", "u8", "f4", "f8"])
def test_every_pixel_type(image_file, counts, dtype):
    assert_array_equal(read_observation(image_file(counts.astype(dtype))), counts)


@pytest.mark.parametrize("form", ["gz", "FTZ", "tiled", "extension", "scaled", "plane", "named"])
@pytest.mark.parametrize("window", [{}, {"center": (20, 15), "size": 10}])
def test_every_packing(image_file, counts, tmp_path, form, window):
    clean = image_file(counts)
    header, path = fits.getheader(clean), tmp_path / f"packed.{form}"
    if form in ("gz", "FTZ"):
        path.write_bytes(gzip.compress(clean.read_bytes()))
    elif form == "tiled":
        fits.CompImageHDU(counts.astype("i4"), header).writeto(path)
    elif form == "extension":
        fits.ImageHDU(counts, header).writeto(path)
    elif form == "scaled":
        hdu = fits.PrimaryHDU(counts.astype(float), header)
        hdu.scale("int16", bscale=0.5, bzero=100)
        hdu.writeto(path)
    elif form == "plane":
        path = image_file(counts[None], CTYPE3="ENERGY")
    else:
        fits.HDUList([fits.PrimaryHDU(0 * counts), fits.ImageHDU(counts, header, "B")]).writeto(
            path
        )
        assert read_observation(f"{path}[1]").counts.any()
        path = f"{path}[b]"
    observation, expected = read_observation(path, **window), read_observation(clean, **window)
    assert_array_equal(observation, expected)
    assert_allclose(observation.wcs.all_pix2world(3, 4, 0), expected.wcs.all_pix2world(3, 4, 0))


@pytest.mark.parametrize(
    ("dtype", "hole", "cards"), [("f4", np.nan, {}), ("i2", -1, {"BLANK": -1})]
)
def test_undefined_pixels_are_masked(image_file, counts, dtype, hole, cards):
    data = counts.astype(dtype)
    data[3, 4] = hole
    with pytest.warns(KS2DWarning, match="1 pixels are NaN"):
        observation = read_observation(image_file(data, **cards))
    assert np.argwhere(observation.mask).tolist() == [[3, 4]]


def test_a_saved_ccddata_keeps_its_mask_and_unit(counts, tmp_path):
    CCDData(counts, unit="adu", mask=counts > 6).write(tmp_path / "ccd.fits")
    observation = read_observation(tmp_path / "ccd.fits")
    assert_array_equal(observation.mask, counts > 6)
    assert observation.unit == u.adu


@pytest.mark.parametrize(
    "center",
    [
        (20, 15),
        ("20", "15"),
        "10:00:00 +30:00:00",
        "10 00 00 +30 00 00",
        ("10h00m00s", "30d00m00s"),
        ("150deg", "30deg"),
        (150, 30) * u.deg,
        SkyCoord(150, 30, unit="deg").galactic,
    ],
)
@pytest.mark.parametrize("size", [(10, 6), ("10arcsec", 0.1 * u.arcmin)])
def test_every_spelling_of_a_window(image_file, counts, center, size):
    observation = read_observation(image_file(counts), center=center, size=size)
    assert_array_equal(observation, counts[12:18, 15:25])


def test_a_window_is_trimmed_to_the_image(image_file, counts):
    assert_array_equal(read_observation(image_file(counts), center=(0, 0), size=9), counts[:5, :5])


@pytest.mark.parametrize(
    "cards",
    [
        {"CROTA2": 30.0},
        {"CD1_1": -2e-4, "CD1_2": 1e-4, "CD2_1": 1e-4, "CD2_2": 2e-4},
        {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2}
        | {"A_2_0": 1e-3, "B_1_1": 2e-3},
    ],
)
def test_binning_keeps_counts_and_sky_positions(image_file, counts, cards):
    path = image_file(counts, **cards)
    observation = read_observation(path, center=(10.5, 7.5), size=12, bin=3)
    assert_array_equal(observation, counts[2:14, 5:17].reshape(4, 3, 4, 3).sum(axis=(1, 3)))
    expected = WCS(fits.getheader(path), fix=False).all_pix2world(9, 9, 0)
    assert_allclose(observation.wcs.all_pix2world(1, 2, 0), expected, atol=1e-9, rtol=0)
    assert observation.file_pixels(5) == 5


def test_pixels_that_fill_no_bin_are_reported(image_file, counts):
    with pytest.warns(KS2DWarning, match="1 columns and 0 rows"):
        assert read_observation(image_file(counts), bin=3).shape == (10, 13)


def test_an_image_of_zeros_is_no_error(image_file, counts):
    assert not read_observation(image_file(0 * counts)).counts.any()


def test_a_broken_wcs_costs_only_the_sky_positions(image_file, counts):
    with pytest.warns(KS2DWarning, match="WCS cannot be used"):
        assert read_observation(image_file(counts, CTYPE1="RA---XYZ")).wcs is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"center": (500, 15), "size": 10}, "off the data"),
        ({"center": (20, 15)}, "needs a size"),
        ({"center": "here", "size": 10}, "not a position"),
        ({"center": (np.nan, 1), "size": 10}, "not a position"),
        ({"center": "150deg 30deg", "size": 10}, "no WCS"),
        ({"size": "10arcsec"}, "no WCS"),
        ({"size": -3}, "above 0"),
        ({"bin": 0}, "above 0"),
        ({"bin": 1.5}, "whole pixels"),
        ({"bin": 35}, "no whole bin"),
        ({"energy": (1, 2)}, "no energies"),
        ({"live_time": 0}, "live time"),
        ({"mask": np.ones((30, 40))}, "Every pixel"),
    ],
)
def test_impossible_options(image_file, counts, options, message):
    with pytest.raises(InputError, match=message):
        read_observation(image_file(counts, wcs=False), **options)


def test_files_that_are_not_images(image_file, counts, tmp_path):
    (tmp_path / "notes.fits").write_text("hello")
    (tmp_path / "notes.gz").write_bytes(gzip.compress(b"hello"))
    (tmp_path / "empty.fits").touch()
    spectrum = fits.table_to_hdu(Table({"CHANNEL": [1, 2], "COUNTS": [3, 4]}))
    fits.HDUList([fits.PrimaryHDU(counts), spectrum]).writeto(tmp_path / "source.pha")
    for path, message in [
        (tmp_path / "missing.fits", "does not exist"),
        (tmp_path, "directory"),
        (tmp_path / "notes.fits", "not a FITS"),
        (tmp_path / "notes.gz", "not a FITS"),
        (tmp_path / "empty.fits", "not a FITS"),
        (tmp_path / "source.pha", "spectrum"),
        (image_file(counts[0]), "spectrum"),
        (image_file(np.ones((3, 4, 5))), "cube"),
        (image_file(np.ones((0, 0))), "no image"),
        (f"{image_file(counts)}[SCI]", "Choose from: PRIMARY"),
    ]:
        with pytest.raises(InputError, match=message):
            read_observation(path)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("fraction", [0.05, 0.15, 0.5, 0.8])
def test_truncated_files(image_file, event_file, counts, photons, pack, fraction):
    for path in (image_file(counts), event_file(photons)):
        whole = pack(path.read_bytes())
        path.write_bytes(whole[: int(fraction * len(whole))])
        with pytest.raises(InputError, match="truncated"):
            read_observation(path)


def test_a_huge_image_is_refused_unread_but_can_be_cut(tmp_path):
    header = fits.PrimaryHDU(np.zeros((2, 2), "u1")).header
    header["NAXIS1"] = header["NAXIS2"] = 14_400
    with open(tmp_path / "huge.fits", "wb") as file:
        file.write(header.tostring().encode())
        file.truncate(2880 + 14_400**2)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"--bin 3 or more, or --size 5000 or less"):
            read_observation(file.name)
        assert read_observation(file.name, size=100).shape == (100, 100)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()
