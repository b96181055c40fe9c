"""Write and read catalogues as ECSV, FITS and VOTable with their metadata, and write CSV."""

import io
import json
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits, votable
from astropy.table import Column, QTable, Table, represent_mixins_as_columns
from astropy.utils.exceptions import AstropyWarning

from ..errors import InputError
from .atomic import atomic_file
from .fitsfile import FilePath, is_table, looks_like_fits, open_fits, split_hdu
from .spreadsheet import csv_text
from .text import read_text

FORMAT_VERSION = 1

_FORMATS = {
    ".ecsv": "ecsv",
    ".csv": "csv",
    ".fits": "fits",
    ".fit": "fits",
    ".vot": "votable",
    ".votable": "votable",
    ".xml": "votable",
}
# FITS and VOTable cannot nest metadata, so there they travel as JSON under this name.
_NOTES = "KS2DMETA"
# The metadata list under this name the columns whose text has backslash escapes.
_ESCAPED = "escaped_columns"
_ESCAPE = re.compile(r"\\([\\nrt]|x[0-9a-f]{2}|u[0-9a-f]{4}|U[0-9a-f]{8})")


def write_catalogue(
    table: Table | None, path: FilePath, *, format: str | None = None, overwrite: bool = False
) -> None:
    """Write a catalogue with its units and metadata, whole or not at all.

    Parameters
    ----------
    table : `~astropy.table.Table` or None
        The sources. None, which finders return for no sources, gives a table without rows.
    path : str or path-like
        The file to write.
    format : {"ecsv", "fits", "votable", "vot", "csv"}, optional
        By default it follows the file's suffix: ``.ecsv``, ``.fits``, ``.vot``, ``.xml`` or
        ``.csv``. CSV is for spreadsheets, and holds neither units nor metadata.
    overwrite : bool, optional
        Whether an existing file may be replaced.

    Notes
    -----
    FITS keeps the metadata as JSON in the extension KS2DMETA, after SOURCES, and VOTable in an INFO
    element of that name. FITS text is ASCII, so other programs see other characters as escapes.
    ECSV and VOTable escape only unprintable characters, and spaces at the ends of a name.

    In CSV, missing values are empty, and text that starts with ``=``, ``+``, ``-`` or ``@`` gets an
    apostrophe, so that a spreadsheet does not run it.
    """
    name = Path(path).name.lower()
    suffix = ".fits" if name.endswith(".fits.gz") else Path(name).suffix
    format = _FORMATS.get(f".{format}".lower() if format else suffix)
    if format is None:
        raise InputError(
            f"The format of {path} is unknown. End its name in .ecsv, .fits, .vot or .csv, "
            "or give format='ecsv', 'fits', 'votable' or 'csv'."
        )
    if table is None:
        table = Table(names=["id", "x_centroid", "y_centroid", "flux"], dtype=[int, *[float] * 3])
    table = Table(table)
    table.meta = _plain(table.meta) | {"format_version": FORMAT_VERSION}
    with atomic_file(path, overwrite=overwrite) as scratch:
        if format in ("ecsv", "votable"):
            _escape_awkward(table, first_is_comment=format == "ecsv")
        if format == "ecsv":
            # Given a file name, astropy would write in the locale's encoding.
            table.write(text := io.StringIO(newline=""), format="ascii.ecsv")
            scratch.write_bytes(text.getvalue().encode("utf-8", "backslashreplace"))
            return
        # A SkyCoord or Time column becomes the plain columns that it is made of.
        meta, table = table.meta, represent_mixins_as_columns(table)
        table.meta = meta
        if format == "csv":
            scratch.write_bytes(csv_text(table).encode("utf-8", "backslashreplace"))
            return
        with warnings.catch_warnings():
            # Units that the format lacks are kept in the notes.
            warnings.simplefilter("ignore", AstropyWarning)
            (_write_fits if format == "fits" else _write_votable)(table, scratch)


def read_catalogue(path: FilePath) -> QTable:
    """Read a catalogue in ECSV, FITS or VOTable format, whatever the file is called.

    Parameters
    ----------
    path : str or path-like
        The file.

    Returns
    -------
    `~astropy.table.QTable`
        With the units and metadata that `write_catalogue` was given.
    """
    table = read_described_table(path)
    if isinstance(table, str):
        raise InputError(
            f"{path} is not an ECSV, FITS or VOTable catalogue. "
            "For plain columns or regions, use read_positions."
        )
    return QTable(table)


