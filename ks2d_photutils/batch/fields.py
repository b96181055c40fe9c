"""One file of a batch: its job, the name under which its result is kept, and its fit."""

import hashlib
import os
import pickle
import threading
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from astropy.table import QTable

from .. import __version__
from ..errors import InputError
from ..io.fitsfile import FilePath, split_hdu
from ..options import Options
from ..pipeline import detect_file, file_stem

_FILE_OPTIONS = ("psf", "background", "exposure", "mask", "init", "counterparts")
# Warnings are caught for a whole process, so two threads would mix up their fields'.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True, eq=False)
class Job:
    """A file and its options, by absolute paths, and a name that changes whenever they do."""

    path: str
    options: dict[str, Any]
    name: str


def make_job(path: FilePath, options: dict[str, Any], digests: dict[Path, str]) -> Job:
    """Describe the work on a file; `digests` remembers the files that fields share."""

    def located(source: FilePath) -> tuple[str, Any]:
        file, hdu = split_hdu(source)
        file = file.absolute()
        if file not in digests:
            with file.open("rb") as stream:
                digests[file] = hashlib.file_digest(stream, "sha256").hexdigest()
        return str(file) if hdu is None else f"{file}[{hdu}]", (digests[file], hdu)

    absolute, content = located(path)
    options, contents = dict(options), {"file": content}
    for name in _file_options(options):
        source = os.fspath(options[name]).replace("{stem}", file_stem(path))
        options[name], contents[name] = located(
            source.replace("{dir}", str(split_hdu(path)[0].parent))
        )
    key = fingerprint(options | contents | {"version": __version__})
    return Job(absolute, options, f"{file_stem(path)[:40]}-{key}")


def check_shared_files(options: dict[str, Any]) -> None:
    """Refuse a missing file that every field needs."""
    for name in _file_options(options):
        if not any(mark in os.fspath(options[name]) for mark in ("{dir}", "{stem}")):
            split_hdu(options[name])


def fingerprint(options: dict[str, Any]) -> str:
    """Return a short digest of some options' values."""
    return hashlib.sha256(repr(sorted(map(_exact, options.items()))).encode()).hexdigest()[:20]


def fit_field(job: Job) -> QTable | str:
    """Return a field's catalogue, with its warnings in the metadata, or why there is none."""
    with _ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            table = detect_file(job.path, **job.options).table
        except InputError as error:
            return str(error)
        except Exception as error:  # whatever one file does, the rest go on
            return f"{type(error).__name__}: {error}"
    table.meta["n_sources"] = len(table)  # shows a copy that was cut short
    table.meta["warnings"] = list(dict.fromkeys(str(each.message) for each in caught))
    return table


def _file_options(options: dict[str, Any]) -> list[str]:
    named = options | {"psf": Options(**options).psf_file()}
    return [
        name
        for name in _FILE_OPTIONS
        if isinstance(named.get(name), str | os.PathLike)
        and (name, named[name]) != ("init", "lucy")
    ]


def _exact(value: Any) -> Any:
    """Return a value in a form whose repr is complete, and the same for 4 as for 4.0."""
    if isinstance(value, list | tuple):
        return [_exact(each) for each in value]
    if isinstance(value, float):
        return int(value) if value.is_integer() else float(value)
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    try:
        return hashlib.sha256(pickle.dumps(value)).hexdigest()
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"A {type(value).__name__} among the options cannot be sent to a worker ({error}). "
            "Define it at the top level of a module, or give it as a file."
        ) from None
