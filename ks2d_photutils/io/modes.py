"""What the header's modes say: whether there is an image, and whether the telescope scanned."""

from collections.abc import Sequence

from astropy.io import fits

from .._utils.notes import tell
from ..errors import InputError
from ..instruments import Instrument
from .fitsfile import FilePath, header_text

_SCANS = ("SURVEY", "SCAN", "SLEW", "ALL-SKY")
# Those of Chandra, Swift, XMM-Newton and Suzaku in which one axis is the time of the readout.
_NO_IMAGE = {
    "READMODE": ("CONTINUOUS",),
    "DATAMODE": ("CC33", "WINDOWED", "PHOTODIODE", "LOWRATE", "PILEDUP", "TIMING", "BURST"),
    "SUBMODE": ("FASTTIMING", "FASTBURST", "FASTUNCOMPRESSED"),
    "EDITMODE": ("TIMING",),
}


def check_imaging(headers: Sequence[fits.Header], path: FilePath) -> None:
    """Refuse data that were taken in a mode with one dimension, and warn of a grating."""
    if (grating := header_text("GRATING", *headers).upper()) in ("HETG", "LETG"):
        tell(
            f"{path} was taken through the {grating}. Its dispersed spectra are no sources: "
            "--mask them, or keep to the zeroth order with --center and --size."
        )
    for key, modes in _NO_IMAGE.items():
        if (mode := header_text(key, *headers).upper()).startswith(modes):
            raise InputError(
                f"{path} has {key} = {mode}, a mode in which one axis is no position on the sky. "
                "Give an observation in an imaging mode."
            )


def is_scanning(headers: Sequence[fits.Header], instrument: Instrument | None) -> bool:
    """Say whether sources moved through the field of view."""
    mode = header_text("OBS_MODE", *headers).upper()
    if mode.startswith("POINT"):
        return False
    return mode.startswith(_SCANS) or (instrument is not None and not instrument.pointed)
