"""A user's starting list: placed on the data, and its names carried to the results."""

import os
import re
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table
from scipy.spatial import KDTree

from .._typing import IntArray
from .._utils.matching import best_pairs
from .._utils.notes import note, tell
from ..data.coordinates import column_values, pixel_positions, source_widths
from ..data.inputs import event_pixels
from ..data.observation import Observation
from ..errors import InputError
from ..io import read_positions
from ..io.columns import Columns
from ..io.window import read_center

_POSITION = re.compile(r"\s*[-+.\d][-+.:\ddeghms]*([\s,]+[-+.\d][-+.:\ddeghms]*)+\s*")


def starting_list(
    init: Any, observation: Observation, columns: Columns = None, *, keep_outside: bool = False
) -> Any:
    """Return what the ``init`` option stands for, as the photometry takes it.

    A list becomes a table of ``x``, ``y``, ``id`` (its row, from 1) and any ``name``. Positions
    off the data are left out, unless `keep_outside` and the projection reaches them.
    """
    if init is None or (isinstance(init, str) and init == "lucy"):
        return init
    listed = read_list(init, observation, columns)
    start = listed[[name for name in ("x", "y", "name") if name in listed.colnames]]
    start["id"] = listed["row"] if "row" in listed.colnames else np.arange(1, len(start) + 1)
    places = np.column_stack([start["x"], start["y"]])
    kept, _ = event_pixels(places, observation.shape)
    if len(start) and not kept.any():
        raise InputError("No starting position is on the data. Check --init and the window.")
    if keep_outside:
        kept = np.isfinite(places).all(axis=1)
    if not kept.all():
        tell(
            f"{np.count_nonzero(~kept)} of the {len(start)} starting positions are off the data "
            "and were left out."
        )
    return start[kept]


def read_list(source: Any, observation: Observation, columns: Columns = None) -> QTable:
    """Read a list of positions, or make one of a position that is given as for ``center``."""
    if not is_position(source):
        return read_positions(source, observation, columns=columns)
    centre = read_center(source)
    if isinstance(centre, SkyCoord):
        sky = centre.icrs
        return read_positions(
            QTable({"ra": [sky.ra.deg] * u.deg, "dec": [sky.dec.deg] * u.deg}), observation
        )
    return QTable(rows=[observation.from_file(*centre)], names=["x", "y"])


def is_position(source: Any) -> bool:
    """Say whether an option that names a list holds one position instead."""
    if isinstance(source, str):
        return bool(_POSITION.fullmatch(source)) and not os.path.exists(source)
    return (isinstance(source, SkyCoord) and source.isscalar) or (
        isinstance(source, list | tuple) and len(source) == 2 and np.ndim(source[0]) == 0
    )


def with_names(table: QTable, start: Any, *, searched: bool = True) -> QTable:
    """Return a catalogue with the names of a `starting_list`, if it has any, in ``name``.

    Without a search the rows are the list's. After one, each name goes to at most one source
    within a FWHM of its position, and the other sources' names are empty.
    """
    if not isinstance(start, Table) or "name" not in start.colnames:
        return table
    if searched:
        rows, listed = _nearest(table, start)
    else:
        _, rows, listed = np.intersect1d(table["id"], start["id"], return_indices=True)
    names = np.zeros(len(table), dtype=start["name"].dtype)
    names[rows] = start["name"][listed]
    if lost := [name for name in np.delete(np.asarray(start["name"]), listed).tolist() if name]:
        note(
            f"No source was found at {len(lost)} of the named starting positions: "
            f"{', '.join(lost[:10])}{', ...' * (len(lost) > 10)}. --no-search measures every one."
        )
    table = table.copy()
    if "name" in table.colnames:
        table.remove_column("name")
    table.add_column(names, name="name", index=1)
    return table


def _nearest(table: QTable, start: Table) -> tuple[IntArray, IntArray]:
    found = np.column_stack(pixel_positions(table))
    places = np.column_stack([column_values(start[axis]) for axis in "xy"])
    reach, usable = source_widths(table, 1.0), np.flatnonzero(np.isfinite(found).all(axis=1))
    near = KDTree(places).query_ball_point(found[usable], reach[usable])
    rows = np.repeat(usable, [len(each) for each in near])
    listed = np.array([row for each in near for row in each], dtype=np.int64)
    kept = best_pairs(rows, listed, ((found[rows] - places[listed]) ** 2).sum(1) / reach[rows] ** 2)
    return rows[kept], listed[kept]
