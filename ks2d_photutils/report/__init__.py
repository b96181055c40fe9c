"""One HTML file, which needs no network, in which to inspect a run."""

import base64
import hashlib
import json
import math
from dataclasses import asdict
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np
from astropy.table import QTable

from ..io.atomic import atomic_file
from ..io.fitsfile import FilePath
from ..photometry import KS2DPhotometry
from .command import equivalent_command
from .content import gather
from .verdict import findings

__all__ = ["write_report"]


def write_report(
    table: QTable,
    photometry: KS2DPhotometry,
    path: FilePath,
    command: str | None = None,
    *,
    overwrite: bool = False,
    epochs: QTable | None = None,
) -> None:
    """Write a page with the field, the table, each blend's fit, and the verdict.

    Parameters
    ----------
    table : `~astropy.table.QTable`
        The catalogue: a `~ks2d_photutils.pipeline.Detection`'s ``table``, or the photometry's
        ``finder_results``. Rows are matched to the fit by ``id``, and may be a selection.
    photometry : `~ks2d_photutils.KS2DPhotometry`
        The fit that made the table.
    path : str or path-like
        The file to write.
    command : str, optional
        The command line to show. By default it is rebuilt from ``table.meta["options"]``.
    overwrite : bool, optional
        Whether an existing file may be replaced.
    epochs : `~astropy.table.QTable`, optional
        A `~ks2d_photutils.pipeline.Detection`'s, for each source's long-term light curve.
    """
    run, table = photometry._run, table.copy(copy_data=False)
    table.meta = {"ks": asdict(run.ks)} | table.meta
    if "findings" not in table.meta:
        table.meta["findings"] = findings(photometry)
    if command is None and "options" in table.meta:
        command = equivalent_command(table.meta)
    with atomic_file(path, overwrite=overwrite) as scratch:
        scratch.write_bytes(_page(gather(table, run, command, epochs)).encode())


def _page(data: dict[str, Any]) -> str:
    """Fill in the page. All text from the data goes in as JSON, and never as markup."""
    page, style, script = (
        files(__name__).joinpath(f"report.{kind}").read_text(encoding="utf-8")
        for kind in ("html", "css", "js")
    )
    # With no "<" in it, nothing can end the element that holds it.
    text = json.dumps(_plain(data), separators=(",", ":"), allow_nan=False).replace("<", r"\u003c")
    policy = (
        f"default-src 'none'; img-src data:; style-src {_digest(style)}; "
        f"script-src {_digest(script)}"
    )
    return Template(page).substitute(policy=policy, style=style, script=script, data=text)


def _digest(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"


def _plain(value: Any) -> Any:
    """Return a value as JSON can hold it, with None for a number that is masked or not finite."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    return [_plain(each) for each in value] if isinstance(value, list | tuple) else value
