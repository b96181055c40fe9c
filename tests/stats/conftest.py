"""Slow, obvious versions of every statistic, and the samples to compare them on."""

from itertools import product

import numpy as np
import pytest


class Reference:
    @staticmethod
    def orthant_shares(points, centre, weights=None):
        """Shares in LL, UL, LR, UR (or the eight octants), with ties on the lower side."""
        above = points > centre
        sides = product([False, True], repeat=points.shape[1])
        return np.array([np.average((above == s).all(axis=1), weights=weights) for s in sides])

    @staticmethod
    def image_shares(image, centre):
        ny, nx = image.shape
        left = np.clip(centre[0] + 0.5 - np.arange(nx), 0, 1)
        below = np.clip(centre[1] + 0.5 - np.arange(ny), 0, 1)
        sums = [wy @ image @ wx for wx in (left, 1 - left) for wy in (below, 1 - below)]
        return np.array(sums) / image.sum()

    @classmethod
    def placements(cls, points, centre, center):
        """The sample's shares for each way of counting the centre that the rule allows."""
        at_centre = (points == centre).all(axis=1).mean()
        without = cls.orthant_shares(points, centre) - [at_centre, 0, 0, 0]
        choices = {
            "lower-left": [[1, 0, 0, 0]],
            "excluded": [[0] * 4],
            "either": [[0] * 4, [1] * 4],
        }
        return without + at_centre * np.array(choices[center])

    @classmethod
    def one_sample(cls, points, image, center="lower-left"):
        return max(
            np.abs(cls.placements(points, c, center) - cls.image_shares(image, c)).max()
            for c in points
        )

    @classmethod
    def around(cls, centres, first, second, center="lower-left"):
        return max(
            np.abs(cls.placements(first, c, center) - cls.placements(second, c, center)).max()
            for c in centres
        )


@pytest.fixture(scope="session")
def reference():
    return Reference


@pytest.fixture
def rng():
    return np.random.default_rng(2002)


@pytest.fixture(params=["continuous", "tied", "constant x"])
def sample(request, rng):
    """A maker of (n, n_axes) samples that lie on an image of 5 rows and 7 columns."""

    def make(n, n_axes=2):
        points = rng.uniform(-0.5, [6.5, 4.5, 9.5][:n_axes], (n, n_axes))
        if request.param == "tied":
            points = np.rint(points) + 0.25
        if request.param == "constant x":
            points[:, 0] = 2.25
        return points

    return make


@pytest.fixture
def image(rng):
    """An uneven model of 5 rows and 7 columns, with an empty row and an empty corner."""
    image = rng.exponential(size=(5, 7))
    image[1] = image[-1, -1] = 0
    return image


@pytest.fixture(scope="session")
def blend():
    """Two overlapping sources on a diagonal, and a background."""
    y, x = np.mgrid[:12, :16]
    return 0.05 + sum(np.exp(-((x - c) ** 2 + (y - c + 2) ** 2) / 6) for c in (6, 9))
