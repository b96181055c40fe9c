"""Point-spread functions."""

from .fit import PSFFit, fit_psf
from .models import ROSATHRIPSF, GaussianLorentzianPSF, KingPSF

__all__ = ["ROSATHRIPSF", "GaussianLorentzianPSF", "KingPSF", "PSFFit", "fit_psf"]
