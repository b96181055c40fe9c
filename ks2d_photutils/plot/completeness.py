"""The figure of ``ks2d inject``."""

import numpy as np
from astropy.table import QTable
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter


def plot_completeness(completeness: QTable, number_counts: QTable) -> Figure:
    """Draw the completeness and the flux bias, and beside them the number counts."""
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    counts, *values = (
        completeness[name] for name in ("counts", "completeness", "completeness_err")
    )
    left.errorbar(counts, *values, fmt="o-", label="Share found")
    left.plot(counts, completeness["flux_bias"], "s--", label="Flux bias")
    left.axhline(0, color="0.7", lw=0.8)
    left.set(xscale="log", xlabel="True counts", ylim=(-0.25, 1.1), title="Artificial sources")
    left.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    left.xaxis.set_major_formatter("{x:g}")
    left.legend(loc="center right", fontsize="small")

    shown = number_counts[number_counts["observed"] > 0]
    kind = next(k for k in ("luminosity", "energy_flux", "counts") if k in shown.colnames)
    at, corrected, error = (np.asarray(shown[k]) for k in (kind, "corrected", "corrected_err"))
    right.fill_between(at, np.maximum(corrected - error, 0.5), corrected + error, alpha=0.25, lw=0)
    right.plot(at, corrected, label="Corrected")
    right.plot(at, shown["observed"], "k.", label="Observed")
    unit = f" ({shown[kind].unit})" if shown[kind].unit else ""
    right.set(xlabel=kind.replace("_", " ").capitalize() + unit, ylabel="Sources above")
    right.set(title="Number counts", **({"xscale": "log", "yscale": "log"} if len(shown) else {}))
    right.legend()
    for axes in (left, right):
        axes.xaxis.set_minor_formatter(NullFormatter())
    return figure
