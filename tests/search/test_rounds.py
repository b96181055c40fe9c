import numpy as np

from ks2d_photutils import KS2DStarFinder, Observation, SourceFlag
from ks2d_photutils.compare import score, simulate_scene
from ks2d_photutils.data.dataset import Dataset
from ks2d_photutils.fitting.background import empty_model
from ks2d_photutils.model.sources import ID, X, Y
from ks2d_photutils.psf.local import LocalPSF
from ks2d_photutils.psf.profile import GAUSSIAN
from ks2d_photutils.search import group
from ks2d_photutils.search.rounds import Criteria, find_sources

SCENE = simulate_scene(
    [12, 40, 44.5, 20, 52], [14, 30, 32, 50, 54], [80, 500, 300, 900, 150], 4.0, (64, 64), 0.05, 0
)
CRITERIA = Criteria(0.01)


def found():
    dataset = Dataset.of(Observation(SCENE.counts), LocalPSF.constant(GAUSSIAN, 4.0, (64, 64)))
    return find_sources(empty_model(dataset), CRITERIA)


def test_sources_keep_their_ids_through_a_second_search():
    first = found()
    assert score(first.sources[:, [X, Y]], SCENE.truth, 1).exact
    assert sorted(first.sources[:, ID]) == [1, 2, 3, 4, 5]
    # Ids that a search from nothing would not give.
    first.sources[:, ID] = [70, 50, 40, 20, 10]
    before = first.sources.copy()
    second = find_sources(first, CRITERIA).sources
    np.testing.assert_array_equal(first.sources, before)
    np.testing.assert_allclose(second[:, [ID, X, Y]], before[::-1, [ID, X, Y]], atol=0.05)


def test_a_new_source_takes_a_new_id_and_leaves_the_others_theirs():
    first = found()
    lost = np.argmin(first.sources[:, X])
    kept = np.delete(first.sources, lost, axis=0)
    second = find_sources(first.with_sources(kept), CRITERIA).sources
    np.testing.assert_allclose(second[:-1, [ID, X, Y]], kept[:, [ID, X, Y]], atol=0.05)
    np.testing.assert_allclose(second[-1, [X, Y]], first.sources[lost, [X, Y]], atol=0.05)
    assert second[-1, ID] > kept[:, ID].max()


def test_a_group_with_no_budget_is_flagged_and_the_run_goes_on(monkeypatch):
    finder = KS2DStarFinder(fwhm=4)
    assert not (finder(SCENE.counts)["flags"] & SourceFlag.UNFINISHED).any()
    monkeypatch.setattr(group, "REVIEWS_PER_SOURCE", 0)
    table = finder(SCENE.counts)
    assert (table["flags"] & SourceFlag.UNFINISHED).all()
    assert score(table, SCENE.truth[[0, 3, 4]], 1).matched == 3
    assert np.isfinite([table[name] for name in ("flux_err", "x_err", "p_false")]).all()
