import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable, Table
from astropy.wcs import WCS

from ks2d_photutils import InputError, KS2DStarFinder, KS2DWarning, Observation
from ks2d_photutils.compare import make_scene
from ks2d_photutils.counterparts import match_counterparts

OFFSET = np.array([-7.0, 3.4])


def lists(rng, n=20, matched=12, unrelated=150, scatter=0.0):
    true, errors = rng.uniform(0, 300, (n, 2)), rng.uniform(0.2, 1.0, (n, 2))
    x, y = (true - OFFSET + rng.normal(0, np.hypot(errors, scatter))).T
    sources = Table({"x": x, "y": y, "x_err": errors[:, 0], "y_err": errors[:, 1]})
    sources.meta["fwhm"] = 5.0
    others = np.vstack([true[:matched], rng.uniform(0, 300, (unrelated, 2))])
    return sources, Table(others, names=["x", "y"])


def tilted_wcs():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], [0, -53.7], [64, 64]
    wcs.wcs.cd = np.array([[-0.8, 0.6], [0.6, 0.8]]) * 0.5 / 3600
    return wcs


@pytest.mark.parametrize("scatter", [0.0, pytest.param(1.0, marks=pytest.mark.slow)])
def test_the_stated_error_is_the_real_one(scatter):
    rng = np.random.default_rng(0)
    matches = [
        match_counterparts(*lists(rng, n=30, matched=24, scatter=scatter)) for _ in range(100)
    ]
    pulls = np.array([(m.offset - OFFSET) / m.offset_err for m in matches])
    assert abs(pulls.mean()) < 0.2
    assert 0.85 < pulls.std() < 1.2
    assert np.median([m.scatter for m in matches]) == pytest.approx(scatter, abs=0.3)


def test_clear_pairs_give_the_plain_weighted_mean():
    sources, others = lists(np.random.default_rng(1), n=8, matched=8, unrelated=0)
    match = match_counterparts(sources, others)
    for k, axis in enumerate("xy"):
        weights = np.asarray(sources[f"{axis}_err"]) ** -2
        mean = np.average(others[axis] - sources[axis], weights=weights)
        assert match.offset[k] == pytest.approx(mean, abs=0.002)
        assert match.offset_err[k] == pytest.approx(weights.sum() ** -0.5, rel=0.01)
    assert list(match.table["counterpart"]) == list(range(1, 9))
    assert "counterpart" not in sources.colnames


@pytest.mark.filterwarnings("ignore:No boresight")
def test_unrelated_lists_seldom_give_an_offset():
    rng = np.random.default_rng(2)
    errors = [match_counterparts(*lists(rng, matched=0)).offset_err[0] for _ in range(40)]
    assert np.isfinite(errors).sum() <= 2


def test_a_fitted_field_is_matched_on_the_sky(tmp_path):
    scene, wcs = make_scene("ngc6397-10", 0), tilted_wcs()
    sources = KS2DStarFinder(fwhm=10)(Observation(scene.counts, wcs=wcs))
    sky = wcs.pixel_to_world(scene.truth["x"], scene.truth["y"])[:4]
    sky = sky.spherical_offsets_by(3 * u.arcsec, -2 * u.arcsec)
    catalogue = Table({"RA": sky.ra.deg, "Dec": sky.dec.deg, "Name": ["a", "b", "c", "d"]})
    match = match_counterparts(sources, catalogue)
    assert (abs(match.sky_offset - [3, -2] * u.arcsec) < 3 * match.sky_offset_err).all()
    assert (match.sky_offset_err < 0.2 * u.arcsec).all()
    assert sorted(match.table["counterpart"].compressed()) == ["a", "b", "c", "d"]
    assert match.table["separation"].unit == u.arcsec
    assert match_counterparts(sources, sky.galactic).offset == pytest.approx(match.offset)
    match.table.write(tmp_path / "matched.ecsv")
    assert QTable.read(tmp_path / "matched.ecsv").meta["boresight"]["n_matched"] == 4


def test_one_counterpart_serves_one_source():
    sources = Table({"x": [10.0, 10.6], "y": [5.0, 5.0], "x_err": [0.5] * 2, "y_err": [0.5] * 2})
    table = match_counterparts(sources, Table({"x": [10.1], "y": [5.0]}), max_offset=0).table
    assert list(table["counterpart"].mask) == [False, True]
    assert 0.4 < table["p_match"][0] < 0.7


def test_empty_lists():
    sources, others = lists(np.random.default_rng(0))
    assert len(match_counterparts(sources[:0], others, wcs=tilted_wcs()).table) == 0
    with pytest.warns(KS2DWarning, match="No boresight offset"):
        match = match_counterparts(sources, others[:0])
    assert "No boresight offset" in match.table.meta["notes"][0]
    assert match.n_matched == 0
    assert not match.offset.any()


def test_refusals():
    sources, others = lists(np.random.default_rng(0))
    with pytest.raises(InputError, match="x_err"):
        match_counterparts(sources["x", "y"], others)
    with pytest.raises(InputError, match="no WCS"):
        match_counterparts(sources, Table({"ra": [1.0], "dec": [2.0]}))
    with pytest.raises(InputError, match="max_offset"):
        match_counterparts(sources, others, max_offset=-1)


def test_a_few_counterparts_among_many_sources_suffice():
    match = match_counterparts(*lists(np.random.default_rng(3), n=200, matched=10, unrelated=10))
    assert (abs(match.offset - OFFSET) < 3 * match.offset_err).all()


def test_a_counterparts_own_error_lowers_its_weight():
    sources, others = lists(np.random.default_rng(1), n=8, matched=8, unrelated=0)
    exact, alike = (match_counterparts(sources, others, counterpart_error=e) for e in (0, 2))
    others["pixel_error"] = 2.0
    assert match_counterparts(sources, others).offset_err == pytest.approx(alike.offset_err)
    assert (alike.offset_err > 3 * exact.offset_err).all()


def test_a_blank_error_is_not_taken_for_an_exact_position():
    sources, others = lists(np.random.default_rng(1), n=8, matched=8, unrelated=0)
    alike = match_counterparts(sources, others, counterpart_error=2)
    others["pixel_error"] = [np.nan] + [2.0] * 7
    assert match_counterparts(sources, others).offset_err == pytest.approx(alike.offset_err)
