"""Fits of the field: Table 5, the overlap curves, and Z against the smoothed residual."""

import numpy as np
from scipy import ndimage, special

from .._typing import FloatArray
from ..data.observation import Observation
from ..diagnostics.goodness import model_test
from ..diagnostics.overlap import OverlapCurves, overlap_curves
from ..diagnostics.steps import best_model
from ..model.sources import FLUX, X, Y
from ..photometry import KS2DPhotometry
from ..search.engine import solve
from ..search.settings import Settings
from ..stats import image_correlation, overlap_area, published_pvalue, simulate_z
from ..stats.binned import image_z
from . import figures
from .agreement import agrees, agrees_with_one_image, verdict
from .setting import (
    FIVE,
    N_COUNTS,
    NOMINAL_FWHM,
    OBSERVED_FWHM,
    SOURCES,
    Effort,
    Result,
    image_of,
    make_table,
    observe,
    positions,
)

# As published: CC, Z, P(>Z) and the overlap with five sources, for each number of sources.
_TABLE_5 = {
    3: (0.21, 1.88, "< 0.01", 0.015),
    4: (0.22, 1.48, "0.04", 0.43),
    5: (0.19, 1.23, "0.22", 0.90),
    6: (0.21, 1.19, "0.26", np.nan),
}
_OBSERVED_COUNTS = 980
_PUBLISHED_OVERLAP = {NOMINAL_FWHM: 0.23, OBSERVED_FWHM: 0.43}
_PUBLISHED_CORRELATION = 0.93
_SMOOTHING = 4.0  # pixels: the sigma of 2 arcseconds with which the paper shows its image
_NOISELESS = 1000  # times brighter
_BOOTSTRAPS = 20


def table_5(effort: Effort) -> Result:
    """Fit three to six sources by the paper's method, and take medians over simulated fields."""
    truth, results = image_of(SOURCES, OBSERVED_FWHM), []
    for _ in range(effort.trials(60)):
        seed = int(effort.rng.integers(2**31))
        settings = Settings(fwhm=OBSERVED_FWHM, method="classic", seed=seed)
        observation = Observation(observe(truth, _OBSERVED_COUNTS, effort.rng))
        (exposure,) = solve(
            [observation], [settings], start=FIVE[:, [X, Y]], search=False
        ).exposures
        models = {n: best_model(exposure, n) for n in _TABLE_5}
        field = []
        for n, model in models.items():
            test = model_test(model, seed, 199, smoothed=True)
            against = models.get(max(n + 1, 5))
            shared = overlap_curves(model, against, 500, seed).probability if against else np.nan
            looked_up = published_pvalue(test.z, _OBSERVED_COUNTS, table=3, cc=_TABLE_5[n][0])
            cc = image_correlation(model.expected())
            field.append([cc, test.z, test.z_err, float(looked_up), test.pvalue, shared])
        results.append(field)
    rows = []
    for (n, paper), images in zip(_TABLE_5.items(), np.swapaxes(results, 0, 1), strict=True):
        ours, spread = np.median(images, axis=0), np.std(images, axis=0, ddof=1)
        overlaps = [] if np.isnan(paper[3]) else [agrees_with_one_image(images[:, 5], paper[3])]
        rows.append(
            {"N": n, "cc_paper": paper[0], "cc": ours[0]}
            | {"z_paper": paper[1], "z": ours[1], "z_err": ours[2], "z_sd": spread[1]}
            | {"p_paper": paper[2], "p_table3": ours[3], "p": ours[4]}
            | {"overlap_paper": paper[3], "overlap": ours[5], "overlap_sd": spread[5]}
            | {"agrees": verdict(agrees_with_one_image(images[:, 1], paper[1]), *overlaps)}
        )
    title = "Table 5: best fits with 3 to 6 sources (medians over simulated fields)"
    legend = {
        "N": "the number of sources fitted",
        "cc_paper cc": "the correlation coefficient of the model's x and y",
        "z_paper z": "Z of the fit: on the paper's one image, and our median",
        "z_err": "the scatter of Z over subpixelizations of one image",
        "z_sd overlap_sd": "the scatter from image to image, which is the paper's error",
        "p_paper p_table3": "P(>Z) by Table 3, for the paper's Z and for ours",
        "p": "P(>Z) by refitted simulations",
        "overlap_paper overlap": "the false-detection probability P(N, 5); for N = 5, P(5, 6)",
        "agrees": "whether Z and the overlap are the paper's, within twice the errors of both",
    }
    return Result(make_table(title, rows, legend, p=".3f", overlap_paper=".3f", overlap=".3f"))


