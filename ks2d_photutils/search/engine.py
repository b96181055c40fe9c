"""From one or several observations to measured sources, with a flux in every file and band."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._typing import FloatArray
from .._utils.notes import keeping_notes, note, tell
from .._utils.threads import working
from ..data.bands import USUAL_CUTS, band_cuts, parsed_bands, within_bands
from ..data.clock import has_times, is_scan
from ..data.observation import Observation
from ..errors import InputError
from ..fitting.background import empty_model, with_fitted_background, with_knots_followed
from ..fitting.blends import fit_list, refit
from ..fitting.free_fluxes import refit_freely
from ..fitting.shares import SharePenalties, with_best_shares
from ..model.field import FieldModel
from ..model.sources import HELD, ID, PSF_FWHM, gaps
from ..model.transfer import seen_by
from .classic.steps import solve_classic
from .cores import is_piled_up, off_cores, with_cores
from .exposures import exposures_of
from .extended import with_extended_sources
from .joint.evidence import Budget, with_colours, with_flares
from .joint.files import joined
from .joint.layout import lay_out
from .joint.parts import in_bands, with_free_fluxes
from .joint.shared import counted_once
from .measure import Measured, measure, pruned, settle
from .psf_choice import mission_of
from .result import Analysis
from .rounds import Criteria, find_sources, named, reviewed
from .settings import Settings


def solve(
    observations: Sequence[Observation],
    settings: Sequence[Settings],
    *,
    start: FloatArray | None = None,
    search: bool = True,
    hold_positions: bool = False,
) -> Analysis:
    """Find and measure the sources of some files, whose `settings` differ only in the PSF.

    `start` is (n, 2) positions in the first file's pixels. Without `search` the result has exactly
    those sources, in their order.
    """
    common, seed, pointings = settings[0], settings[0].seed, None
    with working(common.threads, common.progress_bar), keeping_notes() as notes:
        observations, cuts = _banded(observations, common)
        timed, layout = common.use_time and _can_use_time(observations), lay_out(observations)
        if any(is_scan(each) and has_times(each) for each in observations):
            note("A source's exposure changes during a scan, so p_constant is not worked out.")
        observations = counted_once(observations, layout[0])
        if start is not None and len(observations) == 1:
            _check_start(observations[0], start)
        exposures = exposures_of(observations, settings, cuts, search)
        budget = Budget.of(files=len(exposures) > 1, bands=bool(cuts), time=timed)
        # The search may spend all false sources at first: a row that falls short may be firm in a
        # band.
        model, criteria = exposures[0].model, Criteria(common.allowed)
        if len(exposures) > 1:
            model, pointings = joined(exposures, *layout)
            odds = budget.one_file / budget.main, budget.free / budget.main
            criteria = replace(criteria, shares=SharePenalties.for_odds(len(exposures), *odds))
        listed = None if start is None else off_cores(exposures, start)
        measured = _measured(model, common, criteria, listed, search, hold_positions)
        model, found = with_cores(measured, exposures, None if search else start, hold_positions)

        criteria = Criteria(common.allowed * budget.main)
        if budget.main < 1:
            model = model.with_sources(model.sources)
            model.sources[:, ID] = 1 + np.arange(len(model.sources))
            # A piled-up source was placed by its wings, far beyond any later fit's patch.
            model.sources[is_piled_up(model, exposures), HELD] = 1.0
            if search:
                model, found = pruned((model, found), criteria, seed, lone=not cuts)
            if timed and search:
                model, found = with_flares((model, found), criteria, budget, seed)
        parts = in_bands(model, exposures, cuts)
        if cuts and search:
            parts, found = with_colours(parts, found, criteria, budget, seed)
        flux_covariance = found.covariance[:, :1, :1]
        if budget.main < 1:
            parts, found, flux_covariance = with_free_fluxes(parts, found, pointings)
            model, found = (
                parts.summed(model),
                replace(found, expected_false=found.expected_false / budget.main),
            )
    exposures = [replace(each, model=seen_by(model, m)) for m, each in enumerate(exposures)]
    given = tuple(observations), common, tuple(exposures), model, found, parts, flux_covariance
    return Analysis(*given, cuts, pointings, criteria.allowed, (*notes,))


def _measured(
    model: FieldModel,
    settings: Settings,
    criteria: Criteria,
    start: FloatArray | None,
    search: bool,
    hold_positions: bool,
) -> Measured:
    """Measure a model's sources, or those that `start` lists, and any that a `search` adds."""
    several = criteria.shares is not None
    if not several and (start is not None or settings.smoothed):
        model = empty_model(*model.datasets)
        model = model if start is None else with_fitted_background(model, structure=False)
    if start is not None:
        model = model.with_sources(named(model.points(*start.T)))
    if settings.smoothed:
        return solve_classic(model, settings, search, hold_positions)
    if start is not None:
        fit = refit_freely if several else refit
        listed, model = model.sources, fit_list(model, hold_positions, fit)
        if not search and (strayed := gaps(model.sources, listed) > listed[:, PSF_FWHM]).any():
            tell(
                f"{np.count_nonzero(strayed)} of the listed positions were held, or they would "
                "have moved over a FWHM to a source that the list lacks. Add it, or allow a search."
            )
            model.sources[strayed] = listed[strayed]
            model.sources[strayed, HELD] = 1.0
            model = fit(model, 2)
    model = with_best_shares(model, criteria.shares, np.ones(len(model.sources), bool))
    if not search:
        return measure(model, criteria, settings.seed, hold_positions=hold_positions)
    if start is not None:
        model = find_sources(model, criteria)
    elif several:
        model = reviewed(model, criteria, 1)
    model, found = settle(model, criteria, settings.seed)
    return with_extended_sources((with_knots_followed(model), found), criteria, settings.seed)


