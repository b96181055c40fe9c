"""The errors and warnings that users may catch."""

from astropy.utils.exceptions import AstropyUserWarning

__all__ = ["InputError", "KS2DWarning", "PSFMismatchWarning"]


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause and the remedy."""


class KS2DWarning(AstropyUserWarning):
    """The input was usable, but not as it came, or the result needs care."""


class PSFMismatchWarning(KS2DWarning):
    """The bright sources in the data do not have the shape of the given PSF."""
