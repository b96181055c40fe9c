"""From an observation and settings to measured sources."""

from dataclasses import dataclass, field

import numpy as np

from .._typing import FloatArray
from .._utils.notes import keeping_notes
from .._utils.threads import working
from ..artefacts import Artefacts
from ..data.counts import EquivalentCounts
from ..data.observation import Observation
from ..errors import InputError
from ..fitting.background import empty_model, with_fitted_background
from ..fitting.blends import fit_list
from ..model.field import FieldModel
from .calibration import allowing_for, search_with_psf
from .classic.steps import solve_classic
from .cores import listed_cores, with_core_rows
from .extended import with_extended_sources
from .first_look import first_look
from .measure import Measurements, measure, settle
from .psf_report import PSFReport, report_psf
from .rounds import Criteria, find_sources, named
from .settings import Settings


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
    look = first_look(observation, settings)
    model, choice, shape = look.model, look.choice, look.shape
    criteria = Criteria(settings.allowed, settings.exact_psf)
    adjusts = (search and not settings.smoothed) or choice.origin != "given"
    searched = adjusts and not settings.exact_psf and bool(model.datasets[0].pixels.counts.any())
    if searched:
        model, shape = search_with_psf(model, shape, criteria)
    criteria = allowing_for(model, shape, criteria)
    report = report_psf(model, choice, shape)
    return FirstPass(look.counts, model, criteria, report, searched, look.artefacts)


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


def _check_start(observation: Observation, start: FloatArray) -> None:
    shape = observation.shape
    outside = ~((start >= -0.5) & (start <= np.array(shape[::-1]) - 0.5)).all(axis=1)
    if outside.any():
        row = int(outside.argmax())
        raise InputError(
            f"Starting position {row + 1}, ({start[row, 0]:.6g}, {start[row, 1]:.6g}), is not on "
            f"the {shape[1]} x {shape[0]} image. Leave it out, or widen the window."
        )
