"""The catalogues of many fields as one table."""

from collections import defaultdict

import numpy as np
from astropy.table import QTable, Table, vstack


def merge_catalogues(catalogues: dict[str, QTable]) -> QTable:
    """Stack catalogues under a ``file`` column, masking the columns that a field lacks.

    A column whose unit differs between fields loses it, and gains a ``_unit`` column beside it.
    """
    parts, units = [], defaultdict(set)
    for file, catalogue in catalogues.items():
        part = Table(catalogue)
        part.meta = {}
        part.add_column(np.full(len(part), file), name="file", index=0)
        if "counterpart" in part.colnames:  # a name in one list, a row number in another
            part["counterpart"] = part["counterpart"].astype(str)
        parts.append(part)
    parts = [part for part in parts if len(part)] or parts[:1]
    if not parts:
        return QTable(names=["file", "id"], dtype=[str, int])
    for part in parts:
        for column in part.itercols():
            units[column.name].add(column.unit)
    for name in (name for name, found in units.items() if len(found) > 1):
        for part in (part for part in parts if name in part.colnames):
            part[f"{name}_unit"] = str(part[name].unit or "")
            part[name].unit = None
    return QTable(vstack(parts, join_type="outer", metadata_conflicts="silent"))
