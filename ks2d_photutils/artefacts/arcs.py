"""Stray light: the narrow arcs that single reflections make of a bright source outside the field.

Point sources, however crowded, have slopes in all directions. Where the slopes share one, the image
is followed along it, and what stays brighter than both its sides is a ridge.
"""

import numpy as np
from scipy import ndimage

from .._typing import BoolArray, FloatArray
from ..data.grid import enlarge, rebin
from .survey import Survey

_LEAST_LENGTH = 30.0  # FWHM of ridges in all; a jet or a chance row of sources has less
_WINDOW = 4.0  # FWHM, the sigma over which a direction is measured
_ALIGNED = 0.055  # mean alignment of the slopes; noise alone has an rms of about 0.025
_SAMPLES = np.arange(-3, 4) * 1.2  # FWHM along a ridge
_FLANK = 1.3  # FWHM across it
_FIRM, _LIKELY = 1.0, 0.4  # standard deviations, in all samples but one, and but two
_CONTRAST = 1.1  # times its brighter side, that a ridge must exceed
_FAMILY = 10.0  # FWHM, within which arcs belong together
_MARGIN = 4.0  # FWHM from a ridge, in which a source is flagged: about the spacing of the arcs


def stray_light(survey: Survey) -> tuple[FloatArray, BoolArray] | None:
    """Return the light of the arcs in each pixel, and mark those on or beside them; or None."""
    (counts, known, template), fwhm = survey.images, survey.fwhm
    if max(counts.shape) < _LEAST_LENGTH * fwhm / 1.5 or min(counts.shape) < 4 * fwhm:
        return None
    alignment = _alignment(survey)
    if alignment is None:
        return None
    y, x = np.nonzero((np.abs(alignment) > _ALIGNED) & (template > 0))
    normal = np.exp(0.5j * np.angle(alignment[y, x]))
    sigma = 0.4 * fwhm
    area = ndimage.gaussian_filter(template, sigma)
    level = ndimage.gaussian_filter(counts - known, sigma) / np.maximum(area, 1e-300)
    level[area < 0.3 * ndimage.maximum_filter(area, round(4 * fwhm))] = np.nan
    level[area == 0] = np.nan

    def sampled(image: FloatArray, across: float) -> FloatArray:
        places = x + 1j * y + fwhm * normal * (across + 1j * _SAMPLES[:, None])
        values = ndimage.map_coordinates(image, [places.imag, places.real], order=1, cval=np.nan)
        return np.where(np.isnan(values), values[::-1], values)  # an arc may run off the data

    middle, sides = sampled(level, 0.0), []
    for flank in (sampled(level, -_FLANK), sampled(level, _FLANK)):
        variance = np.maximum(middle + flank, 0.0) / area[y, x] + 0.5 / (sigma * area[y, x]) ** 2
        excess = (middle - _CONTRAST * flank) / np.sqrt(variance / (4 * np.pi * sigma**2))
        sides.append(np.sort(np.nan_to_num(excess), axis=0))
    sigmas = np.minimum(*sides)
    firm, likely = np.zeros((2, *counts.shape), bool)
    firm[y, x], likely[y, x] = sigmas[1] > _FIRM, sigmas[2] > _LIKELY
    labels = ndimage.label(likely, np.ones((3, 3)))[0]
    boxes, seeded = ndimage.find_objects(labels), np.unique(labels[firm])
    lengths = np.array([np.hypot(*(s.stop - s.start for s in boxes[k - 1])) for k in seeded])
    long = lengths > np.ptp(_SAMPLES) * fwhm
    if lengths[long].sum() < _LEAST_LENGTH * fwhm:
        return None
    # Among arcs that are beyond doubt, the fainter and shorter ridges are arcs too.
    among = ndimage.distance_transform_edt(~np.isin(labels, seeded[long])) < _FAMILY * fwhm
    chosen = np.unique(labels[among & likely])
    chosen = chosen[np.bincount(labels.ravel())[chosen] > 2 * fwhm]
    apart = ndimage.distance_transform_edt(~np.isin(labels, chosen))

    # Arcs go on, more faintly, beyond their ends and between their neighbours.
    on = np.isin(labels[y, x], chosen)
    ahead = (x + 1j * y)[on] + 2j * fwhm * normal[on] * _SAMPLES[:, None]
    ends = apart == 0
    ends[
        np.rint(ahead.imag).astype(int).clip(0, len(ends) - 1),
        np.rint(ahead.real).astype(int).clip(0, len(ends.T) - 1),
    ] = True
    zone = ndimage.distance_transform_edt(~ends) < _MARGIN * fwhm
    zone |= ndimage.distance_transform_edt(apart < _FAMILY * fwhm) > (_FAMILY - _MARGIN) * fwhm

    sharp = np.where(template > 0, (counts - known) / np.maximum(template, 1e-300), np.nan)
    sharp = np.where(np.isnan(sharp), level, (sharp + level) / 2)
    ridges = np.zeros(counts.shape)
    ridges[y, x] = np.median(np.nan_to_num(sampled(sharp, 0.0)), axis=0)
    between = (apart > 0.9 * fwhm) * template
    floor = _floor(counts - known, between, 3 * fwhm)
    light = np.maximum(ridges - floor, 0.0) * np.clip(2 - apart / (0.75 * fwhm), 0, 1)
    dataset, cell = survey.dataset, survey.cell
    shape = dataset.pixels.template if len(dataset.pixels.template) else dataset.exposure
    light = np.maximum(enlarge(light, cell, dataset.shape), 0.0) * shape
    return light, enlarge(zone.astype(float), cell, dataset.shape) > 0.5


def _alignment(survey: Survey) -> np.ndarray | None:
    """Return the mean of the slopes' doubled directions, as complex numbers; None if weak."""
    fwhm = survey.fwhm
    smooth = ndimage.gaussian_filter(survey.residual.astype(np.float32), 0.4 * fwhm, truncate=2.5)
    dy, dx = np.gradient(smooth)
    power = dx**2 + dy**2
    # No slope counts for more than 1, so that a bright source cannot outweigh its surroundings.
    usual = power[::3, ::3][survey.images[2][::3, ::3] > 0]
    power += 3 * (np.median(usual) if len(usual) else 0.0) + 1e-4
    block = round(fwhm)
    parts = [
        ndimage.gaussian_filter(rebin(each / power, block), _WINDOW * fwhm / block, mode="constant")
        / block**2
        for each in (dx**2 - dy**2, 2 * dx * dy)
    ]
    if np.count_nonzero(np.hypot(*parts) > 1.4 * _ALIGNED) < 3 * _LEAST_LENGTH:
        return None
    real, imaginary = (enlarge(part, block, smooth.shape) for part in parts)
    return real + 1j * imaginary


def _floor(counts: FloatArray, template: FloatArray, sigma: float) -> FloatArray:
    """Return the smooth level of the cells that have a `template`, without their sources."""
    counts, area = counts * (template > 0), ndimage.gaussian_filter(template, sigma) + 1e-300
    for _ in range(3):
        level = np.maximum(ndimage.gaussian_filter(counts, sigma) / area, 0.0)
        counts = np.minimum(counts, level * template + 3 * np.sqrt(level * template) + 1)
    return level
