"""Scenes of point sources on diffuse light: a bulge and a remnant of rays, and planted sources."""

from typing import Any

import numpy as np
from astropy.table import QTable
from scipy import ndimage

from .._typing import FloatArray
from .dealt import scene_of
from .scenes import Seed, power_law
from .wide_field import PIXEL, EventScene

_SIDE = 256


def bulge(rays: Any, seed: Seed = 0) -> EventScene:
    """Deal rays to 150 sources of 10 to 1000 counts, and to 60,000 counts of gas around them.

    The gas has a core of 6 pixels and falls as the square of the radius. The sources' is 40.
    """
    rng, radii = np.random.default_rng(seed), _radii()
    places = _drawn((1 + (radii / 40) ** 2) ** -1.5, 150, rng)
    gas = _drawn(1 / (1 + (radii / 6) ** 2), 60_000, rng)
    return _on_axis(rays, places, power_law(10, 1000, 150, rng), gas, rng)


def remnant(rays: Any, seed: Seed = 0) -> EventScene:
    """Deal rays to a clumpy shell of 200,000 counts, and to 20 sources of 30 to 1000 all over.

    The clumps are log-normal, with equal power at widths of 3, 6, 12 and 24 pixels.
    """
    rng = np.random.default_rng(seed)
    layers = [ndimage.gaussian_filter(rng.normal(size=(_SIDE,) * 2), 1.3 * 2**k) for k in range(4)]
    clumps = np.exp(0.4 * sum(layer / layer.std() for layer in layers))
    shell = np.exp(-0.5 * ((_radii() - 60) / 15) ** 2) + 0.2 * (_radii() < 60)
    places = _drawn((_radii() < 110).astype(float), 20, rng)
    gas = _drawn(clumps * shell, 200_000, rng)
    return _on_axis(rays, places, power_law(30, 1000, 20, rng), gas, rng)


def planted(
    counts: FloatArray, rng: np.random.Generator, most: int = 20
) -> tuple[FloatArray, QTable]:
    """Add King sources of 12 sigma to an XMM image, and return it with their table.

    They go where it is over twice its median, clear of gaps, peaks and each other.
    """
    smooth, level = ndimage.gaussian_filter(counts, 1.5), ndimage.median_filter(counts, 15)
    dark = ndimage.uniform_filter(counts, (7, 1)) * ndimage.uniform_filter(counts, (1, 7)) < 0.01
    peaks = smooth - level > 4 * np.sqrt((level + 1) / 28) + 0.2 * level
    free = (level > 2 * np.median(counts)) & ~ndimage.binary_dilation(dark | peaks, iterations=6)
    (y, x), light = np.indices(counts.shape), np.zeros(counts.shape)
    rows: list[tuple[float, ...]] = []
    while free.any() and len(rows) < most:
        y0, x0 = rng.choice(np.argwhere(free)) + rng.uniform(-0.5, 0.5, 2)
        squares = [
            (x - x0 + a) ** 2 + (y - y0 + b) ** 2 for a in (-0.29, 0.29) for b in (-0.29, 0.29)
        ]
        psf = np.mean((1 + np.array(squares) / 1.5**2) ** -1.5, axis=0) / (2 * np.pi * 1.5**2)
        flux, sky = 100.0, level[round(y0), round(x0)]
        for _ in range(10):
            flux = 12 / np.sqrt(np.sum(psf**2 / (sky + flux * psf)))
        light += flux * psf
        rows.append((x0, y0, flux))
        free &= squares[0] > 12**2
    return counts + rng.poisson(light), QTable(rows=rows, names=["x", "y", "flux"])


def _radii() -> FloatArray:
    return np.hypot(*(np.indices((_SIDE, _SIDE)) - (_SIDE - 1) / 2))


def _drawn(brightness: FloatArray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Return places, as the file's X + iY, in proportion to an image."""
    y, x = np.divmod(rng.choice(brightness.size, n, p=brightness.ravel() / brightness.sum()), _SIDE)
    return x + 1j * y + rng.uniform(0.5, 1.5, (n, 2)) @ [1, 1j]


def _on_axis(
    rays: Any, places: np.ndarray, fluxes: FloatArray, gas: np.ndarray, rng: np.random.Generator
) -> EventScene:
    """Scatter some sources and the photons of gas by the rays of the node on the axis."""
    node, roll = rays[np.argmin(np.hypot(rays["X"], rays["Y"]))], rng.uniform(0, 360)
    offsets = (node["DX"] + 1j * node["DY"]) / 100 * np.exp(-1j * np.radians(roll))
    photons = np.concatenate([np.repeat(places, rng.poisson(fluxes)), gas])
    scatter = rng.choice(offsets, len(photons)) + rng.normal(0, 0.25, (len(photons), 2)) @ [1, 1j]
    r50 = np.median(np.abs(scatter)) / PIXEL
    rows = [(at.real, at.imag, flux, 0.0, r50) for at, flux in zip(places, fluxes, strict=True)]
    return scene_of([photons + scatter / PIXEL], rows, _SIDE, 0.02, rng, cards={"ROLL_PNT": roll})
