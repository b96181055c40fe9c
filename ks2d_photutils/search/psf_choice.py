"""The PSF that an option stands for on an observation, and how far the data may change it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np
from photutils.psf import GriddedPSFModel
from scipy import ndimage

from .. import instruments
from .._typing import FloatArray
from .._utils.notes import note, tell
from ..data.coordinates import pixel_to_icrs, sky_to_pixel
from ..data.observation import Observation, pixel_scale
from ..data.plane import west_and_north
from ..errors import InputError
from ..instruments.chandra_mirrors import BLUR
from ..psf import family as p
from ..psf.error import CALIBRATED, MIXED, UNTESTED, PSFError
from ..psf.family import OffAxisLaw, PSFFamily, Term
from ..psf.gridded import gridded_psf
from ..psf.local import LOG_FWHM, LocalPSF, node_positions
from ..psf.profile import GAUSSIAN, Profile, has_angular_widths, measure_profile, model_profile
from ..psf.sky import PSFSizeMap, SkyPSF
from .pixel_shape import filled, on_the_sky
from .settings import Settings

# A term's penalty is the deviance that chance gives its parameters about once in 400 fields.
_ONE, _TWO = 9.0, 12.0
# One elongated source is more likely a pair, so this is dearer than any split in a small field.
_ELONGATION = Term({p.E1: 0.2, p.E2: 0.2}, _TWO + 4, suspect=True)
_RADIAL_ELONGATION = Term({p.RADIAL: 0.2, p.SKEW: 0.1}, _TWO, suspect=True)
_AXIS = Term({p.AXIS_X: 0.5, p.AXIS_Y: 0.5}, _TWO, suspect=True)
_TREND = Term({p.GROWTH: 5.0, p.POWER: 0.5}, _ONE, suspect=True)
# Wings that the data do not show would only take up the light of faint neighbours.
_WINGS = Term({p.WINGS: 0.5}, 4.0)
# Real files have up to twice the blur, ACIS-I is 12 to 18% nearer focus, and the axis drifts 0.5'.
_OF_MIRRORS = Term({p.SCALE: 0.07, p.BLUR: 0.6, p.DEFOCUS: 0.15, p.AXIS_X: 0.025, p.AXIS_Y: 0.025})
_USUAL_WINGS = 0.3
_ANGLES, _ENERGIES = 40, 5
_WING_STEP = 0.04  # between the profiles that are kept of a calibration


@dataclass(frozen=True, eq=False)
class PSFChoice:
    """A family, its name and its `error`'s prior. `origin`: "given", "calibration" or "data"."""

    family: PSFFamily
    description: str
    origin: str
    error: PSFError
    #: What the data may prefer to the mirrors' own shape, as in a merged file or at a wrong roll.
    rival: "PSFChoice | None" = None

    @property
    def is_in_angles(self) -> bool:
        """Whether its parameters mean the same on any grid: it is a calibration about an axis."""
        return self.family.law is not None and len(self.family.law.radii) > 1

    @property
    def typical_fwhm(self) -> float:
        """The median width over the field, in the observation's pixels."""
        return self.family.psf(self.family.start).typical_fwhm


def choose_psf(settings: Settings, observation: Observation) -> PSFChoice | None:
    """Return the PSF that is given or that the header implies; None if the data must show it."""
    psf = settings.psf
    if settings.fits_psf:
        mission = None if psf == "fit" or not observation._arcseconds else mission_of(observation)
        if mission is None or settings.fwhm is not None:
            return None
        psf = mission.psf
    elif isinstance(psf, str):
        psf = instruments.named(psf).psf  # type: ignore[union-attr]
    if isinstance(psf, SkyPSF):
        outline = PSFChoice(
            _calibrated(psf, observation), psf.description, "calibration", CALIBRATED
        )
        return _with_mirrors(outline, psf, observation)
    if isinstance(psf, PSFSizeMap):
        return PSFChoice(_sized(psf, observation), psf.description, "calibration", CALIBRATED)
    base, description = _given(psf, settings.fwhm, observation)
    terms: tuple[Term, ...] = (Term({p.SCALE: 0.2}, _ONE, suspect=True), _ELONGATION)
    if len(base.profiles) == 1:
        terms += (Term({p.WINGS: 0.3}, _ONE, suspect=True),)
    return PSFChoice(
        PSFFamily(base, terms, *_geometry(observation)), description, "given", _error(observation)
    )


