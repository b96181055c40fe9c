"""The shape of Chandra's PSF, from the geometry of its mirrors.

A ray from a source at w, in units of 10 arcminutes at roll 0, meets one of four shells at
p = exp(i psi) around it and at t, from -1 to 1, along it. It lands, in arcseconds, at

    z = -A |w|^2 (1 - 0.9 t) p + B w / p + C1 p + C2 p^2 + C3 w + C4 conj(w) p^2
        + C5 (w^2 / p + conj(w)^2 p^3) (1 - 0.6 t)

A is the curvature of the field. B, from the shells' misalignment, makes a bar that turns at half
the azimuth. The mirrors then scatter the ray, and the aspect solution and the pixels blur it.

``benchmarks/chandra_mirrors.py`` fits the figures to rays traced with MARX 5.5.3 (Davis et al.
2012). The hook is not in those; it is placed as by CIAO's ``make_psf_asymmetry_region``.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.special import gamma

from .._typing import FloatArray

_FACTORS = np.array(
    [
        # A, B and C1 to C5 of each shell, from the outermost
        [5.03, 0.49 + 0.87j, 0.03, -0.03 - 0.02j, 0.50, 0.48, 0.15],
        [6.16, 0.44 + 1.23j, -0.08, 0.02 - 0.02j, 0.02, 0.25, 0.24],
        [6.88, 0.50 + 1.23j, -0.30, 0.02, -0.02, 0.17, 0.31],
        [8.86, 0.77 + 1.68j, -0.05, 0.29 + 0.07j, -0.15, 0.00, 0.53],
    ]
)
_BY_ENERGY = np.array(
    [
        # keV; the shells' shares; the King core and slope of the scatter, and the share of its halo
        [0.75, 0.403, 0.271, 0.215, 0.111, 0.140, 1.745, 0.000],
        [1.17, 0.404, 0.270, 0.215, 0.111, 0.135, 1.684, 0.002],
        [1.75, 0.391, 0.273, 0.221, 0.115, 0.123, 1.595, 0.005],
        [2.50, 0.339, 0.271, 0.241, 0.149, 0.126, 1.548, 0.008],
        [3.51, 0.320, 0.284, 0.246, 0.150, 0.134, 1.532, 0.016],
        [4.72, 0.228, 0.305, 0.286, 0.181, 0.128, 1.481, 0.029],
        [6.05, 0.047, 0.275, 0.377, 0.301, 0.104, 1.429, 0.023],
    ]
)
#: The sigma of the halo, in arcseconds.
HALO = 150.0
_VIGNETTING = 0.27  # of the rays that meet a shell tilted by 10 arcminutes towards or from them
_HOOK, _HOOK_SHARE = 0.8 * np.exp(1j * np.radians(285)), 0.05
#: Pixels and aspect errors, as a Gaussian's sigma in arcseconds. It is set so that r50 on axis is
#: 0.37, where a ray trace gives 0.29 and stars in two ACIS observations give 0.37 to 0.51.
BLUR = 0.22
# The scatter is a sum of Gaussians an octave apart, which follows a King profile to 1%.
_SIGMAS = HALO / 2.0 ** np.arange(12, -1, -1)
_AROUND, _ALONG, _STEPS = 192, 24, 40  # rays; and steps of the grid, from its middle to the rim


def aberrations(w: complex | np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the terms of z without their factors: as they are at t = 0, and their slopes by t."""
    curvature, astigmatism = -(np.abs(w) ** 2) * p, w**2 / p + np.conj(w) ** 2 * p**3
    middle = np.broadcast_arrays(curvature, w / p, p, p**2, w, np.conj(w) * p**2, astigmatism)
    return np.array(middle), np.array([-0.9 * curvature, *[0 * curvature] * 5, -0.6 * astigmatism])


