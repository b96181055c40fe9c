"""The missions' PSFs at one off-axis angle and energy, as astropy models in photutils' style."""

from typing import Any, ClassVar

import astropy.units as u
import numpy as np
from astropy.modeling import Parameter

from ..errors import InputError
from ..psf.models import _AnalyticPSF, _full_width, _width
from ..psf.sky import SkyPSF
from . import chandra, fermi, rosat, swift, xmm
from .chandra_mirrors import BLUR, Mirrors

_HALF_THE_SKY = 180 * 3600.0


def _parameters(sky: SkyPSF, pixel_scale: float) -> tuple[Parameter, ...]:
    """Return a model's parameters. Each class needs its own, for astropy to write its signature."""
    return (
        Parameter(default=1.0, description="Total flux"),
        Parameter(default=0.0, description="Centre along x"),
        Parameter(default=0.0, description="Centre along y"),
        Parameter(default=0.0, fixed=True, bounds=(0.0, None), description="In arcminutes"),
        _width(sky.typical_energy, "In keV"),
        _width(pixel_scale, "Width of a pixel, in arcseconds"),
    )


class _MissionPSF(_AnalyticPSF):
    """The round profile of a `SkyPSF`, sampled on pixels."""

    _sky: SkyPSF
    _stored_in: ClassVar = {"off_axis": u.arcmin, "energy": u.keV, "pixel_scale": u.arcsec}
    held_in_fits = ("off_axis", "energy")

    @property
    def fwhm(self) -> float:
        """Full width at half maximum, in pixels."""
        place = self.off_axis.value, self.energy.value
        arcseconds = _full_width(lambda r: self.evaluate(r, 0, 1, 0, 0, *place, 1), _HALF_THE_SKY)
        return arcseconds / float(self.pixel_scale.value)

    def evaluate(
        self, x: Any, y: Any, flux: Any, x_0: Any, y_0: Any,
        off_axis: Any, energy: Any, pixel_scale: Any,
    ) -> Any:  # fmt: skip
        """Return the flux per unit pixel area at (x, y)."""
        if np.size(off_axis) != 1 or np.size(energy) != 1:
            raise InputError(
                f"{type(self).__name__} takes one off_axis and one energy. Make a model for each."
            )
        radius = np.hypot(x - x_0, y - y_0) * pixel_scale
        place = np.asarray(off_axis).item(), np.asarray(energy).item()
        return flux * self._sky.brightness(radius, *place) * pixel_scale**2


class ChandraPSF(_MissionPSF):
    """The azimuthally averaged PSF of Chandra's ACIS.

    A King profile through the radii that enclose 50% and 90% of the counts, with the blur of the
    detector's pixels and of the aspect solution.

    Parameters
    ----------
    flux, x_0, y_0 : float
        The total flux and the centre.
    off_axis : float or `~astropy.units.Quantity`
        Angle from the optical axis, in arcminutes. It is calibrated to 21.
    energy : float or `~astropy.units.Quantity`
        In keV. Values outside 1.5 to 5.5 are taken at the nearer end.
    pixel_scale : float or `~astropy.units.Quantity`
        Width of a pixel, in arcseconds.
    bbox_factor : float
        Half-width of the bounding box, in FWHM.

    Notes
    -----
    The radii are those of CIAO's table ``psfsize_20000830`` for ACIS-I, as tabulated in `Xray-IDL
    <https://github.com/extrsun/Xray-IDL>`_. Near 10 arcminutes they are raised to within 9% of the
    Chandra Source Catalog's ray traces. From 21 to 30 arcminutes the width grows as the square of
    the angle.

    Examples
    --------
    >>> from ks2d_photutils.instruments import ChandraPSF
    >>> round(ChandraPSF(off_axis=5).fwhm, 1)
    3.5
    """

    _sky = chandra.ACIS.psf
    flux, x_0, y_0, off_axis, energy, pixel_scale = _parameters(_sky, pixel_scale=0.492)


