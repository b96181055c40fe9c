"""Starting positions for a fit: from a user's list, or from Lucy-Richardson peaks."""

import warnings
from typing import Any

import numpy as np
from astropy.table import Table

from .._typing import FloatArray
from .._utils.columns import position_columns
from ..data.coordinates import column_values
from ..data.grid import FIT_SAMPLING
from ..data.observation import Observation
from ..errors import InputError, KS2DWarning
from ..fitting.background import with_fitted_background
from ..model.field import FieldModel
from ..model.light import BACKGROUND, COUNTS, EXPOSURE, KNOWN, unit_light
from ..model.sources import FLUX, PSF_RADIUS, X, Y
from ..stats.deconvolution import lucy_richardson, restored_peaks
from .engine import solve
from .settings import Settings
from .tiles import Tile, tiles_of

_LEAST_SIGMAS = 3.0  # deconvolution makes peaks of noise, so the paper advises a cautious start


def listed_positions(init_params: Any) -> FloatArray:
    """Return the (n, 2) pixel positions in a table with any of photutils' column names."""
    if not isinstance(init_params, Table):
        raise InputError(
            f"init_params is {init_params!r:.40}. Give an astropy table with columns x and y, "
            "or 'lucy'. ks2d_photutils.io.read_positions makes such a table from a file."
        )
    names = position_columns(init_params.colnames, start=True)
    if names is None:
        raise InputError(
            "init_params has no pixel positions. Name them x and y, x_init and y_init, "
            "or x_centroid and y_centroid."
        )
    try:
        places = np.column_stack([column_values(init_params[name]) for name in names])
    except (TypeError, ValueError):
        raise InputError(f"{names[0]} and {names[1]} of init_params must be numbers.") from None
    missing = ~np.isfinite(places).all(axis=1)
    if missing.any():
        raise InputError(f"Row {missing.argmax() + 1} of init_params has no position. Remove it.")
    return places


def lucy_positions(observation: Observation, settings: Settings) -> FloatArray:
    """Return the (n, 2) positions of the clear peaks of the deconvolved image, brightest first."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KS2DWarning)  # the fit that follows gives them again
        model = solve([observation], [settings], start=np.empty((0, 2)), search=False).model
    # Until the sources are in the model, a background with structure would swallow a crowd.
    for structure in (False, False, True):
        model = with_fitted_background(model, structure=structure)
        found = [_restored(model, tile) for tile in tiles_of(model.datasets[0], FIT_SAMPLING)]
        peaks = model.points(*np.concatenate(found).T)
        peaks = peaks[model.signal_to_noise(peaks) > _LEAST_SIGMAS]
        model = model.with_sources(peaks[np.argsort(-peaks[:, FLUX], kind="stable")])
    return np.clip(model.sources[:, [X, Y]], 0, np.array(observation.shape[::-1]) - 1)


def _restored(model: FieldModel, tile: Tile) -> FloatArray:
    """Return x, y and flux of a tile's peaks, deconvolved with the PSF at its middle."""
    x, y, size = (tile.left + tile.right) / 2, (tile.bottom + tile.top) / 2, tile.size
    margin = 2 * model.points(x, y)[0, PSF_RADIUS]
    box = (tile.left - margin, tile.right + margin, tile.bottom - margin, tile.top + margin)
    window = model.window(size, box)
    counts, exposure, background, known = window.images[[COUNTS, EXPOSURE, BACKGROUND, KNOWN]]
    kernel = _kernel(model, size, x, y, int(np.ceil(margin / size)))
    sky = lucy_richardson(counts, kernel, background + known, response=exposure / size**2)
    columns, rows, flux = restored_peaks(sky, tile.fwhm / size)
    xs = (window.left + columns + 0.5) * size - 0.5
    ys = (window.bottom + rows + 0.5) * size - 0.5
    own = (xs >= tile.left) & (xs < tile.right) & (ys >= tile.bottom) & (ys < tile.top)
    return np.column_stack([xs, ys, flux])[own]


def _kernel(model: FieldModel, size: float, x: float, y: float, half: int) -> FloatArray:
    """Return the PSF at a pixel, as an image with odd sides and cells of `size`."""
    level = int(np.searchsorted(model.datasets[0].sizes, size))
    rows, columns = np.mgrid[-half : half + 1, -half : half + 1].reshape(2, -1)
    places = np.array([x + size * columns, y + size * rows])
    light = unit_light(model.field.frames[0], model.points(x, y)[0], level, places, size**2)[0]
    return light.reshape(2 * half + 1, -1)
