"""Which files a run writes, and what becomes of those of an earlier run."""

import os
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from .._utils.notes import tell
from ..errors import InputError
from ..io import read_catalogue
from ..io.fitsfile import FilePath

CATALOGUE, REGIONS, MODEL, OVERVIEW = "sources.ecsv", "sources.reg", "model.fits", "overview.png"
SKY_REGIONS, REPORT, PHOTONS = "sources_sky.reg", "report.html", "photons.fits"
SENSITIVITY, UPPER_LIMITS = "sensitivity.fits", "upper_limits.ecsv"
EPOCHS, SPECTRA = "epochs.ecsv", "spectra"
#: What every run writes.
OUTPUTS = (CATALOGUE, REGIONS, MODEL, OVERVIEW)
FORMATS = ("fits", "csv", "vot")
_OPTIONAL = (
    *(f"sources.{suffix}" for suffix in FORMATS),
    *(SKY_REGIONS, REPORT, PHOTONS, SENSITIVITY, UPPER_LIMITS, EPOCHS),
)


def catalogue_copies(format: Any) -> list[str]:
    """Return the names of the catalogue in other formats, given as a list or with commas."""
    words = format.split(",") if isinstance(format, str) else () if format is None else format
    words = words if isinstance(words, list | tuple) else [words]
    suffixes = [str(word).strip().lower().replace("votable", "vot") for word in words]
    if unknown := [each for each in suffixes if each not in ("ecsv", *FORMATS)]:
        raise InputError(
            f"The format {unknown[0]!r} is unknown. Choose among fits, csv and vot, with commas "
            "between them."
        )
    return [f"sources.{suffix}" for suffix in FORMATS if suffix in suffixes]


def output_names(
    *,
    format: Any,
    report: bool,
    photons: bool,
    sensitivity: bool,
    upper_limits: bool,
    spectra: bool,
) -> list[str]:
    """Return the files that some options call for, whatever the data."""
    asked = {REPORT: report, PHOTONS: photons, SENSITIVITY: sensitivity, UPPER_LIMITS: upper_limits}
    asked[f"{SPECTRA}/spectra.ecsv"] = spectra
    return [*OUTPUTS, *catalogue_copies(format), *(name for name in asked if asked[name])]


def check_not_inputs(directory: FilePath, names: Iterable[str], inputs: Collection[Any]) -> None:
    """Refuse to write over the data."""
    for name in names:
        if _is_among(path := Path(directory).expanduser() / name, inputs):
            raise InputError(f"{path} is an input of this run. Choose another output folder.")


def leftovers(directory: FilePath, names: Collection[str], inputs: Collection[Any]) -> list[Path]:
    """Return the outputs of an earlier run that one which writes `names` must remove.

    Only the `listed_outputs` are known to be ours. Any other such file is told of.
    """
    directory = Path(directory).expanduser()
    ours = ("source_", "response", "spectra.")
    spectra = [
        f"{SPECTRA}/{p.name}" for p in (directory / SPECTRA).glob("*") if p.name.startswith(ours)
    ]
    present = [
        name
        for name in (*_OPTIONAL, *spectra)
        if name not in names and (directory / name).is_file()
    ]
    listed = listed_outputs(directory) if present else []
    stale = [
        directory / name
        for name in present
        if name in listed and not _is_among(directory / name, inputs)
    ]
    for name in present:
        if (path := directory / name) not in stale and (
            name in listed or not _is_among(path, inputs)
        ):
            tell(f"{path} is not from this run, and was left as it is.")
    return stale


def listed_outputs(directory: FilePath) -> list[str]:
    """Return the files that were written with the catalogue in a folder, if it holds one."""
    with suppress(InputError):
        return read_catalogue(Path(directory).expanduser() / CATALOGUE).meta.get("outputs", [])
    return []


def _is_among(path: Path, inputs: Collection[Any]) -> bool:
    files = (os.fspath(each) for each in inputs if isinstance(each, str | os.PathLike))
    real = {os.path.realpath(os.path.expanduser(file.partition("[")[0])) for file in files}
    return os.path.realpath(path) in real
