"""What is told of the PSF that a search used: in the metadata, and in a warning where it is due."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._utils.notes import tell
from ..errors import PSFMismatchWarning
from ..fitting.psf_shape import PSFShape
from ..model.field import FieldModel
from ..psf.family import AXIS_X, AXIS_Y, DEFOCUS, GROWTH, WINGS
from ..psf.local import elongation, node_positions
from .calibration import light_moved
from .psf_choice import PSFChoice

_FAR = 0.15  # share of the light that a calibration's adjustment must move to be worth a warning


@dataclass(frozen=True)
class PSFReport:
    """The PSF that was used, its fit if it had one, and the optical axis if one is known.

    `place` is the pixel at which its width is quoted.
    """

    description: str
    shape: PSFShape
    place: tuple[float, float]
    axis: tuple[float, float] | None = None
    fitted: dict[str, Any] = field(default_factory=dict)


def report_psf(model: FieldModel, choice: PSFChoice, shape: PSFShape) -> PSFReport:
    """Describe a model's PSF, and warn if it is not the one that was expected."""
    dataset, family = model.datasets[0], shape.family
    observation, psf, size = dataset.observation, dataset.psf, dataset.observation.pixel_size
    moved_axis = shape.parameters[[AXIS_X, AXIS_Y]].any()
    axis = (
        family.axis_of(shape.parameters)
        if moved_axis or shape.parameters[GROWTH]
        else observation.axis
    )
    x, y = place = shape.place or ((dataset.shape[1] - 1) / 2, (dataset.shape[0] - 1) / 2)
    if not shape.terms or (choice.origin == "data" and shape.place is None):
        return PSFReport(choice.description, shape, place, axis)

    n_sources = shape.n_sources + family.n_sources
    calibrator = np.array([x]), np.array([y])
    if choice.origin == "calibration":
        # Quoted at the brightest pixel: the only point sources may lie at the rim, where a
        # mission's PSF is many times wider.
        row, column = np.unravel_index(observation.counts.argmax(), observation.shape)
        x, y = place = float(column), float(row)
    log_fwhm, e1, e2 = psf.at(np.array([x]), np.array([y]))[:, 0]
    fwhm, (axis_ratio, theta) = float(np.exp(log_fwhm)) * size, elongation(e1, e2)
    slope = 1 / max(psf.profiles[psf.index_at(np.array([x]), np.array([y]))[0]].wings, 0.01)
    fitted: dict[str, Any] = {
        "fwhm": fwhm,
        "fwhm_err": fwhm * shape.width_error(x, y),
        "axis_ratio": axis_ratio,
        "theta": theta,
        "slope": slope,
        "flux_error": shape.flux_error,
        "n_sources": n_sources,
    }
    if observation._arcseconds:
        fitted["fwhm_arcsec"] = fwhm / size * observation._arcseconds
    widths = np.exp(psf.maps[0][_exposed_nodes(model)]) * size
    if widths.max() > 1.02 * widths.min():
        fitted["fwhm_range"] = [float(widths.min()), float(widths.max())]
    if psf.detail is not None:
        fitted["blur_arcsec"] = family.blur_of(shape.parameters)
        fitted["defocus"] = float(shape.parameters[DEFOCUS])
    if moved_axis:
        fitted["axis"] = [float(each) for each in observation.to_file(*axis)]  # type: ignore[misc]
    if choice.origin == "data":
        return PSFReport(
            f"King profile of slope {slope:.3g}" if shape.parameters[WINGS] else "Gaussian",
            shape,
            place,
            axis,
            fitted,
        )

    ratio = float((psf.fwhm(*calibrator) / family.psf(family.as_calibrated).fwhm(*calibrator))[0])
    fitted |= {"given" if choice.origin == "given" else "mission": choice.description}
    fitted["width_ratio"] = ratio
    description = choice.description
    if n_sources:
        wings = (
            f", with the wings of a King slope of {slope:.3g}" if shape.parameters[WINGS] else ""
        )
        description += f", stretched by {ratio:.3f}{wings}"
    moved = light_moved(model, replace(shape, place=shape.place or place)) if n_sources else 0.0
    if choice.origin == "given" or moved > _FAR:
        percent, width = round(100 * abs(ratio - 1)), "wider" if ratio > 1 else "narrower"
        tell(
            f"The PSF disagrees with the data: the brightest compact sources ({n_sources}) "
            f"are {f'{percent}%' if percent else 'no'} {width} at half maximum than "
            f"{choice.description}, with an axis ratio of {axis_ratio:.2f}, and {moved:.0%} of "
            "their light is misplaced. The PSF was adjusted to them. Check it, or whether these "
            "sources are extended or close pairs; exact_psf (--exact-psf) keeps it as it is.",
            PSFMismatchWarning,
        )
    return PSFReport(description, shape, place, axis, fitted)


def _exposed_nodes(model: FieldModel) -> np.ndarray:
    """Mark the nodes of the PSF's maps that lie on data; all of them, if none does."""
    dataset = model.datasets[0]
    mask, everywhere = dataset.observation.mask, np.ones(dataset.psf.index.shape, bool)
    if mask is None:
        return everywhere
    x, y = node_positions(dataset.shape, len(everywhere))
    exposed = ~mask[
        tuple(
            np.clip(at.round(), 0, n - 1).astype(int)
            for at, n in zip((y, x), mask.shape, strict=True)
        )
    ]
    return exposed if exposed.any() else everywhere
