"""The misfit guards against a wrong PSF, and must not hide the sources that are missing."""

import numpy as np
import pytest
from astropy.table import Table

from ks2d_photutils import KS2DPhotometry, KS2DStarFinder, SourceFlag, read_observation
from ks2d_photutils.compare import score, simulate_scene
from ks2d_photutils.compare.wide_field import observe
from ks2d_photutils.data.dataset import Dataset
from ks2d_photutils.data.inputs import as_observation
from ks2d_photutils.fitting.likelihood import ROUGH, fit_sources
from ks2d_photutils.fitting.patch import make_patch
from ks2d_photutils.model.field import FieldModel
from ks2d_photutils.psf.local import LocalPSF
from ks2d_photutils.psf.profile import GAUSSIAN
from ks2d_photutils.search.misfit import misfit_of


def misfits_of_one_point(x, flux, fwhm, seed):
    counts = simulate_scene(x, [20] * len(x), flux, fwhm, (40, 40), 0.5, seed).counts
    observation = as_observation(counts, background=0.5)
    model = FieldModel.empty(Dataset.of(observation, LocalPSF.constant(GAUSSIAN, 6, (40, 40))))
    point = model.points(20.0, 20.0, flux[0])
    patch = make_patch(model.field, point, np.arange(1), point, 0.0)
    return misfit_of(patch, fit_sources(model.field, patch, point, ROUGH))


def test_noise_seldom_passes_for_a_misfit():
    found = np.array([misfits_of_one_point([20], [3000], 6, seed) for seed in range(200)])
    assert ((found > 0).mean(axis=0) < 0.08).all()


def test_a_wrong_width_shows_in_both_measures_and_a_missing_source_in_one():
    deficit, total = misfits_of_one_point([20], [30_000], 5, 0)
    assert total > 0.2
    assert deficit == pytest.approx(total, rel=0.3)
    # The missing source must misplace well over the 10% up to which the two measures are one.
    deficit, total = misfits_of_one_point([20, 27], [30_000, 2000], 6, 0)
    assert total > 0.2
    assert deficit < total / 2


def test_misfit_that_remains_makes_a_companion_marginal_but_keeps_it_significant():
    phot = KS2DPhotometry(fwhm=6, search=False, fix_positions=True, exact_psf=True, background=0.5)

    def companion(unlisted):
        scene = simulate_scene([20, 13, 27], [20] * 3, [30_000, 600, unlisted], 6, (40, 40), 0.5, 0)
        return phot(scene.counts, init_params=Table({"x": [20, 13], "y": [20, 20]}))[1]

    assert companion(0)["p_false"] < 1e-50
    row = companion(2000)
    assert row["flags"] & SourceFlag.MARGINAL
    assert row["p_false"] < 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ks2d_photutils.KS2DWarning")
def test_a_lone_stars_companion_does_not_hide_behind_its_own_misfit(tmp_path):
    x, y, hits = np.array([16.3, 17.8]), np.full(2, 16.3), 0
    for seed in range(10):
        observe(x, y, np.array([2000, 80]), 32, 0.02, seed).write(tmp_path / "events.fits")
        table = KS2DStarFinder()(read_observation(tmp_path / "events.fits", bin=0.5))
        found = np.column_stack([table["x_phys"], table["y_phys"]])
        hits += score(found, np.column_stack([x, y]), 0.7).exact
    assert hits >= 8
