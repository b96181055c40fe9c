"""Kolmogorov-Smirnov statistics in two dimensions and their null distributions, on plain arrays."""

from .binned import subpixelize
from .one_sample import ks2d_1samp
from .resampling import KSResult
from .two_sample import ks2d_2samp, ks2d_pseudo_1samp

__all__ = ["KSResult", "ks2d_1samp", "ks2d_2samp", "ks2d_pseudo_1samp", "subpixelize"]
