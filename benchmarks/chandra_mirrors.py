"""Fit the figures of ``instruments/chandra_mirrors.py`` to ray traces, and print them.

python benchmarks/chandra_mirrors.py ../shared/data/chandra_rays/rays.fits.gz

The rays were traced with MARX 5.5.3 (Davis et al. 2012). Each one's shell and place around it are
known. Its place along the shell is not, and is marginalised in an EM fit.
"""

import sys

import numpy as np
from astropy.io import fits
from scipy.optimize import minimize

from ks2d_photutils.instruments.chandra_mirrors import HALO, aberrations
from ks2d_photutils.psf.sky import gaussian, king

EDGES = np.array([0.5, 0.9, 1.5, 2.1, 3.0, 4.2, 5.5, 7.1])  # keV
ALONG = (np.arange(24) + 0.5) / 12 - 1
NEAR_AXIS = 0.2  # in 10': the rays that show the scatter best
COMPLEX = [1, 3]  # the terms whose factors have a phase


def scatter(radius: np.ndarray, core, slope, halo) -> np.ndarray:
    """Return the brightness of the scatter about a ray's geometric place."""
    return (1 - halo) * king(radius, core, slope) + halo * gaussian(radius, HALO)


def offsets_of(z, w, p, factors, turn=1.0):
    """Return the terms, and each ray's distance from its geometric place for each of `ALONG`."""
    terms = [np.vstack([each, 1j * each[COMPLEX]]) for each in aberrations(w, p)]
    left = (z - factors @ terms[0]) * turn
    return terms, np.abs(left[:, None] - np.outer(factors @ terms[1], ALONG))


def fit_shell(z, w, p):
    """Return a shell's factors, by EM steps with a typical scatter."""
    core, slope, near = 0.2, 1.85, np.abs(z) < 30
    # The taper averages to nothing, so least squares without it give a start.
    mean = offsets_of(z[near], w[near], p[near], np.zeros(9))[0][0]
    factors = np.linalg.solve((mean @ mean.conj().T).real, (mean @ z[near].conj()).real)
    for _ in range(20):
        terms, offsets = offsets_of(z, w, p, factors)
        pull = king(offsets, core, slope)
        pull /= pull.sum(axis=1, keepdims=True) * (core**2 + offsets**2)
        moments = [pull @ ALONG**n for n in range(3)]
        matrix = sum((terms[a] * moments[a + b]) @ terms[b].conj().T for a, b in np.ndindex(2, 2))
        target = sum((terms[a] * moments[a]) @ z.conj() for a in (0, 1))
        factors = np.linalg.solve(matrix.real, target.real)
    return factors


def main(path: str) -> None:
    """Fit the shells, and then the scatter in each band."""
    rays = fits.getdata(path, "RAYS")
    w = np.repeat((rays["X"] + 1j * rays["Y"]) / 10, rays["DX"].shape[1])
    dx, dy, energy, shell, psi = (
        rays[name].ravel() for name in ("DX", "DY", "ENERGY", "SHELL", "PSI")
    )
    z, p, band = (
        (dx + 1j * dy) / 100,
        np.exp(1j * np.radians(psi)),
        np.digitize(energy / 100, EDGES) - 1,
    )
    factors = np.array(
        [fit_shell(*(each[shell == n][::4] for each in (z, w, p))) for n in range(4)]
    )
    # Rays scatter along their shell's radius. The model's scatter is round, so they are turned.
    turns = np.exp(2j * np.pi * np.random.default_rng(0).random(len(z)))
    scatters = []
    for b in range(len(EDGES) - 1):
        chosen = [(band == b) & (np.abs(w) < NEAR_AXIS) & (shell == n) for n in range(4)]
        some = np.vstack(
            [
                offsets_of(z[c], w[c], p[c], f, turns[c])[1]
                for c, f in zip(chosen, factors, strict=True)
            ]
        )
        fit = minimize(
            lambda values, some=some: -np.log(scatter(some, *values).mean(axis=1)).mean(),
            [0.2, 1.85, 0.005],
            bounds=[(0.02, 1), (1.2, 4), (1e-4, 0.2)],
        )
        scatters.append(fit.x)
    print("Factors; the last two are the imaginary parts:", factors.round(2), sep="\n")
    print("keV, the shells' shares, and the scatter's core, slope and halo:")
    for b, row in enumerate(scatters):
        shares = np.bincount(shell[band == b], minlength=4) / np.count_nonzero(band == b)
        print(np.round([np.median(energy[band == b]) / 100, *shares, *row], 3).tolist())
    tilt = np.abs((w.conj() * p).real)
    even = np.abs(w) * 2 / np.pi
    # The mean tilt of the rays that arrive, against that of all, for a loss in proportion to it.
    loss = np.sum(even - tilt) / np.sum(np.abs(w) ** 2 / 2 - even * tilt)
    print(f"Vignetting: {loss:.2f}")


if __name__ == "__main__":
    main(sys.argv[1])
