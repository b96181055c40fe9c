"""A PSF with a few free parameters and a prior on them, for the data to adjust."""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma

from .._typing import BoolArray, FloatArray, IntArray
from .local import LOG_FWHM, Detail, LocalPSF, node_positions
from .profile import MOST_WINGS, Profile

#: The parameters. With r the distance from the axis, as a share of the family's `radius`, the FWHM
#: is multiplied by ``exp(SCALE) * (1 + GROWTH * r**POWER)``, after BLUR times the square of its
#: value on axis has been added to its square. The shear gains (E1, E2), and r times RADIAL along
#: the radius and SKEW at 45 degrees to it. WINGS is added to the inverse slope. The axis moves by
#: (AXIS_X, AXIS_Y) times `radius`. DEFOCUS is for mirrors whose shape is known.
SCALE, WINGS, E1, E2, GROWTH, POWER, AXIS_X, AXIS_Y, RADIAL, SKEW, BLUR, DEFOCUS = range(12)
N_PARAMETERS = 12
_MAX_SHEAR = 0.6
_FREEDOM = 10.0  # degrees, of the priors' Student distribution: any calibration can be far off
# Mirrors are drawn at these steps of place, in arcminutes, of BLUR and of DEFOCUS. The maps make up
# the rest of the width, and the steps let one drawing serve many fits.
_PLACE_STEP, _BLUR_STEP, _DEFOCUS_STEP = 0.15, 0.4, 0.08


@dataclass(frozen=True)
class Term:
    """Parameters with their priors' widths, which are freed together if they gain a `penalty`.

    A `suspect` term is one that blends could mimic, or that a given PSF should not need.
    """

    spreads: dict[int, float]
    penalty: float = 0.0
    suspect: bool = False


@dataclass(frozen=True, eq=False)
class OffAxisLaw:
    """A calibration at some `radii` from the axis, in pixels: the width, radial shear and shape.

    With `mirrors`, the profiles only outline their image. A pixel is `arcseconds` wide, and the
    widths include a `blur` of that sigma in arcseconds.
    """

    radii: FloatArray
    log_fwhm: FloatArray
    shear: FloatArray
    profiles: tuple[Profile, ...]
    profile_at: np.ndarray
    mirrors: Any = None
    arcseconds: float = 1.0
    blur: float = 0.0


