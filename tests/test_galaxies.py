"""Real galaxies and a remnant, with no options."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from scipy import ndimage

from ks2d_photutils import KS2DStarFinder, SourceFlag, detect_file
from ks2d_photutils.compare import score
from ks2d_photutils.io import read_positions

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::ks2d_photutils.KS2DWarning")]


def test_centaurus_a_has_a_piled_up_nucleus_a_streak_and_a_jet(real_data):
    found = detect_file(real_data / "chandra_cena/events.fits.gz")
    table = found.table
    assert found.observation.live_time == pytest.approx(5124.7, abs=1)
    offsets = np.array(table["x_phys"] + 1j * table["y_phys"]) - (4238 + 4247j)
    flags = np.array(table["flags"])
    (nucleus,) = np.flatnonzero(flags & SourceFlag.PILE_UP)
    assert abs(offsets[nucleus]) < 2
    streak, jet = (offsets * np.exp(-1j * np.radians(angle)) for angle in (18.6, 145))
    assert np.count_nonzero(flags[np.abs(streak.imag) < 3] == 0) <= 1
    on_jet = (jet.real > 15) & (np.abs(jet.imag) < 10)
    assert on_jet.any()
    assert not (flags[on_jet] & SourceFlag.STREAK).any()
    listed = read_positions(real_data / "chandra_cena/catalogue.csv")
    known = SkyCoord(listed["ra"], listed["dec"], unit="deg")
    gaps = known.match_to_catalog_sky(SkyCoord(table["ra"], table["dec"]))[1]
    assert np.count_nonzero(gaps.arcsec < 2) >= 46  # as many as have ten counts


def test_m51_leaves_the_residual(real_data, tmp_path):
    detect_file(real_data / "xmm_m51/counts.fits.gz", report=False).write(tmp_path)
    data, model, background = (
        np.nan_to_num(fits.getdata(tmp_path / "model.fits", name).astype(float))
        for name in ("DATA", "MODEL", "BACKGROUND")
    )
    residual = ndimage.gaussian_filter((data - model) * (model > 0), 1.5)
    variance = ndimage.gaussian_filter(model, 1.5 / 2**0.5) / (4 * np.pi * 1.5**2)
    assert np.count_nonzero((np.abs(residual) > 5 * np.sqrt(variance)) & (model > 0)) <= 300
    assert 0.5 * model.sum() < background.sum() < model.sum()


def test_a_remnant_sets_no_psf_and_its_rim_gives_no_clean_rows(real_data):
    found = detect_file(real_data / "xmm_3c397/counts.fits.gz")
    assert found.table.meta["psf_fit"]["slope"] == pytest.approx(1.5, abs=0.25)
    lit = ndimage.binary_closing(np.pad(found.observation.counts > 0, 20), iterations=8)
    depth = ndimage.distance_transform_edt(ndimage.binary_fill_holes(lit))[20:-20, 20:-20]
    clean = found.table[found.table["flags"] == 0]
    at = tuple(np.round(clean[name]).astype(int) for name in ("y_centroid", "x_centroid"))
    assert np.count_nonzero(depth[at] < 5) <= 1


def test_the_lagoons_core_is_the_same_transposed(real_data):
    counts = fits.getdata(real_data / "xmm_lagoon/counts.fits.gz")[205:405, 95:295]
    first, second = (KS2DStarFinder("fit")(each) for each in (counts, counts.T))
    match = score(np.column_stack([second["y_centroid"], second["x_centroid"]]), first, 1.0)
    assert match.missed + match.false <= 6
    a, b = first[match.true_index], second[match.found_index]
    assert np.count_nonzero(np.abs(a["flux"] - b["flux"]) > a["flux_err"]) <= 3