@dataclass(frozen=True)
class Mirrors:
    """The mirrors at some `energies` of equal weight, as an image's axes see them.

    An offset at roll 0 is multiplied by `turn`, after it has been conjugated if `mirrored`.
    """

    energies: tuple[float, ...]
    turn: complex = 1.0
    mirrored: bool = False

    def brightness(
        self, place: complex, blur: float, defocus: float, dx: FloatArray, dy: FloatArray
    ) -> FloatArray:
        """Return the share of the light in a square arcsecond, at some offsets in arcseconds.

        The source is at `place`, in arcminutes from the axis. `blur` is a Gaussian's sigma, and
        `defocus` the relative change of A that a detector off the flat focal plane makes.
        """
        shares, weights = self._mixture()
        grid, pattern = self._pattern(place, shares, defocus)
        step = grid[1] - grid[0]
        # Sharing a ray among four nodes has blurred it already.
        sigmas = np.sqrt(_SIGMAS**2 + max(blur**2 - step**2 / 6, step**2 / 3))
        # The narrowest Gaussians are all but alike, and count as one.
        narrow = sigmas < 1.1 * sigmas[0]
        sigmas = np.append(
            np.average(sigmas[narrow], weights=weights[narrow] + 1e-30), sigmas[~narrow]
        )
        weights = np.append(weights[narrow].sum(), weights[~narrow])
        is_grid = dx.ndim == 2 and (dx == dx[0]).all() and (dy[:, 0] == dy.T).all()
        x, y = (dx[0], dy[:, 0]) if is_grid else (dx.ravel(), dy.ravel())
        total = np.zeros(dx.shape)
        for sigma, weight in zip(sigmas, weights, strict=True):
            # A wide Gaussian needs fewer nodes.
            n = 2 ** int(np.clip(np.log2(sigma / step / 2), 0, 4))
            nodes, rays = (
                grid.reshape(-1, n).mean(axis=1),
                pattern.reshape(-1, n, len(grid) // n, n).sum(axis=(1, 3)),
            )
            columns, rows = (
                np.exp(-np.minimum(0.5 * ((at[:, None] - nodes) / sigma) ** 2, 60.0))
                for at in (x, y)
            )
            light = rows @ rays @ columns.T if is_grid else np.sum(rows @ rays * columns, axis=1)
            total += weight / (2 * np.pi * sigma**2) * light.reshape(dx.shape)
        return total

    def defocusing(self, off_axis: FloatArray) -> tuple[FloatArray, np.ndarray]:
        """Return the slopes by `defocus` of the log width and of the shear, along the image's +x.

        They are those of the second moments. The shear turns with the azimuth, not with twice it.
        """
        a, b = self._mixture()[0] @ _FACTORS[:, :2]
        ring, bar = (
            abs(a) * (off_axis / 10) ** 2,
            (np.conj(b) if self.mirrored else b) * off_axis / 10,
        )
        square = ring**2 + np.abs(bar) ** 2 + 4 * BLUR**2
        return ring**2 / square, -ring * bar * self.turn / square * (1 - 2 * ring**2 / square)

    def _mixture(self) -> tuple[FloatArray, FloatArray]:
        """Return the mean share of each shell, and that of each Gaussian of the scatter."""
        *shares, core, slope, halo = (
            np.interp(self.energies, _BY_ENERGY[:, 0], column) for column in _BY_ENERGY.T[1:]
        )
        # A King profile is a mixture of Gaussians whose precisions have a gamma distribution.
        precision = core**2 / (2 * _SIGMAS[:-1, None] ** 2)
        weights = (
            (1 - halo)
            * precision ** (slope - 1)
            * np.exp(-precision)
            * np.log(4)
            / gamma(slope - 1)
        )
        weights = weights.mean(axis=1) / max(weights.mean(axis=1).sum(), 1.0)
        return np.mean(shares, axis=1), np.append(weights, 1 - weights.sum())

    def _pattern(
        self, place: complex, shares: FloatArray, defocus: float
    ) -> tuple[FloatArray, FloatArray]:
        """Return the nodes along a side of a square grid, and the share of the rays on each."""
        w = place / self.turn / 10
        w = np.conj(w) if self.mirrored else w
        p = np.exp(2j * np.pi * (np.arange(_AROUND) + 0.5) / _AROUND)
        factors = _FACTORS * [1 + defocus, *[1] * 6]
        middle, slope = (factors @ terms for terms in aberrations(w, p))
        z = middle[..., None] + slope[..., None] * ((2 * np.arange(_ALONG) + 1) / _ALONG - 1)
        z, hook = (
            self.turn * (np.conj(each) if self.mirrored else each) for each in (z.ravel(), _HOOK)
        )
        weights = np.outer(shares, np.maximum(1 - _VIGNETTING * np.abs((np.conj(w) * p).real), 0.1))
        weights = weights.repeat(_ALONG) / weights.sum() / _ALONG
        step = (max(np.abs(z.real).max(), np.abs(z.imag).max()) + abs(hook)) / (_STEPS - 2)
        x, y, side = z.real / step + _STEPS - 0.5, z.imag / step + _STEPS - 0.5, 2 * _STEPS
        node, (x, y) = y.astype(int) * side + x.astype(int), (x % 1, y % 1)
        corners = {0: (1 - x) * (1 - y), 1: x * (1 - y), side: (1 - x) * y, side + 1: x * y}
        pattern = np.sum(
            [np.bincount(node + k, weights * part, side**2) for k, part in corners.items()], 0
        )
        pattern = pattern.reshape(side, side)
        hooked = ndimage.shift(pattern, (hook.imag / step, hook.real / step), order=1)
        return (np.arange(side) - _STEPS + 0.5) * step, pattern + _HOOK_SHARE * (hooked - pattern)
