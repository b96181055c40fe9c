"""Simulated visits of a camera whose area slopes with energy, with the true flux of each source."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.stats import gaussian_fwhm_to_sigma
from astropy.table import Table

from .._typing import FloatArray
from .scenes import Seed

FWHM, SIDE, SECONDS, MJDREF = 4.0, 96, 1e4, 55000.0
#: The keV of the channels' edges, and the cm2 in each, which fall tenfold.
EDGES = np.linspace(0.5, 7.0, 131)
_ENERGIES = (EDGES[1:] + EDGES[:-1]) / 2
AREA = 500 * 10 ** (-(_ENERGIES - 0.5) / 6.5)


class Star(NamedTuple):
    """A source at the file's X and Y, with some `counts` in `SECONDS` and photon index `gamma`."""

    x: float
    y: float
    counts: float
    gamma: float = 2.0

    @property
    def spectrum(self) -> FloatArray:
        """Its expected counts in each channel."""
        shape = AREA * _ENERGIES**-self.gamma
        return self.counts * shape / shape.sum()

    @property
    def energy_flux(self) -> float:
        """In erg / cm2 / s."""
        return float(self.spectrum @ (_ENERGIES / AREA) * u.keV.to(u.erg) / SECONDS)


def write_visit(
    path: Path,
    stars: Sequence[Star],
    seed: Seed,
    share: float = 1.0,
    day: float = 0.0,
    sky: float = 0.05,
) -> Path:
    """Write the events of a `share` of `SECONDS`, from some `day`, on `sky` counts in a pixel."""
    rng, middle = np.random.default_rng(seed), (SIDE + 1) / 2
    n = rng.poisson(share * sky * SIDE**2)
    places, channels = [rng.uniform(0.5, SIDE + 0.5, (n, 2))], [rng.integers(len(AREA), size=n)]
    for star in stars:
        channels.append(np.repeat(np.arange(len(AREA)), rng.poisson(share * star.spectrum)))
        places.append(rng.normal(star[:2], FWHM * gaussian_fwhm_to_sigma, (len(channels[-1]), 2)))
    (x, y), channel, start = np.concatenate(places).T, np.concatenate(channels), 86400 * day
    events = Table({"X": x, "Y": y, "PI": 1 + channel})
    events["ENERGY"] = rng.uniform(EDGES[channel], EDGES[channel + 1]) * u.keV
    events["TIME"] = rng.uniform(start, start + share * SECONDS, len(x)) * u.s
    hdu = fits.table_to_hdu(events)
    hdu.header.update(EXTNAME="EVENTS", OBJECT="simulated", LIVETIME=share * SECONDS, MJDREF=MJDREF)
    hdu.header.update(TLMIN3=1, TLMAX3=len(AREA))
    for k, (kind, value, step) in enumerate((("RA---TAN", 150.0, -1), ("DEC--TAN", 2.0, 1)), 1):
        cards = {
            "TCTYP": kind,
            "TCRVL": value,
            "TCRPX": middle,
            "TCDLT": step / 3600,
            "TLMIN": 0.5,
            "TLMAX": SIDE + 0.5,
        }
        hdu.header.update({f"{key}{k}": each for key, each in cards.items()})
    good = Table({"START": [start], "STOP": [start + share * SECONDS]}, meta={"EXTNAME": "GTI"})
    fits.HDUList([fits.PrimaryHDU(), hdu, fits.table_to_hdu(good)]).writeto(path, overwrite=True)
    return path


def write_area(path: Path) -> Path:
    """Write the camera's ARF."""
    columns = {
        "ENERG_LO": EDGES[:-1] * u.keV,
        "ENERG_HI": EDGES[1:] * u.keV,
        "SPECRESP": AREA * u.cm**2,
    }
    Table(columns, meta={"EXTNAME": "SPECRESP"}).write(path, format="fits", overwrite=True)
    return path
