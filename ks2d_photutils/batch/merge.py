"""The catalogues of many fields as one table."""

from collections import defaultdict

import numpy as np
from astropy.table import Column, QTable, Table, vstack

from ..flags import SourceFlag
from .links import link_sources


def merge_catalogues(catalogues: dict[str, QTable], pointing_error: float | None = None) -> QTable:
    """Stack catalogues under a ``file`` column, masking the columns that a field lacks.

    A column whose unit differs between fields loses it, and gains a ``_unit`` column beside it.
    ``source_id`` and ``p_chance`` come last; `pointing_error` is for them, in degrees.
    """
    table = _stacked(catalogues)
    table["source_id"], p_chance = link_sources(list(catalogues.values()), pointing_error)
    table["p_chance"] = Column(p_chance, format=".2g")
    return table


def merge_limits(limits: dict[str, QTable]) -> QTable:
    """Stack the fields' upper limits, without the positions that a field does not cover."""
    table = _stacked({k: v[v["flags"] & SourceFlag.NO_DATA == 0] for k, v in limits.items()})
    table.meta = next(({"confidence": each.meta["confidence"]} for each in limits.values()), {})
    return table


def _stacked(tables: dict[str, QTable]) -> QTable:
    parts = []
    for file, table in tables.items():
        part = Table(table)
        part.meta = {}
        part.add_column(np.full(len(part), file), name="file", index=0)
        if "counterpart" in part.colnames:  # a name in one list, a row number in another
            part["counterpart"] = part["counterpart"].astype(str)
        parts.append(part)
    parts = [part for part in parts if len(part)] or parts[:1]
    _reconcile(parts)
    parts = parts or [Table(names=["file", "id"], dtype=[str, int])]
    return QTable(vstack(parts, join_type="outer", metadata_conflicts="silent"))


def _reconcile(parts: list[Table]) -> None:
    """Change, in place, the columns whose units or types could not be stacked."""
    holders = defaultdict(list)
    for part in parts:
        for name in part.colnames:
            holders[name].append(part)
    for name, tables in holders.items():
        if len({table[name].unit for table in tables}) > 1:
            for table in tables:
                table[f"{name}_unit"] = str(table[name].unit or "")
                table[name].unit = None
        kinds = {table[name].dtype.kind for table in tables}
        if len(kinds) > 1 and kinds & set("USO"):
            for table in tables:
                table[name].format = None
                table[name] = table[name].astype(str)