def unknown_psf(observation: Observation, fwhm: float) -> PSFChoice:
    """Return King profiles of about `fwhm` pixels, which may widen away from some axis."""
    base = LocalPSF.constant(GAUSSIAN, fwhm, _shape(observation))
    if observation.wcs is not None:
        base = on_the_sky(base, observation)
    terms = (Term({p.SCALE: 1.0}), _WINGS, _ELONGATION, _TREND, _AXIS, _RADIAL_ELONGATION)
    start = np.zeros(p.N_PARAMETERS)
    start[p.POWER] = 2.0
    family = PSFFamily(base, terms, *_geometry(observation), start=start)
    return PSFChoice(family, "King", "data", _error(observation))


def _error(observation: Observation) -> PSFError:
    """Return the prior of the error of a PSF that is not a mission's own."""
    if mission_of(observation) is not None:
        return CALIBRATED
    return UNTESTED if observation.events is None else MIXED


def mission_of(observation: Observation) -> instruments.Instrument | None:
    """Return the instrument that an observation's header names, if it is known."""
    meta = observation.meta
    return instruments.identify(meta.get("telescope", ""), meta.get("instrument", ""))


def _shape(observation: Observation) -> tuple[int, int]:
    return observation.shape[0], observation.shape[1]


def _geometry(observation: Observation) -> tuple[tuple[float, float], float]:
    """Return the optical axis, or else the middle, and the distance to the farthest corner."""
    height, width = observation.shape
    x, y = observation.axis or ((width - 1) / 2, (height - 1) / 2)
    return (x, y), float(np.hypot(max(x, width - 1 - x), max(y, height - 1 - y)) + 1)


def _given(model: Any, fwhm: Any, observation: Observation) -> tuple[LocalPSF, str]:
    shape, size = _shape(observation), observation.pixel_size
    if isinstance(model, LocalPSF):
        return model, model.profiles[0].description
    if model is None:
        width = observation.file_pixels(fwhm)
        base = LocalPSF.constant(GAUSSIAN, width / size, shape)
        if u.Quantity(fwhm).unit.is_equivalent(u.deg):
            base = on_the_sky(base, observation)
        return base, f"Gaussian, FWHM {width:.4g} pixels"
    profile = model_profile(model)
    if isinstance(model, GriddedPSFModel):
        base = gridded_psf(model, *observation.to_file(*node_positions(shape)), shape, size)
    elif has_angular_widths(model):
        width = observation.file_pixels(profile.fwhm * u.arcsec)
        base = on_the_sky(LocalPSF.constant(profile, width / size, shape, 1 / size), observation)
    else:
        base = LocalPSF.constant(profile, profile.fwhm / size, shape, 1 / size)
        if model.meta.get("on_sky") and observation.wcs is not None:
            base = on_the_sky(base, observation, from_reference=True)
    if any(each.is_noisy for each in base.profiles):
        note(
            "The PSF has negative values, which were taken for noise. Its wings were averaged in "
            "rings, and end where they show no light."
        )
    return base, profile.description


def _calibrated(psf: SkyPSF, observation: Observation) -> PSFFamily:
    if not (arcseconds := observation._arcseconds):
        raise InputError(
            f"The PSF of {psf.description} needs the pixel scale, but the data have no WCS. "
            "Use --psf fit, or give --fwhm or --psf king:CORE,SLOPE in pixels."
        )
    axis, radius = _geometry(observation)
    pointed = psf.max_off_axis > 0 and observation.axis is not None
    height, width = observation.shape
    middle = np.hypot(axis[0] - width / 2, axis[1] - height / 2) * arcseconds / 60
    if pointed and middle > psf.max_off_axis:
        tell(
            f"The data are {middle:.1f} arcminutes off axis, but the PSF of {psf.description} is "
            f"calibrated only to {psf.max_off_axis:g}. Check its fitted width, or use --psf fit."
        )
    radii = 2 * radius * np.linspace(0, 1, _ANGLES) ** 1.5 if pointed else np.zeros(1)
    angles, energies = radii * arcseconds / 60, _energies(psf, observation)
    if observation.meta.get("scanning"):
        angles += psf.max_off_axis / 2  # about the mean of a scan, with vignetting
    profiles = [
        measure_profile(partial(_mixed, psf, angle, energies), psf.description, is_round=True)
        for angle in angles
    ]
    steps = np.round([each.wings / _WING_STEP for each in profiles])
    _, first, profile_at = np.unique(steps, return_index=True, return_inverse=True)
    law = OffAxisLaw(
        radii,
        np.log([each.fwhm / arcseconds for each in profiles]),
        np.sinh([psf.elongation(angle) / 2 for angle in angles]),
        tuple(profiles[k] for k in first),
        profile_at,
    )
    base = LocalPSF.constant(GAUSSIAN, 1.0, _shape(observation))
    base = base if observation.wcs is None else on_the_sky(base, observation)
    own = {p.SCALE: psf.width_error, p.WINGS: psf.width_error / 2}
    if not pointed:
        return PSFFamily(base, (Term(own), _ELONGATION, _TREND, _AXIS), axis, radius, law)
    # In angles, so that a window has the prior of the whole field.
    radius = psf.max_off_axis * 60 / arcseconds
    own |= {p.BLUR: 0.3, p.GROWTH: 2 * psf.width_error, p.RADIAL: 0.15, p.SKEW: 0.08}
    return PSFFamily(base, (Term(own), _ELONGATION, _AXIS), axis, radius, law)


