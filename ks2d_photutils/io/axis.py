"""Find where a telescope pointed."""

from collections.abc import Sequence

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs.utils import wcs_to_celestial_frame

from ..data.coordinates import sky_to_pixel
from ..data.observation import Observation
from ..instruments import Instrument
from .fitsfile import header_number

_WIDEST_FIELD = 2.0  # degrees


def detector_step(header: fits.Header, instrument: Instrument | None) -> float:
    """Return the side in arcseconds of an image's square pixels in detector coordinates, or 0."""
    if instrument is None or (header.get("CTYPE1"), header.get("CTYPE2")) != ("DETX", "DETY"):
        return 0.0
    width, height = (abs(header_number(header, key) or 0.0) for key in ("CDELT1", "CDELT2"))
    return width * instrument.detector_unit if width == height else 0.0


def optical_axis(
    headers: Sequence[fits.Header], observation: Observation, instrument: Instrument | None
) -> tuple[tuple[float, float], str] | None:
    """Return the axis in pixels of an observation's counts, and what it was taken from."""
    wcs = observation.wcs
    if wcs is None:
        if observation.events is not None or not detector_step(headers[0], instrument):
            return None
        value, pixel, step = (
            np.array([header_number(headers[0], f"{key}{n}") or 0.0 for n in (1, 2)])
            for key in ("CRVAL", "CRPIX", "CDELT")
        )
        x, y = observation.from_file(*(pixel - 1 - value / step))
        return (float(x), float(y)), "origin of DETX and DETY"
    frame = wcs_to_celestial_frame(wcs) if wcs.wcs.lngtyp == "RA" else "icrs"
    for keys in (("RA_PNT", "DEC_PNT"), ("RA_NOM", "DEC_NOM")):
        for header in headers:
            ra, dec = (header_number(header, key) for key in keys)
            if ra is None or dec is None or abs(dec) > 90:
                continue
            pointing = SkyCoord(ra, dec, unit="deg", frame=frame)
            # Files without a pointing often hold zeros for one.
            if ra == dec == 0 and pointing.separation(wcs.pixel_to_world(0, 0)).deg > _WIDEST_FIELD:
                continue
            x, y = sky_to_pixel(wcs, pointing)
            if np.isfinite([x, y]).all():
                return (float(x), float(y)), "/".join(keys)
    # Events with only sky positions were projected here, about a point that means nothing.
    if instrument is not None and instrument.pointed and observation.physical is not None:
        x, y = wcs.wcs.crpix - 1
        return (float(x), float(y)), "WCS reference point"
    return None
