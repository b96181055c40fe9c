"""The PSF as a function of place: the one form that every kind of PSF takes in the engine."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._typing import FloatArray, IntArray
from .profile import Profile

#: Layers of a PSF's map. The shear (E1, E2) is about half the log of the axis ratio.
LOG_FWHM, SHEAR_1, SHEAR_2 = range(3)
_NODES = 65  # a side


class Detail(NamedTuple):
    """Profiles that differ from place to place: the number of each node's, and what makes them."""

    index: IntArray  # type: ignore[assignment]
    profile: Callable[[int], Profile]


@dataclass(frozen=True, eq=False)
class LocalPSF:
    """A few profiles, scaled and sheared by maps that span an image of `shape`.

    At each node of the maps, `index` names the profile and `maps` give its width, in pixels of the
    image, and its shear. The first and last nodes lie on the image's edges. `file_pixel` is the
    side of a pixel of the file, over which an `integrated` profile is already summed. Where there
    is `detail`, sources are drawn with that, and the `profiles` only outline it.
    """

    profiles: tuple[Profile, ...]
    index: IntArray
    maps: FloatArray
    shape: tuple[int, int]
    file_pixel: float = 1.0
    detail: Detail | None = None

    @classmethod
    def constant(
        cls, profile: Profile, fwhm: float, shape: tuple[int, int], file_pixel: float = 1.0
    ) -> "LocalPSF":
        """Return one profile, of one width, everywhere."""
        maps = np.zeros((3, 2, 2))
        maps[LOG_FWHM] = np.log(fwhm)
        return cls((profile,), np.zeros((2, 2), np.int64), maps, shape, file_pixel)

    @property
    def fwhm_range(self) -> tuple[float, float]:
        """The least and greatest width."""
        return float(np.exp(self.maps[LOG_FWHM].min())), float(np.exp(self.maps[LOG_FWHM].max()))

    @property
    def typical_fwhm(self) -> float:
        """The median width over the image."""
        return float(np.exp(np.median(self.maps[LOG_FWHM])))

    def at(self, x: FloatArray, y: FloatArray) -> FloatArray:
        """Return the log width and the two shears at some pixels, as rows."""
        places = self._in_nodes(x, y)
        return np.array(
            [ndimage.map_coordinates(layer, places, order=1, mode="nearest") for layer in self.maps]
        )

    def fwhm(self, x: FloatArray, y: FloatArray) -> FloatArray:
        """Return the width at some pixels."""
        places = self._in_nodes(x, y)
        return np.exp(ndimage.map_coordinates(self.maps[LOG_FWHM], places, order=1, mode="nearest"))

    def index_at(self, x: FloatArray, y: FloatArray) -> IntArray:
        """Return which profile applies at some pixels."""
        return ndimage.map_coordinates(self.index, self._in_nodes(x, y), order=0, mode="nearest")

    def with_wings(self, change: float) -> "LocalPSF":
        """Return the PSF with its profiles' inverse slopes changed; see `Profile.with_wings`."""
        return replace(self, profiles=tuple(each.with_wings(change) for each in self.profiles))

    def _in_nodes(self, x: FloatArray, y: FloatArray) -> list[FloatArray]:
        sides = zip((y, x), self.shape, self.index.shape, strict=True)
        return [(np.atleast_1d(at) + 0.5) / side * (n - 1) for at, side, n in sides]


def node_positions(shape: tuple[int, int], n: int = _NODES) -> tuple[FloatArray, FloatArray]:
    """Return x and y of the nodes of a map over an image."""
    x, y = np.meshgrid(*(np.linspace(-0.5, side - 0.5, n) for side in shape[::-1]))
    return x, y


def elongation(e1: float, e2: float) -> tuple[float, float]:
    """Return the ratio of the major to the minor axis, and the major's angle in degrees."""
    theta = np.degrees(np.arctan2(e2, e1) / 2) % 180
    return float(np.exp(2 * np.arcsinh(np.hypot(e1, e2)))), float(theta)