def read_described_table(path: FilePath) -> Table | str:
    """Return the table in an ECSV, FITS or VOTable file, or the text of any other file."""
    file, _ = split_hdu(path)
    text = None if looks_like_fits(file) else read_text(file)
    if text is not None:
        if not text.strip():
            raise InputError(f"{path} is empty. Give a file that lists sources.")
        if not text.lstrip().startswith(("# %ECSV", "<")) or text.lstrip().startswith("<HEADER>"):
            return text
        text = text.lstrip()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", u.UnitsWarning)
            if text is None:
                table = _read_fits(path)
            elif text.startswith("<"):
                table = _read_votable(text)
            else:
                table = Table.read(text.split("\n"), format="ascii.ecsv")
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, IndexError) as error:
        reason = (str(error).strip() or "no table").splitlines()[0]
        raise InputError(f"{path} is damaged ({reason}). Write or copy it again.") from None
    for name in set(table.meta.pop(_ESCAPED, ())) & set(table.colnames):
        _convert_text(table, name, _unescaped)
    version = table.meta.get("format_version", FORMAT_VERSION)
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has catalogue format {version}, but this release reads up to "
            f"{FORMAT_VERSION}. Upgrade ks2d_photutils."
        )
    return table


def _plain(value: Any) -> Any:
    """Reduce metadata to strings, numbers, lists, dicts and quantities."""
    if isinstance(value, u.Quantity):
        return u.Quantity(value)
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, Table):
        return {name: _plain(value[name]) for name in value.colnames}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if value is None or isinstance(value, bool):
        return value
    return next((kind(value) for kind in (int, float) if isinstance(value, kind)), str(value))


def _take_notes(table: Table) -> str:
    """Move into JSON all that FITS or VOTable would lose or refuse."""
    columns = {}
    for name in table.colnames:
        info = table[name].info
        columns[name] = {
            "unit": None if info.unit is None else str(info.unit),
            "description": info.description,
            "format": info.format if isinstance(info.format, str) else None,
        }
        info.format = None
    notes = json.dumps(
        {"meta": table.meta, "columns": columns},
        default=lambda quantity: {"__quantity__": [quantity.value.tolist(), str(quantity.unit)]},
    )
    table.meta = {}
    return notes


def _apply_notes(table: Table, text: str | bytes) -> None:
    notes = json.loads(
        text,
        object_hook=lambda item: (
            u.Quantity(*item["__quantity__"]) if "__quantity__" in item else item
        ),
    )
    table.meta = notes["meta"]
    for name in notes["columns"].keys() & set(table.colnames):
        for attribute, value in notes["columns"][name].items():
            if value is not None:
                setattr(table[name].info, attribute, value)


def _text_columns(table: Table) -> list[str]:
    return [
        name
        for name in table.colnames
        if getattr(table[name], "dtype", np.dtype(float)).kind in "UO"
    ]


def _convert_text(table: Table, name: str, convert: Any) -> None:
    texts = [convert(str(value)) for value in np.ma.filled(table[name], "")]
    info = table[name].info
    table[name] = Column(texts, dtype=str, description=info.description, format=info.format)


def _escaped(text: str, *, ascii_only: bool = False) -> str:
    """Escape what a format would lose: unprintable characters, and spaces at the ends."""
    text = "".join(
        char if char.isprintable() and char != "\\" and not ascii_only else ascii(char)[1:-1]
        for char in text
    )
    return re.sub(r"^ | \Z", r"\\x20", text)


def _unescaped(text: str) -> str:
    return _ESCAPE.sub(lambda match: match[0].encode().decode("unicode_escape"), text)


def _escape_awkward(table: Table, *, first_is_comment: bool) -> None:
    """Escape only the columns that need it, so that other programs read the rest as they are."""
    for name in _text_columns(table):
        texts = [each for each in table[name].tolist() if isinstance(each, str)]
        # In ECSV, a row that starts with # would be taken for a comment.
        leads = first_is_comment and name == table.colnames[0]
        if any(not t.isprintable() or t != t.strip() or (leads and t[:1] == "#") for t in texts):
            _convert_text(table, name, lambda text: re.sub("^#", r"\\x23", _escaped(text)))
            table.meta.setdefault(_ESCAPED, []).append(name)


def _is_icrs(table: Table) -> bool:
    """Say whether a table has sky positions of our own making, which are always in the ICRS."""
    return "ra" in table.colnames and "grid" in table.meta


