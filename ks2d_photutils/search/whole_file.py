"""What the rest of its file tells a window: where its PSF starts, and its gaps between chips.

A window's own sources are too few to show that the whole observation is blurred, and would be split
instead. A short piece of a gap is not significant.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..artefacts import Artefacts, Chips
from ..data.observation import Observation
from ..fitting.psf_error import learnt_error
from ..fitting.psf_shape import PSFShape, fit_shape
from ..flags import SourceFlag
from ..model.field import FieldModel
from ..model.sources import X, Y
from ..psf.error import PSFError
from ..psf.family import PSFFamily
from .calibration import DECISIVE, ENOUGH, clear_peaks
from .candidates import find_peaks
from .rounds import Criteria

_EVEN = 0.01  # a range of exposure that is not worth a note


def family_for(
    window: Observation, family: PSFFamily, whole: FieldModel, shape: PSFShape, criteria: Criteria
) -> tuple[PSFFamily, PSFError]:
    """Start a window's `family` from the peaks of the `whole` file's empty model, if enough agree.

    Those in the window are left out, for they will be counted there. The PSF's error comes too.
    """
    height, width = window.shape
    corners = window.to_file(np.array([-0.5, width - 0.5]), np.array([-0.5, height - 0.5]))
    box = np.array(whole.datasets[0].observation.from_file(*corners))
    clear = clear_peaks(find_peaks(whole, criteria.thresholds(whole)))
    places = clear[:, [X, Y]]
    clear = clear[((places < box[:, 0]) | (places > box[:, 1])).any(axis=1)]
    prior = whole.datasets[0].psf_error
    if len(clear) >= ENOUGH:
        whole, shape = fit_shape(whole.with_sources(clear), shape, choose=True)
    if shape.n_places < ENOUGH:
        return family, prior
    family = replace(family, terms=shape.terms) if shape.n_places >= DECISIVE else family
    return shape.as_prior(family), learnt_error(whole, prior)


def chips_for(window: Observation, whole: Observation, artefacts: Artefacts) -> Chips | None:
    """Cut a window's part of the gaps and steps found in the `whole` file; None if it has none."""
    if whole.exposure is None:
        return None
    rows, columns = np.indices(window.shape)
    x, y = whole.from_file(*window.to_file(columns, rows))
    zone = artefacts.flags(x.ravel(), y.ravel()).reshape(x.shape) & SourceFlag.NEAR_EDGE > 0
    factor = ndimage.map_coordinates(whole.exposure, [y, x], order=1, mode="nearest")
    return Chips(factor, zone) if zone.any() or np.ptp(factor) >= _EVEN else None
