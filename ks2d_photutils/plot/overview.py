"""The overview figure of a fit."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from .._typing import FloatArray, IntArray
from ..diagnostics.blends import closest_first, least_separation
from ..diagnostics.pictures import Cells, Picture, cells_around, exposed_cells
from ..model.field import FieldModel
from ..model.sources import PSF_FWHM, X, Y, sizes
from ..photometry import KS2DPhotometry
from ..tables.run import Run
from .blend import mark_catalogue
from .panels import CLEAN, FLAGGED, LABEL, Page, Scale, add_ruler, label_axes, per_pixel
from .steps import draw_steps, steps_inform

_WIDTH, _LEFT, _RIGHT, _ABOVE, _BELOW = 14.0, 1.15, 1.0, 0.45, 0.65  # inches; the last for a panel
_TALLEST, _ENLARGED, _GAP = 8.0, 2.7, 0.35  # inches: a panel, a blend, and between blends
_LONG = 2.0  # times as wide as high, from which panels are stacked
_DPI = 120
_LEAST_RADIUS = 0.045  # inches, of a source's mark
_MOST_LABELS, _LETTERS = 20, "ABCD"


def plot_overview(photometry: KS2DPhotometry, figure: Figure | None = None) -> Figure:
    """Draw the exposed area with its sources, the residual, and the closest blends enlarged.

    A field of a few sources, which hold enough of its counts to move the K-S statistic, also gets
    its model and Z against the number of sources. The residual is summed over the PSF's width, and
    given in standard deviations. The files and bands of a joint fit are summed. The axes are on the
    sky if the data have a WCS.

    Parameters
    ----------
    photometry : `~ks2d_photutils.KS2DPhotometry`
        After it has been called on an image.
    figure : `~matplotlib.figure.Figure`, optional
        An empty figure to draw on, such as ``matplotlib.pyplot.figure(figsize=(14, 10))``.

    Returns
    -------
    `~matplotlib.figure.Figure`

    Examples
    --------
    >>> from ks2d_photutils import KS2DPhotometry
    >>> from ks2d_photutils.compare import make_scene
    >>> from ks2d_photutils.plot import plot_overview
    >>> phot = KS2DPhotometry(fwhm=10)
    >>> sources = phot(make_scene("pair-0.8").counts)
    >>> plot_overview(phot).savefig("overview.png")  # doctest: +SKIP
    """
    run = photometry._run
    analysis, with_steps = run.analysis, steps_inform(run.analysis)
    model, observation = analysis.model, analysis.observations[0]
    picture = Picture.of(model, exposed_cells(model, 750**2, round(1.5 * _DPI * _WIDTH)))
    rows, columns = picture.counts.shape
    across = 1 if columns > _LONG * rows else 2
    inch = min(
        (_WIDTH / across - _LEFT - _RIGHT) / columns, _TALLEST / (1 + 0.6 * with_steps) / rows
    )  # of a cell
    width, height, pixel = inch * columns, inch * rows, inch / picture.cells.size

    # Lone photons are smoothed to more than a dot of the figure.
    means = picture.smoothed(1.0 / (inch * _DPI))
    data, fit = (per_pixel(each, picture, observation) for each in means)
    counts = Scale.of_counts(data[picture.exposed], fit[picture.exposed], analysis)
    n = int(run.seen.sum())
    panels = [
        (f"Data: {n} source{'s' * (n != 1)}", counts, data),
        *[("Model", counts, fit)] * with_steps,
        ("Residual", Scale.of_residual(), picture.residual()),
    ]
    blends = _worth_enlarging(model, pixel)
    room = max(height, 1.0)  # for a colour bar
    tops = _ABOVE + (room + _ABOVE + _BELOW) * np.arange(-(-len(panels) // across) + 1)
    end = tops[-1] + (with_steps and across == 1) * (_ENLARGED + _ABOVE + _BELOW)
    page = Page.of(figure, _WIDTH, end - _ABOVE + bool(blends) * (_ENLARGED + _ABOVE + 0.2))

    for k, (title, scale, image) in enumerate(panels):
        left = (k % across + 0.5) * _WIDTH / across + (_LEFT - _RIGHT - width) / 2
        top = tops[k // across] + (room - height) / 2
        axes = page.axes(left, top, width, height, projection=observation.wcs)
        bar = 1 + 0.12 / width, (1 - room / height) / 2, 0.15 / width, room / height
        scale.add_bar(scale.show(axes, picture, image), bar)
        label_axes(axes, observation, (width, height))
        axes.set_title(title)
    _draw_sources(page.figure.axes[0], run, pixel)
    if with_steps:
        place = (_LEFT, tops[-1], 6.0, _ENLARGED)
        if across == 2:
            place = (_WIDTH / 2 + _LEFT, tops[1], _WIDTH / 2 - _LEFT - _RIGHT, room)
        draw_steps(page.axes(*place), photometry.steps, len(model.sources))
    for k, (letter, (block, cells)) in enumerate(zip(_LETTERS, blends, strict=False)):
        _draw_box(page.figure.axes[0], cells, letter, pixel)
        axes = page.axes(_LEFT + k * (_ENLARGED + _GAP), end, _ENLARGED, _ENLARGED)
        _draw_blend(axes, run, model.sources[block], cells, letter)
    return page.figure


def _worth_enlarging(model: FieldModel, pixel: float) -> list[tuple[IntArray, Cells]]:
    """Return the closest blends that a panel of `pixel` inches to a pixel shows too small."""
    chosen: list[tuple[IntArray, Cells]] = []
    for block in closest_first(model.sources):
        if len(block) == 1 or len(chosen) == len(_LETTERS):
            break
        cells = cells_around(model, model.sources[block])
        if 1.5 * pixel * cells.size * cells.columns < _ENLARGED:
            chosen.append((block, cells))
    return chosen


def _draw_sources(axes: Axes, run: Run, pixel: float) -> None:
    seen = run.seen[run.order]
    sources, rows = run.analysis.model.sources[run.order][seen], run.found[seen]
    places, radii = sources[:, [X, Y]], np.maximum(sizes(sources) / 2, _LEAST_RADIUS / pixel)
    colours = [FLAGGED if flags else CLEAN for flags in rows["flags"]]
    circles = EllipseCollection(
        2 * radii, 2 * radii, 0, units="xy", offsets=places, offset_transform=axes.transData
    )
    circles.set(facecolor="none", edgecolor=colours, linewidth=0.9)
    axes.add_collection(circles, autolim=False)
    labelled: list[FloatArray] = []
    for k, corner in enumerate((places + 0.75 * radii[:, None])[:_MOST_LABELS]):
        if all(np.hypot(*corner - at) * pixel > 0.18 for at in labelled):
            labelled.append(corner)
            axes.annotate(str(rows["id"][k]), tuple(corner), color=colours[k], **LABEL)
    if FLAGGED in colours:
        keys = [
            Line2D([], [], ls="", marker="o", mfc="none", color=colour, label=label)
            for colour, label in ((CLEAN, "clean"), (FLAGGED, "flagged"))
        ]
        style = {"fontsize": "small", "handletextpad": 0.0, "columnspacing": 0.3, "ncols": 2}
        axes.figure.legend(handles=keys, loc="upper left", frameon=False, **style)


def _draw_box(axes: Axes, cells: Cells, letter: str, pixel: float) -> None:
    left, right, bottom, top = cells.extent
    half = max((right - left) / 2, 2 * _LEAST_RADIUS / pixel)
    corner = (left + right) / 2 - half, (bottom + top) / 2 - half
    axes.add_artist(Rectangle(corner, 2 * half, 2 * half, fill=False, lw=0.8))
    axes.text(*corner, letter, ha="right", va="top", weight="bold", **LABEL).set_fontsize(10)


def _draw_blend(axes: Axes, run: Run, own: FloatArray, cells: Cells, letter: str) -> None:
    picture = Picture.of(run.analysis.model, cells, own[:, PSF_FWHM].mean())
    seen = picture.exposed
    scale = Scale.of_counts(picture.counts[seen], picture.expected[seen], run.analysis)
    scale.show(axes, picture, picture.counts)
    mark_catalogue(axes, run, cells, labelled=True)
    add_ruler(axes, run.analysis.observations[0])
    apart = f"{'closest ' * (len(own) > 2)}{least_separation(own):.2g} FWHM apart"
    axes.set_title(f"{letter}: {len(own)} sources, {apart}", size="medium")
    axes.set(xticks=[], yticks=[])