def _write_fits(table: Table, path: Path) -> None:
    is_icrs, notes = _is_icrs(table), _take_notes(table)
    for name in _text_columns(table):  # FITS text is ASCII
        _convert_text(table, name, lambda text: _escaped(text, ascii_only=True))
    for name in table.colnames:
        if np.ma.is_masked(table[name]) and table[name].dtype.kind in "biu":
            # astropy writes no null for a logical, and for integers a null that may be a value.
            table[name] = table[name].astype(np.result_type(table[name].dtype, np.int16))
            limits = np.iinfo(table[name].dtype)
            table[name].fill_value = limits.min or limits.max
    for column in table.itercols():
        column.info.description = None
        try:
            u.Unit(column.info.unit or "").to_string("fits")
        except ValueError:
            column.unit = None
    sources = fits.table_to_hdu(table)
    sources.name = "SOURCES"
    sources.header["KS2DFMT"] = (FORMAT_VERSION, "ks2d_photutils catalogue format")
    if is_icrs:
        sources.header["RADESYS"] = ("ICRS", "the frame of ra and dec")
    extra = fits.ImageHDU(np.frombuffer(notes.encode("ascii"), dtype=np.uint8), name=_NOTES)
    extra.header["COMMENT"] = "The catalogue's metadata, as JSON text."
    fits.HDUList([fits.PrimaryHDU(), sources, extra]).writeto(path)


def _read_fits(path: FilePath) -> Table:
    with open_fits(path) as (hdus, named):
        tables = [hdu for hdu in (hdus if named is None else [named]) if is_table(hdu)]
        tables = [hdu for hdu in tables if "GTI" not in hdu.name]
        if not tables:
            raise InputError(f"{path} holds no table. Give a catalogue or a list of positions.")
        table = Table.read(tables[0], mask_invalid=False, unit_parse_strict="silent").copy()
        table.convert_bytestring_to_unicode()
        for key in ("RADESYS", "RADECSYS", "EQUINOX"):
            if key in hdus[0].header:
                table.meta.setdefault(key, hdus[0].header[key])
        if "KS2DFMT" in tables[0].header:
            for name in _text_columns(table):
                _convert_text(table, name, _unescaped)
            table.meta["format_version"] = table.meta.pop("KS2DFMT")
        if _NOTES in hdus:
            _apply_notes(table, hdus[_NOTES].data.tobytes())
    return table


def _write_votable(table: Table, path: Path) -> None:
    is_icrs, notes = _is_icrs(table), _take_notes(table)
    for name in _text_columns(table):
        _convert_text(table, name, str)
    document = votable.from_table(table)
    if is_icrs:
        document.resources[0].coordinate_systems.append(votable.tree.CooSys("icrs", system="ICRS"))
    for field in document.get_first_table().fields:
        if field.name in ("ra", "dec"):  # by these, TOPCAT and Aladin find the position
            field.ref = "icrs" if is_icrs else None
            field.ucd = f"pos.eq.{field.name};meta.main"
    document.infos.append(votable.tree.Info(name=_NOTES, value=notes))
    document.to_xml(str(path))


def _describe_columns(table: Table, document: Any) -> None:
    """Put each column's UCD and coordinate system into its metadata."""
    systems = {system.ID: system for system in document.iter_coosys()}
    fields = document.get_first_table().fields
    # A lone equatorial COOSYS that nothing refers to holds wherever a name states no frame.
    lone = None
    if len(systems) == 1 and not any(field.ref in systems for field in fields):
        lone = next((s for s in systems.values() if re.match("(eq_)?FK", s.system or "")), None)
    for field, column in zip(fields, table.itercols(), strict=True):
        stated = re.search("1950|2000|icrs", column.name.lower())
        if system := systems.get(field.ref, None if stated else lone):
            column.meta |= {"system": system.system, "equinox": system.equinox}
        if field.ucd:
            column.meta["ucd"] = field.ucd


def _read_votable(text: str) -> Table:
    if text.startswith("<?xml"):  # the encoding that it declares has been undone
        text = text.partition("?>")[2]
    document = votable.parse(io.BytesIO(b'<?xml version="1.0"?>' + text.encode()), verify="ignore")
    table = document.get_first_table().to_table(use_names_over_ids=True)
    for name in _text_columns(table):
        _convert_text(table, name, str)
    for column in list(table.itercols()):
        if hasattr(column, "mask") and (column.dtype.kind == "f" or not column.mask.any()):
            table[column.name] = column.filled(np.nan if column.dtype.kind == "f" else None)
    _describe_columns(table, document)
    for info in document.infos:
        if info.name == _NOTES:
            _apply_notes(table, info.value)
    return table
