"""Turn the results of resolving_power.py into the plots and the table of the docs."""

from pathlib import Path

from matplotlib.figure import Figure

LABELS = {
    "hybrid": "KS2D hybrid",
    "classic": "KS2D classic",
    "max-likelihood": "Maximum likelihood",
    "lucy-richardson": "Lucy-Richardson",
    "max-entropy": "Maximum entropy",
    "clean": "CLEAN",
    "daophot": "DAOPHOT",
    "daofind": "DAOStarFinder",
    "wavelet": "Wavelets",
    "local-cell": "Local cell",
    "global-cell": "Global cell",
}
EXACT_SCENES = ("ngc6397-10", "ngc6397-16", "pair-0.6", "pair-0.5", "unequal")
F1_SCENES = ("cluster", "survey")
CURVES = {
    "separation": ("Separation (FWHM)", "Simulated pairs of 200 + 200 counts"),
    "counts": ("Counts in each source", "Simulated equal pairs, 0.8 FWHM apart"),
}
# Eleven curves on one panel cannot be read, so the baselines are split by family.
FAMILIES = {
    "Fitting": ("max-likelihood", "daophot"),
    "Deconvolution": ("lucy-richardson", "max-entropy", "clean"),
    "Filtering": ("daofind", "wavelet", "local-cell", "global-cell"),
}
OUR_STYLES = {
    "hybrid": {"color": "black", "linewidth": 2.2, "zorder": 1.9},
    "classic": {"color": "0.55", "linewidth": 1.6, "linestyle": "--", "zorder": 1.8},
}
PEER_STYLES = [
    {"color": colour, "marker": marker, "markersize": 4, "linewidth": 1.2}
    for colour, marker in zip(("#D55E00", "#0072B2", "#009E73", "#CC79A7"), "os^D", strict=True)
]


def write_report(results: dict, folder: Path) -> None:
    """Write the table and a plot for each curve."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "resolving_power.txt").write_text(scene_table(results))
    for curve in CURVES:
        if any(curve in trials for trials in results.values()):
            curve_figure(results, curve).savefig(folder / f"resolving_{curve}.png", dpi=110)


def scene_table(results: dict) -> str:
    """Return a reStructuredText table, with each scene's best figure in bold."""
    names = [name for name in LABELS if name in results]
    columns = [["Finder", *(LABELS[name] for name in names)]]
    for scene in (*EXACT_SCENES, *F1_SCENES):
        points = {n: results[n][scene]["points"][scene] for n in names if scene in results[n]}
        if scene in F1_SCENES:
            title, figures = "F1", {n: f"{p['f1']:.3f}" for n, p in points.items()}
        else:
            title = "exact"
            figures = {n: f"{p['exact'] / p['fields']:.2f}" for n, p in points.items()}
        best = max(figures.values(), key=float, default=None)
        cells = {
            n: (f"**{figure}**" if figure == best else figure) + f" ({points[n]['fields']})"
            for n, figure in figures.items()
        }
        columns.append([f"``{scene}`` {title}", *(cells.get(n, "not run") for n in names)])
    rows = "".join(f"   {', '.join(row)}\n" for row in zip(*columns, strict=True))
    return (
        ".. Written by benchmarks/resolving_power.py.\n\n"
        f".. csv-table::\n   :header-rows: 1\n   :stub-columns: 1\n\n{rows}"
    )


def curve_figure(results: dict, curve: str) -> Figure:
    """Plot completeness and purity, with our finder beside each family of baselines."""
    figure = Figure(figsize=(11, 6), layout="constrained")
    axes = figure.subplots(2, len(FAMILIES), sharex=True, sharey="row")
    x_label, title = CURVES[curve]
    figure.suptitle(title)
    for (top, bottom), (family, peers) in zip(axes.T, FAMILIES.items(), strict=True):
        styles = OUR_STYLES | dict(zip(peers, PEER_STYLES, strict=False))
        for name, style in styles.items():
            if curve not in results.get(name, {}):
                continue
            points = results[name][curve]["points"]
            x = [float(point) for point in points]
            completeness = [p["matched"] / p["true"] for p in points.values()]
            purity = [p["matched"] / p["found"] if p["found"] else None for p in points.values()]
            top.plot(x, completeness, label=LABELS[name], **style)
            bottom.plot(x, purity, **style)
            bottom.set_xscale("log")
            bottom.set_xticks(x, list(points))
        top.set_title(family)
        if top.lines:
            top.legend(loc="lower right", framealpha=0.9, fontsize="x-small")
        bottom.set_xlabel(x_label)
        for panel in (top, bottom):
            panel.minorticks_off()
            panel.grid(alpha=0.25)
    axes[0, 0].set_ylabel("Completeness")
    axes[1, 0].set_ylabel("Purity")
    axes[1, 0].set_ylim(min(axes[1, 0].get_ylim()[0], 0.7), 1.02)
    return figure
