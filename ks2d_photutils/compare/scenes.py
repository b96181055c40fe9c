"""Simulated fields with known sources.

They share no code with the finder's own field model, so a fault there cannot hide in a benchmark.
"""

from dataclasses import dataclass

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma
from astropy.table import QTable
from numpy.typing import ArrayLike
from scipy.special import ndtr

from .._typing import FloatArray
from ..errors import InputError

__all__ = ["Scene", "make_scene", "simulate_scene"]

Seed = int | np.random.Generator

# x, y and counts of X1 to X5 in Table 4 of Metchev & Grindlay (2002).
NGC6397 = np.array([[71, 56, 59, 73, 76], [55, 56, 37, 39, 88], [78, 176, 161, 88, 197]], float)
_NAMES = (
    "ngc6397-10, ngc6397-16, pair-D (such as pair-0.6), unequal, single, blank, cluster, survey"
)


@dataclass(frozen=True, eq=False)
class Scene:
    """A simulated image and the truth behind it.

    Attributes
    ----------
    counts : ndarray
        The Poisson counts in each pixel.
    truth : `~astropy.table.QTable`
        ``x`` and ``y`` (0-based pixels) and ``flux`` (expected total counts) of each source.
    fwhm : float
        Width of the circular Gaussian PSF, in pixels.
    background : float
        Expected background counts in a pixel.
    expected : ndarray
        The image without noise.
    """

    counts: FloatArray
    truth: QTable
    fwhm: float
    background: float
    expected: FloatArray


def simulate_scene(
    x: ArrayLike,
    y: ArrayLike,
    flux: ArrayLike,
    fwhm: float,
    shape: tuple[int, int] = (128, 128),
    background: float = 0.015,
    seed: Seed = 0,
) -> Scene:
    """Simulate point sources seen through a pixel-integrated circular Gaussian PSF.

    Parameters
    ----------
    x, y : array_like
        Source positions, in 0-based pixels.
    flux : array_like
        Expected total counts of each source.
    fwhm : float
        Width of the PSF, in pixels.
    shape : tuple of int, optional
        Rows and columns of the image.
    background : float, optional
        Expected background counts in a pixel.
    seed : int or `~numpy.random.Generator`, optional
        Source of the Poisson noise.

    Returns
    -------
    Scene
    """
    x, y, flux = (np.atleast_1d(np.array(values, dtype=float)) for values in (x, y, flux))
    if not (x.ndim == 1 and x.shape == y.shape == flux.shape):
        raise InputError("x, y and flux differ in length: give one value of each for every source.")
    if not (np.isfinite([x, y, flux]).all() and (flux >= 0).all()):
        raise InputError("Positions must be finite, and fluxes finite and not negative.")
    if not (0 < fwhm < np.inf and 0 <= background < np.inf):
        raise InputError("fwhm must be positive and background must not be negative.")

    sigma = fwhm * gaussian_fwhm_to_sigma
    rows, columns = _pixel_shares(y, shape[0], sigma), _pixel_shares(x, shape[1], sigma)
    expected = background + (rows.T * flux) @ columns
    counts = np.random.default_rng(seed).poisson(expected).astype(float)
    truth = QTable({"x": x, "y": y, "flux": flux})
    return Scene(counts, truth, float(fwhm), float(background), expected)


def make_scene(name: str, seed: Seed = 0) -> Scene:
    """Simulate one of the standard scenes.

    Parameters
    ----------
    name : str
        Unless stated, the image has 128 x 128 pixels and 0.015 background counts in each, and
        the FWHM is 10 pixels.

        ``"ngc6397-10"``, ``"ngc6397-16"``
            X1 to X5 of Metchev & Grindlay (2002), Table 4, at a FWHM of 10 or 16 pixels.
        ``"pair-D"``
            200 + 200 counts, D FWHM apart at a random angle; for example ``"pair-0.6"``.
        ``"unequal"``
            400 + 50 counts, one FWHM apart.
        ``"single"``, ``"blank"``
            One source of 400 counts; none.
        ``"cluster"``
            256 x 256 pixels, FWHM 8: 30 sources of 40 to 1000 counts, scattered about the centre
            with a standard deviation of 25 pixels.
        ``"survey"``
            2048 x 2048 pixels, FWHM 4, background 0.05: 1000 sources of 20 to 2000 counts.
    seed : int or `~numpy.random.Generator`, optional
        Source of the random positions, fluxes and noise.

    Returns
    -------
    Scene
    """
    rng = np.random.default_rng(seed)
    if name in ("ngc6397-10", "ngc6397-16"):
        x, y, flux = NGC6397
        return simulate_scene(x, y, flux, float(name[-2:]), seed=rng)
    if name.startswith("pair-"):
        return simulate_pair(_separation_in(name), (200, 200), rng)
    if name == "unequal":
        return simulate_pair(1.0, (400, 50), rng)
    if name == "single":
        x, y = rng.uniform(63, 64, 2)
        return simulate_scene(x, y, 400, 10, seed=rng)
    if name == "blank":
        return simulate_scene([], [], [], 10, seed=rng)
    if name == "cluster":
        x, y = rng.normal(127.5, 25, (2, 30))
        return simulate_scene(x, y, power_law(40, 1000, 30, rng), 8, (256, 256), seed=rng)
    if name == "survey":
        x, y = rng.uniform(-0.5, 2047.5, (2, 1000))
        return simulate_scene(x, y, power_law(20, 2000, 1000, rng), 4, (2048, 2048), 0.05, rng)
    raise InputError(f"There is no scene named {name!r}. Choose from: {_NAMES}.")


def simulate_pair(separation: float, flux: tuple[float, float], seed: Seed = 0) -> Scene:
    """Simulate two sources, `separation` FWHM apart at a random angle and pixel phase."""
    rng = np.random.default_rng(seed)
    fwhm = 10.0
    x, y = rng.uniform(63, 64, 2)
    angle = rng.uniform(0, 2 * np.pi)
    offset = np.array([-0.5, 0.5]) * separation * fwhm
    x, y = x + offset * np.cos(angle), y + offset * np.sin(angle)
    return simulate_scene(x, y, flux, fwhm, seed=rng)


def _separation_in(name: str) -> float:
    try:
        separation = float(name.removeprefix("pair-"))
    except ValueError:
        separation = np.nan
    if not 0 <= separation <= 12:
        raise InputError(
            f"The scene {name!r} needs a separation of 0 to 12 FWHM, to fit in the image: "
            "for example 'pair-0.6'."
        )
    return separation


def _pixel_shares(centres: FloatArray, n_pixels: int, sigma: float) -> FloatArray:
    edges = np.arange(n_pixels + 1) - 0.5
    return np.diff(ndtr((edges - centres[:, None]) / sigma), axis=1)


def power_law(low: float, high: float, size: int, rng: np.random.Generator) -> FloatArray:
    """Draw fluxes with N(>S) proportional to 1/S."""
    return 1 / rng.uniform(1 / high, 1 / low, size)
