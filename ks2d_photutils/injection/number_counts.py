"""Number counts that allow for the sources that were missed, and for Eddington's bias.

The artificial sources give the chance that one of S counts is found, and the scatter of its flux.
A power law is fitted to the catalogue through those. With it as a prior, each row has a posterior
for its true counts, and stands for the inverse of the completeness there.
"""

import astropy.units as u
import numpy as np
from astropy.table import QTable
from scipy.optimize import isotonic_regression

from .._typing import FloatArray

_LEAST_COMPLETE = 0.1  # below it the correction is mostly noise
_SLOPES = np.linspace(0.0, 2.5, 26)  # of N(>S)
_ENOUGH = 5  # found sources of one flux, to measure their bias and scatter
_GRID, _ROWS = 240, 10  # true fluxes; and rows for each factor of ten


def number_counts(fluxes: FloatArray, true: FloatArray, measured: FloatArray) -> QTable:
    """Return N(>S) of a catalogue's `fluxes`, given artificial ones that were `measured` or NaN."""
    levels, level_of, sizes = np.unique(true, return_inverse=True, return_counts=True)
    found, logs = np.isfinite(measured), np.log(measured / true)
    shares = isotonic_regression(np.bincount(level_of, found) / sizes, weights=sizes).x
    grid = np.geomspace(levels[0], 2 * max(fluxes.max(initial=0.0), levels[-1]), _GRID)
    completeness = np.interp(np.log(grid), np.log(levels), shares)
    # Beyond the brightest that was tried, the bias and the scatter fall as the photons' noise does.
    own = [(level, logs[found & (level_of == k)]) for k, level in enumerate(levels)]
    known = [
        (np.log(s), np.median(each), np.subtract(*np.quantile(each, [0.84, 0.16])) / 2)
        for s, each in own
        if len(each) >= _ENOUGH
    ]
    at, bias, scatter = np.transpose(known or [(np.log(levels[-1]), 0.0, 0.0)])
    fall = np.minimum(np.exp(at[-1]) / grid, 1.0)
    bias = np.interp(np.log(grid), at, bias) * fall
    scatter = np.maximum(
        np.interp(np.log(grid), at, scatter) * np.sqrt(fall), np.log(grid[1] / grid[0])
    )

    pulls = (np.log(fluxes[:, None] / grid) - bias) / scatter
    # Student's tails, for the rows that a blend has put far off.
    likelihood = completeness * (1 + pulls**2 / 8) ** -4.5 / scatter + 1e-300
    priors = (grid / grid[0]) ** -_SLOPES[:, None]
    fits = np.log(likelihood @ priors.T / (priors @ completeness + 1e-300)).sum(axis=0)
    posterior = likelihood * priors[fits.argmax()]
    weights = (
        posterior / posterior.sum(axis=1, keepdims=True) / np.maximum(completeness, _LEAST_COMPLETE)
    )
    above = np.cumsum(weights[:, ::-1], axis=1)[:, ::-1]

    steps = 10 ** (
        np.arange(np.ceil(_ROWS * np.log10(grid[0])), _ROWS * np.log10(grid[-1] / 2)) / _ROWS
    )
    columns = np.searchsorted(np.log(grid), np.log(steps))
    columns, steps = (each[completeness[columns] >= _LEAST_COMPLETE] for each in (columns, steps))
    table = QTable({"counts": steps, "observed": np.sum(fluxes[:, None] > steps, axis=0)})
    table["corrected"] = above[:, columns].sum(axis=0)
    table["corrected_err"] = np.sqrt((above[:, columns] ** 2).sum(axis=0))
    table["completeness"] = completeness[columns]
    table.meta["slope"] = float(_SLOPES[fits.argmax()]) if len(fluxes) else np.nan
    return table


def with_forms(table: QTable, catalogue: QTable) -> QTable:
    """Add the counts as energy fluxes and so on, by the catalogue's median ratio of each."""
    for kind in ("rate", "photon_flux", "energy_flux", "luminosity"):
        if kind in catalogue.colnames and len(catalogue):
            ratios = u.Quantity(catalogue[kind]) / np.asarray(catalogue["flux"])
            table[kind] = np.asarray(table["counts"]) * np.nanmedian(ratios)
    for name in table.colnames:
        table[name].info.format = ".4g" if table[name].dtype.kind == "f" else None
    return table
