"""Scenes that no formula drew: ray-traced or real photons, dealt out to known places."""

from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import QTable

from .._typing import FloatArray
from .scenes import NGC6397, Seed, power_law
from .wide_field import PIXEL, POINTING, EventScene

_SIDE, _PAIRED = 2048, 150.0
_PULSAR, _PULSAR_R50, _PULSAR_REACH = 4344.06 + 4025.82j, 6.5, 30.0  # in the HRI's pixels


def ray_field(
    rays: Any, seed: Seed = 0, n_singles: int = 100, n_pairs: int = 0, separation: float = 2.0
) -> EventScene:
    """Deal a table of Chandra's rays to sources on its own nodes, at a random roll.

    Singles have 100 to 3000 counts. Pairs come last, with 150 each, `separation` times r50 apart.
    The rays are scaled and blurred, and the header's axis is 0.3 arcminutes off.
    """
    rng = np.random.default_rng(seed)
    roll, scale, blur = rng.uniform([0, 0.88, 0.2], [360, 1, 0.3])
    turn, middle = np.exp(-1j * np.radians(roll)), (_SIDE + 1) / 2 * (1 + 1j)
    nodes = (rays["X"] + 1j * rays["Y"]) * turn * 60 / PIXEL
    inside = np.maximum(np.abs(nodes.real), np.abs(nodes.imag)) < _SIDE / 2 - 40
    fluxes, photons, rows = power_law(100, 3000, n_singles, rng), [], []
    for k, node in enumerate(rng.choice(np.flatnonzero(inside), n_singles + n_pairs, False)):
        offsets = (rays["DX"][node] + 1j * rays["DY"][node]) / 100 * turn * scale
        offsets = rng.permutation(offsets + blur * _normal(rng, len(offsets))) / PIXEL
        r50 = np.median(np.abs(offsets))
        place = middle + nodes[node] + 6 / PIXEL * np.sqrt(rng.random()) * _direction(rng)
        half = separation * r50 / 2 * _direction(rng)
        own = (
            [(place, fluxes[k])]
            if k < n_singles
            else [(place - half, _PAIRED), (place + half, _PAIRED)]
        )
        for at, flux in own:
            dealt, offsets = np.split(offsets, [rng.poisson(flux)])
            photons.append(at + dealt)
            rows.append((at.real, at.imag, flux, abs(at - middle) * PIXEL / 60, r50))
    axis = 0.3 / 60 * _direction(rng)
    cards = {
        "ROLL_PNT": roll,
        "RA_PNT": POINTING[0] + axis.real / np.cos(np.radians(POINTING[1])),
        "DEC_PNT": POINTING[1] + axis.imag,
    }
    return scene_of(photons, rows, _SIDE, 0.02, rng, cards=cards)


def pulsar_offsets(path: Any) -> np.ndarray:
    """Return the offsets, as complex pixels, of the photons of the pulsar in a ROSAT HRI file."""
    events = fits.getdata(path, "STDEVT")
    offsets = events["X"] + 1j * events["Y"] - _PULSAR
    return offsets[np.abs(offsets) < _PULSAR_REACH]


def hri_scene(name: str, offsets: np.ndarray, seed: Seed = 0) -> EventScene:
    """Deal the pulsar's `offsets` to "table4", a "pair" 8 pixels apart, or an "unequal" one."""
    rng, middle = np.random.default_rng(seed), 64.5 * (1 + 1j)
    places, fluxes = NGC6397[0] + 1j * NGC6397[1] + (1 + 1j), NGC6397[2]
    if name != "table4":
        gap, *own = {"pair": (8, 200, 200), "unequal": (20, 4000, 200)}[name]
        places, fluxes = (
            middle + gap * np.array([-0.5, 0.5]) * _direction(rng),
            np.array(own, float),
        )
    # The file's positions are whole pixels.
    offsets = rng.permutation(offsets) + rng.uniform(-0.5, 0.5, (len(offsets), 2)) @ [1, 1j]
    dealt = np.split(offsets, np.cumsum(rng.poisson(fluxes)))
    photons = [at + own for at, own in zip(places, dealt, strict=False)]
    rows = [
        (at.real, at.imag, flux, 0.0, _PULSAR_R50) for at, flux in zip(places, fluxes, strict=True)
    ]
    return scene_of(
        photons, rows, 128, 0.015, rng, pixel=0.5, cards={"TELESCOP": "ROSAT", "INSTRUME": "HRI"}
    )


def scene_of(
    photons: list[np.ndarray],
    rows: list[tuple],
    side: int,
    background: float,
    rng: np.random.Generator,
    **header: Any,
) -> EventScene:
    """Return the scene of some photons and their sources' `rows`, on a flat background."""
    sky = rng.uniform(0.5, side + 0.5, (rng.poisson(background * side**2), 2))
    dealt = np.concatenate(photons)
    events: FloatArray = rng.permutation(
        np.vstack([np.column_stack([dealt.real, dealt.imag]), sky])
    )
    events = events[((events >= 0.5) & (events < side + 0.5)).all(axis=1)]
    return EventScene(
        events, QTable(rows=rows, names=["x", "y", "flux", "off_axis", "r50"]), side, **header
    )


def _direction(rng: np.random.Generator) -> complex:
    return complex(np.exp(2j * np.pi * rng.random()))


def _normal(rng: np.random.Generator, size: int) -> np.ndarray:
    return rng.normal(size=(size, 2)) @ [1, 1j]
