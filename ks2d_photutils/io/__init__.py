"""FITS files in; catalogues, regions and model images out."""

from .catalogues import read_catalogue, write_catalogue
from .ds9 import to_regions, write_regions
from .model import write_model
from .observations import read_observation
from .positions import read_positions
from .psf import read_psf

__all__ = [
    "read_catalogue",
    "read_observation",
    "read_positions",
    "read_psf",
    "to_regions",
    "write_catalogue",
    "write_model",
    "write_regions",
]
