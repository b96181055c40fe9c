"""XMM-Newton's EPIC cameras.

The King profiles are Ghizzardi's (EPIC-MCT-TN-011, or CAL-TN-22, for MOS; CAL-TN-29 for pn), with
the coefficients and the range of energies of XSPEC's ``xmmpsf`` model. The real PSF is stretched
tangentially off axis (Read et al. 2011), which they leave out.
"""

import math
from functools import partial

import numpy as np

from .._typing import FloatArray
from ..psf.sky import SkyPSF, clamp, king
from .instrument import EventRule, Instrument

# The core in arcseconds, then the slope: factors of 1, energy, angle and energy times angle.
_COEFFICIENTS = {
    "mos1": [[5.074, -0.236, 0.002, -0.0180], [1.472, -0.010, -0.001, -0.0016]],
    "mos2": [[4.759, -0.203, 0.014, -0.0229], [1.411, -0.005, -0.001, -0.0002]],
    "pn": [[6.636, -0.305, -0.175, -0.0067], [1.525, -0.015, -0.012, -0.0010]],
}
# Further out, the linear terms take pn's core towards 0 and its slope towards 1.
_FURTHEST = 12.0
# The log of the axis ratio, for each arcminute off axis. Four real fields give 0.03 to 0.05.
_STRETCH = 0.04

# SAS's selections #XMMEA_EM and #XMMEA_EP. Its User Guide takes patterns 0 to 12 for images from
# either camera; pn's 0 to 4 is for spectra.
_MOS_BITS, _PN_BITS = 0x766BA000, 0x0CFA0000
_MOS_FLAG = EventRule("FLAG", bad_bits=_MOS_BITS, keywords=("XMMEA_EM",))
_PN_FLAG = EventRule("FLAG", bad_bits=_PN_BITS, keywords=("XMMEA_EP",))
_ANY_FLAG = EventRule("FLAG", bad_bits=_MOS_BITS & _PN_BITS, keywords=("XMMEA_EM", "XMMEA_EP"))

# pn loses the time of its readout and, except in the small window, the columns that particles hit
# in each frame (SAS, epexposure). The rate of hits varies with the solar cycle. It, and the share
# for MOS, were measured on observation 0201903501 alone.
_HITS = 0.6  # in a column, each second
_PN_LIVE = (
    # The share left by the readout, and the frame time in seconds
    ("PrimeFullWindowExtended", 0.977 * math.exp(-_HITS * 0.1992)),
    ("PrimeLargeWindow", 0.949 * math.exp(-_HITS * 0.0477)),
    ("PrimeSmallWindow", 0.71),
    ("", 0.937 * math.exp(-_HITS * 0.0734)),
)
_MOS_LIVE = (("", 0.98),)


def _brightness(
    shares: tuple[tuple[str, float], ...], radius: FloatArray, off_axis: float, energy: float
) -> FloatArray:
    off_axis, energy = clamp(off_axis, 0.0, _FURTHEST), clamp(energy, 0.5, 6.0)
    terms = np.array([1, energy, off_axis, energy * off_axis])
    parts = [share * king(radius, *_COEFFICIENTS[camera] @ terms) for camera, share in shares]
    return np.sum(parts, axis=0)


def _elongation(off_axis: float) -> float:
    return -_STRETCH * clamp(off_axis, 0.0, _FURTHEST)


def _camera(
    name: str,
    label: str,
    cameras: tuple[str, ...],
    flag: EventRule,
    live_shares: tuple[tuple[str, float], ...],
    **shares: float,
) -> Instrument:
    title = f"XMM-Newton {label}"
    return Instrument(
        name=name,
        title=title,
        psf=SkyPSF(
            title,
            partial(_brightness, tuple(shares.items())),
            _elongation,
            width_error=0.15,
            max_off_axis=_FURTHEST,
        ),
        telescopes=("XMM", "XMM-NEWTON"),
        cameras=cameras,
        band=(0.2, 12.0),
        band_edges=(0.5, 1.0, 2.0, 4.5),
        energy_scales=(("PI", 0.001, 0.0),),  # in eV, although its unit reads CHAN
        screening=(flag, EventRule("PATTERN", ((0, 12),))),
        live_shares=live_shares,
        detector_unit=0.05,
        ccd=(4.1, 200) if "pn" in shares else (1.1, 600),
    )


PN = _camera("pn", "EPIC pn", ("EPN", "PN"), _PN_FLAG, _PN_LIVE, pn=1.0)
MOS1 = _camera("mos1", "EPIC MOS1", ("EMOS1", "MOS1"), _MOS_FLAG, _MOS_LIVE, mos1=1.0)
MOS2 = _camera("mos2", "EPIC MOS2", ("EMOS2", "MOS2"), _MOS_FLAG, _MOS_LIVE, mos2=1.0)
# In a sum of the three, pn has about three times the counts of each MOS.
EPIC = _camera("xmm", "EPIC", ("EPIC", ""), _ANY_FLAG, (), pn=0.6, mos1=0.2, mos2=0.2)
