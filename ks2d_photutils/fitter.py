"""An astropy fitter for photon counts, which photutils' PSF photometry accepts."""

import warnings
from numbers import Integral
from typing import Any, ClassVar

import astropy.units as u
import numpy as np
from astropy.modeling import Model
from astropy.modeling.fitting import Fitter

from ._typing import FloatArray
from .errors import InputError, KS2DWarning
from .fitting.models.ks import LinearModel, Quadrants, minimise_z
from .fitting.models.noise import choose_likelihood
from .fitting.models.problem import Pixels, Problem
from .psf.parameters import require_image_model
from .stats.resampling import as_generator

__all__ = ["KS2DFitter"]


class KS2DFitter(Fitter):
    """Fit any 2-D model to counts, by the K-S statistic or by Poisson likelihood.

    Use it alone, or as ``fitter=`` in `~photutils.psf.PSFPhotometry` and
    `~photutils.psf.IterativePSFPhotometry`. Fixed, bounded and tied parameters are honoured.
    Besides, a source's flux stays at or above zero unless it has a lower bound of its own, and its
    position stays on the pixels given.

    Parameters
    ----------
    background : float or 2-D array_like, optional
        Counts per pixel under the model: a number, or a map of the whole image. By default a flat
        level is fitted, unless the model has a free constant of its own. Give 0 to trust a
        background that was subtracted.
    statistic : {"ks", "cash"}
        "ks" minimises Z on the pixel corners, with the model's total matched to the data's.
        "cash" maximises the Poisson likelihood, which is quicker and gives smaller errors.
    n_resamples : int
        The most simulations behind the p-value; they stop early once it is clearly not small.
        0 skips it.
    seed : int
        Of the simulations. Every call starts from it afresh.

    Attributes
    ----------
    fit_info : dict
        Of the last fit:

        ``z``, ``pvalue``
            The K-S statistic, and the chance of one so large if the model is right, from
            simulations refitted by the same statistic.
        ``param_cov``
            Covariance of the free parameters, in the model's order, for the statistic used and
            allowing for a fitted background.
        ``background``
            The level under the model, in the data as given.
        ``status``, ``message``
            1 for success; 0 if the fit did not converge or a lone source ran to the edge of its
            pixels.
        ``fun``
            (model + background - data) * weights, for every pixel passed.

    Notes
    -----
    A window narrower than about two FWHM hardly tells source from background, and gives large
    errors. A start on empty sky ends with a flux near zero.

    Pixels that differ by whole numbers are taken for counts, so give ``error=`` with a CCD frame of
    whole numbers. Other data have the Gaussian noise that `weights` gives, or else that the
    residuals show. ``PSFPhotometry`` does not keep the p-value, so ``n_resamples=0`` saves time
    there.

    Examples
    --------
    >>> import numpy as np
    >>> from photutils.psf import CircularGaussianPRF
    >>> from ks2d_photutils import KS2DFitter
    >>> y, x = np.mgrid[:25, :25]
    >>> truth = CircularGaussianPRF(flux=400, x_0=12.3, y_0=11.6, fwhm=5)
    >>> simulated = np.random.default_rng(0).poisson(truth(x, y) + 0.05)
    >>> fitter = KS2DFitter()
    >>> fit = fitter(CircularGaussianPRF(x_0=11, y_0=13, fwhm=5), x, y, simulated)
    >>> round(float(fit.x_0.value)), fitter.fit_info["pvalue"] > 0.05
    (12, True)
    """

    supported_constraints: ClassVar = ["fixed", "tied", "bounds"]

    def __init__(
        self,
        *,
        background: Any = None,
        statistic: str = "ks",
        n_resamples: int = 999,
        seed: int = 0,
    ) -> None:
        if statistic not in ("ks", "cash"):
            raise InputError(f'statistic must be "ks" or "cash", not {statistic!r}.')
        if not isinstance(n_resamples, Integral) or n_resamples < 0:
            raise InputError(f"n_resamples must be a whole number, 0 or more, not {n_resamples!r}.")
        if background is not None:
            level = np.asarray(background)
            if level.dtype.kind not in "iuf" or level.ndim not in (0, 2) or np.any(level < 0):
                raise InputError("background must be a number or an image, and not negative.")
        as_generator(seed)
        self.background: Any = background
        self.statistic: str = statistic
        self.n_resamples: int = int(n_resamples)
        self.seed: int = seed
        self.fit_info: dict[str, Any] = {}

    def __call__(
        self,
        model: Model,
        x: Any,
        y: Any,
        z: Any,
        weights: Any = None,
        maxiter: int = 100,
        *,
        inplace: bool = False,
    ) -> Model:
        """Fit a model to pixels.

        Parameters
        ----------
        model : `~astropy.modeling.Model`
            The expected counts in the pixel at (x, y), without the background.
        x, y, z : array_like
            Pixel coordinates and values, of one shape. A repeated pixel counts once. Counts with
            a background subtracted are restored; other data are taken to have Gaussian noise.
        weights : array_like, optional
            One over each pixel's error, for data that are not counts. 0 leaves a pixel out.
        maxiter : int
            The most iterations in each stage of the fit.
        inplace : bool
            Whether to change `model` itself rather than a copy.

        Returns
        -------
        `~astropy.modeling.Model`
            The fitted model.
        """
        require_image_model(model)
        if model.eqcons or model.ineqcons:
            raise InputError("eqcons and ineqcons are not supported. Use bounds or tied instead.")
        x, y, weights = _on_grid_of(z, x, y, weights)
        pixels = Pixels.of(x, y, z, weights)
        fitted = model if inplace else model.copy()
        problem = Problem(fitted, pixels, self._background_on(pixels, z))

        likelihood, values = choose_likelihood(problem, maxiter)
        values, converged = likelihood.maximise(values, maxiter)
        counts = likelihood.counts
        quadrants = Quadrants(pixels.x, pixels.y, counts)
        by_ks = self.statistic == "ks" and counts.any() and values.size > 0
        if by_ks:
            values, converged = minimise_z(likelihood, quadrants, values, maxiter)

        linear, rng = LinearModel(likelihood, quadrants, values), as_generator(self.seed)
        covariance = linear.ks_covariance(rng) if by_ks else linear.covariance
        statistic = quadrants.z(counts, linear.expected)
        n_free = len(problem.free.names)
        self.fit_info = {
            "z": statistic,
            "pvalue": float(linear.pvalue(statistic, self.statistic, rng, self.n_resamples)),
            "param_cov": covariance[:n_free, :n_free],
            "background": float(np.mean(problem.background(values))),
            "fun": _residuals(problem, values, x, y, z, weights),
            **_verdict(problem, values, converged),
        }
        problem.free.assign(values[:n_free])
        return fitted

    def _background_on(self, pixels: Pixels, z: Any) -> FloatArray | None:
        if self.background is None:
            return None
        given, unit = self.background, getattr(z, "unit", None)
        if isinstance(given, u.Quantity) and unit is not None:
            if not given.unit.is_equivalent(unit):
                raise InputError(f"The background is in {given.unit}, the data in {unit}.")
            given = given.to_value(unit)
        level = np.asarray(given)
        if level.ndim == 0 or level.shape == np.shape(z):
            level = np.broadcast_to(level, np.shape(z)).ravel()[pixels.index]
        else:
            place = np.rint([pixels.y, pixels.x]).astype(int)
            if place.min() < 0 or np.any(place.max(axis=1) >= level.shape):
                raise InputError(
                    f"The background map, of shape {level.shape}, does not cover the pixels. "
                    "Give one of the whole image."
                )
            level = level[tuple(place)]
        if not np.isfinite(level).all():
            raise InputError("The background is not finite on the pixels to fit. Mask those.")
        return level.astype(float)


