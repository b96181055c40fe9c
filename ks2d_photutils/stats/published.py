"""Tables 1 and 3 of Metchev & Grindlay (2002) as printed, for look-up.

No number here was measured by this package, and none of its p-values comes from them.
"""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from .._typing import FloatArray
from ..errors import InputError, KS2DWarning
from .checks import as_floats, as_levels
from .critical import LEVELS

# CC, n, number of simulations, and Z at each of LEVELS.
_TABLES = {
    1: [
        (0.0, 5, 100000, (0.76, 0.82, 0.88, 0.95, 1.03, 1.13, 1.27, 1.38, 1.62)),
        (0.0, 10, 100000, (0.79, 0.85, 0.92, 0.98, 1.06, 1.15, 1.29, 1.41, 1.65)),
        (0.0, 20, 100000, (0.85, 0.91, 0.97, 1.03, 1.10, 1.20, 1.33, 1.45, 1.69)),
        (0.0, 50, 100000, (0.91, 0.97, 1.04, 1.10, 1.18, 1.27, 1.41, 1.53, 1.78)),
        (0.0, 100, 10000, (0.96, 1.02, 1.08, 1.15, 1.22, 1.32, 1.45, 1.57, 1.81)),
        (0.0, 200, 5000, (1.01, 1.07, 1.13, 1.19, 1.27, 1.37, 1.51, 1.62, 1.86)),
        (0.0, 500, 5000, (1.06, 1.12, 1.18, 1.25, 1.33, 1.43, 1.57, 1.68, 1.91)),
        (0.0, 1000, 5000, (1.09, 1.15, 1.21, 1.28, 1.35, 1.45, 1.60, 1.73, 1.98)),
        (0.0, 2000, 5000, (1.11, 1.17, 1.24, 1.30, 1.38, 1.47, 1.61, 1.74, 1.99)),
        (0.0, 5000, 2000, (1.14, 1.21, 1.27, 1.34, 1.42, 1.50, 1.64, 1.74, 1.96)),
        (0.0, 10000, 1000, (1.15, 1.22, 1.28, 1.35, 1.43, 1.54, 1.69, 1.82, 2.13)),
        (0.0, 20000, 1000, (1.14, 1.21, 1.29, 1.37, 1.45, 1.56, 1.74, 1.89, 2.20)),
        (0.0, 50000, 1000, (1.16, 1.24, 1.32, 1.40, 1.50, 1.60, 1.78, 1.91, 2.19)),
    ],
    3: [
        (0.12, 880, 10000, (0.98, 1.03, 1.08, 1.13, 1.20, 1.27, 1.38, 1.47, 1.67)),
        (0.12, 1800, 10000, (1.03, 1.08, 1.13, 1.19, 1.24, 1.32, 1.43, 1.54, 1.74)),
        (0.23, 820, 10000, (0.95, 1.00, 1.05, 1.09, 1.15, 1.22, 1.33, 1.43, 1.61)),
        (0.23, 1800, 10000, (1.02, 1.07, 1.11, 1.17, 1.23, 1.30, 1.42, 1.52, 1.71)),
    ],
}
_ROW = np.dtype([("cc", float), ("n", int), ("n_simulations", int), ("z", float, len(LEVELS))])
_LOG_TAILS = np.log(1 - np.array(LEVELS))


def published_table(table: int = 1) -> np.ndarray:
    """Return a table of critical Z as Metchev & Grindlay (2002) printed it.

    Parameters
    ----------
    table : {1, 3}
        Table 1 is for the one-sample test of a uniform square. Table 3 is for the pseudo
        one-sample test of their five-source field against 45,000 simulated counts.

    Returns
    -------
    structured ndarray
        Fields ``cc``, ``n``, ``n_simulations`` and ``z``. The last has a value for each of the
        significance levels 0.3, 0.4, ..., 0.9, 0.95 and 0.99.
    """
    if table not in _TABLES:
        raise InputError(f"table must be 1 or 3, not {table!r}.")
    return np.array(_TABLES[table], _ROW)


def published_critical_values(
    n: float, *, levels: ArrayLike = LEVELS, table: int = 1, cc: float | None = None
) -> FloatArray:
    """Look up critical values of Z in a table of Metchev & Grindlay (2002).

    Parameters
    ----------
    n : float
        The sample size. Z is interpolated linearly in its logarithm.
    levels : float or array_like
        Significance levels, 1 - P(>Z), from 0.3 to 0.99; by default the printed ones.
    table : {1, 3}
        See `~ks2d_photutils.stats.published_table`.
    cc : float, optional
        The model's correlation coefficient, which Table 3 needs. Its sign does not matter.

    Returns
    -------
    float or ndarray
        The critical Z at each level.

    Warns
    -----
    KS2DWarning
        If ``n`` or ``cc`` is beyond the table, whose nearest edge is then used.

    See Also
    --------
    critical_values : Values simulated for your own n and model.
    """
    levels = as_levels(levels)
    if levels.min() < LEVELS[0] or levels.max() > LEVELS[-1]:
        raise InputError(
            "The published levels run from 0.3 to 0.99. Use critical_values for others."
        )
    return np.interp(-np.log(1 - levels), -_LOG_TAILS, _interpolate_row(n, table, cc))


def published_pvalue(
    z: ArrayLike, n: float, *, table: int = 1, cc: float | None = None
) -> FloatArray:
    """Look up P(>Z) in a table of Metchev & Grindlay (2002).

    Parameters
    ----------
    z : float or array_like
        D times the square root of n.
    n, table, cc
        As in `~ks2d_photutils.stats.published_critical_values`.

    Returns
    -------
    float or ndarray
        P(>Z). The tables end at 0.01 and 0.7, so these two stand for "at most" and "at least".
    """
    tails = np.exp(np.interp(as_floats(z, "z"), _interpolate_row(n, table, cc), _LOG_TAILS))
    return np.round(tails, 12)


def _interpolate_row(n: float, table: int, cc: float | None) -> FloatArray:
    rows = published_table(table)
    if not 0 < n < np.inf:
        raise InputError(f"n must be positive and finite, not {n!r}.")
    if cc is None and table == 3:
        raise InputError("Table 3 depends on the model's correlation coefficient. Give cc.")
    cc = abs(cc or 0.0)
    if not cc <= 1:
        raise InputError("cc must lie between -1 and 1.")
    tabulated = np.unique(rows["cc"])
    # The paper itself reads a table at a CC that is 0.1 away.
    cc_covered = tabulated[0] - 0.12 <= cc <= tabulated[-1] + 0.12
    if not (cc_covered and rows["n"].min() <= n <= rows["n"].max()):
        warnings.warn(
            f"Table {table} does not reach n = {n:g} and CC = {cc:.2f}, so its nearest edge is "
            "used. critical_values simulates any case.",
            KS2DWarning,
            stacklevel=3,
        )
    blocks = [rows[rows["cc"] == value] for value in tabulated]
    at_n = [[np.interp(np.log(n), np.log(b["n"]), z) for z in b["z"].T] for b in blocks]
    return np.array([np.interp(cc, tabulated, z) for z in np.transpose(at_n)])
