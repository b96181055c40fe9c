"""Any astropy or photutils model, read as a surface brightness around the origin."""

import reprlib
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import astropy.units as u
import numpy as np
from astropy.modeling import CompoundModel, Model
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
from .noise import Brightness, with_smooth_wings
from .parameters import is_width, role_of

#: The greatest inverse slope of a King profile that is fitted. Near 0 it is a Gaussian.
MOST_WINGS = 0.75
_CENTRE_NAMES = [("x_0", "y_0"), ("x_mean", "y_mean"), ("x_0_0", "y_0_0"), ("x_mean_0", "y_mean_0")]
_RING_EDGES = np.geomspace(1e-3, 1e7, 801)
_RING_RADII = np.sqrt(_RING_EDGES[1:] * _RING_EDGES[:-1])
_RING_AREAS = 2 * np.pi * _RING_RADII**2 * np.diff(np.log(_RING_EDGES))
_ANGLES = (np.arange(24) + 0.5) * 2 * np.pi / 24
_NEGLIGIBLE = 1e-9  # of the peak
_NOISY = 0.003  # share of the light that is negative; under it, fluxes gain too little to matter


@dataclass(frozen=True, eq=False)
class Profile:
    """The shape of a PSF, with the sizes measured from it, in pixels of the file.

    `brightness` integrates to `total`. `integrated` says that it is already summed over a pixel of
    the file. `enclosed` is the share of the light within each ring. `wings` is the inverse slope of
    the King profile that has the same peak, width and total. Where `brightness` is below 0 it is
    taken as 0, and `negative` is that part's share of the total.
    """

    brightness: Brightness
    description: str
    fwhm: float
    radius: float
    total: float
    wings: float
    enclosed: FloatArray
    integrated: bool = False
    is_round: bool = False
    negative: float = 0.0

    @property
    def is_noisy(self) -> bool:
        """Whether so much is negative that `model_profile` smooths the wings."""
        return self.negative >= _NOISY

    def radius_holding(self, share: float) -> float:
        """Return the radius that holds `share` of the light."""
        return float(np.interp(share, self.enclosed, _RING_EDGES[1:]))

    def standing_for(self, brightness: Brightness, fwhm: float) -> "Profile":
        """Return a `brightness` of unit total and endless wings, with this outline at a width."""
        enclosed = np.interp(_RING_EDGES[1:] * self.fwhm / fwhm, _RING_EDGES[1:], self.enclosed)
        return Profile(
            brightness, self.description, fwhm, _RING_EDGES[-1], 1.0, self.wings, enclosed
        )

    def with_wings(self, change: float) -> "Profile":
        """Return the profile plus the difference between two King profiles of its width.

        A Gaussian or a King profile becomes another King profile, and any other keeps its detail.
        """
        wings = float(np.clip(self.wings + change, 0.0, max(MOST_WINGS, self.wings)))
        return self if wings == self.wings else _winged(self, wings)


@lru_cache(maxsize=32)  # the same profile again keeps its table too
def _winged(profile: Profile, wings: float) -> Profile:
    brightness = partial(_with_wings, profile, wings)
    return measure_profile(
        brightness, profile.description, integrated=profile.integrated, is_round=profile.is_round
    )


def measure_profile(
    brightness: Brightness, description: str, *, integrated: bool = False, is_round: bool = False
) -> Profile:
    """Measure a brightness function's width and reach, refusing one that is no PSF."""
    angles = _ANGLES[:1] if is_round else _ANGLES
    dx, dy = np.outer(_RING_RADII, np.cos(angles)), np.outer(_RING_RADII, np.sin(angles))
    with np.errstate(all="ignore"):
        values = brightness(dx, dy)
    if not np.isfinite(values).all() or values.max() <= 0:
        raise InputError(
            f"The PSF ({description}) is zero or not finite. Give one with positive, finite values."
        )
    peak = values.max()
    below = np.clip(-values / peak, 0, None).mean(axis=1) @ _RING_AREAS
    values = np.clip(values / peak, 0, None)
    enclosed = np.cumsum(values.mean(axis=1) * _RING_AREAS)
    area, enclosed = enclosed[-1], enclosed / enclosed[-1]
    if np.interp(_RING_EDGES[-1] / 10, _RING_EDGES[1:], enclosed) < 0.9:
        raise InputError(
            f"The PSF ({description}) falls off too slowly to have a total flux. Give one with "
            "steeper wings (a King or Moffat slope above 1.1) and no constant term."
        )
    fwhm = _full_width(values)
    if fwhm < 0.05:
        raise InputError(
            f"The PSF ({description}) is under 0.05 pixel wide. Give its width in pixels of the "
            "data, or as an angle with its unit."
        )
    radius = float(_RING_EDGES[1:][values.max(axis=1) > _NEGLIGIBLE][-1])
    trials = np.linspace(0, 0.99, 100)
    wings = float(np.interp(-(fwhm**2) / area, -king(0.0, trials), trials))
    measures = fwhm, radius, peak * area, wings, enclosed
    return Profile(brightness, description, *measures, integrated, is_round, below / area)


