"""Point-spread functions."""

from .models import ROSATHRIPSF, GaussianLorentzianPSF, KingPSF

__all__ = ["ROSATHRIPSF", "GaussianLorentzianPSF", "KingPSF"]
