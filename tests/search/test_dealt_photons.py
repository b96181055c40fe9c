"""The search on ray-traced and real photons, dealt to known places."""

import numpy as np
import pytest
from astropy.table import Table

from ks2d_photutils import KS2DStarFinder, read_observation
from ks2d_photutils.compare.dealt import hri_scene, pulsar_offsets, ray_field
from ks2d_photutils.instruments import ChandraMirrorPSF, ChandraPSF

pytestmark = pytest.mark.filterwarnings("ignore::ks2d_photutils.KS2DWarning")


@pytest.fixture
def rays(real_data):
    return Table.read(real_data / "chandra_rays/rays.fits.gz", unit_parse_strict="silent")


def searched(scene, path, **options):
    scene.write(path / "events.fits", **options)
    found = KS2DStarFinder()(read_observation(path / "events.fits"))
    return found, scene.score(found)


@pytest.mark.parametrize("roll", [0, 125])
@pytest.mark.parametrize("place", [4 + 1j, -3 + 5j, -6 - 6j])
def test_the_mirrors_describe_the_rays_far_better_than_a_round_profile(rays, place, roll):
    node = rays[np.argmin(abs(rays["X"] + 1j * rays["Y"] - place))]
    turn, rng = np.exp(-1j * np.radians(roll)), np.random.default_rng(0)
    place = (node["X"] + 1j * node["Y"]) * turn
    z = (node["DX"] + 1j * node["DY"]) / 100 * turn + rng.normal(0, 0.22, (4000, 2)) @ [1, 1j]
    z = z[abs(z) < 20]
    shared = {"off_axis": abs(place), "energy": 1.5, "pixel_scale": 1.0}
    right, wrong = (
        ChandraMirrorPSF(azimuth=np.angle(place, deg=True), roll=roll + error, **shared)
        for error in (0, 180)
    )
    ours, *others = (
        np.log(psf(z.real, z.imag)).mean() for psf in (right, wrong, ChandraPSF(**shared))
    )
    assert ours > max(others) + 0.08
    y, x = np.mgrid[-30:30:0.25, -30:30:0.25]
    light, radii = right(x, y) / 16, np.hypot(x, y)
    assert light[radii < np.median(abs(z))].sum() == pytest.approx(len(z) / 8000, abs=0.03)


@pytest.mark.parametrize("mission", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_ray_traced_sources_are_not_split(rays, tmp_path, mission):
    found, result = searched(scene := ray_field(rays, 11), tmp_path, mission=mission)
    assert (result.missed, result.false <= 1) == (0, True)
    assert (np.delete(found["p_false"], result.found_index) > 1e-4).all()
    rows = found[result.found_index]
    assert np.count_nonzero(rows["flags"]) <= 10
    pulls = (rows["flux"] - scene.truth["flux"][result.true_index]) / rows["flux_err"]
    assert 0.55 < np.mean(np.abs(pulls) < 1) < 0.81


@pytest.mark.slow
@pytest.mark.parametrize(("separation", "share"), [(2.0, 0.9), (1.2, 0.6)])
def test_ray_traced_pairs_are_parted(rays, tmp_path, separation, share):
    results = [searched(ray_field(rays, s, 70, 40, separation), tmp_path)[1] for s in (12, 13)]
    assert sum(result.false for result in results) <= 2
    assert sum(result.missed for result in results) <= (1 - share) * 80


@pytest.mark.slow
@pytest.mark.parametrize("name", ["table4", "pair", "unequal"])
def test_blends_of_the_rosat_pulsars_photons_are_mostly_exact(real_data, tmp_path, name):
    offsets = pulsar_offsets(real_data / "rosat_hri/events.fits.gz")
    exact = [searched(hri_scene(name, offsets, seed), tmp_path)[1].exact for seed in range(30)]
    assert np.mean(exact) >= 0.7
