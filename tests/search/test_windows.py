"""A window learns its PSF and its chip gaps from the rest of its file."""

import numpy as np
import pytest
from astropy.io import fits

from ks2d_photutils import KS2DStarFinder, SourceFlag, read_observation
from ks2d_photutils.compare.wide_field import EventScene, observe

pytestmark = pytest.mark.filterwarnings("ignore::ks2d_photutils.KS2DWarning")
SIDE, PLACES = 200, np.mgrid[25:200:50, 25:200:50].reshape(2, -1) + 0.3
WINDOW = {"center": (75, 75), "size": 30}


@pytest.fixture(scope="module")
def smeared(tmp_path_factory):
    """Sixteen simulated stars, all smeared along Y, as a poor aspect solution leaves them."""
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("smeared") / "events.fits"
    scene = observe(*PLACES, np.full(16, 150), SIDE, 0.02, rng)
    events = scene.events.copy()
    events[:, 1] = np.clip(events[:, 1] + rng.choice([-0.7, 0.7], len(events)), 0.5, SIDE)
    EventScene(events, scene.truth, SIDE).write(path)
    return path


def test_a_window_does_not_split_a_star_that_is_like_all_the_others(smeared):
    table = KS2DStarFinder()(read_observation(smeared, **WINDOW))
    assert len(table) == 1
    assert table.meta["psf_fit"]["axis_ratio"] > 1.3
    assert table.meta["psf_fit"]["width_ratio"] > 1.15
    assert any("outside the window" in note for note in table.meta["notes"])


def test_an_exact_psf_owes_nothing_to_the_rest_of_the_file(smeared):
    table = KS2DStarFinder(exact_psf=True)(read_observation(smeared, **WINDOW))
    assert len(table) == 2
    assert not any("outside the window" in note for note in table.meta.get("notes", ()))


def test_masked_sources_have_no_say_in_a_windows_psf(smeared, tmp_path):
    (mask := tmp_path / "mask.reg").write_text(
        "physical\nbox(150,100,100,200,0)\nbox(50,150,100,100,0)\n"
    )
    table = KS2DStarFinder()(read_observation(smeared, mask=mask, **WINDOW))
    assert not any("outside the window" in note for note in table.meta.get("notes", ()))


def test_a_window_has_the_chip_gaps_of_its_image(smeared, tmp_path):
    header = read_observation(smeared, bin=1).wcs.to_header()
    header.update(TELESCOP="CHANDRA", INSTRUME="ACIS", RA_PNT=150.0, DEC_PNT=30.0)
    rng, exposure = np.random.default_rng(1), np.ones((SIDE, SIDE))
    exposure[:, 72:77] = 0.5
    star = observe(np.array([75.0]), np.array([75.0]), np.array([2000]), SIDE, 6.0, rng).events
    counts = np.histogram2d(*star.T[::-1], [np.arange(SIDE + 1) + 0.5] * 2)[0]
    fits.writeto(tmp_path / "image.fits", rng.binomial(counts.astype(int), exposure), header)
    window = read_observation(tmp_path / "image.fits", center=(74, 74), size=16)
    (row,) = KS2DStarFinder()(window)
    assert row["flags"] & SourceFlag.NEAR_EDGE
