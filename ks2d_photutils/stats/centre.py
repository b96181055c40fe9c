"""The ways to count the point at which the four quadrants meet, and its duplicates."""

from typing import Literal, get_args

import numpy as np

from .._typing import FloatArray, IntArray
from ..errors import InputError
from .quadrants import four_quadrants

Center = Literal["lower-left", "excluded", "either"]


def check_center(center: str) -> None:
    """Refuse an unknown rule."""
    if center not in get_args(Center):
        raise InputError(f"center must be one of {get_args(Center)}, not {center!r}.")


def position_labels(x: FloatArray, y: FloatArray) -> IntArray:
    """Label the points so that duplicates share a label."""
    return np.unique(x + 1j * y, return_inverse=True)[1]


def gaps_around(differences: FloatArray, at_centre: FloatArray, center: Center) -> FloatArray:
    """Return the largest difference of shares around each point, under a rule for the centre.

    ``differences`` is (n, 3), with the centre in the lower-left quadrant, and ``at_centre`` is the
    part of them that is due to the centre.
    """
    quadrants = four_quadrants(differences, 0)
    if center != "lower-left":
        quadrants[:, 0] -= at_centre
    if center == "either":
        quadrants = np.hstack([quadrants, quadrants + at_centre[:, None]])
    return np.abs(quadrants).max(axis=1)