@dataclass(frozen=True, eq=False)
class PSFFamily:
    """The `base` PSF, times an off-axis `law` if there is one, changed by the `terms`.

    `start` is the centre of the prior. Where `n_sources` other sources have moved it, `nominal` is
    where it was.
    """

    base: LocalPSF
    terms: tuple[Term, ...]
    axis: tuple[float, float]
    radius: float
    law: OffAxisLaw | None = None
    start: FloatArray = field(default_factory=lambda: np.eye(N_PARAMETERS)[POWER])
    nominal: FloatArray | None = None
    n_sources: int = 0

    @property
    def as_calibrated(self) -> FloatArray:
        """The parameters that no source has had a say in."""
        return self.start if self.nominal is None else self.nominal

    @cached_property
    def spreads(self) -> FloatArray:
        """The width of each parameter's prior; 1 if it is in no term."""
        spreads = {a: spread for term in self.terms for a, spread in term.spreads.items()}
        return np.array([spreads.get(a, 1.0) for a in range(N_PARAMETERS)])

    @cached_property
    def bounds(self) -> tuple[FloatArray, FloatArray]:
        """The least and greatest value of each parameter."""
        low, high = np.full(N_PARAMETERS, -3.0), np.full(N_PARAMETERS, 3.0)
        wings = [each.wings for each in (self.law or self.base).profiles]
        low[WINGS], high[WINGS] = -max(wings), max(MOST_WINGS - min(wings), 0.0)
        low[[E1, E2, RADIAL, SKEW]], high[[E1, E2, RADIAL, SKEW]] = -_MAX_SHEAR, _MAX_SHEAR
        low[[GROWTH, POWER, BLUR]], high[[GROWTH, POWER, BLUR]] = (-0.3, 1, -0.7), (200, 4, 20)
        low[DEFOCUS], high[DEFOCUS] = -0.8, 0.8
        return low, high

    def free_in(self, terms: tuple[Term, ...]) -> BoolArray:
        """Mark the parameters of some terms."""
        return np.isin(np.arange(N_PARAMETERS), [a for term in terms for a in term.spreads])

    def prior(self, parameters: FloatArray) -> tuple[float, FloatArray]:
        """Return -2 ln of the prior, and the precision of the Gaussian that pulls as hard."""
        squares = ((parameters - self.start) / self.spreads) ** 2
        precision = (_FREEDOM + 1) / (_FREEDOM + squares) / self.spreads**2
        return float((_FREEDOM + 1) * np.log1p(squares / _FREEDOM).sum()), precision

    def axis_of(self, parameters: FloatArray) -> tuple[float, float]:
        """Return the pixel that the optical axis lies on."""
        x, y = np.array(self.axis) + self.radius * parameters[[AXIS_X, AXIS_Y]]
        return float(x), float(y)

    def blur_of(self, parameters: FloatArray) -> float:
        """Return the sigma, in arcseconds, of the blur of a calibration's mirrors."""
        assert self.law is not None
        on_axis = np.exp(self.law.log_fwhm.min()) * self.law.arcseconds * gaussian_fwhm_to_sigma
        return float(np.sqrt(max(self.law.blur**2 + parameters[BLUR] * on_axis**2, 0.0)))

    def shapes(self, parameters: FloatArray, x: FloatArray, y: FloatArray) -> FloatArray:
        """Return what is added at some pixels to the base's log width, two shears and wings.

        `parameters` may be a stack of them. The four values are along the result's last axis.
        """
        p = np.moveaxis(parameters, -1, 0).reshape(
            N_PARAMETERS, *parameters.shape[:-1], *[1] * x.ndim
        )
        dx, dy = (
            x - self.axis[0] - self.radius * p[AXIS_X],
            y - self.axis[1] - self.radius * p[AXIS_Y],
        )
        distance = np.hypot(dx, dy) + 1e-9
        r = distance / self.radius
        log_fwhm = p[SCALE] + np.log(np.maximum(1 + p[GROWTH] * r ** p[POWER], 0.3))
        radial = p[RADIAL] * r
        if (law := self.law) is not None:
            squared = np.exp(2 * np.interp(distance, law.radii, law.log_fwhm))
            log_fwhm += np.log(squared + p[BLUR] * np.exp(2 * law.log_fwhm.min())) / 2
            radial += np.interp(distance, law.radii, law.shear)
        shear = p[E1] + 1j * p[E2] + (radial + 1j * p[SKEW] * r) * ((dx + 1j * dy) / distance) ** 2
        if law is not None and law.mirrors is not None:
            by_width, by_shear = law.mirrors.defocusing(distance * law.arcseconds / 60)
            log_fwhm += p[DEFOCUS] * by_width
            shear += p[DEFOCUS] * by_shear * (dx + 1j * dy) / distance
        return np.stack([log_fwhm, shear.real, shear.imag, p[WINGS] + 0 * r], axis=-1)

    def psf(self, parameters: FloatArray) -> LocalPSF:
        """Return the PSF that some parameters describe."""
        base = self.base
        varies = self.law is not None or parameters[[GROWTH, RADIAL, SKEW]].any()
        x, y = node_positions(base.shape) if varies else node_positions(base.shape, len(base.index))
        maps = base.at(x, y) + np.moveaxis(self.shapes(parameters, x, y), -1, 0)[:3]
        maps[LOG_FWHM] = np.clip(maps[LOG_FWHM], np.log(0.02), np.log(10 * max(base.shape)))
        maps[1:] = np.clip(maps[1:], -2 * _MAX_SHEAR, 2 * _MAX_SHEAR)
        profiles, index = base.profiles, base.index_at(x, y)
        if (law := self.law) is not None:
            axis_x, axis_y = self.axis_of(parameters)
            node = np.interp(np.hypot(x - axis_x, y - axis_y), law.radii, range(len(law.radii)))
            used, index = np.unique(law.profile_at[node.round().astype(int)], return_inverse=True)
            profiles = tuple(law.profiles[k] for k in used)
        psf = replace(base, profiles=profiles, index=index.astype(np.int64), maps=maps)
        if law is not None and law.mirrors is not None:
            return self._with_detail(psf, law, parameters)
        return psf.with_wings(float(parameters[WINGS]))

    def _with_detail(self, psf: LocalPSF, law: OffAxisLaw, parameters: FloatArray) -> LocalPSF:
        """Give a PSF the mirrors' image at each place, and leave in its maps what that lacks."""
        (x, y), step = node_positions(psf.shape), _PLACE_STEP * 60 / law.arcseconds
        nodes = np.round((x + 1j * y - complex(*self.axis_of(parameters))) / step)
        nodes, index = np.unique(nodes, return_inverse=True)
        drawn, steps = np.eye(N_PARAMETERS)[POWER], np.array([_BLUR_STEP, _DEFOCUS_STEP])
        drawn[[BLUR, DEFOCUS]] = np.round(parameters[[BLUR, DEFOCUS]] / steps) * steps
        own = self.shapes(drawn, self.axis[0] + step * nodes.real, self.axis[1] + step * nodes.imag)
        psf.maps[1:] -= np.moveaxis(own[index, 1:3], -1, 0)
        widths = np.exp(own[:, LOG_FWHM]) * law.arcseconds
        outlines = np.zeros(len(nodes), np.int64)
        outlines[index] = psf.index
        settings = law.mirrors, self.blur_of(drawn), float(drawn[DEFOCUS])
        profile = partial(_nth_image, settings, nodes * _PLACE_STEP, widths, outlines, psf.profiles)
        return replace(psf, detail=Detail(index, profile))


def _nth_image(
    settings: tuple,
    places: np.ndarray,
    widths: FloatArray,
    index: IntArray,
    outlines: tuple[Profile, ...],
    n: int,
) -> Profile:
    return _image(*settings, complex(places[n]), round(float(widths[n]), 4), outlines[index[n]])


@lru_cache(maxsize=1024)
def _image(
    mirrors: Any, blur: float, defocus: float, place: complex, fwhm: float, outline: Profile
) -> Profile:
    """Return the mirrors' image as a profile in arcseconds, which counts as `fwhm` wide."""
    brightness = partial(mirrors.brightness, place, blur, defocus)
    return outline.standing_for(brightness, fwhm)
