"""The side-by-side figure of a comparison."""

import numpy as np
from astropy.table import QTable, Row, Table
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._typing import FloatArray
from ..data.observation import Observation
from .baselines.base import smoothed
from .scores import positions_of, score

_FOUND, _FALSE, _TRUE = "#0096FF", "#E8590C", "#00B060"
_PANEL_INCHES = 3.4


def draw_comparison(
    table: QTable,
    catalogues: dict[str, Table | None],
    observation: Observation,
    truth: FloatArray | None,
    fwhm: float,
    figure: Figure | None,
) -> Figure:
    """Draw a panel for each finder, on a new figure unless one is given."""
    n_rows = int(np.ceil(len(table) / 4))
    n_columns = int(np.ceil(len(table) / n_rows))
    height, width = observation.shape
    if figure is None:
        tall = _PANEL_INCHES * np.clip(height / width, 0.3, 2) + 0.45
        figure = Figure(figsize=(_PANEL_INCHES * n_columns + 0.9, tall * n_rows + 0.7))
    figure.set_layout_engine("constrained")
    axes = figure.subplots(n_rows, n_columns, sharex=True, sharey=True, squeeze=False).ravel()

    # Raw sparse counts show nothing; a quarter of the FWHM hardly blurs a blend.
    shown = smoothed(observation.counts, fwhm / 4)
    mask = observation.mask
    shown = np.ma.masked_array(shown, False if mask is None else mask)
    low, high = np.percentile(shown.compressed(), [1, 99.95])
    norm = PowerNorm(0.5, low, high if high > low else max(shown.max(), low + 1))
    for panel, row in zip(axes, table, strict=False):
        image = panel.imshow(shown, origin="lower", cmap="gray_r", norm=norm)
        found = positions_of(catalogues[row["finder"]])
        _draw_sources(panel, found, truth, table.meta["radius"])
        panel.set_title(_title(row, truth is not None), fontsize="medium", parse_math=False)
        panel.set(xlim=(-0.5, width - 0.5), ylim=(-0.5, height - 0.5))
    for index, panel in enumerate(axes):
        if index >= len(table):
            panel.set_axis_off()
        elif index + n_columns >= len(table):
            panel.tick_params(labelbottom=True)
            panel.set_xlabel("x (pixels)")
        if index % n_columns == 0:
            panel.set_ylabel("y (pixels)")
    figure.colorbar(image, ax=axes, label="Smoothed image", aspect=25 * n_rows, pad=0.015)
    if truth is not None:
        keys = (("+", _TRUE, "true"), ("o", _FOUND, "matched"), ("o", _FALSE, "false"))
        handles = [
            Line2D([], [], ls="", marker=marker, color=colour, mfc="none", ms=9, label=label)
            for marker, colour, label in keys
        ]
        figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _draw_sources(panel: Axes, found: FloatArray, truth: FloatArray | None, radius: float) -> None:
    colours = np.full(len(found), _FOUND)
    if truth is not None:
        colours[:] = _FALSE
        colours[score(found, truth, radius).found_index] = _FOUND
        panel.plot(*truth.T, "+", color=_TRUE, markersize=7, markeredgewidth=1.3)
    if len(found):
        # On a wide field, a circle of the matching radius would be too small to see.
        diameter = max(2 * radius, max(panel.images[0].get_size()) / 50)
        circles = EllipseCollection(
            diameter,
            diameter,
            0,
            units="xy",
            offsets=found,
            offset_transform=panel.transData,
            facecolors="none",
            edgecolors=colours.tolist(),
            linewidths=1.2,
        )
        panel.add_collection(circles, autolim=False)


def _title(row: Row, has_truth: bool) -> str:
    tally = f"{row['found']} found"
    if has_truth:
        tally += f", {row['missed']} missed, {row['false']} false"
    return f"{row['finder']}\n{tally}; p = {row['ks_pvalue']:.3f}"
