"""One file or several, read with the options that are given once or once for each."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np

from .._utils.notes import note, tell
from ..data.coordinates import pixel_to_icrs
from ..data.files import for_each
from ..data.observation import Observation, pixel_scale
from ..errors import InputError
from ..io.fitsfile import FilePath
from .options import USUAL_CONFIDENCE, BandMaps, Options

#: The options that may be repeated, once for each file.
PER_FILE = ("psf", "fwhm", "background", "exposure", "mask", "live_time", "arf", "rmf")


def listed_paths(path: FilePath | Sequence[FilePath]) -> list[FilePath]:
    """Return one path, or several, as a list."""
    paths = list(path) if isinstance(path, list | tuple) else [path]
    if not paths:
        raise InputError("The list of files is empty. Give at least one.")
    return paths  # type: ignore[return-value]


def options_for_files(options: dict[str, Any], n_files: int) -> list[Options]:
    """Return each file's options. In a list, None or "none" leaves one out for that file."""
    repeated: dict[str, list[Any]] = {}
    for name in PER_FILE:
        value = options.get(name)
        # A list of rows is one image.
        if isinstance(value, list | tuple) and not (value and np.ndim(value[0]) == 1):
            if name == "exposure" and n_files == 1 < len(value):
                repeated[name] = [BandMaps(value)]
                continue
            values = for_each(value, n_files, f"--{name.replace('_', '-')}")
            repeated[name] = [None if isinstance(v, str) and v == "none" else v for v in values]
    if (
        n_files == 1
        and options.get("upper_limits") is None
        and options.get("confidence", USUAL_CONFIDENCE) != USUAL_CONFIDENCE
    ):
        raise InputError("--confidence is that of upper limits. List them with --upper-limits.")
    if any(None in repeated.get(name, ()) for name in ("arf", "rmf")):
        raise InputError(
            "Every file needs its --arf, and any --rmf. Give one for each, or one for all."
        )
    return [Options(**options | {n: v[k] for n, v in repeated.items()}) for k in range(n_files)]


def load_files(
    paths: Sequence[FilePath], options: Sequence[Options]
) -> tuple[list[Observation], dict[str, Any]]:
    """Return the observations and the finder's arguments. A window is that of the first file."""
    if len(paths) == 1:
        observation, arguments = options[0].load(paths[0])
        return [observation], arguments
    loaded: list[tuple[Observation, dict[str, Any]]] = []
    for path, own in zip(paths, options, strict=True):
        try:
            loaded.append((_on_the_sky(own, loaded[0][0]) if loaded else own).load(path))
        except InputError as refusal:
            name = os.fspath(path)
            raise InputError(refusal if name in str(refusal) else f"{name}: {refusal}") from None
    _tell_of_shared_map([observation for observation, _ in loaded], options)
    psfs = {name: [arguments[name] for _, arguments in loaded] for name in ("psf", "fwhm")}
    return [observation for observation, _ in loaded], loaded[0][1] | psfs


def _tell_of_shared_map(observations: Sequence[Observation], options: Sequence[Options]) -> None:
    """Say what follows if one exposure map stands for every file."""
    first = options[0].exposure
    if first is None or any(own.exposure is not first for own in options):
        return
    if len({each.meta.get("instrument") for each in observations} - {None}) > 1:
        tell(
            "One exposure map was used for files of different instruments. If it is not right for "
            "them all, give --exposure once for each file."
        )
    elif not all(each.band for each in observations):
        note(
            "The files share an exposure map, and their headers do not all name a band. Any rate "
            "is their mean; if they are bands of one exposure, add rate_1, rate_2 and so on."
        )


def _on_the_sky(options: Options, first: Observation) -> Options:
    """Return the options with the window that the first file was given, in angles."""
    if options.size is None or first.wcs is None:
        return options
    sides = np.array(first.shape[::-1])
    centre = pixel_to_icrs(first.wcs, *((sides - 1) / 2))
    return replace(options, center=centre, size=tuple(sides * pixel_scale(first.wcs) * u.deg))
