"""Kolmogorov-Smirnov statistics in two dimensions and their null distributions, on plain arrays."""

from .binned import subpixelize
from .correlation import correlation_coefficient, image_correlation
from .critical import critical_values, draw_points, kolmogorov_pvalue, simulate_z
from .images import ks2d_2image, ks2d_image
from .one_sample import ks2d_1samp
from .overlap import overlap_area
from .peacock import peacock_1samp, peacock_2samp
from .published import published_critical_values, published_pvalue, published_table
from .resampling import KSResult
from .three_d import ks3d_2samp, ks3d_image
from .two_sample import ks2d_2samp, ks2d_pseudo_1samp

__all__ = [
    "KSResult",
    "correlation_coefficient",
    "critical_values",
    "draw_points",
    "image_correlation",
    "kolmogorov_pvalue",
    "ks2d_1samp",
    "ks2d_2image",
    "ks2d_2samp",
    "ks2d_image",
    "ks2d_pseudo_1samp",
    "ks3d_2samp",
    "ks3d_image",
    "overlap_area",
    "peacock_1samp",
    "peacock_2samp",
    "published_critical_values",
    "published_pvalue",
    "published_table",
    "simulate_z",
    "subpixelize",
]
