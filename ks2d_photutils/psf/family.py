"""A PSF with a few free parameters and a prior on them, for the data to adjust."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._typing import BoolArray, FloatArray
from .local import LOG_FWHM, LocalPSF, node_positions
from .profile import MOST_WINGS, Profile

#: The parameters. With r the distance from the axis, as a share of the family's `radius`, the FWHM
#: is multiplied by ``exp(SCALE) * (1 + GROWTH * r**POWER)``, after BLUR times the square of its
#: value on axis has been added to its square. The shear gains (E1, E2), and r times RADIAL along
#: the radius and SKEW at 45 degrees to it. WINGS is added to the inverse slope. The axis moves by
#: (AXIS_X, AXIS_Y) times `radius`.
SCALE, WINGS, E1, E2, GROWTH, POWER, AXIS_X, AXIS_Y, RADIAL, SKEW, BLUR = range(11)
N_PARAMETERS = 11
_MAX_SHEAR = 0.6
_FREEDOM = 10.0  # degrees, of the priors' Student distribution: any calibration can be far off


@dataclass(frozen=True)
class Term:
    """Parameters with their priors' widths, which are freed together if they gain a `penalty`.

    A `suspect` term is one that blends could mimic, or that a given PSF should not need.
    """

    spreads: dict[int, float]
    penalty: float = 0.0
    suspect: bool = False


@dataclass(frozen=True, eq=False)
class OffAxisLaw:
    """A calibration at some `radii` from the axis, in pixels: the width, radial shear and shape."""

    radii: FloatArray
    log_fwhm: FloatArray
    shear: FloatArray
    profiles: tuple[Profile, ...]
    profile_at: np.ndarray


@dataclass(frozen=True, eq=False)
class PSFFamily:
    """The `base` PSF, times an off-axis `law` if there is one, changed by the `terms`.

    `start` is the centre of the prior. Where `n_sources` other sources have moved it, `nominal` is
    where it was.
    """

    base: LocalPSF
    terms: tuple[Term, ...]
    axis: tuple[float, float]
    radius: float
    law: OffAxisLaw | None = None
    start: FloatArray = field(default_factory=lambda: np.eye(N_PARAMETERS)[POWER])
    nominal: FloatArray | None = None
    n_sources: int = 0

    @property
    def as_calibrated(self) -> FloatArray:
        """The parameters that no source has had a say in."""
        return self.start if self.nominal is None else self.nominal

    @cached_property
    def spreads(self) -> FloatArray:
        """The width of each parameter's prior; 1 if it is in no term."""
        spreads = {a: spread for term in self.terms for a, spread in term.spreads.items()}
        return np.array([spreads.get(a, 1.0) for a in range(N_PARAMETERS)])

    @cached_property
    def bounds(self) -> tuple[FloatArray, FloatArray]:
        """The least and greatest value of each parameter."""
        low, high = np.full(N_PARAMETERS, -3.0), np.full(N_PARAMETERS, 3.0)
        wings = [each.wings for each in (self.law or self.base).profiles]
        low[WINGS], high[WINGS] = -max(wings), max(MOST_WINGS - min(wings), 0.0)
        low[[E1, E2, RADIAL, SKEW]], high[[E1, E2, RADIAL, SKEW]] = -_MAX_SHEAR, _MAX_SHEAR
        low[[GROWTH, POWER, BLUR]], high[[GROWTH, POWER, BLUR]] = (-0.3, 1, -0.7), (200, 4, 20)
        return low, high

    def free_in(self, terms: tuple[Term, ...]) -> BoolArray:
        """Mark the parameters of some terms."""
        return np.isin(np.arange(N_PARAMETERS), [a for term in terms for a in term.spreads])

    def prior(self, parameters: FloatArray) -> tuple[float, FloatArray]:
        """Return -2 ln of the prior, and the precision of the Gaussian that pulls as hard."""
        squares = ((parameters - self.start) / self.spreads) ** 2
        precision = (_FREEDOM + 1) / (_FREEDOM + squares) / self.spreads**2
        return float((_FREEDOM + 1) * np.log1p(squares / _FREEDOM).sum()), precision

    def axis_of(self, parameters: FloatArray) -> tuple[float, float]:
        """Return the pixel that the optical axis lies on."""
        x, y = np.array(self.axis) + self.radius * parameters[[AXIS_X, AXIS_Y]]
        return float(x), float(y)

    def shapes(self, parameters: FloatArray, x: FloatArray, y: FloatArray) -> FloatArray:
        """Return what is added at some pixels to the base's log width, two shears and wings.

        `parameters` may be a stack of them. The four values are along the result's last axis.
        """
        p = np.moveaxis(parameters, -1, 0).reshape(
            N_PARAMETERS, *parameters.shape[:-1], *[1] * x.ndim
        )
        dx, dy = (
            x - self.axis[0] - self.radius * p[AXIS_X],
            y - self.axis[1] - self.radius * p[AXIS_Y],
        )
        distance = np.hypot(dx, dy) + 1e-9
        r = distance / self.radius
        log_fwhm = p[SCALE] + np.log(np.maximum(1 + p[GROWTH] * r ** p[POWER], 0.3))
        radial = p[RADIAL] * r
        if (law := self.law) is not None:
            squared = np.exp(2 * np.interp(distance, law.radii, law.log_fwhm))
            log_fwhm += np.log(squared + p[BLUR] * np.exp(2 * law.log_fwhm.min())) / 2
            radial += np.interp(distance, law.radii, law.shear)
        shear = p[E1] + 1j * p[E2] + (radial + 1j * p[SKEW] * r) * ((dx + 1j * dy) / distance) ** 2
        return np.stack([log_fwhm, shear.real, shear.imag, p[WINGS] + 0 * r], axis=-1)

    def psf(self, parameters: FloatArray) -> LocalPSF:
        """Return the PSF that some parameters describe."""
        base = self.base
        varies = self.law is not None or parameters[[GROWTH, RADIAL, SKEW]].any()
        x, y = node_positions(base.shape) if varies else node_positions(base.shape, len(base.index))
        maps = base.at(x, y) + np.moveaxis(self.shapes(parameters, x, y), -1, 0)[:3]
        maps[LOG_FWHM] = np.clip(maps[LOG_FWHM], np.log(0.02), np.log(10 * max(base.shape)))
        maps[1:] = np.clip(maps[1:], -2 * _MAX_SHEAR, 2 * _MAX_SHEAR)
        profiles, index = base.profiles, base.index_at(x, y)
        if (law := self.law) is not None:
            axis_x, axis_y = self.axis_of(parameters)
            node = np.interp(np.hypot(x - axis_x, y - axis_y), law.radii, range(len(law.radii)))
            used, index = np.unique(law.profile_at[node.round().astype(int)], return_inverse=True)
            profiles = tuple(law.profiles[k] for k in used)
        psf = replace(base, profiles=profiles, index=index.astype(np.int64), maps=maps)
        return psf.with_wings(float(parameters[WINGS]))
