"""FITS files in; catalogues, regions and model images out."""

from .observations import read_observation
from .psf import read_psf

__all__ = ["read_observation", "read_psf"]
