"""Turn whatever image a photutils user passes into counts that the Poisson model can describe."""

from dataclasses import dataclass

import numpy as np

from ..._typing import BoolArray, FloatArray
from ..._utils.notes import tell
from ...errors import InputError
from .lattice import photon_size, recover_photons
from .noise import FAINT_SKY, Blocks, errors_allow_counts
from .shifted import find_shift

__all__ = ["EquivalentCounts", "equivalent_counts"]

USUAL_FWHM = 4.0


@dataclass(frozen=True, eq=False)
class EquivalentCounts:
    """An image as counts, such that ``data = counts / gain - offset`` on unmasked pixels.

    Attributes
    ----------
    counts : ndarray
        Non-negative and Poisson-like, though not always whole. Masked pixels hold 0.
    gain : float
        Counts per unit of the data.
    offset : float or ndarray
        What was added to the data, in their units. It includes `subtracted`.
    subtracted : ndarray or None
        The part of `counts` that is known not to be new sources: light that had been subtracted
        from the data and is now back, or that stands for noise above the sky's.
    note : str or None
        What was done, or None for plain counts.
    """

    counts: FloatArray
    gain: float = 1.0
    offset: FloatArray | float = 0.0
    subtracted: FloatArray | None = None
    note: str | None = None


def equivalent_counts(
    data: FloatArray,
    *,
    mask: BoolArray | None = None,
    error: FloatArray | None = None,
    gain: float | None = None,
    fwhm: float | None = None,
) -> EquivalentCounts:
    """Return `data` as counts: unchanged, recovered exactly, or matched in noise.

    Parameters
    ----------
    data : ndarray
        A finite float64 image whose masked pixels are zero.
    mask : ndarray, optional
        True where a pixel is not to be used.
    error : ndarray, optional
        Standard deviation of each pixel.
    gain : float, optional
        Photons or electrons per unit of the data.
    fwhm : float, optional
        Width of the PSF in pixels, which tells subtracted sources from a subtracted background.

    Returns
    -------
    EquivalentCounts

    Warns
    -----
    KS2DWarning
        If the counts had to be inferred from the noise.
    """
    good = np.ones(data.shape, bool) if mask is None else ~mask
    if gain is not None and not (np.isfinite(gain) and gain > 0):
        raise InputError(f"gain must be a positive number of counts per data unit, not {gain}.")
    if error is not None:
        error = _checked_error(error, good)
    if not data.any() or (gain in (None, 1) and _are_plain_counts(data, good, error)):
        return EquivalentCounts(data)

    fwhm = fwhm or USUAL_FWHM
    recovered = _recover(data, good, error, gain, fwhm)
    if recovered is not None:
        return recovered
    shift = find_shift(data, good, error, gain, fwhm)
    extra = 0.0 if shift.extra is None else shift.extra
    counts = np.where(good, np.maximum(shift.gain * (data + shift.offset) + extra, 0.0), 0.0)
    if shift.basis is None:
        note = f"The image has no noise; it was taken for expected counts at gain {shift.gain:.4g}."
    else:
        note = _warn_of_inference(shift.basis, shift.gain, guessed=error is None and gain is None)
    offset = shift.offset + extra / shift.gain
    return EquivalentCounts(counts, shift.gain, offset, shift.extra, note)


def _checked_error(error: FloatArray, good: BoolArray) -> FloatArray | None:
    if np.ndim(error) and np.shape(error) != good.shape:
        raise InputError(f"error has shape {np.shape(error)}; give it the data's, {good.shape}.")
    error = np.where(good, error, 0.0)
    if not (np.isfinite(error).all() and error.min() >= 0):
        raise InputError("error has negative or non-finite values. Mask those pixels.")
    return error if error.any() else None


def _are_plain_counts(data: FloatArray, good: BoolArray, error: FloatArray | None) -> bool:
    """Tell counts from all else, a CCD's whole but not Poisson numbers included."""
    if data.min() < 0 or not _are_whole(data):
        return False
    blocks = Blocks.of(data, good, limit=4096)
    if blocks.are_few or np.median(blocks.level) < FAINT_SKY:
        return True
    if error is not None:
        return errors_allow_counts(error[good], data[good])
    level, shortfall, uncertainty = blocks.poisson_shortfall()
    if abs(shortfall) < 0.1 * level + 4 * uncertainty:
        return True
    # Very bright sources can fill an image with curvature, which is not noise.
    return bool(blocks.whiteness() < 0.4 and (shortfall > 0 or np.median(blocks.power) < 0.2))


def _are_whole(data: FloatArray) -> bool:
    # By strips, since a rounded copy of a large image takes longer to allocate than to compare.
    return all(np.array_equal(rows, np.rint(rows)) for rows in np.array_split(data, 32))


def _recover(
    data: FloatArray, good: BoolArray, error: FloatArray | None, gain: float | None, fwhm: float
) -> EquivalentCounts | None:
    """Return the whole photons behind `data`, if it shows any that fit `error` and `gain`."""
    size = photon_size(data, good)
    if size is None or (gain is not None and abs(gain * size - 1) > 1e-3):
        return None
    photons = recover_photons(data / size, good, fwhm)
    if photons is None:
        return None
    if error is not None and not errors_allow_counts(error[good] / size, photons.counts[good]):
        return None
    offset = np.where(good, photons.counts * size - data, 0.0)
    is_constant = np.ptp(offset[good]) < 1e-3 * size
    if photons.is_exact:
        note = f"The counts were recovered from a scaled or subtracted image (gain {1 / size:.6g})."
    else:
        note = _warn_of_inference("its measured noise", 1 / size, guessed=False)
    return EquivalentCounts(
        photons.counts,
        1 / size,
        float(np.median(offset[good])) if is_constant else offset,
        photons.subtracted,
        note,
    )


def _warn_of_inference(basis: str, gain: float, *, guessed: bool) -> str:
    note = (
        f"The image is not plain counts; it was mapped to equivalent counts from {basis}, "
        f"at {gain:.4g} counts per data unit."
    )
    advice = " Give gain= or error= for true errors on bright sources." if guessed else ""
    tell(note + advice)
    return note
