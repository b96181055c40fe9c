"""The search on simulated fields. Bounds allow for the sampling error of a quick run."""

import warnings

import numpy as np
import pytest

from ks2d_photutils import KS2DStarFinder, SourceFlag
from ks2d_photutils.compare import make_scene, score, simulate_scene
from ks2d_photutils.data.dataset import Dataset
from ks2d_photutils.data.inputs import as_observation
from ks2d_photutils.fitting.background import empty_model
from ks2d_photutils.model.sources import ID, PENDING, STATUS, X
from ks2d_photutils.psf.local import LocalPSF
from ks2d_photutils.psf.profile import GAUSSIAN
from ks2d_photutils.search.candidates import find_peaks
from ks2d_photutils.search.rounds import Criteria, named, solve_round

pytestmark = pytest.mark.filterwarnings("ignore::photutils.utils.NoDetectionsWarning")


def find(counts, fwhm=10, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The PSF disagrees")
        return KS2DStarFinder(fwhm=fwhm, **options)(counts)


def scores(name, n_fields):
    scenes = (make_scene(name, 1000 + seed) for seed in range(n_fields))
    return [score(find(s.counts, s.fwhm), s.truth, s.fwhm / 2) for s in scenes]


@pytest.mark.parametrize(
    ("name", "target"),
    [
        pytest.param("ngc6397-10", 0.92, marks=pytest.mark.slow),
        pytest.param("ngc6397-16", 0.85, marks=pytest.mark.slow),
        pytest.param("pair-0.6", 0.85, marks=pytest.mark.slow),
        pytest.param("pair-0.5", 0.65, marks=pytest.mark.slow),
        pytest.param("unequal", 0.90, marks=pytest.mark.slow),
        ("single", 0.92),
        ("blank", 0.92),
    ],
)
def test_standard_scenes_come_out_exactly(name, target):
    assert np.mean([result.exact for result in scores(name, 100)]) >= target


@pytest.mark.parametrize(
    ("name", "n_fields", "target"), [("cluster", 10, 0.88), ("survey", 1, 0.96)]
)
@pytest.mark.slow
def test_rich_fields_are_recovered(name, n_fields, target):
    assert np.mean([result.f1 for result in scores(name, n_fields)]) >= target


@pytest.mark.parametrize(
    "background", [0.1, *(pytest.param(b, marks=pytest.mark.slow) for b in (0.002, 5))]
)
def test_blank_fields_yield_false_sources_as_often_as_promised(background):
    rng = np.random.default_rng(0)
    images = (rng.poisson(background, (128, 128)) for _ in range(300))
    found = [find(image, false_alarm=0.2) for image in images]
    least = np.array([1.0 if table is None else table["p_false"].min() for table in found])
    assert 0.11 < np.mean(least <= 0.2) < 0.25
    assert np.mean(least <= 0.05) < 0.08
    assert least[least < 1].max() <= 0.2


@pytest.mark.slow
def test_blends_are_parted_with_a_fitted_psf():
    scenes = [make_scene("ngc6397-16", 1000 + seed) for seed in range(60)]
    assert np.mean([score(find(s.counts, None), s.truth, 8).exact for s in scenes]) >= 0.75


@pytest.mark.slow
def test_a_blob_is_one_extended_row_of_the_right_size():
    found = [find(simulate_scene([60], [66], [1000], 30, seed=seed).counts) for seed in range(20)]
    single = [table[0] for table in found if len(table) == 1]
    assert len(single) >= 18
    assert all(row["flags"] & SourceFlag.EXTENDED for row in single)
    assert np.mean([row["extent"] for row in single]) == pytest.approx(np.sqrt(800), rel=0.03)
    assert np.mean([row["flux"] for row in single]) == pytest.approx(1000, rel=0.04)


def test_a_point_source_on_a_blob_is_told_from_it():
    counts = simulate_scene([60], [66], [4000], 24, seed=0).counts
    counts = counts + simulate_scene([68], [60], [150], 4, background=0, seed=1).counts
    blob, point = find(counts, 4)
    assert blob["flags"] & SourceFlag.EXTENDED
    assert point["extent"] == 0
    assert np.hypot(point["x_centroid"] - 68, point["y_centroid"] - 60) < 1


@pytest.mark.parametrize("least", [0.015, pytest.param(0.5, marks=pytest.mark.slow)])
def test_a_steep_background_yields_no_sources(least):
    rng, ramp = np.random.default_rng(0), np.linspace(least, 10 * least, 128)
    assert sum(find(rng.poisson(ramp, (128, 128))) is not None for _ in range(100)) <= 10


@pytest.mark.parametrize(
    "shape", [np.linspace(1, 10, 128), np.geomspace(1, 10, 128), 1 + np.linspace(0, 3, 128) ** 2]
)
@pytest.mark.slow
def test_a_bright_gradient_yields_no_sources(shape):
    rng = np.random.default_rng(0)
    assert sum(find(rng.poisson(20 * shape, (128, 128))) is not None for _ in range(40)) <= 5


def test_a_chip_gap_yields_no_sources_and_a_faint_one_on_the_edge_is_kept():
    expected = simulate_scene([1, 90], [40, 90], [400, 400], 5, background=10).expected
    expected[:, 60:66] = 0
    rng = np.random.default_rng(0)
    rows = [find(rng.poisson(expected), 5) for _ in range(10)]
    assert all(min(found["x_centroid"]) < 2.5 for found in rows)
    assert sum(len(found) == 2 for found in rows) >= 8


@pytest.mark.slow
def test_a_source_on_a_steep_background_is_measured_without_bias():
    rng, ramp = np.random.default_rng(0), np.linspace(0.05, 0.5, 128)
    source = simulate_scene([90], [60], [300], 10, background=0).expected
    rows = [find(rng.poisson(ramp + source))[0] for _ in range(60)]
    pulls = [(row["flux"] - 300) / row["flux_err"] for row in rows]
    assert abs(np.mean(pulls)) < 0.4
    assert 0.75 < np.std(pulls) < 1.25


def test_a_faint_source_keeps_the_psf_width_and_so_honest_errors():
    for seed in (17, 92):
        row = find(simulate_scene([30], [32], [15], 5, (64, 64), 0.001, seed).counts, 5)[0]
        assert row["x_err"] >= 5 / 2.355 / np.sqrt(row["flux"])


def test_a_crowd_does_not_drag_the_first_background_to_nothing_around_it():
    for seed in range(10):
        scene = make_scene("ngc6397-16", seed)
        psf = LocalPSF.constant(GAUSSIAN, scene.fwhm, scene.counts.shape)
        model = empty_model(Dataset.of(as_observation(scene.counts), psf))
        assert model.images()[0].min() > 0.2 * scene.background


def test_a_source_that_replaces_a_dropped_one_has_a_new_id():
    counts = simulate_scene([20, 80], [20, 80], [300, 300], 5, (100, 100), 0.1, 0).counts
    psf = LocalPSF.constant(GAUSSIAN, 5, counts.shape)
    model = empty_model(Dataset.of(as_observation(counts), psf))
    model = model.with_sources(named(model.points([20, 50], [20, 50], [300, 5])))
    model.sources[:, STATUS] = PENDING
    peaks = find_peaks(model, Criteria(0.05).thresholds(model))
    solved = solve_round(model, Criteria(0.05), peaks[:1]).sources
    assert solved[:, X] == pytest.approx([20, 80], abs=1)
    assert solved[:, ID].tolist() == [1, 3]