def _on_grid_of(z: Any, *arrays: Any) -> list[Any]:
    try:
        return [
            None if array is None else np.broadcast_to(np.asarray(array, float), np.shape(z))
            for array in arrays
        ]
    except ValueError:
        raise InputError(
            f"x, y and weights must be numbers in the shape of z, {np.shape(z)}. "
            "For an image, use y, x = np.indices(z.shape)."
        ) from None


def _residuals(
    problem: Problem, values: FloatArray, x: FloatArray, y: FloatArray, z: Any, weights: Any
) -> FloatArray:
    """Return the weighted residual of every pixel passed; a repeated one shares its background."""
    pixels = problem.pixels
    _, place = np.unique(x.ravel() + 1j * y.ravel(), return_inverse=True)
    predicted = np.full(place.max() + 1, np.nan)
    predicted[place[pixels.index]] = problem.predict(values)
    residuals = predicted[place] - np.asarray(z, dtype=float).ravel()
    return np.nan_to_num(residuals if weights is None else residuals * weights.ravel())


def _verdict(problem: Problem, values: FloatArray, converged: bool) -> dict[str, Any]:
    strays = problem.strays(values)
    message = "The fit converged." if converged else "The fit did not converge: raise maxiter."
    if strays:
        message += f" {', '.join(strays)} ran to the edge of the pixels: check the start."
    if strays or not converged:
        warnings.warn(message, KS2DWarning, stacklevel=3)
    # photutils flags a whole group alike, and one stray member does not spoil the others.
    failed = not converged or (strays and problem.n_sources == 1)
    return {"status": 0 if failed else 1, "message": message}