class ChandraMirrorPSF(_AnalyticPSF):
    """The PSF of Chandra with its true shape: a bar with two lobes off axis, and the hook on axis.

    A geometric model of the mirrors, fitted to rays traced with MARX 5.5.3 (Davis et al. 2012).
    The image has north up and east to the left, as an event list's X and Y do.

    Parameters
    ----------
    flux, x_0, y_0 : float
        The total flux and the centre.
    off_axis : float or `~astropy.units.Quantity`
        Angle from the optical axis, in arcminutes. It is calibrated to 12.5.
    azimuth : float or `~astropy.units.Quantity`
        Direction from the axis to the source, in degrees anticlockwise from +x.
    roll : float or `~astropy.units.Quantity`
        The header's ROLL_PNT, in degrees.
    energy : float or `~astropy.units.Quantity`
        In keV. Values outside 0.75 to 6 are taken at the nearer end.
    blur : float or `~astropy.units.Quantity`
        Sigma of the blur of the pixels and the aspect solution, in arcseconds.
    defocus : float
        Relative change of the blur that the field's curvature makes on a flat detector. It is
        negative on the tilted chips of ACIS-I.
    pixel_scale : float or `~astropy.units.Quantity`
        Width of a pixel, in arcseconds.
    bbox_factor : float
        Half-width of the bounding box, in FWHM.

    Examples
    --------
    >>> from ks2d_photutils.instruments import ChandraMirrorPSF
    >>> psf = ChandraMirrorPSF(off_axis=6, azimuth=110, roll=0)
    >>> bool(psf(4, 0) > 2 * psf(0, 4))
    True
    """

    _stored_in: ClassVar = (
        _MissionPSF._stored_in | dict.fromkeys(["azimuth", "roll"], u.deg) | {"blur": u.arcsec}
    )
    held_in_fits = ("off_axis", "azimuth", "roll", "energy", "pixel_scale")

    flux, x_0, y_0, off_axis = _parameters(chandra.ACIS.psf, 0.492)[:4]
    azimuth = Parameter(default=0.0, fixed=True, description="In degrees anticlockwise from +x")
    roll = Parameter(default=0.0, fixed=True, description="In degrees")
    energy = _width(1.5, "In keV")
    blur = _width(BLUR, "In arcseconds")
    defocus = Parameter(default=0.0, fixed=True, bounds=(-1.0, 1.0), description="Relative")
    pixel_scale = _width(0.492, "Width of a pixel, in arcseconds")

    @property
    def fwhm(self) -> float:
        """Full width at half maximum of `ChandraPSF` at the same place, in pixels."""
        names = ("off_axis", "energy", "pixel_scale")
        return ChandraPSF(**{name: getattr(self, name).value for name in names}).fwhm

    def evaluate(
        self, x: Any, y: Any, flux: Any, x_0: Any, y_0: Any, off_axis: Any, azimuth: Any,
        roll: Any, energy: Any, blur: Any, defocus: Any, pixel_scale: Any,
    ) -> Any:  # fmt: skip
        """Return the flux per unit pixel area at (x, y)."""
        settings = off_axis, azimuth, roll, energy, blur, defocus
        if any(np.size(each) != 1 for each in settings):
            raise InputError(
                "ChandraMirrorPSF takes one place and one energy. Make a model for each."
            )
        off_axis, azimuth, roll, energy, blur, defocus = (
            np.asarray(each).item() for each in settings
        )
        mirrors = Mirrors((energy,), np.exp(-1j * np.radians(roll)))
        dx, dy = np.broadcast_arrays((x - x_0) * pixel_scale, (y - y_0) * pixel_scale)
        place = off_axis * np.exp(1j * np.radians(azimuth))
        return flux * mirrors.brightness(place, blur, defocus, dx, dy) * pixel_scale**2


class XMMPSF(_MissionPSF):
    """The azimuthally averaged PSF of XMM-Newton's EPIC cameras.

    Ghizzardi's King profiles, as XSPEC implements them.

    Parameters
    ----------
    flux, x_0, y_0 : float
        The total flux and the centre.
    off_axis : float or `~astropy.units.Quantity`
        Angle from the optical axis, in arcminutes. Values beyond 12 are taken there.
    energy : float or `~astropy.units.Quantity`
        In keV. Values outside 0.5 to 6 are taken at the nearer end.
    pixel_scale : float or `~astropy.units.Quantity`
        Width of a pixel, in arcseconds.
    camera : {"epic", "pn", "mos1", "mos2"}
        The default, ``"epic"``, is for the sum of all three.
    bbox_factor : float
        Half-width of the bounding box, in FWHM.

    Notes
    -----
    From CAL-TN-22 and CAL-TN-29. Between 15 and 60 arcseconds they enclose what SAS states to
    within 0.02 for MOS1, and up to 0.09 less for pn. They leave out the spokes. A sum of the
    cameras is taken to be 60% pn.

    Examples
    --------
    >>> from ks2d_photutils.instruments import XMMPSF
    >>> round(XMMPSF(camera="mos1", pixel_scale=1).fwhm, 1)
    7.4
    """

    _sky = xmm.EPIC.psf
    flux, x_0, y_0, off_axis, energy, pixel_scale = _parameters(_sky, pixel_scale=4.0)

    def __init__(self, *args: Any, camera: str = "epic", **kwargs: Any) -> None:
        cameras = {"epic": xmm.EPIC, "pn": xmm.PN, "mos1": xmm.MOS1, "mos2": xmm.MOS2}
        if str(camera).lower() not in cameras:
            raise InputError(f"XMM has no camera {camera!r}. Choose from: {', '.join(cameras)}.")
        self._sky = cameras[camera.lower()].psf
        super().__init__(*args, **kwargs)


