"""Swift's X-Ray Telescope.

The King profile is that of the PSF coefficients file in Swift's calibration database, with the
units in which HEASoft 6.20 applies it: tenths of an arcminute and of a keV, and pixels.
"""

import numpy as np

from .._typing import FloatArray
from ..psf.sky import SkyPSF, clamp, king
from .instrument import EventRule, Instrument

# The core in pixels, then the slope: factors of 1, angle, energy and angle times energy.
_COEFFICIENTS = np.array(
    [
        [2.34732, -3.33966e-3, -8.40089e-4, 2.52944e-4],
        [1.52877, 7.65975e-4, -2.94131e-4, 3.72197e-5],
    ]
)
_PIXEL = 2.357  # arcseconds
_FURTHEST = 12.0  # the edge of the detector


def _brightness(radius: FloatArray, off_axis: float, energy: float) -> FloatArray:
    angle, energy = 10 * clamp(off_axis, 0.0, _FURTHEST), 10 * clamp(energy, 0.3, 10.0)
    core, slope = _COEFFICIENTS @ [1, angle, energy, angle * energy]
    return king(radius, core * _PIXEL, slope)


XRT = Instrument(
    name="swift",
    title="Swift XRT",
    psf=SkyPSF("Swift XRT", _brightness, width_error=0.1, max_off_axis=_FURTHEST),
    telescopes=("SWIFT",),
    cameras=("XRT", ""),
    band=(0.3, 10.0),
    band_edges=(1.0, 2.0),
    energy_scales=(("PI", 0.01, 0.0),),
    # What the pipeline's cleaned files hold in photon-counting mode
    screening=(EventRule("GRADE", ((0, 12),)), EventRule("STATUS", bad_bits=0xFFFF)),
    ccd=(_PIXEL, 600),
)
