"""Streaks and pile-up where the header states how the CCD was read."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from ks2d_photutils import SourceFlag, detect_file

pytestmark = pytest.mark.filterwarnings("ignore::ks2d_photutils.KS2DWarning")
TURN = np.exp(0.5j)
STARS = np.array([60 + 30j, 110 + 100j, 290 + 95j, 340 + 40j, 150 + 25j])
BRIGHT = 200 + 64j


def subarray(path, kept=lambda radii: 1.0, frame=0.004):
    """Simulate 400 columns of 128 rows, with the streak of one source along the short side."""
    rng = np.random.default_rng(3)

    def spread(n):  # a King profile of slope 2.5
        return 1.2 * np.sqrt(rng.random(n) ** (-1 / 1.5) - 1) * np.exp(2j * np.pi * rng.random(n))

    own = spread(40_000)
    own = own[rng.random(len(own)) < kept(np.abs(own))]
    streak = BRIGHT.real + spread(900).real + 128j * rng.random(900)
    sky = 400 * rng.random(1000) + 128j * rng.random(1000)
    chip = np.concatenate([BRIGHT + own, streak, sky, *(at + spread(200) for at in STARS)])
    chip = chip[(np.abs(chip.real - 200) < 200) & (np.abs(chip.imag - 64) < 64)]
    places = 4096 + 4096j + (chip - BRIGHT) * TURN
    table = Table({"X": places.real, "Y": places.imag, "CHIPX": chip.real, "CHIPY": chip.imag})
    table.meta = {"EXTNAME": "EVENTS", "TELESCOP": "CHANDRA", "INSTRUME": "ACIS", "NROWS": 128}
    table.meta |= {"EXPTIME": frame, "LIVETIME": 1e4}
    hdu = fits.table_to_hdu(table)
    for n, kind, sign in ((1, "RA---TAN", -1), (2, "DEC--TAN", 1)):
        hdu.header.update({f"TCTYP{n}": kind, f"TCRPX{n}": 4096, f"TCRVL{n}": 30.0})
        hdu.header[f"TCDLT{n}"] = sign * 0.492 / 3600
    hdu.writeto(path)
    found = detect_file(path, psf="king:1.2,2.5", bin=0.5).table
    return found, BRIGHT + np.array(found["x_phys"] + 1j * found["y_phys"] - 4096 - 4096j) / TURN


def test_a_subarrays_streak_runs_along_its_short_side(tmp_path):
    found, places = subarray(tmp_path / "events.fits")
    assert any("streak" in note for note in found.meta["notes"])
    nearest = np.abs(STARS[:, None] - places).argmin(axis=1)
    assert np.abs(places[nearest] - STARS).max() < 0.5
    assert not found["flags"][nearest].any()
    others = np.delete(np.arange(len(found)), [0, *nearest])
    assert found["flags"][others].all()
    assert not found["flags"][0] & SourceFlag.PILE_UP


def rounded(radii):
    """The share of the photons that is recorded, if those of one frame count as one."""
    rate = 4 * (1 + (radii / 1.2) ** 2) ** -2.5
    return -np.expm1(-rate) / rate


def test_a_rounded_core_is_piled_up_if_the_frames_are_long(tmp_path):
    found, places = subarray(tmp_path / "events.fits", rounded, 0.1)
    (row,) = found[np.abs(places - BRIGHT) < 4]
    assert row["flags"] & SourceFlag.PILE_UP
    assert abs(row["flux"] - 40_000) < min(3 * row["flux_err"], 8000)


def test_its_light_counts_once_if_the_frame_time_is_unknown(tmp_path):
    found, places = subarray(tmp_path / "events.fits", rounded, 0.0)
    assert found["flux"][np.abs(places - BRIGHT) < 4].sum() < 1.2 * 24_500  # as recorded
