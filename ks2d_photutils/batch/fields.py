"""One file of a batch: its job, the name under which its result is kept, and its fit."""

import hashlib
import os
import threading
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.modeling import Model
from astropy.table import QTable, Table

from .. import __version__
from .._utils.interrupts import is_interrupt
from ..errors import InputError
from ..io.fitsfile import FilePath, split_hdu
from ..pipeline import detect_file, file_stem
from ..pipeline.lists import is_position
from ..pipeline.options import FILE_OPTIONS, Options
from ..psf.profile import model_profile
from ..psf.sky import PSFSizeMap, SkyPSF

# Warnings are caught for a whole process, so two threads would mix up their fields'.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True, eq=False)
class Job:
    """A file and its options, by absolute paths, and a name that changes whenever they do."""

    path: str
    options: dict[str, Any]
    name: str


def make_job(
    path: FilePath, options: dict[str, Any], digests: dict[Path, str], threads: int = 1
) -> Job:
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
    return Job(absolute, options | {"threads": threads}, f"{file_stem(path)[:40]}-{key}")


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
            detection = detect_file(job.path, **job.options)
        except InputError as error:
            return str(error)
        except Exception as error:  # whatever one file does, the rest go on
            if is_interrupt(error):
                raise
            return f"{type(error).__name__}: {error}"
    table = detection.table
    if detection.upper_limits is not None:
        table.meta["upper_limits"] = detection.upper_limits  # until it is kept in its own file
    table.meta["n_sources"] = len(table)  # shows a copy that was cut short
    table.meta["warnings"] = list(dict.fromkeys(str(each.message) for each in caught))
    return table


def _file_options(options: dict[str, Any]) -> list[str]:
    named = options | {"psf": Options(**options).psf_file()}
    return [
        name
        for name in FILE_OPTIONS
        if isinstance(named.get(name), str | os.PathLike)
        and (name, named[name]) != ("init", "lucy")
        and not is_position(named[name])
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
    if isinstance(value, SkyCoord):
        return _exact([value.icrs.ra.deg, value.icrs.dec.deg])
    if isinstance(value, Table):
        return _exact([list(value.columns.items()), repr(value.meta)])
    if isinstance(value, Model):
        # Equal models pickle differently, so one is known by its numbers and by what it draws.
        dx, dy = np.meshgrid(*2 * [np.sinh(np.linspace(-5, 5, 41))])
        drawn = [model_profile(value).brightness(dx, dy), getattr(value, "grid_xypos", None)]
        return _exact([repr(type(value)), value.parameters, getattr(value, "data", None), drawn])
    if isinstance(value, SkyPSF):
        radii, angles = np.geomspace(0.1, 1e4, 30), (0.0, 5.0, 30.0)
        drawn = [
            value.brightness(radii, angle, energy) for angle in angles for energy in (1.0, 1e6)
        ]
        return _exact([value.description, drawn])
    if isinstance(value, PSFSizeMap):
        return _exact([value.radius, value.fraction, value.wcs and value.wcs.to_header_string()])
    array = np.asarray(value)
    content = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
    digest = hashlib.sha256(content + np.asarray(getattr(value, "mask", False)).tobytes())
    return [digest.hexdigest(), str(array.dtype), array.shape, str(getattr(value, "unit", ""))]
