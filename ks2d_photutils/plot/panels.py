"""Images, their axes and their marks, placed in inches on a figure.

Places are fixed by hand: matplotlib's layout engines misjudge sky axes, and draw everything twice.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patheffects import withStroke
from matplotlib.ticker import LogLocator

from .._typing import FloatArray
from ..data.observation import Observation, pixel_scale
from ..diagnostics.pictures import RESIDUAL_SIGMAS, Picture, brightness_scale
from ..search.result import Analysis

CLEAN, FLAGGED, _NO_DATA = "#0072E8", "#E8590C", "#DCE8D5"
_OUTLINE = [withStroke(linewidth=2.2, foreground="white")]
LABEL: dict[str, Any] = {"size": 8, "path_effects": _OUTLINE}
_ANGLES = ((3600, "deg"), (60, "arcmin"), (1, "arcsec"))


@dataclass(frozen=True)
class Page:
    """A figure that is laid out as if it had this size, in inches."""

    figure: Figure
    width: float
    height: float

    @classmethod
    def of(cls, figure: Figure | None, width: float, height: float) -> "Page":
        """Use the caller's figure, or else make one."""
        return cls(Figure(figsize=(width, height)) if figure is None else figure, width, height)

    def axes(self, left: float, top: float, width: float, height: float, **options: Any) -> Any:
        """Add axes, measured from the top left corner."""
        box = np.array([left, self.height - top - height, width, height])
        return self.figure.add_axes(tuple(box / np.tile([self.width, self.height], 2)), **options)


@dataclass(frozen=True)
class Scale:
    """A colour map, with what its bar shows."""

    colours: str
    norm: Normalize
    label: str
    ticks: list[float] | None = None

    @classmethod
    def of_residual(cls) -> "Scale":
        """Return the scale of `Picture.residual`."""
        return cls("RdBu_r", Normalize(-RESIDUAL_SIGMAS, RESIDUAL_SIGMAS), "Data - model (sigma)")

    @classmethod
    def of_counts(cls, data: FloatArray, model: FloatArray, analysis: Analysis) -> "Scale":
        """Return a scale that is linear over the noise, and logarithmic over bright sources."""
        low, knee, high = brightness_scale(data, model)
        equivalent = any(view.counts.note is not None for view in analysis.exposures)
        label = "Equivalent counts/pixel" if equivalent else "Counts/pixel"
        if high - low < 10 * knee or low > 10 * knee:
            return cls("gray_r", Normalize(low, high), label)
        ticks = LogLocator(subs=(1, 3) if high < 100 * knee else (1,)).tick_values(knee / 2, high)
        ticks = [tick for tick in (0, *ticks) if low <= tick <= high and not 0 < tick < knee / 2]
        return cls("gray_r", AsinhNorm(knee, low, high), label, ticks)

    def show(self, axes: Axes, picture: Picture, image: FloatArray) -> AxesImage:
        """Draw an image on a picture's cells."""
        axes.set_facecolor(_NO_DATA)
        return axes.imshow(
            np.ma.masked_array(image, ~picture.exposed),
            self.colours,
            self.norm,
            origin="lower",
            extent=picture.cells.extent,
        )

    def add_bar(self, shown: AxesImage, box: tuple[float, ...], **options: Any) -> None:
        """Add the colour bar, in a `box` that is measured in sides of the image's axes."""
        axes: Any = shown.axes
        cax = axes.inset_axes(box)
        bar = axes.figure.colorbar(shown, cax=cax, ticks=self.ticks, format="%g", **options)
        bar.set_label(self.label, size="small")
        bar.minorticks_off()
        cax.tick_params(labelsize="small")


def per_pixel(image: FloatArray, picture: Picture, observation: Observation) -> FloatArray:
    """Turn counts in a picture's cells into counts in a pixel of the file."""
    return image / (picture.cells.size * observation.pixel_size) ** 2


def label_axes(axes: Any, observation: Observation, sides: tuple[float, float]) -> None:
    """Mark the sky, or else the file's pixels, along axes whose `sides` are so many inches."""
    wcs = observation.wcs
    if wcs is None:
        axes.set(xticks=[], yticks=[])
        x, y = (_file_scale(start, observation.pixel_size) for start in observation.origin)
        axes.secondary_xaxis("bottom", functions=x).set_xlabel("x (pixels)")
        axes.secondary_yaxis("left", functions=y).set_ylabel("y (pixels)")
        return
    for coordinate, kind, side in zip(axes.coords, wcs.wcs.ctype, sides, strict=True):
        name = kind[:4].strip("-")
        names = {"DEC": "Dec", "GLON": "Galactic longitude", "GLAT": "Galactic latitude"}
        coordinate.set_axislabel(names.get(name, name))
        coordinate.set_ticks(number=int(np.clip(side, 2 if side < 2 else 3, 6)))
        coordinate.set_ticklabel(size="small", exclude_overlapping=True)
        if name == "RA":  # the default, in mathtext, is slow to draw
            coordinate.set_separator(("h", "m", "s"))


def _file_scale(origin: float, size: float) -> tuple[Callable, Callable]:
    return lambda bins: origin + size * bins, lambda pixels: (pixels - origin) / size


def add_ruler(axes: Axes, observation: Observation) -> None:
    """Draw a bar of a round length in a corner."""
    side, unit = np.ptp(axes.get_xlim()) * observation.pixel_size, "pixels"
    if observation.wcs is not None:
        side *= 3600 * pixel_scale(observation.wcs) / observation.pixel_size
        arcseconds, unit = next((each for each in _ANGLES if side > 3 * each[0]), _ANGLES[-1])
        side /= arcseconds
    decade = 10 ** np.floor(np.log10(side / 3))
    length = max(step * decade for step in (1, 2, 5) if step == 1 or step * decade <= side / 3)
    corner: dict[str, Any] = {"transform": axes.transAxes, "color": "black", "scalex": False}
    axes.plot([0.05, 0.05 + length / side], [0.05, 0.05], scaley=False, **corner)
    unit = "pixel" if (length, unit) == (1, "pixels") else unit
    axes.text(0.05, 0.07, f"{length:g} {unit}", transform=axes.transAxes, va="bottom", **LABEL)


def mark_sources(axes: Axes, places: FloatArray, colours: Any, labels: Any = ()) -> None:
    """Draw a cross at each of the (n, 2) places that the axes show, with any labels."""
    x, y = axes.get_xlim(), axes.get_ylim()
    axes.scatter(
        places[:, 0],
        places[:, 1],
        s=36,
        c=colours,
        marker="+",
        linewidths=1.2,
        path_effects=_OUTLINE,
    )
    axes.set(xlim=x, ylim=y)
    points = places[:, 0] + 1j * places[:, 1]
    for place, colour, label in zip(places, colours, labels, strict=False):
        # Away from the nearest neighbour, so that close sources' labels do not meet.
        steps = sorted(complex(*place) - points, key=abs)
        turn = np.angle(steps[1] if len(steps) > 1 else 1 + 1j)
        offset = 13 * np.cos(turn), 11 * np.sin(turn)
        style: dict[str, Any] = {"color": colour, "ha": "center", "va": "center", **LABEL}
        axes.annotate(str(label), tuple(place), offset, textcoords="offset points", **style)
