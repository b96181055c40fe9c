"""Chandra's ACIS and HRC.

Where the roll is known, the PSF is that of `chandra_mirrors`. Its outline, and the PSF otherwise,
is the King profile through the radii that enclose 50% and 90% of the counts. Those come from CIAO's
table ``psfsize_20000830`` for ACIS-I, as tabulated in github.com/extrsun/Xray-IDL, and from ray
traces of the Chandra Source Catalog.
"""

from dataclasses import replace

import numpy as np
from scipy.interpolate import PchipInterpolator

from .._typing import FloatArray
from ..psf.sky import SkyPSF, clamp, king
from .chandra_mirrors import BLUR, Mirrors
from .instrument import EventRule, Instrument

_SOFT, _HARD = 1.5, 5.5  # keV, for the table's bands of 1 to 2 and 4 to 7
_RADII = np.array(
    [
        # arcminutes off axis; then, in arcseconds, soft r50 and r90 and hard r50 and r90
        [0.00, 0.26, 0.87, 0.34, 2.69],
        [1.41, 0.31, 0.96, 0.38, 2.77],
        [2.83, 0.49, 1.30, 0.58, 2.93],
        [4.24, 0.85, 2.12, 0.96, 3.47],
        [7.07, 2.12, 5.10, 2.31, 6.29],
        # The table has 4.13, 9.41, 4.48 and 10.8. Four ray traces between 8.5 and 10 arcminutes
        # are wider, by 22% in r50 and 9% in r90, and this row is scaled to them.
        [9.90, 5.04, 10.3, 5.47, 11.8],
        [14.14, 12.1, 21.4, 12.4, 22.7],
        [21.21, 24.6, 43.5, 25.0, 44.6],
    ]
)
_LOG_RADII = PchipInterpolator(_RADII[:, 0], np.log(_RADII[:, 1:]))
_FURTHEST = float(_RADII[-1, 0])
_EDGE_OF_FIELD = 30.0

_BLUR_RADII = BLUR * np.sqrt(-2 * np.log([0.5, 0.1]))

# Far off axis the PSF has a sharper edge than any King profile, so the slope stops at 10.
_SLOPES = np.geomspace(10, 1.2, 400)
_R90_OVER_R50 = np.sqrt((10 ** (1 / (_SLOPES - 1)) - 1) / (2 ** (1 / (_SLOPES - 1)) - 1))


def _brightness(radius: FloatArray, off_axis: float, energy: float) -> FloatArray:
    off_axis = clamp(off_axis, 0.0, _EDGE_OF_FIELD)
    soft, hard = _LOG_RADII(min(off_axis, _FURTHEST)).reshape(2, 2)
    hardness = (clamp(energy, _SOFT, _HARD) - _SOFT) / (_HARD - _SOFT)
    # Beyond the table the blur is that of defocus, which grows as the square of the angle.
    mirrors = np.exp(soft + hardness * (hard - soft)) * max(off_axis / _FURTHEST, 1) ** 2
    r50, r90 = np.hypot(mirrors, _BLUR_RADII)
    slope = float(np.interp(r90 / r50, _R90_OVER_R50, _SLOPES))
    return king(radius, r50 / (2 ** (1 / (slope - 1)) - 1) ** 0.5, slope)


def _elongation(off_axis: float) -> float:
    """Return the radial part of the ray traces' stretch, which lies up to 27 degrees askew."""
    return 0.015 * clamp(off_axis, 0.0, 10.0)


ACIS = Instrument(
    name="chandra",
    title="Chandra ACIS",
    psf=SkyPSF("Chandra ACIS", _brightness, _elongation, 1.5, 0.15, _FURTHEST, Mirrors),
    telescopes=("CHANDRA", "AXAF"),
    cameras=("ACIS", "ACIS-I", "ACIS-S", ""),
    band=(0.5, 7.0),
    band_edges=(1.2, 2.0),
    energy_scales=(("ENERGY", 0.001, 0.0), ("PI", 0.0146, -0.0073)),
    # CIAO's filter from level 1 to level 2: [grade=0,2,3,4,6,status=0]
    screening=(
        EventRule("GRADE", ((0, 0), (2, 4), (6, 6))),
        EventRule("STATUS", bad_bits=0xFFFFFFFF),
    ),
    ccd=(0.492, 1024),
)

# The mirrors are the same, but the blur is not calibrated for this camera.
HRC = Instrument(
    name="hrc",
    title="Chandra HRC",
    psf=replace(ACIS.psf, description="Chandra HRC", width_error=0.25),
    telescopes=ACIS.telescopes,
    cameras=("HRC", "HRC-I", "HRC-S"),
    # The level 2 filter of chandra_repro.
    screening=(
        EventRule("STATUS", bad_bits=0x0308FF7F, detector="HRC-I"),
        EventRule("STATUS", bad_bits=0x0308F77C, detector="HRC-S"),
    ),
)
