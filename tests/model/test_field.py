import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ks2d_photutils import Observation
from ks2d_photutils.compare import simulate_scene
from ks2d_photutils.data.dataset import Dataset
from ks2d_photutils.data.inputs import as_observation
from ks2d_photutils.diagnostics.window import SourceWindow
from ks2d_photutils.model.field import FieldModel
from ks2d_photutils.model.frames import Background
from ks2d_photutils.model.light import COUNTS, EXPOSURE
from ks2d_photutils.psf.local import LocalPSF
from ks2d_photutils.psf.profile import GAUSSIAN

X, Y, FLUX = np.array([20.3, 31.0]), np.array([25.5, 14.2]), np.array([300.0, 80.0])
SHAPE = (47, 53)


def model_of(observation, fwhm=8):
    dataset = Dataset.of(observation, LocalPSF.constant(GAUSSIAN, fwhm, observation.shape))
    model = FieldModel.empty(dataset).with_backgrounds(Background.flat(0.1))
    return model.with_sources(model.points(X, Y, FLUX))


def test_expected_image_matches_an_independent_simulation():
    rng = np.random.default_rng(0)
    mask, exposure = rng.random(SHAPE) < 0.1, np.tile(np.linspace(1, 3, SHAPE[1]), (SHAPE[0], 1))
    model = model_of(as_observation(np.zeros(SHAPE), mask=mask, exposure=exposure))
    truth = simulate_scene(X, Y, FLUX, 8, SHAPE, 0.1).expected * exposure / 2 * ~mask
    np.testing.assert_allclose(model.expected(), truth, atol=2e-3)


def test_an_image_drawn_in_strips_has_no_seams():
    shape, y = (40, 2**14), np.array([15.4, 31.6])
    model = model_of(Observation(np.zeros(shape)))
    truth = simulate_scene(X, y, FLUX, 8, shape, 0.1).expected
    drawn = model.with_sources(model.points(X, y, FLUX)).expected()
    np.testing.assert_allclose(drawn, truth, atol=2e-3)


def test_simulated_counts_follow_the_expected_image():
    window = SourceWindow(model_of(as_observation(np.zeros(SHAPE))), 0)
    total = window.simulate(np.random.default_rng(1), 400).sum(axis=0)
    expected = 400 * simulate_scene(X, Y, FLUX, 8, SHAPE, 0.1).expected
    pulls = (total - expected) / np.sqrt(expected)
    assert abs(pulls.mean()) < 0.07
    assert pulls.std() == pytest.approx(1, abs=0.05)


def test_light_follows_the_sources_as_they_are_exchanged():
    first = model_of(as_observation(np.zeros(SHAPE)))
    before = first.expected()
    model = first.replacing(np.array([0]), first.points(X + 3, Y - 2, FLUX / 2))
    model = model.replacing(np.array([0, 1]), model.points(X[:1], Y[:1], FLUX[:1]))
    left = first.points([X[0], X[1] + 3], [Y[0], Y[1] - 2], [FLUX[0], FLUX[1] / 2])
    np.testing.assert_allclose(model.expected(), first.with_sources(left).expected(), atol=1e-12)
    np.testing.assert_array_equal(first.expected(), before)


@given(
    st.sampled_from([1 / 6, 1 / 4, 1 / 3, 1 / 2, 1, 2, 3, 8]),
    st.tuples(st.floats(-5, 20), st.floats(-5, 14)),
    st.tuples(st.floats(5, 30), st.floats(5, 30)),
)
def test_a_window_counts_the_events_in_its_cells(size, corner, sides):
    rng, limits = np.random.default_rng(0), np.array([23, 17])
    events = rng.uniform(0, limits, (3000, 2)) - 0.5
    counts = np.histogram2d(*events.T[::-1], [np.arange(n + 1) - 0.5 for n in limits[::-1]])[0]
    low, high = np.array(corner), np.add(corner, sides)
    model = model_of(Observation(counts, events=events))
    window = model.window(size, np.column_stack([low, high]).ravel())
    rows, columns = window.images.shape[1:]
    x = (window.left + np.arange(columns + 1)) * size - 0.5
    y = (window.bottom + np.arange(rows + 1)) * size - 0.5
    assert (np.array([x[0], y[0]]) <= np.maximum(low, -0.5) + 1e-9).all()
    assert (np.array([x[-1], y[-1]]) >= np.minimum(high, limits - 0.5) - 1e-9).all()
    np.testing.assert_array_equal(window.images[COUNTS], np.histogram2d(*events.T[::-1], [y, x])[0])
    areas = np.outer(np.diff(y.clip(max=limits[1] - 0.5)), np.diff(x.clip(max=limits[0] - 0.5)))
    np.testing.assert_allclose(window.images[EXPOSURE], areas)
