"""A pytest plugin that puts our finder in DAOStarFinder's place, for photutils' own tests.

``tox -e photutils`` runs it. docs/photutils.rst states the differences.
"""

import photutils.detection
import photutils.detection.daofinder
import pytest

from ks2d_photutils import KS2DStarFinder

photutils.detection.DAOStarFinder = photutils.detection.daofinder.DAOStarFinder = KS2DStarFinder

DIFFERENCES = {
    "sharpness and roundness cut nothing": "sharpness roundness sharpness_range_none "
    "roundness_range_none invalid_sharpness_range invalid_roundness_range",
    "photutils 2's spellings are not deprecated": "deprecated_sharplo_sharphi "
    "deprecated_roundlo_roundhi deprecated_brightest deprecated_peakmax",
    "the class has its own name, attributes and messages": "inputs repr str repr_with_xycoords "
    "threshold_2d_repr scale_threshold_in_repr scale_threshold_default scale_threshold_false "
    "theta_normalization min_separation min_separation_default single_detected_source "
    "psf_photometry_table_serialization",
    "rows come brightest first": "grouper local_bkg_nonfinite_measured",
    "a listed position is fitted, and need not come back the same": "xycoords",
    "one count is no source": "exclude_border",
    "a wholly masked image is refused": "psf_photometry_mask",
    "blends give other rows": "iterative_psf_photometry_compound "
    "iterative_psf_photometry_mode_all iterative_psf_photometry_overlap",
}


def pytest_collection_modifyitems(items):
    for reason, names in DIFFERENCES.items():
        for item in items:
            if item.originalname.removeprefix("test_") in names.split():
                item.add_marker(pytest.mark.xfail(reason=reason))