def _banded(
    observations: Sequence[Observation], settings: Settings
) -> tuple[list[Observation], tuple[float, ...]]:
    """Return the observations within the bands' outer edges, and the energies between the bands."""
    bands, observations = parsed_bands(settings.bands), list(map(_numbered, observations))
    if settings.smoothed:
        if len(observations) > 1 or not isinstance(bands, str) or settings.use_time:
            raise InputError(
                "The classic method takes the positions in one file, and no bands or times. "
                "Leave out --method classic, or give one file."
            )
        return list(observations), ()
    observations = [within_bands(each, bands) for each in observations]
    mission = next(filter(None, map(mission_of, observations)), None)
    cuts = band_cuts(observations, bands, USUAL_CUTS if mission is None else mission.band_edges)
    unknown = sum(np.isnan(o.energies).sum() for o in observations if o.energies is not None)
    if cuts and unknown:
        note(f"{unknown:,} events have no energy, and were counted in the second band.")
    return observations, cuts


def _numbered(observation: Observation) -> Observation:
    if observation.events is None or observation.event_rows is not None:
        return observation
    return replace(observation, event_rows=np.arange(len(observation.events)))


def _can_use_time(observations: Sequence[Observation]) -> bool:
    if len(observations) == 1 and not has_times(observations[0]):
        raise InputError(
            "The data have no times, which --use-time needs. Give an event list with a TIME "
            "column, or several files, or leave it out."
        )
    return True


def _check_start(observation: Observation, start: FloatArray) -> None:
    shape = observation.shape
    outside = ~((start >= -0.5) & (start <= np.array(shape[::-1]) - 0.5)).all(axis=1)
    if outside.any():
        row = int(outside.argmax())
        raise InputError(
            f"Starting position {row + 1}, ({start[row, 0]:.6g}, {start[row, 1]:.6g}), is not on "
            f"the {shape[1]} x {shape[0]} image. Leave it out, or widen the window."
        )
