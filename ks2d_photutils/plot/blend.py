"""One blend: its photons, its model and residual, and the best fit with one source fewer."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..diagnostics.blends import one_fewer
from ..diagnostics.pictures import Cells, Picture, cells_around
from ..errors import InputError
from ..fitting.blends import blocks
from ..model.sources import PSF_FWHM, X, Y
from ..photometry import KS2DPhotometry
from ..tables.run import Run
from .panels import CLEAN, FLAGGED, Page, Scale, add_ruler, label_axes, mark_sources, per_pixel

_SIDE, _GAP, _LEFT, _TOP, _BOTTOM = 2.1, 0.12, 1.25, 0.5, 0.7  # inches


def plot_blend(
    photometry: KS2DPhotometry, id: int, figure: Figure | None = None, *, beside: Sequence[int] = ()
) -> Figure:
    """Draw the blend that holds one source: the photons, the model and the residual.

    For two sources or more, a fourth panel is the residual of the best fit with one fewer, and its
    title gives the rise of the cost. Residuals are summed over the PSF's width, and given
    in standard deviations. The files and bands of a joint fit are summed.

    Parameters
    ----------
    photometry : `~ks2d_photutils.KS2DPhotometry`
        After it has been called on an image; or a `~ks2d_photutils.pipeline.Detection`'s.
    id : int
        The ``id`` of any of the blend's sources. Blends of over 10 are drawn in parts.
    figure : `~matplotlib.figure.Figure`, optional
        An empty figure to draw on, such as ``matplotlib.pyplot.figure(figsize=(10.5, 3.3))``.
    beside : list of int, optional
        The ids of farther neighbours, to draw with it as one blend.

    Returns
    -------
    `~matplotlib.figure.Figure`

    Examples
    --------
    >>> from ks2d_photutils import KS2DPhotometry
    >>> from ks2d_photutils.compare import make_scene
    >>> from ks2d_photutils.plot import plot_blend
    >>> phot = KS2DPhotometry(fwhm=10)
    >>> sources = phot(make_scene("pair-0.8").counts)
    >>> plot_blend(phot, 1).savefig("blend.pdf")  # doctest: +SKIP
    """
    run = photometry._run
    analysis, ids = run.analysis, run.ids
    model, observation = analysis.model, analysis.observations[0]
    chosen = []
    for each in (id, *beside):
        rows = np.flatnonzero((ids == each) & run.seen if np.ndim(each) == 0 else False)
        if not len(rows):
            raise InputError(
                f"No fitted source has the id {each!r}. Give one from the table's id column."
            )
        chosen.append(next(block for block in blocks(model.sources) if rows[0] in block))
    block = np.unique(np.concatenate(chosen))
    cells, fwhm = cells_around(model, model.sources[block]), model.sources[block, PSF_FWHM].mean()
    picture = Picture.of(model, cells, fwhm)
    data, fit = (
        per_pixel(each, picture, observation) for each in (picture.counts, picture.expected)
    )
    counts = Scale.of_counts(data[picture.exposed], fit[picture.exposed], analysis)
    sigmas, pvalue = Scale.of_residual(), analysis.measurements.ks_pvalue[block[0]]
    panels = [
        ("Data", counts, data),
        (f"Model: {_sources(len(block))}", counts, fit),
        (f"Residual\n{_test(pvalue)}".strip(), sigmas, picture.residual()),
    ]
    if len(block) > 1:
        fewer = one_fewer(model, block, analysis.measurements.significance, analysis.settings.seed)
        title = f"Residual with {_sources(len(block) - 1)}\n$\\Delta C$ = {fewer.delta_cash:.1f}"
        residual = Picture.of(fewer.model, cells, fwhm).residual()
        panels.append((f"{title}, {_test(fewer.ks_pvalue)}", sigmas, residual))

    page = Page.of(figure, _LEFT + len(panels) * (_SIDE + _GAP), _TOP + _SIDE + _BOTTOM)
    for k, (title, scale, image) in enumerate(panels):
        place = _LEFT + k * (_SIDE + _GAP), _TOP, _SIDE, _SIDE
        axes = page.axes(*place, projection=None if k else observation.wcs)
        shown = scale.show(axes, picture, image)
        axes.set_title(title, size="medium")
        if k == 0:
            label_axes(axes, observation, (_SIDE, _SIDE))
            add_ruler(axes, observation)
            continue
        axes.set(xticks=[], yticks=[])
        if k == 3:
            mark_sources(axes, fewer.sources[:, [X, Y]], "black")
        else:
            mark_catalogue(axes, run, cells, labelled=k == 1)
        scale.add_bar(shown, (0.05, -0.08, 0.9, 0.05), orientation="horizontal")
    return page.figure


def mark_catalogue(axes: Axes, run: Run, cells: Cells, *, labelled: bool) -> None:
    """Mark the sources that lie on some cells."""
    left, right, bottom, top = cells.extent
    x, y = run.analysis.model.sources[run.order][:, [X, Y]].T
    inside = (x > left) & (x < right) & (y > bottom) & (y < top)
    rows: Any = run.found[inside]
    colours = [FLAGGED if flags else CLEAN for flags in rows["flags"]]
    mark_sources(axes, np.column_stack([x, y])[inside], colours, rows["id"] if labelled else ())


def _sources(n: int) -> str:
    return f"{n} source{'s' * (n != 1)}"


def _test(pvalue: float) -> str:
    relation = r"\leq" if pvalue <= 0.001 else "="
    return f"K-S $p {relation} {pvalue:.2g}$" if np.isfinite(pvalue) else ""
