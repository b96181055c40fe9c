"""Z of the whole field against the number of sources."""

import numpy as np
from astropy.table import QTable
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from ..model.sources import FLUX
from ..search.result import Analysis
from .panels import CLEAN

_MOST_SOURCES = 8  # up to which every step is fitted
_Z = r"$Z = D \sqrt{\mathrm{counts}}$ (not sigmas)"


def steps_inform(analysis: Analysis) -> bool:
    """Say whether Z, of one exposure, can be seen to fall as its sources are added."""
    fluxes = analysis.model.sources[:, FLUX]
    if len(analysis.exposures) > 1 or not 0 < len(fluxes) <= _MOST_SOURCES:
        return False
    # Leaving out a source moves Z by up to its counts over the root of all, and chance by about 1.
    return bool(np.median(fluxes) > 2 * np.sqrt(analysis.model.datasets[0].pixels.counts.sum()))


def draw_steps(axes: Axes, steps: QTable, n_found: int) -> None:
    """Plot the K-S test of the best fit with each number of sources."""
    axes.set(title="K-S test of the whole field", xlabel="Number of sources", ylabel=_Z)
    n, z, marginal = (np.asarray(steps[name]) for name in ("n_sources", "z", "marginal"))
    axes.axvspan(n_found - 0.15, n_found + 0.15, color=CLEAN, alpha=0.15, lw=0, label="adopted")
    axes.errorbar(n, z, np.asarray(steps["z_err"]), color="0.3", lw=1)
    for rows, fill, label in ((~marginal, "0.2", "firm"), (marginal, "white", "marginal")):
        if rows.any():
            axes.plot(n[rows], z[rows], "o", color="0.2", mfc=fill, label=label, zorder=3)
    for x, y, pvalue in zip(n, z, steps["pvalue"], strict=True):
        # The simulations are too few to tell smaller chances apart.
        label = "p<0.01" if pvalue < 0.01 else f"p={pvalue:.2g}"
        axes.annotate(label, (x, y), (3, 7), textcoords="offset points", size=8)
    if z.max() > 10 * z.min() > 0:
        axes.set(yscale="log", ylim=(z.min() / 1.5, 2 * z.max()))
        axes.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_locator=NullLocator())
        axes.yaxis.set_major_formatter("{x:g}")
    else:
        axes.set_ylim(0, 1.35 * z.max() or 1)
    axes.set_xlim(n.min() - 0.4, n.max() + 0.9)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(loc="best", fontsize="small", frameon=False, ncols=3, columnspacing=1)