class SwiftXRTPSF(_MissionPSF):
    """The PSF of Swift's X-Ray Telescope.

    The King profile of the mission's calibration database.

    Parameters
    ----------
    flux, x_0, y_0 : float
        The total flux and the centre.
    off_axis : float or `~astropy.units.Quantity`
        Angle from the optical axis, in arcminutes. Values beyond 12 are taken there.
    energy : float or `~astropy.units.Quantity`
        In keV. Values outside 0.3 to 10 are taken at the nearer end.
    pixel_scale : float or `~astropy.units.Quantity`
        Width of a pixel, in arcseconds.
    bbox_factor : float
        Half-width of the bounding box, in FWHM.

    Examples
    --------
    >>> from ks2d_photutils.instruments import SwiftXRTPSF
    >>> round(SwiftXRTPSF().fwhm, 1)
    3.5
    """

    _sky = swift.XRT.psf
    flux, x_0, y_0, off_axis, energy, pixel_scale = _parameters(_sky, pixel_scale=2.357)


class ROSATPSPCPSF(_MissionPSF):
    """The azimuthally averaged PSF of ROSAT's Position Sensitive Proportional Counter.

    A Gaussian, an exponential and scattering wings, after Hasinger et al. (CAL/ROS/93-015).

    Parameters
    ----------
    flux, x_0, y_0 : float
        The total flux and the centre.
    off_axis : float or `~astropy.units.Quantity`
        Angle from the optical axis, in arcminutes. Values beyond 60 are taken there.
    energy : float or `~astropy.units.Quantity`
        In keV. Values outside 0.07 to 3 are taken at the nearer end.
    pixel_scale : float or `~astropy.units.Quantity`
        Width of a pixel, in arcseconds.
    bbox_factor : float
        Half-width of the bounding box, in FWHM.

    Notes
    -----
    As V. Kashyap's routine ``rosatpsf`` implements it. At 1 keV half of the counts lie within 29,
    74 and 129 arcseconds, at 15, 30 and 45 arcminutes. Far off axis the real PSF is not round.

    Examples
    --------
    >>> from ks2d_photutils.instruments import ROSATPSPCPSF
    >>> round(ROSATPSPCPSF(pixel_scale=1).fwhm, 1)
    22.2
    """

    _sky = rosat.PSPC.psf
    flux, x_0, y_0, off_axis, energy, pixel_scale = _parameters(_sky, pixel_scale=15.0)


class FermiLATPSF(_MissionPSF):
    """The PSF of Fermi's Large Area Telescope, for FRONT and BACK events together.

    Two King profiles fitted to the response P8R3_SOURCE_V3, averaged over inclinations.

    Parameters
    ----------
    flux, x_0, y_0 : float
        The total flux and the centre.
    off_axis : float or `~astropy.units.Quantity`
        Has no effect, since the telescope scans the sky.
    energy : float or `~astropy.units.Quantity`
        In keV, by default 1 GeV. Values outside 30 MeV to 3 TeV are taken at the nearer end.
    pixel_scale : float or `~astropy.units.Quantity`
        Width of a pixel, in arcseconds.
    bbox_factor : float
        Half-width of the bounding box, in FWHM.

    Notes
    -----
    From 130 MeV to 420 GeV the radii that enclose 68% and 95% are within 6% of the response's. For
    one event type, read the table that ``gtpsf`` writes.

    Examples
    --------
    >>> from ks2d_photutils.instruments import FermiLATPSF
    >>> round(FermiLATPSF(energy=1e7, pixel_scale=180).fwhm, 1)
    2.4
    """

    _sky = fermi.LAT.psf
    flux, x_0, y_0, off_axis, energy, pixel_scale = _parameters(_sky, pixel_scale=360.0)
