"""From an observation and settings to measured sources."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from .._typing import FloatArray
from .._utils.notes import keeping_notes, note, silently, tell
from .._utils.threads import working
from ..artefacts import Artefacts, recognise
from ..data.counts import EquivalentCounts
from ..data.dataset import Dataset
from ..data.observation import Observation
from ..errors import InputError
from ..fitting.background import empty_model, with_fitted_background
from ..fitting.blends import fit_list
from ..fitting.psf_shape import PSFShape
from ..model.field import FieldModel
from .calibration import allowing_for, quick_shape, search_with_psf
from .classic.steps import solve_classic
from .cores import listed_cores, with_core_rows
from .extended import with_extended_sources
from .first_shape import first_shape
from .measure import Measurements, measure, settle
from .preparation import as_counts
from .psf_choice import PSFChoice, choose_psf, mission_of, unknown_psf
from .psf_report import PSFReport, report_psf
from .rounds import Criteria, find_sources, named
from .settings import Settings

_ANY_FWHM = 3.0  # pixels, until the data show better


@dataclass(frozen=True, eq=False)
class Solution:
    """A fitted model with its measurements.

    `observation` holds the data as given; the model's dataset holds them as `counts`.
    """

    observation: Observation
    settings: Settings
    counts: EquivalentCounts
    model: FieldModel
    measurements: Measurements
    psf: PSFReport
    notes: tuple[str, ...] = ()
    artefacts: Artefacts = field(default_factory=Artefacts)
    psf_error: float = 0.0


@dataclass(frozen=True, eq=False)
class FirstPass:
    """One observation as a dataset with its PSF, and the sources that were found in fitting that.

    If the PSF was not `searched` for, the model is empty.
    """

    counts: EquivalentCounts
    model: FieldModel
    criteria: Criteria
    psf: PSFReport
    searched: bool
    artefacts: Artefacts = field(default_factory=Artefacts)


def first_pass(observation: Observation, settings: Settings, search: bool = True) -> FirstPass:
    """Prepare an observation, and settle its PSF. `search` is whether sources will be sought."""
    choice = _with_outside(choose_psf(settings, observation), observation, settings)
    counts, dataset = _prepare(observation, settings, choice)
    criteria = Criteria(settings.allowed, settings.exact_psf)
    dataset, artefacts, choice, shape = _first_look(dataset, settings, choice)
    model = empty_model(dataset)
    adjusts = (search and not settings.smoothed) or choice.origin != "given"
    searched = adjusts and not settings.exact_psf and bool(dataset.pixels.counts.any())
    if searched:
        model, shape = search_with_psf(model, shape, criteria)
    criteria = allowing_for(model, shape, criteria)
    report = report_psf(model, choice, shape)
    return FirstPass(counts, model, criteria, report, searched, artefacts)


def solve(
    observation: Observation,
    settings: Settings,
    *,
    start: FloatArray | None = None,
    search: bool = True,
    hold_positions: bool = False,
) -> Solution:
    """Find and measure the sources.

    `start` is (n, 2) positions in the observation's pixels. Without `search` the result has exactly
    those sources, in their order.
    """
    if start is not None:
        _check_start(observation, start)
    with working(settings.threads, settings.progress_bar), keeping_notes() as notes:
        first, hybrid = first_pass(observation, settings, search), not settings.smoothed
        model, criteria, searched = first.model, first.criteria, first.searched
        cores, listed = first.artefacts.cores, start
        if start is not None and cores:
            rows = listed_cores(cores, start)
            start = np.delete(start, rows[rows >= 0], axis=0)
        if start is not None or not hybrid:
            model, searched = empty_model(*model.datasets), False
        if start is not None:
            model = with_fitted_background(model, structure=False)
            model = model.with_sources(named(model.points(*start.T)))
        if not hybrid:
            model, measurements = solve_classic(
                model, settings, search, hold_positions, criteria.psf_error
            )
        else:
            if start is not None:
                model = fit_list(model, hold_positions)
            if search:
                model = model if searched else find_sources(model, criteria)
                model = with_extended_sources(model, criteria)
                model, measurements = settle(model, criteria, settings.seed)
            else:
                model, measurements = measure(
                    model, criteria, settings.seed, hold_positions=hold_positions
                )
        model, measurements = with_core_rows(
            model,
            measurements,
            cores,
            exact_psf=settings.exact_psf,
            start=None if search else listed,
            hold_positions=hold_positions,
        )
    return Solution(
        observation,
        settings,
        first.counts,
        model,
        measurements,
        first.psf,
        (*notes,),
        first.artefacts,
        criteria.psf_error,
    )


def _with_outside(
    choice: PSFChoice | None, window: Observation, settings: Settings
) -> PSFChoice | None:
    """Start a window's PSF from the sources in the rest of its file.

    Its own are too few to show that the whole observation is blurred, and would be split instead.
    """
    outside = window._outside
    if outside is None or choice is None or not choice.is_in_angles or settings.exact_psf:
        return choice
    fitted = None
    with silently(), suppress(InputError):  # what cannot be used there must not stop the window
        theirs = choose_psf(settings, outside)
        dataset, _, _, shape = _first_look(_prepare(outside, settings, theirs)[1], settings, theirs)
        fitted = quick_shape(empty_model(dataset), shape, Criteria(settings.allowed))
    if fitted is None:
        return choice
    note(f"The fit of the PSF starts from {fitted.n_sources} sources outside the window.")
    return replace(choice, family=fitted.as_prior(choice.family))


def _first_look(
    dataset: Dataset, settings: Settings, choice: PSFChoice | None
) -> tuple[Dataset, Artefacts, PSFChoice, PSFShape]:
    """Return the dataset clear of its artefacts, and the PSF to start from.

    If none was chosen, the data must show it. Artefacts are known by comparison with the PSF, yet
    may pass for it at first, so it is then measured again without them.
    """
    if choice is None and settings.exact_psf:
        raise InputError(
            "There is no PSF to take as exact: none was given, and the header names no known "
            "mission. Give the PSF, or leave out exact_psf (--exact-psf)."
        )
    is_known = choice is not None
    is_measured = not is_known and settings.fwhm is None and dataset.observation.counts.any()
    choice = choice or unknown_psf(dataset.observation, dataset.psf.fwhm_range[0])
    mission = mission_of(dataset.observation)

    def cleared(shape: PSFShape | None) -> tuple[Dataset, Artefacts]:
        psf = dataset.psf if shape is None else shape.family.psf(shape.parameters)
        return recognise(dataset.with_psf(psf), mission, psf_is_known=is_known)

    shape = first_shape(dataset) if is_measured else PSFShape.prior(choice.family)
    clear, artefacts = cleared(shape)
    if is_measured and artefacts.messages:
        shape, used = first_shape(clear), clear.psf.typical_fwhm
        if shape and abs(np.log(shape.family.psf(shape.parameters).typical_fwhm / used)) > 0.25:
            clear, artefacts = cleared(shape)
    for message in artefacts.messages:
        tell(message)
    if shape is None:
        raise InputError(
            "No source is bright and compact enough to fit the PSF to. Give the PSF, or its width "
            "(psf= or fwhm=; --psf or --fwhm on the command line)."
        )
    clear = clear.with_psf(shape.family.psf(shape.parameters)) if is_measured else clear
    return clear, artefacts, replace(choice, family=shape.family), shape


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


def _check_start(observation: Observation, start: FloatArray) -> None:
    shape = observation.shape
    outside = ~((start >= -0.5) & (start <= np.array(shape[::-1]) - 0.5)).all(axis=1)
    if outside.any():
        row = int(outside.argmax())
        raise InputError(
            f"Starting position {row + 1}, ({start[row, 0]:.6g}, {start[row, 1]:.6g}), is not on "
            f"the {shape[1]} x {shape[0]} image. Leave it out, or widen the window."
        )
