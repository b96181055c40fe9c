"""Results in a few lines of plain words."""

import textwrap
from collections.abc import Collection

from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table

from ..report.description import data_lines, flag_names, model_lines, with_error
from ..report.verdict import verdict

_MOST_ROWS, _MOST_FAULTS, _WIDTH = 15, 3, 100
_POSITIONS = (("x_phys", "y_phys"), ("x_file", "y_file"), ("x_centroid", "y_centroid"))


def summarize(table: QTable, told: Collection[str] = ()) -> str:
    """Describe the data, the brightest sources, the PSF and the fit of a file's catalogue.

    Notes that were `told` already, as warnings, are not repeated.
    """
    meta = {key: value for key, value in table.meta.items() if len(table) or key != "boresight"}
    lines = [*data_lines(meta), "", *_source_lines(table), "", *model_lines(meta)]
    lines += [f"Note: {note}" for note in meta.get("notes", ()) if not note.endswith(tuple(told))]
    return "\n".join([*lines, *_verdict_lines(table)])


def titled(table: Table) -> str:
    """Return a whole table under its title, and what its columns mean."""
    legend: dict[str, list[str]] = {}
    for column in table.itercols():
        if column.description:
            legend.setdefault(column.description, []).append(column.name)
    lines = [f"  {', '.join(names)}: {text}" for text, names in legend.items()]
    return "\n".join([table.meta["title"], *table.pformat(max_lines=-1, max_width=-1), *lines])


def _source_lines(table: QTable) -> list[str]:
    if not len(table):
        return ["No sources were found."]
    rows = Table(table[:_MOST_ROWS])
    shown = Table({name: rows[name] for name in ("id", "name") if name in rows.colnames})
    if table.meta["grid"].get("physical"):  # events with only sky positions have no pixels
        for name in next(pair for pair in _POSITIONS if pair[0] in rows.colnames):
            shown[name[0]] = [f"{value:.2f}" for value in rows[name]]
    if "ra" in rows.colnames:
        sky = SkyCoord(rows["ra"], rows["dec"])
        shown["ra"] = sky.ra.to_string("hourangle", sep=":", precision=2, pad=True)
        shown["dec"] = sky.dec.to_string(sep=":", precision=1, pad=True, alwayssign=True)
    shown["flux"] = [with_error(*pair) for pair in rows.iterrows("flux", "flux_err")]
    for name, spec in (
        ("hardness", ".2f"),
        ("luminosity" if "luminosity" in rows.colnames else "energy_flux", ".2e"),
        ("p_false", ".1g"),
        ("counterpart", ""),
    ):
        if name in rows.colnames:
            shown[name] = ["" if v is None else format(v, spec) for v in rows[name].tolist()]
    shown["flags"] = [flag_names(bits) for bits in rows["flags"]]
    align = [">"] * (len(shown.columns) - 1) + ["<"]
    lines = [line.rstrip() for line in shown.pformat(max_lines=-1, max_width=-1, align=align)]
    count = f"{len(table)} source{'s' * (len(table) != 1)}"
    return [f"{count}:" if len(table) == len(rows) else f"{count}; the first {len(rows)}:", *lines]


def _verdict_lines(table: QTable) -> list[str]:
    said = verdict(table)
    lines = [f"Fit: {said.headline}"]
    for fault in said.faults[:_MOST_FAULTS]:
        places = [place["text"] for place in fault.places if fault.name]
        more = f"; and {len(places) - 1} more" * (len(places) > 1)
        lines += _wrapped(fault.what, "  - ") + [f"      {place}{more}" for place in places[:1]]
        lines += _wrapped(fault.remedy, "    ") * (fault is said.faults[0])
    if len(said.faults) > _MOST_FAULTS or any(len(fault.places) > 1 for fault in said.faults):
        lines.append("  The report has the rest.")
    return [*lines, *(f"  {line[:-1]} (Z is not in sigmas)." for line in said.test[:1])]


def _wrapped(text: str, indent: str) -> list[str]:
    return textwrap.wrap(
        text, _WIDTH, initial_indent=indent, subsequent_indent="    ", break_on_hyphens=False
    )
