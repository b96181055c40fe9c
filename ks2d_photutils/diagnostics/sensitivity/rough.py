"""A rough detection limit in every pixel, from the exposure and the background under the PSF."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..._typing import BoolArray, FloatArray
from ...data.dataset import Dataset
from ...model.field import NOISE_AREA
from ...model.sources import SHARES
from ...search.result import Analysis

# Any typical threshold will do, since only the changes from pixel to pixel are used.
_SIGMAS, _LEAST_COUNTS = 4.5, 4.0
_SIGMA = 1 / np.sqrt(8 * np.log(2))  # FWHM


@dataclass(frozen=True, eq=False)
class RoughLimits:
    """Images on the first file's grid.

    `flux` is in the model's units, and `counts_per_flux` turns those into the data's. `exposure` is
    the share of a source's core that falls on data at the median exposure, summed over datasets.
    """

    flux: FloatArray
    counts_per_flux: FloatArray
    exposure: FloatArray
    has_data: BoolArray


def rough_limits(analysis: Analysis, worth_adding: float) -> RoughLimits:
    """Return the limits for a source with the typical shares, and with no neighbour.

    An exposure's counts are left out where it covers less than `worth_adding` of what another does.
    """
    model, shape = analysis.model, analysis.observations[0].shape
    empty, shares = model.with_sources(model.sources[:0]), model.points(0.0, 0.0)[0, SHARES:]
    caught, information, exposed = np.zeros((3, *shape), np.float32)
    has_data, parts = np.zeros(shape, bool), []
    for d, (dataset, view) in enumerate(zip(model.datasets, analysis.exposures, strict=True)):
        fwhm, valid = _widths(dataset), dataset.exposure > 0
        covered, background = _under_psf(valid, fwhm), _under_psf(empty.expected(d=d), fwhm)
        is_even = dataset.observation.exposure is None
        exposure = covered if is_even else _under_psf(dataset.exposure, fwhm)
        images = valid, covered, exposure, NOISE_AREA * fwhm**2 * background
        valid, covered, exposure, noise = (_on_plane(dataset, image, shape) for image in images)
        caught += shares[d] * exposure
        information += (shares[d] * exposure) ** 2 / np.maximum(noise, 1e-9)
        parts.append((covered, exposure / np.maximum(covered, 1e-6) * shares[d] / view.counts.gain))
        exposed += exposure
        has_data |= valid
    flux = _LEAST_COUNTS / np.maximum(caught, 1e-9) + _SIGMAS / np.sqrt(information + 1e-18)
    least = worth_adding * np.max([covered for covered, _ in parts], axis=0)
    scales = np.sum([scale * (covered >= least) for covered, scale in parts], axis=0)
    return RoughLimits(flux, scales, exposed, has_data)


def _widths(dataset: Dataset) -> FloatArray:
    """Return the FWHM in each pixel, the pixel's own blur included."""
    log_widths = dataset.psf.maps[0].astype(np.float32)
    factors = np.divide(dataset.shape, log_widths.shape)
    return np.hypot(np.exp(ndimage.zoom(log_widths, factors, order=1, mode="nearest")), 0.7)


def _under_psf(image: np.ndarray, fwhm: FloatArray) -> FloatArray:
    """Smooth an image by a Gaussian whose width varies, between versions an octave apart."""
    image, octaves = image.astype(np.float32), np.log2(fwhm / fwhm.min())
    result = np.zeros_like(image)
    for octave in range(int(np.ceil(octaves.max())) + 1):
        sigma = _SIGMA * float(fwhm.min()) * 2**octave
        # Two passes of a box are as good as a wide Gaussian, and far quicker.
        side = 2 * round(np.sqrt(6 * sigma**2 + 1) / 2 - 0.5) + 1
        if side > 5:
            smooth = ndimage.uniform_filter(image, side, mode="constant")
            smooth = ndimage.uniform_filter(smooth, side, mode="constant")
        else:
            smooth = ndimage.gaussian_filter(image, sigma, mode="constant", truncate=3)
        result += np.maximum(1 - np.abs(octaves - octave), 0) * np.maximum(smooth, 0)
    return result


def _on_plane(dataset: Dataset, image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the nearest of a dataset's pixels to each of the first file's; 0 beyond it."""
    affine = dataset.to_pixels
    if dataset.shape == shape and np.array_equal(affine, np.eye(2, 3)):
        return image
    matrix, offset = affine[::-1, 1::-1], affine[::-1, 2]
    return ndimage.affine_transform(image, matrix, offset, shape, order=0, mode="grid-constant")
