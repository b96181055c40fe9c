"""Write the data, the fitted model and their difference as one FITS file."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from astropy.io import fits

from .. import __version__
from ..data.observation import Observation
from ..errors import InputError
from .atomic import atomic_file
from .fitsfile import FilePath


def write_model(
    observation: Observation, model: Any, path: FilePath, *, overwrite: bool = False
) -> None:
    """Write the images DATA, MODEL and RESIDUAL, whole or not at all.

    Each has the WCS and the physical coordinates of the original file. Masked pixels hold 0 in all
    three, and 1 in a further image, MASK.

    Parameters
    ----------
    observation : Observation
        The data.
    model : array_like
        Expected counts in each pixel of ``observation.counts``, background included.
    path : str or path-like
        The file to write.
    overwrite : bool, optional
        Whether an existing file may be replaced.
    """
    write_models([observation], [model], path, overwrite=overwrite)


def write_models(
    observations: Sequence[Observation],
    models: Sequence[Any],
    path: FilePath,
    *,
    overwrite: bool,
    backgrounds: Sequence[Any] = (),
) -> None:
    """Write the images of `write_model` for some files: the second's are DATA_2 and so on.

    Any `backgrounds` come last, as BACKGROUND, BACKGROUND_2 and so on.
    """
    hdus = fits.HDUList()
    for number, (observation, model) in enumerate(zip(observations, models, strict=True), 1):
        for name, image, header in _images(observation, model):
            hdus.append((fits.ImageHDU if hdus else fits.PrimaryHDU)(image, header))
            hdus[-1].name = name if number == 1 else f"{name}_{number}"
    for number, (observation, image) in enumerate(zip(observations, backgrounds, strict=False), 1):
        name = "BACKGROUND" + f"_{number}" * (number > 1)
        hdus.append(
            fits.ImageHDU(np.asarray(image, np.float32), image_header(observation), name=name)
        )
    with atomic_file(path, overwrite=overwrite) as scratch:
        hdus.writeto(scratch)


def _images(observation: Observation, model: Any) -> Iterator[tuple[str, np.ndarray, fits.Header]]:
    data, model = observation.counts, np.asarray(model, dtype=np.float64)
    if model.shape != data.shape:
        raise InputError(
            f"The model has shape {model.shape} but the data have {data.shape}. "
            "Make it on the observation's grid."
        )
    if observation.mask is not None:
        model = np.where(observation.mask, 0.0, model)
    header = image_header(observation)
    yield from (
        ("DATA", data, header),
        ("MODEL", model, header),
        ("RESIDUAL", data - model, header),
    )
    if observation.mask is not None:
        del header["BUNIT"]
        yield "MASK", observation.mask.astype(np.uint8), header


def image_header(observation: Observation) -> fits.Header:
    """Return the header of an image on an observation's grid."""
    header = fits.Header() if observation.wcs is None else observation.wcs.to_header(relax=True)
    if observation.physical is not None:
        ends = np.array([0.0, 1.0])
        for axis, (first, second) in enumerate(observation.to_physical(ends, ends), start=1):
            header[f"LTM{axis}_{axis}"] = 1 / (second - first)
            header[f"LTV{axis}"] = 1 - first / (second - first)
    header["BUNIT"] = "count" if observation.unit is None else str(observation.unit)
    if observation.live_time is not None:
        header["LIVETIME"] = (observation.live_time, "[s]")
    keywords = {"TELESCOP": "telescope", "INSTRUME": "instrument", "OBJECT": "object"}
    for keyword, name in (keywords | {"DATAFILE": "file"}).items():
        if name in observation.meta:
            # Headers hold printable ASCII only.
            header[keyword] = str(observation.meta[name]).encode("unicode_escape").decode("ascii")
    header["CREATOR"] = f"ks2d_photutils {__version__}"
    return header
