"""Simulated FITS files, written as missions write them."""

import itertools

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

# One pixel is one arcsecond, and pixel (20, 15) counted from 0 is at RA 150, Dec +30.
SKY = {
    "CTYPE1": "RA---TAN",
    "CTYPE2": "DEC--TAN",
    "CRVAL1": 150.0,
    "CRVAL2": 30.0,
    "CRPIX1": 21.0,
    "CRPIX2": 16.0,
    "CDELT1": -1 / 3600,
    "CDELT2": 1 / 3600,
}


@pytest.fixture
def counts():
    return np.random.default_rng(0).poisson(3, (30, 40))


@pytest.fixture
def image_file(tmp_path):
    """Write an image with the WCS above, changed by any keywords given."""
    numbers = itertools.count()

    def write(data, *, wcs=True, **cards):
        path = tmp_path / f"image{next(numbers)}.fits"
        fits.writeto(path, data, fits.Header((SKY if wcs else {}) | cards))
        return path

    return write


@pytest.fixture
def event_file(tmp_path):
    """Write events; with a WCS, X, Y = (21, 16) is at RA 150, Dec +30, as in `image_file`."""
    numbers = itertools.count()

    def write(columns, *, wcs=True, **cards):
        hdu = fits.table_to_hdu(Table(columns))
        hdu.name = "EVENTS"
        names = [name.upper() for name in columns]
        for axis, name in enumerate("XY" if wcs else "", start=1):
            for old, new in {
                "CTYPE": "TYP",
                "CRVAL": "RVL",
                "CRPIX": "RPX",
                "CDELT": "DLT",
            }.items():
                hdu.header[f"TC{new}{names.index(name) + 1}"] = SKY[f"{old}{axis}"]
        hdu.header.update(cards)
        path = tmp_path / f"events{next(numbers)}.fits"
        hdu.writeto(path)
        return path

    return write


@pytest.fixture
def photons(counts):
    """The X and Y of the photons in `counts`."""
    y, x = np.indices(counts.shape) + 1
    return {"X": np.repeat(x, counts.ravel()), "Y": np.repeat(y, counts.ravel())}