def _with_mirrors(outline: PSFChoice, psf: SkyPSF, observation: Observation) -> PSFChoice:
    """Return the mirrors' own shape in place of its `outline`, if the roll tells how it lies."""
    family, roll, wcs = outline.family, observation.meta.get("roll"), observation.wcs
    if psf._mirrors is None or roll is None or wcs is None or not outline.is_in_angles:
        return outline
    assert family.law is not None
    west, north = west_and_north(wcs, np.array(family.axis))
    mirrored = bool((north / west).imag < 0)
    turn = west / abs(west) * np.exp(1j * np.radians(roll if mirrored else -roll))
    mirrors = psf._mirrors(_energies(psf, observation), complex(turn), mirrored)
    law = replace(
        family.law,
        shear=0 * family.law.shear,
        mirrors=mirrors,
        arcseconds=observation._arcseconds,
        blur=BLUR,
    )
    family = replace(family, terms=(_OF_MIRRORS, _ELONGATION), law=law)
    return PSFChoice(
        family, f"{psf.description} at roll {roll:.1f}", "calibration", CALIBRATED, rival=outline
    )


def _energies(psf: SkyPSF, observation: Observation) -> tuple[float, ...]:
    """Return some energies, each of which stands for an equal share of the photons."""
    energies = np.zeros(0) if observation.energies is None else observation.energies
    energies, mission = energies[energies > 0], mission_of(observation)
    if mission is not None and mission.band is not None:
        usual = energies[(energies >= mission.band[0]) & (energies <= mission.band[1])]
        energies = usual if len(usual) else energies
    if not len(energies):
        return (observation.meta.get("mean_energy", psf.typical_energy),)
    return tuple(np.quantile(energies, (np.arange(_ENERGIES) + 0.5) / _ENERGIES).tolist())


def _mixed(
    psf: SkyPSF, angle: float, energies: tuple[float, ...], dx: FloatArray, dy: FloatArray
) -> FloatArray:
    radii = np.hypot(dx, dy)
    return np.mean([psf.brightness(radii, angle, energy) for energy in energies], axis=0)


def _sized(sizes: PSFSizeMap, observation: Observation) -> PSFFamily:
    """Scale a King profile, or the mission's on axis, to a map of one enclosed radius."""
    if observation.wcs is None:
        raise InputError("A PSF-size map is in arcseconds, but the data have no WCS. Give --fwhm.")
    profile: Profile = GAUSSIAN.with_wings(_USUAL_WINGS)
    x, y = node_positions(_shape(observation))
    if sizes.wcs is None:
        at = observation.to_file(x, y)
    else:
        at = sky_to_pixel(sizes.wcs, pixel_to_icrs(observation.wcs, x, y))
    radius = ndimage.map_coordinates(
        sizes.radius, np.nan_to_num(at[::-1], nan=-9), order=0, cval=np.nan
    )
    if not (radius > 0).any():
        raise InputError("The PSF-size map does not cover the data. Give the one made for them.")
    fwhm = radius / (3600 * pixel_scale(observation.wcs))
    maps = np.zeros((3, *x.shape))
    maps[LOG_FWHM] = np.log(
        filled(fwhm, fwhm > 0) * profile.fwhm / profile.radius_holding(sizes.fraction)
    )
    base = LocalPSF((profile,), np.zeros(x.shape, np.int64), maps, _shape(observation))
    base = on_the_sky(base, observation)
    terms = (Term({p.SCALE: 0.2, p.WINGS: 0.2, p.GROWTH: 0.3}), _ELONGATION, _RADIAL_ELONGATION)
    return PSFFamily(base, terms, *_geometry(observation))
