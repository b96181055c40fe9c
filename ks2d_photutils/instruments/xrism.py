"""XRISM's Xtend, as a first guess.

The King profile with a core of 10 arcseconds FWHM and a half-power diameter of 78. It has not been
compared with a calibration file. The band is that of Uchida et al. (arXiv:2503.20180).
"""

from .._typing import FloatArray
from ..psf.sky import SkyPSF, king
from .instrument import Instrument


def _brightness(radius: FloatArray, off_axis: float, energy: float) -> FloatArray:
    return king(radius, 5.58, 1.177)


XTEND = Instrument(
    name="xtend",
    title="XRISM Xtend",
    psf=SkyPSF("XRISM Xtend (first guess)", _brightness, typical_energy=1.5, width_error=0.5),
    telescopes=("XRISM",),
    cameras=("XTEND",),
    band=(0.4, 13.0),
    band_edges=(2.0,),
    energy_scales=(("PI", 0.006, 0.003),),
)
