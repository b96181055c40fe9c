"""The long-term light curves: a row for each source, or listed position, and each file."""

from typing import Any

import numpy as np
from astropy.table import QTable

from .._typing import IntArray
from ..stats.intervals import Estimate
from ..tables.fluxes import described
from .rates import Rates

_DETECTED = 0.99865  # three sigmas


def epoch_table(rates: Rates, rows: IntArray, ids: np.ndarray, confidence: float) -> QTable:
    """Return the rows of some of the sources of `rates`, under some `ids`."""
    counts, files = rates.counts, rates.counts.analysis.observations
    dates = np.array([each.meta.get("mjd", [np.nan] * 2) for each in files], float)
    table = QTable(
        {"id": np.repeat(ids, len(files)), "file": np.tile(1 + np.arange(len(files)), len(ids))}
    )
    table["mjd_start"], table["mjd_stop"] = np.tile(dates, (len(ids), 1)).T
    for kind, (unit, estimate) in rates.kinds.items():
        each = np.array([estimate(parts) for parts in counts.files.values()])[..., rows]
        own = Estimate(*each.transpose(1, 2, 0).reshape(3, -1))
        columns: dict[str, Any] = described(kind, own) | {f"{kind}_limit": own.quantile(confidence)}
        if kind == "flux":
            table["detected"] = own.significance() > _DETECTED
        for name, values in columns.items():
            table[name] = values if unit is None else values << unit
            table[name].info.format = ".4g"
    table["mjd_start"].info.format = table["mjd_stop"].info.format = ".5f"
    table.meta = {
        "confidence": float(confidence),
        "files": [str(each.meta.get("file")) for each in files],
    }
    return table
