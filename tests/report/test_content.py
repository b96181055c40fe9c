import json
import re
import shlex

import numpy as np
import pytest
from astropy.nddata import NDData
from astropy.wcs import WCS
from scipy.optimize import minimize

from ks2d_photutils import InputError, KS2DPhotometry
from ks2d_photutils.cli.parser import parse
from ks2d_photutils.compare import simulate_scene
from ks2d_photutils.diagnostics.pictures import Picture, exposed_cells
from ks2d_photutils.report import write_report
from ks2d_photutils.report.command import equivalent_command


def content_of(photometry, path):
    write_report(photometry.finder_results, photometry, path)
    return json.loads(re.search(r'application/json">(.*?)</script>', path.read_text())[1])


def test_one_source_fewer_loses_what_an_independent_fit_says(tmp_path):
    counts = simulate_scene([14, 17.5], [16, 17], [300, 200], 4, (32, 32), 0.1).counts

    def least_cash(*start):
        def cash(values):
            x, y, log_flux = values.reshape(-1, 3).T
            expected = simulate_scene(x, y, np.exp(log_flux), 4, (32, 32), 0.1).expected
            return 2 * np.sum(expected - counts * np.log(expected))

        return minimize(cash, start)

    one, two = least_cash(15, 16, 6), least_cash(14, 16, 5.7, 17.5, 17, 5.3)
    photometry = KS2DPhotometry(fwhm=4, background=0.1, exact_psf=True)
    photometry(counts)
    (blend,) = content_of(photometry, tmp_path / "report.html")["blends"]
    assert blend["fewer"]["cash"] == pytest.approx(one.fun - two.fun, rel=0.05)
    assert blend["fewer"]["places"][0][:2] == pytest.approx(one.x[:2], abs=0.1)
    assert blend["fewer"]["p"] < 0.01 < photometry.finder_results["ks_pvalue"].min()
    with pytest.raises(InputError, match="exist"):
        content_of(photometry, tmp_path / "report.html")


@pytest.mark.filterwarnings("ignore::ks2d_photutils.KS2DWarning")
@pytest.mark.parametrize(("true_fwhm", "agrees"), [(4, True), (4.8, False)])
def test_the_profile_shows_whether_the_psf_is_right(true_fwhm, agrees, tmp_path):
    scene = simulate_scene([15.3, 45], [16, 15.6], [3000, 900], true_fwhm, (32, 64), 0.5)
    photometry = KS2DPhotometry(fwhm=4, exact_psf=True, search=False)
    photometry(scene.counts, init_params=scene.truth)
    (profile,) = content_of(photometry, tmp_path / "report.html")["profiles"]
    sigmas = np.subtract(profile["data"], profile["psf"]) / profile["error"]
    assert (np.abs(sigmas).max() < 3.5) == agrees


@pytest.mark.parametrize("scale", [0.7, 1.6])
def test_a_joint_fit_is_drawn_whole_on_the_first_grid(scale):
    def wcs(size, angle, centre):
        grid = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRPIX1": centre, "CRPIX2": 24})
        cos, sin = np.cos(angle), np.sin(angle)
        grid.wcs.cd = size / 3600 * np.array([[-cos, sin], [sin, cos]])
        return grid

    grids, files = (wcs(1, 0, 40), wcs(scale, 0.6, 20)), []
    sky = grids[0].pixel_to_world([12, 38, 54], [20, 25, 16])  # the last is off the first file
    for seed, (grid, fwhm) in enumerate(zip(grids, (4, 4 / scale), strict=True)):
        scene = simulate_scene(*grid.world_to_pixel(sky), [400] * 3, fwhm, (48, 48), 0.2, seed)
        files.append(NDData(scene.counts, wcs=grid))
    photometry = KS2DPhotometry(fwhm=[4, 4 / scale])
    photometry(files)
    model = photometry._run.analysis.model
    picture = Picture.of(model, exposed_cells(model, 10**6, 1000))
    assert picture.counts.sum() == pytest.approx(sum(each.data.sum() for each in files), rel=0.02)
    assert np.abs(picture.residual()).max() < 4.5
    x, y = np.meshgrid(*(np.arange(n) for n in picture.counts.shape[::-1]))
    x, y = x + picture.cells.left, y + picture.cells.bottom
    near = picture.counts * (np.hypot(x - 54, y - 16) < 5)
    assert [np.average(at, weights=near) for at in (x, y)] == pytest.approx([54, 16], abs=0.4)


def test_the_equivalent_command_parses_to_the_same_options():
    options = {"fwhm": 4.0, "center": ["05:35:17", "-05:23:28"], "size": [30.0, 40.0]}
    options |= {"mask": ["my mask.reg", "None"], "search": False, "use_time": True}
    files = [{"file": k, "observation": {"file": f"it's {k}.fits"}} for k in (1, 1, 2)]
    command = equivalent_command({"options": options, "exposures": files})
    assert vars(parse(shlex.split(command)[1:])) == options | {
        "command": "detect",
        "paths": ["it's 1.fits", "it's 2.fits"],
        "fwhm": [4.0],
        "size": (30.0, 40.0),
        "mask": ["my mask.reg", "none"],
    }
