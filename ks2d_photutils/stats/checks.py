"""Turn what users pass into the plain arrays that the kernels read, or refuse it."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from .._typing import FloatArray
from ..errors import InputError


def as_floats(values: ArrayLike, name: str, masked_as: float = np.nan) -> FloatArray:
    """Return a native, writable, C-ordered float array, so that each kernel compiles once."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("the values are complex")
        floats = np.asarray(values, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers ({error}).") from None
    if np.ma.is_masked(values):
        return np.ascontiguousarray(np.where(np.ma.getmask(values), masked_as, floats))
    return floats if floats.flags.writeable else floats.copy()


def as_points(points: ArrayLike, name: str = "points", n_axes: int = 2) -> FloatArray:
    """Return a finite (n, n_axes) array with at least one row."""
    array = as_floats(points, name)
    if array.ndim != 2 or array.shape[1] != n_axes:
        raise InputError(
            f"{name} must have shape (n, {n_axes}), not {array.shape}. "
            "Join the coordinates with numpy.column_stack."
        )
    if len(array) == 0:
        raise InputError(f"{name} is empty. Give at least one point.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} has NaN, infinite or masked values. Leave those rows out.")
    return array


def as_two_samples(
    points1: ArrayLike,
    points2: ArrayLike,
    names: tuple[str, str] = ("points1", "points2"),
    n_axes: int = 2,
) -> tuple[FloatArray, FloatArray]:
    """Return two sets of points, the second in the unit of the first if both are quantities."""
    unit, convert = getattr(points1, "unit", None), getattr(points2, "to", None)
    if unit is not None and convert is not None:
        try:
            points2 = convert(unit)
        except ValueError as error:
            raise InputError(f"{' and '.join(names)} need like units: {error}.") from None
    return as_points(points1, names[0], n_axes), as_points(points2, names[1], n_axes)


def as_image(image: ArrayLike, name: str) -> FloatArray:
    """Return a finite 2-D array without negative values; masked pixels become zero."""
    array = as_floats(image, name, masked_as=0.0)
    if array.ndim != 2 or array.size == 0:
        raise InputError(f"{name} must be a 2-D array with pixels; its shape is {array.shape}.")
    if not (array.min() >= 0 and array.max() < np.inf):
        raise InputError(f"{name} has negative, NaN or infinite pixels. Mask or zero them.")
    return array


def as_counts(image: ArrayLike, name: str = "The counts image") -> FloatArray:
    """Return an image of whole numbers of photons."""
    array = as_image(image, name)
    if (array != np.rint(array)).any():
        raise InputError(
            f"{name} has fractional values. Give whole counts, before any background "
            "subtraction or exposure correction."
        )
    return array


def as_integer(value: int, name: str, minimum: int) -> int:
    """Return a plain integer that is at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < minimum:
        raise InputError(f"{name} must be an integer of at least {minimum}, not {value!r}.")
    return int(value)


def as_levels(levels: ArrayLike) -> FloatArray:
    """Return significance levels that lie strictly between 0 and 1."""
    array = as_floats(levels, "levels")
    if array.size == 0 or not ((array > 0) & (array < 1)).all():
        raise InputError(f"levels must lie between 0 and 1 (0.95 for 95%), not {levels!r}.")
    return array


def require_counts(image: FloatArray, name: str) -> float:
    """Return the total of an image, and refuse an empty one."""
    total = float(image.sum())
    if not 0 < total < np.inf:
        raise InputError(f"{name} has no finite, positive total. Check its scale and its mask.")
    return total


def require_same_shape(first: tuple[int, ...], second: tuple[int, ...]) -> None:
    """Refuse two images that are not on one grid."""
    if first != second:
        raise InputError(f"The images have shapes {first} and {second}. Put them on one grid.")


def share_masks(first: ArrayLike, second: ArrayLike) -> tuple[FloatArray, FloatArray]:
    """Return two images of one shape, with zeros where either was masked."""
    one, other = (as_floats(image, "Each image", masked_as=0.0) for image in (first, second))
    require_same_shape(one.shape, other.shape)
    masked = np.ma.getmask(first) | np.ma.getmask(second)
    if not masked.any():
        return one, other
    return np.where(masked, 0.0, one), np.where(masked, 0.0, other)


def as_counts_and_model(counts: ArrayLike, expected: ArrayLike) -> tuple[FloatArray, FloatArray]:
    """Return a counts image and its model, neither of them empty, with their masks shared."""
    observed, model = share_masks(counts, expected)
    observed, model = as_counts(observed), as_image(model, "The model image")
    require_counts(observed, "The counts image")
    require_counts(model, "The model image")
    return observed, model
