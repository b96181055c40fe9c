"""What is known of each mission: its PSF, its energy scale and its usual band.

Screening keeps these events; a column that a file lacks is not tested.

Chandra ACIS
    GRADE 0, 2, 3, 4 or 6, and STATUS 0, as in a level 2 file.
Chandra HRC
    No bit of 0x0308ff7f (HRC-I) or 0x0308f77c (HRC-S) in STATUS, as in ``chandra_repro``.
XMM-Newton EPIC
    PATTERN 0 to 12, and FLAG by the header's XMMEA_EM or XMMEA_EP, or else by SAS's usual ones.
Swift XRT
    GRADE 0 to 12, and STATUS 0.
eROSITA
    PI not negative, PAT_TYP 1 to 4, and no bit of 0xc000f000 in FLAG.
NuSTAR
    GRADE 0 to 26, and STATUS ``b0000xxx00xxxx000``.
Fermi LAT; Cherenkov telescopes
    ZENITH_ANGLE up to 105 degrees; within 5 degrees of the pointing.

The live time of an XMM-Newton image is taken as 98% of its good time for MOS. For pn it is 90% in
full frame, 87% in extended full frame, 92% in large window and 71% in small window mode. The losses
to particles in these figures were measured on one observation, and vary.

Over a whole field of ROSAT's HRI the on-axis profile is kept until the off-axis one is wider, near
7 arcminutes, so that the two join.
"""

from ..psf.models import ROSATHRIPSF
from . import chandra, erosita, fermi, ixpe, nustar, rosat, swift, xmm, xrism
from .instrument import Instrument
from .models import ROSATPSPCPSF, XMMPSF, ChandraMirrorPSF, ChandraPSF, FermiLATPSF, SwiftXRTPSF

__all__ = [
    "NAMES",
    "ROSATHRIPSF",
    "ROSATPSPCPSF",
    "XMMPSF",
    "ChandraMirrorPSF",
    "ChandraPSF",
    "FermiLATPSF",
    "Instrument",
    "SwiftXRTPSF",
    "identify",
    "named",
]

_INSTRUMENTS = (
    chandra.ACIS,
    chandra.HRC,
    xmm.EPIC,
    xmm.PN,
    xmm.MOS1,
    xmm.MOS2,
    swift.XRT,
    rosat.PSPC,
    rosat.HRI,
    fermi.LAT,
    erosita.EROSITA,
    nustar.NUSTAR,
    ixpe.IXPE,
    xrism.XTEND,
)

#: The names that `named` knows.
NAMES = tuple(each.name for each in _INSTRUMENTS)


def identify(telescope: str, instrument: str) -> Instrument | None:
    """Return the instrument that a FITS header names.

    Parameters
    ----------
    telescope, instrument : str
        TELESCOP and INSTRUME, in either case. If `instrument` is empty, the mission's main
        camera is taken where it has one.

    Returns
    -------
    Instrument or None
        None if it is not known.

    Examples
    --------
    >>> from ks2d_photutils.instruments import identify
    >>> identify("XMM", "EMOS1").title
    'XMM-Newton EPIC MOS1'
    """
    telescope, instrument = telescope.strip().upper(), instrument.strip().upper()
    for each in _INSTRUMENTS:
        if telescope in each.telescopes and instrument in each.cameras:
            return each
    return None


def named(name: str) -> Instrument | None:
    """Return an instrument by its short name.

    Parameters
    ----------
    name : str
        One of ``NAMES``, in either case.

    Returns
    -------
    Instrument or None
        None if it is not known.

    Examples
    --------
    >>> from ks2d_photutils.instruments import named
    >>> named("chandra").band
    (0.5, 7.0)
    """
    return next((each for each in _INSTRUMENTS if each.name == name.strip().lower()), None)
