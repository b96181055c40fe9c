"""Pictures as PNG data for the page. One palette holds both colour scales, to keep them small."""

import base64
import io
from typing import Any

import numpy as np
from PIL import Image

from .._typing import FloatArray
from ..diagnostics.pictures import RESIDUAL_SIGMAS, Picture, brightness_scale

_GREYS, _SIGNED = 48, 31  # levels of brightness, and of a residual
_NO_DATA = _GREYS + _SIGNED
_BLUE_TO_RED = [(5, 48, 97), (107, 172, 209), (247, 247, 247), (229, 131, 104), (103, 0, 31)]
_PALETTE = np.vstack(
    [
        np.linspace((255,) * 3, (0,) * 3, _GREYS),
        np.transpose(
            [np.interp(np.linspace(0, 4, _SIGNED), range(5), c) for c in np.transpose(_BLUE_TO_RED)]
        ),
        (220, 232, 213),
    ]
).astype(np.uint8)
_SCREEN = 1000  # pixels: lone photons are smoothed to about one of them


def field_images(picture: Picture) -> dict[str, Any]:
    """Return the whole field's layers, each with the range of its scale in counts/pixel."""
    least, seen = 0.8 * max(picture.counts.shape) / _SCREEN, picture.exposed
    data, model = picture.smoothed(least)
    smooth = brightness_scale(data[seen], model[seen])
    raw = brightness_scale(picture.counts[seen], picture.expected[seen])
    layers = {
        "Smoothed": (_greys(data, smooth), _range(smooth, picture)),
        "Photons": (_greys(picture.counts, raw), _range(raw, picture)),
        "Model": (_greys(model, smooth), _range(smooth, picture)),
        "Residual": (_signed(picture.residual()), None),
    }
    return {
        name: {"png": _png(np.where(seen, levels, _NO_DATA)), "range": span}
        for name, (levels, span) in layers.items()
    }


def photon_image(picture: Picture) -> str:
    """Return the photons alone."""
    seen = picture.exposed
    scale = brightness_scale(picture.counts[seen], picture.expected[seen])
    return _png(np.where(seen, _greys(picture.counts, scale), _NO_DATA))


def blend_images(picture: Picture, fewer: Picture | None) -> dict[str, Any]:
    """Return a strip of the photons, then the model and the residual of one or both fits."""
    low, high = float(picture.counts[picture.exposed].min(initial=np.inf)), picture.counts.max()
    low, high = (low, max(high, picture.expected.max())) if low < high else (0.0, high + 1)
    scale = low, max(2 * np.sqrt(low + 1), (high - low) / 100), high
    panels = [_greys(picture.counts, scale)]
    for each in (picture, fewer) if fewer else (picture,):
        panels += [_greys(each.expected, scale), _signed(each.residual())]
    strip = np.hstack([np.where(picture.exposed, panel, _NO_DATA) for panel in panels])
    return {"png": _png(strip), "range": _range(scale, picture)}


def _greys(image: FloatArray, scale: tuple[float, float, float]) -> FloatArray:
    low, knee, high = scale
    shares = np.arcsinh((image - low) / knee) / np.arcsinh((high - low) / knee)
    return np.rint((_GREYS - 1) * shares.clip(0, 1))


def _signed(sigmas: FloatArray) -> FloatArray:
    return _GREYS + np.rint((_SIGNED - 1) / 2 * (1 + (sigmas / RESIDUAL_SIGMAS).clip(-1, 1)))


def _range(scale: tuple[float, float, float], picture: Picture) -> list[float]:
    return [scale[0] / picture.cells.size**2, scale[2] / picture.cells.size**2]


def _png(levels: FloatArray) -> str:
    image, buffer = Image.fromarray(levels[::-1].astype(np.uint8)), io.BytesIO()
    image.putpalette(_PALETTE.tobytes())
    image.save(buffer, "PNG", compress_level=2)
    return base64.b64encode(buffer.getvalue()).decode()
