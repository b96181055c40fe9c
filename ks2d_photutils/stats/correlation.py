"""The correlation coefficient CC, on which the null distribution of Z chiefly depends."""

import numpy as np
from numpy.typing import ArrayLike

from .checks import as_image, as_points, require_counts


def correlation_coefficient(points: ArrayLike) -> float:
    """Return CC, Pearson's correlation between x and y, for a sample of points.

    Parameters
    ----------
    points : (n, 2) array_like
        x and y of each point.

    Returns
    -------
    float
        From -1 to 1; NaN if x or y is constant.
    """
    points = as_points(points)
    if not np.ptp(points, axis=0).all():
        return np.nan
    return float(np.asarray(np.corrcoef(points.T))[0, 1])


def image_correlation(image: ArrayLike) -> float:
    """Return CC for the photons of an image, each spread evenly over its pixel.

    Parameters
    ----------
    image : (ny, nx) array_like
        Observed or expected counts.

    Returns
    -------
    float
        From -1 to 1.
    """
    image = as_image(image, "The image")
    require_counts(image, "The image")
    weights = image / image.sum()
    in_column, in_row = weights.sum(axis=0), weights.sum(axis=1)
    x, y = np.arange(len(in_column)), np.arange(len(in_row))
    dx, dy = x - x @ in_column, y - y @ in_row
    within_pixel = 1 / 12
    variances = (dx**2 @ in_column + within_pixel) * (dy**2 @ in_row + within_pixel)
    return float(dy @ weights @ dx / np.sqrt(variances))
