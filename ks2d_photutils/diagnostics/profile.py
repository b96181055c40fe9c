"""The radial profile of the brightest point sources, beside that of the PSF that was used."""

from dataclasses import dataclass

import numpy as np

from .._typing import FloatArray
from ..fitting.linear import light_in
from ..flags import SourceFlag
from ..model.light import BACKGROUND, COUNTS, EXPOSURE, OTHER
from ..model.sources import FLUX, LOG_WIDTH, PSF_FWHM, PSF_LIKE, X, Y, as_points
from ..search.exposures import Exposure

_MOST_SOURCES, _LEAST_SIGMAS = 20, 4.0
_EDGES = np.array([0, 0.2, 0.35, 0.5, 0.7, 0.9, 1.2, 1.6, 2.1, 2.8, 3.7, 5.0])  # FWHM


@dataclass(frozen=True, eq=False)
class RadialProfile:
    """Shares of the flux in a square FWHM, minus background and neighbours, at radii in FWHM."""

    n_sources: int
    radius: FloatArray
    data: FloatArray
    error: FloatArray
    psf: FloatArray


def radial_profile(exposure: Exposure) -> RadialProfile | None:
    """Stack one exposure's brightest compact sources; None if it has none."""
    model, sources = exposure.model, exposure.model.sources
    sigmas = model.signal_to_noise(sources)
    piled_up = exposure.artefacts.flags(sources[:, X], sources[:, Y]) & SourceFlag.PILE_UP > 0
    usable = (sigmas > _LEAST_SIGMAS) & (sources[:, LOG_WIDTH] < np.log(PSF_LIKE)) & ~piled_up
    chosen = sources[usable][np.argsort(-sigmas[usable], kind="stable")[:_MOST_SOURCES]]
    sums = np.zeros((6, len(_EDGES) - 1))
    for source, point in zip(chosen, as_points(chosen), strict=True):
        x, y, fwhm = source[[X, Y, PSF_FWHM]]
        reach = _EDGES[-1] * fwhm
        window = model.window(model.cell_at(x, y), (x - reach, x + reach, y - reach, y + reach))
        images, (rows, columns) = window.images, np.indices(window.images.shape[1:])
        dx = (window.left + columns + 0.5) * window.size - 0.5 - x
        dy = (window.bottom + rows + 0.5) * window.size - 0.5 - y
        radius, area = np.hypot(dx, dy) / fwhm, source[FLUX] * images[EXPOSURE] / fwhm**2
        expected = images[BACKGROUND] + images[OTHER]
        net = images[COUNTS] - expected + light_in(model, window, source)
        terms = area, area * radius, net, expected, images[COUNTS], light_in(model, window, point)
        sums += [np.histogram(radius, _EDGES, weights=term)[0] for term in terms]
    area, radius, net, expected, counts, psf = sums[:, sums[0] > 0]
    if not len(area):
        return None
    error = np.sqrt(np.maximum(expected, counts))
    return RadialProfile(len(chosen), radius / area, net / area, error / area, psf / area)
