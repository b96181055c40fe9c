"""What comes before any search: the data as counts, clear of artefacts, and a PSF to start from."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .._utils.notes import note, silently, tell
from .._utils.threads import ahead
from ..artefacts import Artefacts, Chips, recognise
from ..data.counts import EquivalentCounts
from ..data.dataset import Dataset
from ..data.observation import Observation
from ..errors import InputError
from ..fitting.background import empty_model
from ..fitting.psf_shape import PSFShape
from ..model.field import FieldModel
from .calibration import ANOTHER_WIDTH
from .first_shape import first_shape
from .preparation import as_counts
from .psf_choice import PSFChoice, choose_psf, mission_of, unknown_psf
from .rounds import Criteria
from .settings import Settings
from .whole_file import chips_for, family_for

_ANY_FWHM = 3.0  # pixels, until the data show better


class TooShallowError(InputError):
    """The data do not show their PSF."""


@dataclass(frozen=True, eq=False)
class FirstLook:
    """An empty `model` of an observation's `counts`, whose PSF has the `shape` of a `choice`."""

    counts: EquivalentCounts
    model: FieldModel
    artefacts: Artefacts
    choice: PSFChoice
    shape: PSFShape


def first_look(observation: Observation, settings: Settings) -> FirstLook:
    """Prepare an observation. If no PSF was chosen, the data must show it.

    Artefacts are known by comparison with the PSF, yet may pass for it at first, so it is then
    measured again without them.
    """
    choice, chips = choose_psf(settings, observation), None
    if choice is None and settings.exact_psf:
        raise InputError(
            "There is no PSF to take as exact: none was given, and the header names no known "
            "mission. Give the PSF, or leave out exact_psf (--exact-psf)."
        )
    if observation._whole and choice and choice.is_in_angles and not settings.exact_psf:
        with suppress(InputError):  # what cannot be used out there must not stop the window
            choice, chips = _from_whole(observation._whole, observation, settings, choice)
    counts, dataset = _prepare(observation, settings, choice)
    is_known = choice is not None
    is_measured = not is_known and settings.fwhm is None and dataset.observation.counts.any()
    choice = choice or unknown_psf(dataset.observation, dataset.psf.fwhm_range[0])
    mission, unexposed = mission_of(dataset.observation), dataset.observation.mask
    if unexposed is not None and observation.mask is not None:
        unexposed = unexposed & ~observation.mask

    def cleared(shape: PSFShape | None) -> tuple[Dataset, Artefacts]:
        psf = dataset.psf if shape is None else shape.family.psf(shape.parameters)
        return recognise(
            dataset.with_psf(psf), mission, psf_is_known=is_known, chips=chips, unexposed=unexposed
        )

    shape = first_shape(dataset) if is_measured else PSFShape.prior(choice.family)
    # Most fields have no artefact, so a spare thread can start on the background.
    plain_model = ahead(empty_model, dataset) if is_known else None
    clear, artefacts = cleared(shape)
    if is_measured and artefacts.messages:
        shape, used = first_shape(clear), clear.psf.typical_fwhm
        width = shape.family.psf(shape.parameters).typical_fwhm if shape else used
        if abs(np.log(width / used)) > ANOTHER_WIDTH:
            clear, artefacts = cleared(shape)
    for message in artefacts.messages:
        tell(message)
    if shape is None:
        raise TooShallowError(
            "No source is bright and compact enough to fit the PSF to. Give the PSF, or its width "
            "(psf= or fwhm=; --psf or --fwhm on the command line)."
        )
    clear = clear.with_psf(shape.family.psf(shape.parameters)) if is_measured else clear
    model = plain_model() if plain_model and clear.pixels is dataset.pixels else empty_model(clear)
    model = replace(model, datasets=(clear,))
    model = model if settings.exact_psf else model.with_psf_error(choice.error)
    return FirstLook(counts, model, artefacts, replace(choice, family=shape.family), shape)


def _from_whole(
    whole: Observation, window: Observation, settings: Settings, choice: PSFChoice
) -> tuple[PSFChoice, Chips | None]:
    """Return a window's PSF and its gaps between chips, as the rest of its file shows them."""
    with silently():
        look, criteria = first_look(whole, settings), Criteria(settings.allowed)
        family, error = family_for(window, choice.family, look.model, look.shape, criteria)
    if family.n_sources:
        note(f"The fit of the PSF starts from {family.n_sources} sources outside the window.")
    chips = chips_for(window, look.model.datasets[0].observation, look.artefacts)
    return replace(choice, family=family, error=error), chips


def _prepare(
    observation: Observation, settings: Settings, choice: PSFChoice | None
) -> tuple[EquivalentCounts, Dataset]:
    """Return the data as Poisson counts, with what was never exposed masked."""
    fwhm = None
    if settings.fwhm is not None:
        fwhm = observation.file_pixels(settings.fwhm) / observation.pixel_size
    family = (choice or unknown_psf(observation, fwhm or _ANY_FWHM)).family
    psf = family.psf(family.start)
    fwhm = fwhm if choice is None else choice.typical_fwhm
    counts, counted = as_counts(observation, settings.gain, fwhm)
    return counts, Dataset.of(counted, psf, counts.subtracted)