def overlap(effort: Effort) -> Result:
    """Measure P(4, 5) for the true field, and as a user would from each fitted image."""
    rows, curves, rng = [], {}, effort.rng
    for fwhm, published in _PUBLISHED_OVERLAP.items():
        five = image_of(FIVE, fwhm)
        z_4, z_5 = (
            simulate_z(N_COUNTS, five, truth=truth, n_resamples=effort.trials(10_000), seed=rng)
            for truth in (_best_four(five, fwhm, rng), five)
        )
        curves[fwhm] = OverlapCurves(overlap_area(z_4, z_5), 4, 5, z_4, z_5)
        fitted, phot = [], KS2DPhotometry(fwhm=fwhm)
        for _ in range(effort.trials(50)):
            phot(observe(five, N_COUNTS, rng))
            fitted.append(phot.false_detection_probability(4, 5, n_resamples=1000))
        ours, scatter = curves[fwhm].probability, float(np.std(fitted, ddof=1))
        redrawn = (rng.choice(z, (_BOOTSTRAPS, len(z))) for z in (z_4, z_5))
        error = float(np.std(list(map(overlap_area, *redrawn)), ddof=1))
        rows.append(
            {"fwhm": int(fwhm), "paper": published, "ours": ours}
            | {"from_fits": np.median(fitted), "from_fits_sd": scatter}
            | {"ours_err": error, "agrees": verdict(agrees(ours, published, error, scatter))}
        )
    legend = {
        "fwhm": "the width of the PSF, in pixels",
        "paper": "the published P(4, 5), from the fits to one image",
        "ours ours_err": "P(4, 5) for the true field, and its sampling error",
        "from_fits": "the median P(4, 5) from the fits to each simulated image",
        "from_fits_sd": "its scatter from image to image, which is the paper's error",
        "agrees": "whether ours is the paper's, within twice the errors of both",
    }
    table = make_table("Overlap: the false-detection probability P(4, 5)", rows, legend)
    return Result(table, figures.overlaps(curves, _PUBLISHED_OVERLAP))


def residual_correlation(effort: Effort) -> Result:
    """Correlate Z with the largest smoothed residual, over models from good to poor."""
    truth, rng, fields = image_of(), effort.rng, []
    for _ in range(effort.trials(50)):
        counts, trials = observe(truth, N_COUNTS, rng), []
        for error in np.linspace(0, 0.3, 30):
            sources = FIVE.copy()
            sources[:, [X, Y]] += rng.normal(0, error * NOMINAL_FWHM, (5, 2))
            sources[:, FLUX] *= rng.lognormal(0, error, 5)
            model = image_of(sources)
            residual = ndimage.gaussian_filter(counts - model * N_COUNTS / model.sum(), _SMOOTHING)
            trials.append([np.abs(residual).max(), *image_z(counts, model, rng)])
        fields.append(np.transpose(trials))
    values = np.array([np.corrcoef(field[:2])[0, 1] for field in fields])
    row = {"paper": _PUBLISHED_CORRELATION, "ours": np.median(values), "sd": values.std(ddof=1)}
    typical = np.argsort(values)[len(values) // 2]
    legend = {
        "paper ours": "the correlation coefficient: on the paper's one image, and our median",
        "sd": "its scatter from image to image, which is the paper's error",
        "agrees": "whether ours is the paper's, within twice the errors of both",
    }
    rows = [{**row, "agrees": verdict(agrees_with_one_image(values, _PUBLISHED_CORRELATION))}]
    table = make_table("Correlation of Z with the largest smoothed residual", rows, legend)
    return Result(table, figures.correlation(fields[typical], values[typical]))


def _best_four(five: FloatArray, fwhm: float, rng: np.random.Generator) -> FloatArray:
    """Return the four-source image under which the five-source one is likeliest."""
    bright = rng.poisson(_NOISELESS * five)
    flat = _NOISELESS * image_of(FIVE[:0])  # as a map, so that a level is fitted but no structure
    phot = KS2DPhotometry(fwhm=fwhm, background=flat, search=False, exact_psf=True)
    fits = []
    for dropped in range(len(FIVE)):
        phot(bright, init_params=positions(np.delete(FIVE, dropped, axis=0)))
        fits.append(phot.make_model_image(include_local_bkg=True) / _NOISELESS)
    return min(fits, key=lambda four: special.kl_div(five, four).sum())