def _full_width(values: FloatArray) -> float:
    """Return the diameter of a disc with the area that is above half maximum."""
    inner, outer = values[:-1] - 0.5, values[1:] - 0.5
    crosses = (inner > 0) != (outer > 0)
    ring = np.nonzero(crosses)[0]
    squares = _RING_RADII**2
    at = squares[ring] + np.diff(squares)[ring] * inner[crosses] / (inner - outer)[crosses]
    return float(2 * np.sqrt(max(np.sum(np.where(inner[crosses] > 0, at, -at)), 0) / len(values.T)))


def king(squared_radius: Any, wings: Any) -> FloatArray:
    """Return a King profile of unit FWHM and flux, whose slope is 1 / `wings`."""
    wings = np.maximum(wings, 1e-9)
    sharpness = 4 * np.expm1(wings * np.log(2))
    fall = np.exp(-np.log1p(sharpness * squared_radius) / wings)
    return (1 / wings - 1) * sharpness / np.pi * fall


def _round_gaussian(dx: FloatArray, dy: FloatArray) -> FloatArray:
    return np.exp(-4 * np.log(2) * (dx**2 + dy**2))


#: Of unit FWHM.
GAUSSIAN = replace(measure_profile(_round_gaussian, "Gaussian", is_round=True), fwhm=1.0, wings=0.0)


def _with_wings(profile: Profile, wings: float, dx: FloatArray, dy: FloatArray) -> FloatArray:
    squared = (dx**2 + dy**2) / profile.fwhm**2
    change = (king(squared, wings) - king(squared, profile.wings)) / profile.fwhm**2
    return profile.brightness(dx, dy) / profile.total + change


def _within_box(model: Model, reach: float, dx: FloatArray, dy: FloatArray) -> FloatArray:
    """Evaluate an image of a PSF only near its pixels, beyond which it is 0."""
    values, inside = np.zeros(dx.shape), np.maximum(np.abs(dx), np.abs(dy)) <= reach
    values[inside] = _around(model, *_centre(model), dx[inside], dy[inside])
    return values


def _around(model: Model, x: float, y: float, dx: FloatArray, dy: FloatArray) -> FloatArray:
    if isinstance(model, GriddedPSFModel):
        return np.asarray(model.evaluate(x + dx, y + dy, 1.0, x, y), dtype=float)
    return np.asarray(model(x + dx, y + dy), dtype=float)


def model_profile(model: Model) -> Profile:
    """Read a 2-D model as a PSF. Its flux and its position are ignored.

    The profile's lengths are arcseconds if the model `has_angular_widths`.
    """
    if not isinstance(model, Model) or (model.n_inputs, model.n_outputs) != (2, 1):
        raise InputError(
            "psf must be an instance of a 2-D astropy or photutils model, or 'auto'; got "
            f"{reprlib.repr(model)}. For a Gaussian give fwhm=; wrap an array in an ImagePSF."
        )
    for name in model.param_names:
        width = getattr(model, name).value
        if is_width(name) and not 0 < width < np.inf:
            raise InputError(f"The PSF's {name} is {width}. Give a positive, finite value.")
    description = describe_model(model)
    model = _before_pixels(_in_arcseconds(model) if has_angular_widths(model) else model)
    if "flux" in model.param_names:
        model.flux.value = 1.0
    integrated = (
        isinstance(model, (ImagePSF, GriddedPSFModel)) or type(model).__name__[-3:] == "PRF"
    )
    brightness = partial(_around, model, *_centre(model))
    if isinstance(model, (ImagePSF, GriddedPSFModel)):
        model.fill_value = 0.0
        box = np.array(model.bounding_box) - np.array(_centre(model))[::-1, None]
        brightness = partial(_within_box, model, float(np.abs(box).max()))
    profile = measure_profile(brightness, description, integrated=integrated)
    if not profile.is_noisy:
        return profile
    smooth = with_smooth_wings(brightness, profile.radius)
    cleaned = measure_profile(smooth, description, integrated=integrated)
    return replace(cleaned, negative=profile.negative)


def has_angular_widths(model: Model) -> bool:
    """Say whether a model's widths are angles on the sky, and not pixels."""
    units = (getattr(model, name).unit for name in model.param_names if is_width(name))
    return any(unit is not None and unit.is_equivalent(u.deg) for unit in units)


def _in_arcseconds(model: Model) -> Model:
    """Return a model of plain numbers, at the origin, for one whose widths are angles."""
    values = {}
    for name in model.param_names:
        parameter = getattr(model, name)
        if role_of(model, name) is None:
            values[name] = parameter.value if parameter.unit is None else parameter.quantity
            if is_width(name) and parameter.unit is not None:
                values[name] = parameter.quantity.to_value(u.arcsec)
    sides = {name[0]: getattr(model, name).unit for name in values if name[:2] in ("x_", "y_")}
    if isinstance(model, CompoundModel) or None in sides.values():
        raise InputError(
            f"The PSF ({describe_model(model)}) is a compound model with widths in angles, or has "
            "only some in angles. Give all its widths in pixels."
        )
    return type(model)(**values)


def describe_model(model: Model) -> str:
    """Name a model and its shape parameters, for messages and metadata."""
    placement = {"flux", "amplitude", *(name for pair in _CENTRE_NAMES for name in pair)}
    shape = [
        f"{name}={getattr(model, name).value:.4g} {getattr(model, name).unit or ''}".rstrip()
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
