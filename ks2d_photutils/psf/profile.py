"""Any astropy or photutils model, read as a surface brightness around the origin."""

import re
import reprlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from astropy.modeling import Model
from astropy.stats import gaussian_fwhm_to_sigma
from photutils.psf import (
    CircularGaussianPRF,
    CircularGaussianPSF,
    CircularGaussianSigmaPRF,
    GaussianPRF,
    GaussianPSF,
    GriddedPSFModel,
    ImagePSF,
)

from .._typing import FloatArray
from ..errors import InputError

#: Brightness at offsets (dx, dy), in pixels of the file, from a source at array position (x, y).
#: Never a closure, so that results can be pickled.
Brightness = Callable[[FloatArray, FloatArray, float, float], FloatArray]

_WIDTH_NAME = re.compile(r"([xy]_)?(fwhm|sigma|stddev|core|alpha|gamma|radius)(_\d+)?")
_CENTRE_NAMES = [("x_0", "y_0"), ("x_mean", "y_mean"), ("x_0_0", "y_0_0"), ("x_mean_0", "y_mean_0")]
_RING_EDGES = np.geomspace(1e-3, 1e7, 801)
_RING_RADII = np.sqrt(_RING_EDGES[1:] * _RING_EDGES[:-1])
_RING_AREAS = np.pi * np.diff(_RING_EDGES**2)
_ANGLES = (np.arange(24) + 0.5) * 2 * np.pi / 24
_NEGLIGIBLE = 1e-9  # of the peak


@dataclass(frozen=True, eq=False)
class Profile:
    """A PSF of any normalisation, with the sizes measured from it, in pixels of the file.

    `integrated` says that the brightness is already summed over a pixel of the file, and `varies`
    that it depends on where the source is. `enclosed` is the share of the light within each ring.
    """

    brightness: Brightness
    description: str
    fwhm: float
    radius: float
    enclosed: FloatArray
    integrated: bool = False
    varies: bool = False

    def share_within(self, radius: float) -> float:
        """Return the share of the light within `radius` of the centre."""
        return float(np.interp(radius, _RING_EDGES[1:], self.enclosed))

    def radius_holding(self, share: float) -> float:
        """Return the radius that holds `share` of the light."""
        return float(np.interp(share, self.enclosed, _RING_EDGES[1:]))


def measure_profile(
    brightness: Brightness, description: str, *, integrated: bool = False, varies: bool = False
) -> Profile:
    """Measure a brightness function's width and reach, refusing one that is no PSF."""
    dx, dy = np.outer(_RING_RADII, np.cos(_ANGLES)), np.outer(_RING_RADII, np.sin(_ANGLES))
    with np.errstate(all="ignore"):
        values = brightness(dx, dy, 0.0, 0.0)
    if not np.isfinite(values).all() or values.max() <= 0:
        raise InputError(
            f"The PSF ({description}) is zero or not finite. Give one with positive, finite values."
        )
    values = np.clip(values / values.max(), 0, None)
    enclosed = np.cumsum(values.mean(axis=1) * _RING_AREAS)
    enclosed /= enclosed[-1]
    if np.interp(_RING_EDGES[-1] / 10, _RING_EDGES[1:], enclosed) < 0.9:
        raise InputError(
            f"The PSF ({description}) falls off too slowly to have a total flux. Give one with "
            "steeper wings (a King or Moffat slope above 1.1) and no constant term."
        )
    # A soft edge at half maximum keeps the width from jumping ring by ring.
    above_half = np.clip((values - 0.5) / 0.1 + 0.5, 0, 1).mean(axis=1)
    fwhm = 2 * np.sqrt(above_half @ _RING_AREAS / np.pi)
    if fwhm < 0.05:
        raise InputError(
            f"The PSF ({description}) is under 0.05 pixel wide. Give its width in pixels of the "
            "data, or as an angle with its unit."
        )
    radius = _RING_EDGES[1:][values.max(axis=1) > _NEGLIGIBLE][-1]
    return Profile(
        brightness, description, float(fwhm), float(radius), enclosed, integrated, varies
    )


def gaussian_profile(fwhm: float) -> Profile:
    """Return a circular Gaussian of the given width."""
    brightness = partial(_gaussian, fwhm * gaussian_fwhm_to_sigma)
    return measure_profile(brightness, f"Gaussian, FWHM {fwhm:.4g} pixels")


def _gaussian(sigma: float, dx: FloatArray, dy: FloatArray, x: float, y: float) -> FloatArray:
    return np.exp(-(dx**2 + dy**2) / (2 * sigma**2))


def _around_centre(model: Model, dx: FloatArray, dy: FloatArray, x: float, y: float) -> FloatArray:
    if isinstance(model, GriddedPSFModel):
        return np.asarray(model.evaluate(x + dx, y + dy, 1.0, x, y), dtype=float)
    x_0, y_0 = _centre(model)
    return np.asarray(model(x_0 + dx, y_0 + dy), dtype=float)


def model_profile(model: Model) -> Profile:
    """Read a 2-D model as a PSF. Its flux and its position are ignored."""
    if not isinstance(model, Model) or (model.n_inputs, model.n_outputs) != (2, 1):
        raise InputError(
            "psf must be an instance of a 2-D astropy or photutils model, or 'auto'; got "
            f"{reprlib.repr(model)}. For a Gaussian give fwhm=; wrap an array in an ImagePSF."
        )
    for name in model.param_names:
        width = getattr(model, name).value
        if _WIDTH_NAME.fullmatch(name) and not 0 < width < np.inf:
            raise InputError(f"The PSF's {name} is {width}. Give a positive, finite value.")
    description = describe_model(model)
    model = _before_pixels(model)
    if "flux" in model.param_names:
        model.flux.value = 1.0
    varies = isinstance(model, GriddedPSFModel)
    brightness = partial(_around_centre, model)
    integrated = varies or isinstance(model, ImagePSF) or type(model).__name__.endswith("PRF")
    return measure_profile(brightness, description, integrated=integrated, varies=varies)


def describe_model(model: Model) -> str:
    """Name a model and its shape parameters, for messages and metadata."""
    placement = {"flux", "amplitude", *(name for pair in _CENTRE_NAMES for name in pair)}
    shape = [
        f"{name}={getattr(model, name).value:.4g}"
        for name in model.param_names
        if name not in placement
    ]
    return f"{type(model).__name__}({', '.join(shape)})"


def _before_pixels(model: Model) -> Model:
    """Copy a model, undoing a Gaussian's pixel integration so that it suits any binning."""
    if isinstance(model, (CircularGaussianPRF, CircularGaussianSigmaPRF)):
        return CircularGaussianPSF(fwhm=float(getattr(model.fwhm, "value", model.fwhm)))
    if isinstance(model, GaussianPRF):
        shape = {name: getattr(model, name) for name in ("x_fwhm", "y_fwhm", "theta")}
        return GaussianPSF(
            **{name: p.value if p.unit is None else p.quantity for name, p in shape.items()}
        )
    return model.copy()


def _centre(model: Model) -> tuple[float, float]:
    declared = (getattr(model, "x_name", ""), getattr(model, "y_name", ""))
    for x_name, y_name in [declared, *_CENTRE_NAMES]:
        if x_name in model.param_names and y_name in model.param_names:
            return float(getattr(model, x_name).value), float(getattr(model, y_name).value)
    return 0.0, 0.0
