"""What is known of each mission: its PSF, its energy scale and its usual band."""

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
