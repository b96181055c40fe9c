"""The plane that sources live on, which is the first file's pixels, and the others' maps of it."""

from collections.abc import Sequence

import numpy as np
from astropy.wcs import WCS

from .._typing import BoolArray, FloatArray
from ..errors import InputError
from .coordinates import pixel_to_icrs, sky_to_pixel
from .dataset import Dataset
from .inputs import event_pixels
from .observation import Observation

_SAMPLES = 10_000


def affine_map(first: Observation, other: Observation) -> tuple[FloatArray, float]:
    """Return the map from one observation's pixels to another's, and its worst error in those."""
    if other is first:
        return np.eye(2, 3), 0.0
    pixels = _samples(other.shape, 9)
    if first.wcs is not None and other.wcs is not None:
        plane = np.column_stack(sky_to_pixel(first.wcs, pixel_to_icrs(other.wcs, *pixels.T)))
    elif first.wcs is None and other.wcs is None:
        plane = np.column_stack(first.from_file(*other.to_file(*pixels.T)))
    else:
        raise InputError(
            "Only some of the files have a WCS, so they cannot be laid over each other. "
            "Give each one, or fit them separately."
        )
    placed = np.isfinite(plane).all(axis=1)
    if placed.sum() < len(plane) / 2:
        return np.array([[1.0, 0, 1e12], [0, 1, 1e12]]), 0.0  # on the far side of the sky
    design = np.column_stack([plane, np.ones(len(plane))])[placed]
    affine = np.linalg.lstsq(design, pixels[placed])[0]
    error = float(np.abs(design @ affine - pixels[placed]).max())
    return np.ascontiguousarray(affine.T), error


def transformed(affine: FloatArray, places: FloatArray) -> FloatArray:
    """Apply a map to positions that have x and y along their last axis."""
    return places @ affine[:, :2].T + affine[:, 2]


def inverted(affine: FloatArray) -> FloatArray:
    """Return the map that undoes another."""
    return np.linalg.inv(np.vstack([affine, [0, 0, 1]]))[:2]


def to_pixels(dataset: Dataset, places: FloatArray) -> FloatArray:
    """Turn positions on the plane, with x and y along the last axis, into a dataset's pixels."""
    return transformed(dataset.to_pixels, places)


def pixels_per_unit(dataset: Dataset) -> float:
    """Return the dataset's pixels in one unit of the plane."""
    return float(np.sqrt(abs(np.linalg.det(dataset.to_pixels[:, :2]))))


def widths_on_plane(dataset: Dataset, places: FloatArray) -> FloatArray:
    """Return the FWHM of a dataset's PSF at (n, 2) positions, in units of the plane."""
    return dataset.psf.fwhm(*to_pixels(dataset, places).T) / pixels_per_unit(dataset)


def on_grid(dataset: Dataset, places: FloatArray, margin: FloatArray | float = 0.0) -> BoolArray:
    """Mark the positions that are on a dataset's grid, or within a `margin` of it."""
    half = np.array(dataset.shape[::-1]) / 2
    beyond = (np.abs(to_pixels(dataset, places) + 0.5 - half) - half).max(axis=-1)
    return beyond <= margin * pixels_per_unit(dataset)


def east_and_north(wcs: WCS, place: FloatArray) -> FloatArray:
    """Return the matrix from a step in pixels to one in arcseconds, at a place."""
    sky = pixel_to_icrs(wcs, place[0] + np.array([0, 1, 0]), place[1] + np.array([0, 0, 1]))
    return np.array([angle.arcsec for angle in sky[0].spherical_offsets_to(sky[1:])])


def on_any_grid(observations: Sequence[Observation], places: FloatArray) -> BoolArray:
    """Mark the (n, 2) pixels of the first observation that are on the grid of any."""
    on = np.zeros(len(places), bool)
    for own in observations:
        pixels = transformed(affine_map(observations[0], own)[0], places)
        on |= ((pixels >= -0.5) & (pixels <= np.array(own.shape[::-1]) - 0.5)).all(axis=1)
    return on


def overlaps(observations: Sequence[Observation], maps: Sequence[FloatArray]) -> FloatArray:
    """Return the share of each observation's data that each of the others covers."""
    return np.array([covered.mean(axis=1) for covered in _coverings(observations, maps)])


def joint_area(datasets: Sequence[Dataset]) -> float:
    """Return the area of the plane that some datasets cover."""
    observations, maps = zip(
        *((each.observation, each.to_pixels) for each in datasets), strict=True
    )
    return sum(
        dataset.area / pixels_per_unit(dataset) ** 2 * float(np.mean(1 / covered.sum(axis=0)))
        for dataset, covered in zip(datasets, _coverings(observations, maps), strict=True)
    )


def _coverings(observations: Sequence[Observation], maps: Sequence[FloatArray]) -> list[BoolArray]:
    """For each observation, mark which of them all hold data at some samples of its own data."""
    coverings = []
    for own, affine in zip(observations, maps, strict=True):
        size = own.shape[0] * own.shape[1]
        index = np.arange(size) if own.mask is None else np.flatnonzero(~own.mask)
        index = np.random.default_rng(0).choice(index, _SAMPLES)
        pixels = np.column_stack(np.divmod(index, own.shape[1])[::-1])
        plane = transformed(inverted(affine), pixels)
        others = zip(observations, maps, strict=True)
        coverings.append(np.array([_has_data(o, transformed(m, plane)) for o, m in others]))
    return coverings


def _has_data(observation: Observation, pixels: FloatArray) -> BoolArray:
    inside, index = event_pixels(pixels, observation.shape)
    if observation.mask is not None:
        inside[inside] = ~observation.mask.ravel()[index]
    return inside


def _samples(shape: tuple[int, ...], n: int) -> FloatArray:
    x, y = np.meshgrid(*(np.linspace(-0.5, side - 0.5, n) for side in shape[::-1]))
    return np.column_stack([x.ravel(), y.ravel()])


def west_and_north(wcs: WCS, pixel: FloatArray) -> np.ndarray:
    """Return the sky's X and Y at a pixel, as complex steps in pixels."""
    return np.linalg.inv(east_and_north(wcs, pixel)).T @ [1, 1j] * [-1, 1]
