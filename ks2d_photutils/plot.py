"""The overview figure of a fit."""

from typing import Any

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma
from astropy.table import QTable
from astropy.wcs import WCS
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle
from matplotlib.patheffects import withStroke
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from scipy import ndimage

from ._typing import FloatArray
from .field.grid import rebin
from .photometry import KS2DPhotometry

__all__ = ["plot_overview"]

_CLEAN, _FLAGGED, _NO_DATA = "#0072E8", "#E8590C", "#DCE8D5"
_SHOWN_PIXELS = 400  # along a panel, which is about what it has on a screen
_MOST_LABELS = 20
_RESIDUAL_SIGMAS = 5.0


def plot_overview(photometry: KS2DPhotometry, figure: Figure | None = None) -> Figure:
    """Draw the data with the sources, the model, the residual, and Z against the number of sources.

    Data and model are smoothed alike and share a scale. The residual is smoothed with the PSF's
    width and given in standard deviations. The axes are on the sky if the data have a WCS.

    Parameters
    ----------
    photometry : `~ks2d_photutils.KS2DPhotometry`
        After it has been called on an image.
    figure : `~matplotlib.figure.Figure`, optional
        An empty figure to draw on, such as ``matplotlib.pyplot.figure(figsize=(11, 9))``.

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
    model = np.asarray(photometry.make_model_image(include_local_bkg=True))
    solution, sources = photometry._run.solution, photometry.finder_results
    assert sources is not None
    observation, equivalent = solution.observation, solution.counts
    height, width = observation.shape
    if figure is None:
        figure = Figure(figsize=(11, 2.2 + 7 * float(np.clip(height / width, 0.55, 1))))
    figure.set_layout_engine("constrained")

    mask = solution.model.grid.observation.mask
    good = np.ones(model.shape, bool) if mask is None else ~mask
    view = _View(good.astype(np.float64), sources.meta["fwhm"])
    data_shown, model_shown = view.smoothed(observation.counts), view.smoothed(model)
    residual = view.significance(equivalent.counts, (model + equivalent.offset) * equivalent.gain)
    norm = _brightness_scale(data_shown, model_shown)
    unit = f"{observation.unit or 'Counts'} per pixel"
    panels = [
        (f"Data: {len(sources)} source{'s' * (len(sources) != 1)}", data_shown, norm, unit),
        ("Model", model_shown, norm, unit),
        ("Residual", residual, Normalize(-_RESIDUAL_SIGMAS, _RESIDUAL_SIGMAS), "Sigmas"),
    ]
    for place, (title, image, scale, label) in enumerate(panels, start=1):
        axes = _image_axes(figure, place, observation.wcs)
        colours = "gray_r" if scale is norm else "RdBu_r"
        shown = axes.imshow(image, origin="lower", extent=view.extent, cmap=colours, norm=scale)
        axes.set(title=title, xlim=(-0.5, width - 0.5), ylim=(-0.5, height - 0.5))
        axes.set_facecolor(_NO_DATA)
        bar = figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.04, 1)), format="%g")
        bar.set_label(label, parse_math=False)
        if place == 1:
            _draw_sources(axes, sources, max(height, width))
    _draw_steps(figure.add_subplot(2, 2, 4), photometry.steps, len(sources))
    return figure


class _View:
    """Images reduced to the pixels that a panel can show, ignoring those without data."""

    def __init__(self, good: FloatArray, fwhm: float) -> None:
        self.good, self.block = good, -(-max(good.shape) // _SHOWN_PIXELS)
        self.area = rebin(good, self.block)
        rows, columns = self.block * np.array(self.area.shape)
        self.extent = (-0.5, columns - 0.5, -0.5, rows - 0.5)
        self.sigma = fwhm * gaussian_fwhm_to_sigma / self.block

    def smoothed(self, image: FloatArray) -> np.ma.MaskedArray:
        # Photons alone show little; 0.4 of the PSF's width blurs a blend by only 8%.
        sigma = max(0.4 * self.sigma, 0.7 * (self.block > 1))
        weight = ndimage.gaussian_filter(self.area, sigma, mode="constant")
        mean = self._summed(image, sigma) / np.maximum(weight, 1e-12)
        return np.ma.masked_array(mean, self.area == 0)

    def significance(self, counts: FloatArray, expected: FloatArray) -> np.ma.MaskedArray:
        # A Gaussian window has the noise of a plain sum over this many pixels.
        sigma = max(self.sigma, 0.8)
        pixels = 4 * np.pi * sigma**2
        # Anscombe's root gives Poisson counts unit variance, and lone photons no false weight.
        seen, due = (
            2 * np.sqrt(np.maximum(pixels * self._summed(image, sigma), 0) + 3 / 8)
            for image in (counts, expected)
        )
        return np.ma.masked_array(seen - due, self.area == 0)

    def _summed(self, image: FloatArray, sigma: float) -> FloatArray:
        return ndimage.gaussian_filter(rebin(image * self.good, self.block), sigma, mode="constant")


def _brightness_scale(data: np.ma.MaskedArray, model: np.ma.MaskedArray) -> Normalize:
    """Return a scale that is linear over the noise and logarithmic over the bright sources."""
    low = min(float(np.percentile(data.compressed(), 0.5)), float(model.min()))
    high = max(float(data.max()), float(model.max()))
    if high - low < 1e-12 * abs(high) or not data.any():
        return Normalize(low, low + max(abs(low), 1))
    noise = float(np.percentile(np.abs(data - model).compressed(), 90))
    knee = max(3 * noise, 1e-3 * (high - low))
    if high - low < 10 * knee or abs(low) > 10 * knee:
        return Normalize(low, high)
    return AsinhNorm(knee, low, high)


def _image_axes(figure: Figure, place: int, wcs: WCS | None) -> Any:
    axes: Any = figure.add_subplot(2, 2, place, projection=wcs)
    if wcs is None:
        axes.set(xlabel="x (pixels)", ylabel="y (pixels)")
        return axes
    for coordinate, kind in zip(axes.coords, wcs.wcs.ctype, strict=True):
        name = kind[:4].strip("-")
        names = {"DEC": "Dec", "GLON": "Galactic longitude", "GLAT": "Galactic latitude"}
        coordinate.set_axislabel(names.get(name, name))
        coordinate.set_ticks(number=4)
        coordinate.set_ticklabel(size="small", exclude_overlapping=True)
    return axes


def _draw_sources(axes: Axes, sources: QTable, side: int) -> None:
    outline = [withStroke(linewidth=2, foreground="white")]
    for row in sources:
        place, colour = (row["x_centroid"], row["y_centroid"]), _FLAGGED if row["flags"] else _CLEAN
        radius = max(np.hypot(sources.meta["fwhm"], row["extent"]) / 2, side / 90)
        axes.add_artist(Circle(place, radius, fill=False, color=colour, lw=1.1, in_layout=False))
        if row.index < _MOST_LABELS:
            x, y = np.add(place, 0.75 * radius)
            style: dict[str, Any] = {"size": 8, "clip_on": True, "in_layout": False}
            axes.text(x, y, str(row["id"]), color=colour, path_effects=outline, **style)
    if np.any(sources["flags"]):
        keys = [
            Line2D([], [], ls="", marker="o", mfc="none", color=colour, label=label)
            for colour, label in ((_CLEAN, "clean"), (_FLAGGED, "flagged"))
        ]
        axes.legend(handles=keys, loc="best", fontsize="small", handletextpad=0.1, framealpha=0.6)


def _draw_steps(axes: Axes, steps: QTable, n_found: int) -> None:
    axes.set(title="K-S test of the whole field", xlabel="Number of sources", ylabel="Z")
    steps = steps[np.isfinite(steps["z"])]
    if not len(steps):
        axes.text(0.5, 0.5, "No counts", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    n, z, marginal = (np.asarray(steps[name]) for name in ("n_sources", "z", "marginal"))
    axes.axvline(n_found, color=_CLEAN, alpha=0.15, lw=14, label="adopted")
    axes.errorbar(n, z, np.asarray(steps["z_err"]), color="0.3", lw=1)
    for rows, fill, label in ((~marginal, "0.2", "firm"), (marginal, "white", "marginal")):
        if rows.any():
            axes.plot(n[rows], z[rows], "o", color="0.2", mfc=fill, label=label, zorder=3)
    for x, y, pvalue in zip(n, z, steps["pvalue"], strict=True):
        axes.annotate(f"p={pvalue:.2g}", (x, y), (3, 7), textcoords="offset points", size=8)
    if z.max() > 10 * z.min() > 0:
        axes.set(yscale="log", ylim=(z.min() / 1.5, 2 * z.max()))
        axes.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_locator=NullLocator())
        axes.yaxis.set_major_formatter("{x:g}")
    else:
        axes.set_ylim(0, 1.35 * z.max() or 1)
    axes.set_xlim(n.min() - 0.4, n.max() + 0.9)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(loc="best", fontsize="small", frameon=False, ncols=3, columnspacing=1)
