"""Read the PSF products of the missions' software."""

from photutils.psf import ImagePSF

from ...data.observation import Observation
from ...errors import InputError
from ...psf.sky import PSFSizeMap, SkyPSF
from ..fitsfile import (
    FilePath,
    column_numbers,
    image_axes,
    image_hdu,
    is_table,
    open_fits,
    read_pixels,
    sky_wcs,
)
from .images import image_psf, stated_pixel
from .photons import photon_psf
from .size_maps import is_size_map, size_map
from .tables import table_psf


def read_psf(
    path: FilePath, observation: Observation | None = None, *, fraction: float | None = None
) -> "ImagePSF | SkyPSF | PSFSizeMap":
    """Read a PSF from a FITS file: an image, simulated events, a table or a map of its size.

    Parameters
    ----------
    path : str or path-like
        The file. ``"file.fits[HDU]"`` picks an HDU.
    observation : Observation, optional
        The data that the PSF is for. Where both have a WCS, an image or an event list is scaled
        and turned to match. Otherwise its pixels are taken to be those of the observation's file.
    fraction : float, optional
        For a map of the PSF's size, the share of the counts that its radii enclose. It replaces
        the header's.

    Returns
    -------
    `~photutils.psf.ImagePSF`, `~ks2d_photutils.psf.SkyPSF` or `~ks2d_photutils.psf.PSFSizeMap`
        An image or a MARX event list gives the first: of unit flux, in pixels of the observation's
        file, with its origin on its core's centre. A ``gtpsf`` or GADF table gives the second, and
        a map from CIAO's ``mkpsfmap`` the third.

    Raises
    ------
    InputError
        If the file holds none of these, or its scale or enclosed fraction cannot be told.

    Notes
    -----
    An image on detector axes is scaled by its CDELT, where CUNIT is an angle, and is not turned. If
    over 0.3% of an image's light is negative, as from ``EPSFBuilder``, its wings are averaged in
    rings and end where they show no light, so that noise adds no flux.

    Simulated events are binned finely and smoothed in a way that keeps the width. At least 200 are
    needed; simulate 10,000 or more, with no background.

    A table's profiles are normalised, and interpolated in offset and in log E. Beyond it, and in
    its empty cells, the nearest profile is used.

    A size map is known by its unit, its CREATOR, or by growing towards its rim. Radii are in
    arcseconds unless stated, and NaN or 0 is outside the field. The enclosed fraction is
    `fraction`, else an ECF keyword, else the ``ecf`` in CIAO's history.
    """
    psf = _read(path, observation, fraction)
    if fraction is not None and not isinstance(psf, PSFSizeMap):
        raise InputError(f"{path} is a PSF, not a map of its size. Leave out --psf-fraction.")
    if isinstance(psf, SkyPSF | PSFSizeMap) and observation is not None and observation.wcs is None:
        raise InputError(
            f"The PSF {path} is in angles, but the data have no WCS. "
            "Give a PSF image on the data's pixels, or --fwhm in pixels."
        )
    return psf


def _read(
    path: FilePath, observation: Observation | None, fraction: float | None
) -> "ImagePSF | SkyPSF | PSFSizeMap":
    with open_fits(path) as (hdus, named):
        chosen = list(hdus) if named is None else [named]
        tables = [hdu for hdu in chosen if is_table(hdu)]
        for hdu in tables:
            if (psf := table_psf(hdus, hdu, path)) is not None:
                return psf
        if not any(map(image_axes, chosen)):
            for hdu in tables:
                if {"X", "Y"} <= column_numbers(hdu).keys():
                    return photon_psf(hdu, hdus[0].header, observation, path)
            raise InputError(
                f"{path} holds no image, and no PSF of another known kind. Give a PSF image, MARX "
                "events, a gtpsf or GADF table, or a map of the PSF's size."
            )
        hdu = image_hdu(hdus, named, path)
        image, wcs = read_pixels(hdu), sky_wcs(hdu.header, image_axes(hdu), hdus)
        if is_size_map(image, hdu.header, expected=fraction is not None):
            return size_map(image, hdu.header, wcs, fraction, path)
        pixel = stated_pixel(hdu, path) if wcs is None else None
    return image_psf(image, wcs, observation, path, arcseconds=pixel)
