"""The rest of the file that a window was cut from, whose sources tell of the window's PSF."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._typing import BoolArray
from .._utils.notes import silently
from ..data.inputs import as_observation
from ..data.observation import Observation
from ..errors import InputError


def with_outside(
    window: Observation,
    meta: dict[str, Any],
    read_whole: Callable[[], Observation],
    read_mask: Callable[[Observation], BoolArray] | None,
) -> Observation:
    """Give a window its whole file, with the window masked, if that can be read and holds more."""
    assert window.axis is not None
    try:
        with silently():
            whole = read_whole()
            rows, columns = np.ogrid[: whole.shape[0], : whole.shape[1]]
            x, y = window.from_file(*whole.to_file(columns, rows))
            hidden = (x > -1) & (x < window.shape[1]) & (y > -1) & (y < window.shape[0])
            if read_mask is not None:
                hidden |= read_mask(whole)
            if not whole.counts[~hidden].any():
                return window
            x, y = whole.from_file(*window.to_file(*np.array(window.axis)))
            whole = replace(whole, axis=(float(x), float(y)), meta=dict(meta), planes=())
            return replace(window, _outside=as_observation(whole, mask=hidden))
    except InputError:
        return window
