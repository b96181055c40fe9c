"""The options that the finder and the photometry share, checked once."""

from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import astropy.units as u
import numpy as np
from astropy.modeling import Model

from .. import instruments
from ..data.bands import parsed_bands
from ..data.files import for_each
from ..errors import InputError
from ..psf.local import LocalPSF
from ..psf.profile import model_profile
from ..psf.sky import PSFSizeMap, SkyPSF

METHODS = ("hybrid", "classic")
PSF_NAMES = ("auto", "fit", *instruments.NAMES)


@dataclass(frozen=True, eq=False)
class Settings:
    """See `ks2d_photutils.KS2DStarFinder` for their meanings."""

    psf: "Model | SkyPSF | PSFSizeMap | str | None" = None
    fwhm: float | u.Quantity | None = None
    method: str = "hybrid"
    false_alarm: float = 0.05
    gain: float | None = None
    local_test: bool = False
    seed: int = 0
    progress_bar: bool = False
    exact_psf: bool = False
    false_sources: float | None = None
    threads: int | None = None
    bands: Any = "auto"
    use_time: bool = False
    keep_pointing: bool = False

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"method is {self.method!r}. Choose 'hybrid' or 'classic'.")
        if not (isinstance(self.false_alarm, Real) and 0 < float(self.false_alarm) < 1):
            raise InputError(
                f"false_alarm is {self.false_alarm!r}. Give a probability between 0 and 1, "
                "such as 0.05."
            )
        if not isinstance(self.seed, Integral) or self.seed < 0:
            raise InputError(f"seed is {self.seed!r}. Give a whole number, 0 or more.")
        if self.gain is not None:
            _check_positive(self.gain, "gain", "the counts in one unit of the data")
        if self.fwhm is not None:
            _check_positive(self.fwhm, "fwhm", "a width in pixels, or an angle")
        if self.false_sources is not None:
            _check_positive(self.false_sources, "false_sources", "the number to expect")
            if self.false_alarm != Settings.false_alarm:
                raise InputError("Both false_alarm and false_sources were given. Give one.")
        if self.threads is not None and not (
            isinstance(self.threads, Integral) and self.threads > 0
        ):
            raise InputError(f"threads is {self.threads!r}. Give a whole number, 1 or more.")
        parsed_bands(self.bands)
        if self.psf is not None and not self.fits_psf:
            self._check_psf()

    def _check_psf(self) -> None:
        if self.fwhm is not None:
            raise InputError("Both psf and fwhm were given. Give one: fwhm means a Gaussian.")
        if isinstance(self.psf, str):
            if instruments.named(self.psf) is None:
                names = ", ".join(PSF_NAMES)
                raise InputError(f"psf must be a 2-D model or one of {names}; got {self.psf!r}.")
        elif not isinstance(self.psf, SkyPSF | PSFSizeMap | LocalPSF):
            model_profile(self.psf)

    @classmethod
    def of(cls, owner: Any) -> "Settings":
        """Read the settings from the attributes of the same names on a finder or the like."""
        return cls.for_files(owner, None)[0]

    @classmethod
    def for_files(cls, owner: Any, n_files: int | None) -> list["Settings"]:
        """Read an owner's settings for each of some files; by default, for each of its PSFs."""
        common = {each.name: getattr(owner, each.name) for each in fields(cls)}
        if n_files is None:
            lists = (common[name] for name in ("psf", "fwhm"))
            n_files = max(len(each) if isinstance(each, list | tuple) else 1 for each in lists)
        psfs, widths = (for_each(common.pop(name), n_files, name) for name in ("psf", "fwhm"))
        return [cls(psf, fwhm, **common) for psf, fwhm in zip(psfs, widths, strict=True)]

    @property
    def fits_psf(self) -> bool:
        """Whether the PSF is left to the header and the data."""
        if isinstance(self.psf, str):
            return self.psf in ("auto", "fit")
        return self.psf is None and self.fwhm is None

    @property
    def smoothed(self) -> bool:
        """Whether sources are fitted to the smoothed residual, and not by the likelihood."""
        return self.method == "classic"

    @property
    def allowed(self) -> float:
        """The expected number of false sources."""
        return float(self.false_sources or -np.log1p(-self.false_alarm))


def _check_positive(value: Any, name: str, meaning: str) -> None:
    try:
        number = u.Quantity(value).value
    except (TypeError, ValueError):
        number = np.nan
    if np.ndim(number) or not 0 < number < np.inf:
        raise InputError(f"{name} is {value!r}. Give {meaning}, positive and finite.")
