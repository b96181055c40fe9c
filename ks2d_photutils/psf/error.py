"""How far the true PSF at any one place may be from the model's.

Smooth errors are eight *modes*, which the sources of a blend share: the log of the width, two
shears, and five of higher order (see `add_light`). Each of these three groups has a Student prior.
That is what a Gaussian becomes when its own width is uncertain, so a field that shows the width
well has more degrees of freedom.

What the modes cannot describe is the *roughness*: the relative error of the light in one square
FWHM, independent from place to place. It makes the counts negative binomial.
"""

from typing import NamedTuple

import numpy as np

from .._typing import FloatArray

#: The modes of each group: the width, the shears, and the rest.
GROUPS = (slice(0, 1), slice(1, 3), slice(3, 8))


class PSFError(NamedTuple):
    """The scale and the degrees of freedom of each group's prior, and the roughness."""

    spreads: tuple[float, ...]
    freedom: tuple[float, ...]
    roughness: float


EXACT = PSFError((0.0, 0.0, 0.0), (1.0, 1.0, 1.0), 0.0)
#: Of a PSF whose telescope is unknown. The width is the likeliest to be far off: its scale is the
#: least that leaves a source whole whose PSF is a sixth too narrow. The rest are the most that
#: leave the closest pairs of the standard scenes within reach.
UNTESTED = PSFError((0.02, 0.005, 0.015), (0.8, 4.0, 3.0), 0.003)
#: The same for an event list. Its photons mix the PSFs of many energies and times, which gives the
#: wings and the lumps that any real telescope has.
MIXED = UNTESTED._replace(spreads=(0.02, 0.005, 0.03), roughness=0.012)
#: Of any PSF of a real telescope. Set on the real photons of ROSAT's HRI, between splitting its
#: brightest source and losing its closest pairs.
CALIBRATED = PSFError((0.015, 0.015, 0.03), (1.8, 4.0, 4.0), 0.04)


def mode_spreads(prior: FloatArray) -> FloatArray:
    """Return the spread of each mode, given a `Field`'s prior; none if the PSF is exact."""
    return np.repeat(prior[0], [group.stop - group.start for group in GROUPS][: prior.shape[1]])
