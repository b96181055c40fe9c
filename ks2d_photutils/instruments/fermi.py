"""Fermi's Large Area Telescope.

Two King profiles, fitted at each energy to the PSF of the response P8R3_SOURCE_V3. That was first
averaged over equal numbers of FRONT and BACK events, and over inclinations with a weight of
cos(inclination) - 0.2, which stands in for the effective area.
"""

import math

import numpy as np

from .._typing import FloatArray
from ..psf.sky import SkyPSF, clamp, gamma_ray_king
from .instrument import EventRule, Instrument

_CORE_GAMMA = 3.0
_FITS = np.array(
    [
        # MeV; the core's share and sigma; the tail's sigma and gamma. Sigmas are in scales.
        [42, 0.055, 0.272, 0.584, 2.12],
        [133, 0.450, 0.402, 1.001, 3.13],
        [422, 0.484, 0.361, 1.010, 2.78],
        [1_334, 0.627, 0.375, 1.196, 2.54],
        [4_217, 0.738, 0.424, 1.630, 2.35],
        [13_335, 0.733, 0.408, 1.708, 2.21],
        [42_170, 0.624, 0.313, 1.254, 2.04],
        [133_352, 0.548, 0.284, 1.063, 2.07],
        [421_696, 0.517, 0.268, 0.906, 2.09],
        [1_333_521, 0.498, 0.236, 0.722, 2.07],
    ]
)
_LOG_ENERGIES = np.log(_FITS[:, 0])


def _brightness(radius: FloatArray, off_axis: float, energy: float) -> FloatArray:
    mev = clamp(energy / 1000, 30.0, 3e6)
    # The response's own scale for FRONT events, from radians.
    scale = 3600 * math.degrees(math.hypot(0.0638 * (mev / 100) ** -0.8, 0.00126))
    share, core, tail, gamma = (
        float(np.interp(math.log(mev), _LOG_ENERGIES, column)) for column in _FITS.T[1:]
    )
    inner = gamma_ray_king(radius, core * scale, _CORE_GAMMA)
    return share * inner + (1 - share) * gamma_ray_king(radius, tail * scale, gamma)


LAT = Instrument(
    name="fermi",
    title="Fermi LAT",
    # A choice of event type changes the width by more than the calibration's own error.
    psf=SkyPSF("Fermi LAT", _brightness, typical_energy=1e6, width_error=0.2),
    telescopes=("GLAST", "FERMI"),
    cameras=("LAT", ""),
    energy_scales=(("ENERGY", 1000.0, 0.0),),
    pointed=False,
    # The Earth's limb. This is the mildest cut that the mission's Cicerone recommends.
    screening=(EventRule("ZENITH_ANGLE", ((0, 105),)),),
)
