"""Measure the figures of docs/photutils.rst on simulated data: ``fitter``, ``psf`` or ``ccd``."""

import sys
import warnings

import numpy as np
from astropy.stats import sigma_clipped_stats
from photutils.detection import DAOStarFinder
from photutils.psf import CircularGaussianPRF

from ks2d_photutils import KS2DFitter, KS2DStarFinder, KS2DWarning
from ks2d_photutils.compare.scores import score
from ks2d_photutils.psf import KingPSF, fit_psf


def fitter(trials: int = 300) -> None:
    """Print how often the truth lies within the errors, and how often p is below 0.05."""
    y, x = np.mgrid[:11, :11]
    for name, flux, sky, read_noise in [
        ("30 counts", 30, 0.05, 0),
        ("400 counts", 400, 0.05, 0),
        ("CCD", 3000, 50, 5),
    ]:
        truth = CircularGaussianPRF(flux=flux, x_0=5.3, y_0=4.8, fwhm=4)
        start = CircularGaussianPRF(flux=flux / 2, x_0=5, y_0=5, fwhm=4)
        for statistic in ("ks", "cash"):
            rng, errors, misses, pvalues = np.random.default_rng(0), [], [], []
            for seed in range(trials):
                z = rng.poisson(truth(x, y) + sky) + rng.normal(0, read_noise, x.shape)
                method = KS2DFitter(statistic=statistic, n_resamples=99, seed=seed)
                fit = method(start, x, y, z - sky * (read_noise > 0))
                errors.append(np.sqrt(np.diag(method.fit_info["param_cov"])))
                misses.append(np.abs(fit.parameters - truth.parameters)[:3])
                pvalues.append(method.fit_info["pvalue"])
            covered = np.less(misses, errors).mean(axis=0)
            print(
                f"{name}, {statistic}: flux, x, y covered {covered.round(2)}"
                f", median errors {np.median(errors, 0).round(3)}"
                f", p <= 0.05 in {np.mean(np.less_equal(pvalues, 0.05)):.3f}"
            )


def psf(trials: int = 100) -> None:
    """Print the mean and the scatter of (fitted - true) / error for a tilted King profile."""
    truth = KingPSF(5000, 15.3, 14.6, core=2.5, slope=2, ellipticity=0.3, theta=125)
    y, x = (np.mgrid[: 31 * 9, : 31 * 9] + 0.5) / 9 - 0.5
    expected = truth(x, y).reshape(31, 9, 31, 9).mean(axis=(1, 3)) + 0.1
    rng, pulls = np.random.default_rng(0), []
    for _ in range(trials):
        fit = fit_psf(rng.poisson(expected), KingPSF(core=2), [(15, 15)])
        pulls.append((fit.model.parameters - truth.parameters)[3:] / list(fit.errors.values()))
    print(list(fit.errors), "mean", np.mean(pulls, 0).round(2), "rms", np.std(pulls, 0).round(2))


def ccd(trials: int = 20) -> None:
    """Print F1 for us and for DAOStarFinder at 5 sigma, on images with Gaussian noise."""
    y, x = np.mgrid[:128, :128]
    rng, tally = np.random.default_rng(0), np.zeros((2, 3))
    for _ in range(trials):
        places = rng.uniform(8, 120, (25, 2))
        fluxes = np.exp(rng.uniform(np.log(60), np.log(5000), 25))
        image = rng.normal(100, 5, x.shape)
        for (x_0, y_0), flux in zip(places, fluxes, strict=True):
            image += CircularGaussianPRF(flux=flux, x_0=x_0, y_0=y_0, fwhm=3)(x, y)
        _, median, noise = sigma_clipped_stats(image)
        for row, finder in enumerate([KS2DStarFinder(fwhm=3), DAOStarFinder(5 * noise, 3)]):
            result = score(finder(image - median), places, 1.5)
            tally[row] += len(result.true_index), result.found, result.true
    for name, (matched, found, true) in zip(["ours", "DAOStarFinder"], tally, strict=True):
        print(f"{name}: F1 {2 * matched / (found + true):.3f}, {found - matched:.0f} false")


if __name__ == "__main__":
    warnings.simplefilter("ignore", KS2DWarning)
    for measure in (fitter, psf, ccd):
        if measure.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            measure()
