"""Look for each kind of artefact in turn, and take it out of the search's way."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._typing import BoolArray, FloatArray
from ..data.dataset import Dataset
from ..flags import SourceFlag
from ..instruments import Instrument
from .arcs import stray_light
from .chips import Chips, relative_exposure
from .hot_pixels import afterglows, hot_pixels
from .pile_up import core_at, masked_cores, piled_up
from .record import Artefacts
from .rings import Stamp
from .streaks import Streak, streak_along, streak_through
from .survey import PARALLEL, Survey

# These count photons one by one, and so have no pile-up, readout streaks or afterglows.
_WITHOUT_FRAMES = {"fermi", "hrc", "hri", "ixpe", "nustar", "pspc"}
_MOST_FAILURES = 2  # lines that prove to be no streak, after which the weaker ones are not tried
_MOST_DIRECTIONS = 3  # of detectors in one mosaic
_MOST_SOURCES = 5  # whose streaks are measured; a streak has a few hundredths of their counts
_RIM = 1.5  # FWHM


def recognise(
    dataset: Dataset,
    mission: Instrument | None,
    *,
    psf_is_known: bool,
    chips: Chips | None = None,
    unexposed: BoolArray | None = None,
) -> tuple[Dataset, Artefacts]:
    """Return the dataset with its artefacts masked or modelled, and the record of them.

    The `chips` are sought, unless a wider field has shown them. `unexposed` are the pixels that
    were masked for want of photons.
    """
    dataset, found = _recognised(dataset, mission, psf_is_known, chips)
    if unexposed is not None and dataset.observation._readout is not None:
        # A CCD's outermost pixels are partly exposed, or noisy.
        side = 2 * int(_RIM * dataset.psf.fwhm_range[0] + 1) + 1
        rim = SourceFlag.NEAR_EDGE, ndimage.maximum_filter(unexposed, side)
        found = replace(found, zones=(*found.zones, rim))
    if found.zones:
        dataset = replace(dataset, spoilt=np.any([zone for _, zone in found.zones], axis=0))
    return dataset, found


def _recognised(
    dataset: Dataset, mission: Instrument | None, psf_is_known: bool, chips: Chips | None
) -> tuple[Dataset, Artefacts]:
    found, (counts, _, _, known, *_) = Artefacts(), dataset.pixels
    if len(known) and known.max() > 3 * np.sqrt(counts.mean()):
        return dataset, found  # what is left of subtracted sources can look like anything
    is_ccd = mission is None or mission.name not in _WITHOUT_FRAMES
    dataset, found = _bad_pixels(dataset, found, is_ccd)
    dataset, found = _cores(dataset, found, psf_is_known, is_ccd)
    if mission is not None and mission.name == "fermi":
        return dataset, found  # it has neither mirrors nor chips, and lines in its maps are real
    survey = Survey(dataset)
    if is_ccd:
        survey, found = _streaks(survey, found)
    arcs = stray_light(survey)
    if arcs is not None:
        survey = Survey(survey.dataset.with_more_known(arcs[0]))
        found = found.with_zone(
            SourceFlag.STREAK,
            arcs[1],
            f"Narrow arcs of {arcs[0].sum():,.0f} counts were taken for stray light, and are part "
            f"of the background. Sources in the {arcs[1].sum():,} pixels on and beside them are "
            "flagged STREAK.",
        )
    dataset = survey.dataset
    if dataset.observation.exposure is not None or dataset.observation.background is not None:
        return dataset, found
    chips = chips or _chips(survey, None if arcs is None else arcs[1])
    if chips is None:
        return dataset, found
    dataset = dataset.with_exposure(chips.exposure)
    zone = chips.zone & (dataset.exposure > 0)
    return dataset, found.with_zone(
        SourceFlag.NEAR_EDGE,
        zone,
        "The image has partly exposed gaps or steps between chips, and no exposure map. They were "
        "measured from the counts, and sources on the deeper ones are flagged NEAR_EDGE. "
        "Give the exposure map if there is one.",
    )


def _bad_pixels(dataset: Dataset, found: Artefacts, is_ccd: bool) -> tuple[Dataset, Artefacts]:
    kinds = [(afterglows, "Afterglows, whose events come in one short burst,")] if is_ccd else []
    for find, kind in [*kinds, (hot_pixels, "Hot pixels, which are far narrower than the PSF,")]:
        if (bad := find(dataset)) is not None:
            counts, (y, x) = dataset.pixels.counts[bad], np.nonzero(bad)
            found = found.saying(
                f"{kind} were masked: {counts.sum():,.0f} counts in {len(x):,} "
                f"pixel{'s' * (len(x) > 1)}, the brightest at "
                f"{_place(dataset, x[counts.argmax()], y[counts.argmax()])}."
            )
            dataset = dataset.with_more_masked(bad)
    return dataset, found


def _cores(
    dataset: Dataset, found: Artefacts, psf_is_known: bool, is_ccd: bool
) -> tuple[Dataset, Artefacts]:
    piled = piled_up(dataset, psf_is_known) if is_ccd else []
    for x, y, radius in piled:
        stamp, disc = Stamp(dataset, x, y, radius), np.zeros(dataset.shape, bool)
        rows, columns = np.ogrid[stamp.box]
        disc[stamp.box] = np.hypot(columns - x, rows - y) < radius
        dataset = dataset.with_more_masked(disc)
    masked = [
        (x, y, depth)
        for x, y, depth in masked_cores(dataset)
        if all(np.hypot(x - a, y - b) > radius for a, b, radius in piled)
    ]
    for number, (x, y, radius) in enumerate(piled + masked):
        core, light = core_at(dataset, x, y, radius), np.zeros(dataset.shape)
        light[core.box] = core.light
        dataset, size = dataset.with_more_known(light), radius * dataset.observation.pixel_size
        what = "has a masked core"
        if number < len(piled):
            what = f"is piled up, and its core was masked to a radius of {size:.1f} pixels"
        found = replace(found, cores=(*found.cores, core)).saying(
            f"The source at {_place(dataset, x, y)} {what}. It is measured from its wings, "
            "flagged PILE_UP, and left out of the PSF's fit."
        )
    return dataset, found


def _streaks(survey: Survey, found: Artefacts) -> tuple[Survey, Artefacts]:
    dataset, failures, observation = survey.dataset, 0, survey.dataset.observation
    cores, readout = [(core.x, core.y) for core in found.cores], observation._readout
    readout = readout if readout is not None and len(readout.chips) else None
    if readout is not None:
        length = readout.length / observation.pixel_size
        for x, y in cores + survey.brightest(_MOST_SOURCES):
            in_file = observation.to_file(np.array(x), np.array(y))
            for angle in readout.angles_at(*map(float, in_file)):
                if (streak := streak_through(dataset, x, y, angle, length)) is not None:
                    dataset, found = _with_streak(dataset, found, streak)
        survey = survey if dataset is survey.dataset else Survey(dataset)
    # Even then a streak's source may be outside the data.
    for line in survey.lines:
        if line.sigmas < 0 or failures == _MOST_FAILURES:
            continue
        if readout is not None and min(abs(np.cos(line.angle - readout.chips[:, 0]))) > 0.5:
            continue
        if (streak := streak_along(dataset, line, survey.cell, cores)) is None:
            failures += 1
        else:
            dataset, found = _with_streak(dataset, found, streak)
    return survey if dataset is survey.dataset else Survey(dataset), found


def _with_streak(dataset: Dataset, found: Artefacts, streak: Streak) -> tuple[Dataset, Artefacts]:
    light, zone = np.zeros(dataset.shape), np.zeros(dataset.shape, bool)
    light[streak.rows, streak.columns], zone[streak.rows, streak.columns] = streak[-2:]
    x, y = streak.columns[streak.on], streak.rows[streak.on]
    along = streak.line.along(x, y) + 10 * np.abs(streak.line.distance(x, y)) * [[1], [-1]]
    ends = [_place(dataset, x[k], y[k]) for k in (along[0].argmin(), along[1].argmax())]
    return dataset.with_more_known(light), found.with_zone(
        SourceFlag.STREAK,
        zone,
        f"A readout streak of {light.sum():,.0f} counts runs from {ends[0]} to {ends[1]}. It "
        "is part of the background, and sources on it are flagged STREAK.",
    )


def _chips(survey: Survey, arcs: BoolArray | None) -> Chips | None:
    tried: list[float] = []
    factor: FloatArray | float = 1.0
    zone: BoolArray | None = None
    while len(tried) < _MOST_DIRECTIONS:
        fresh = (
            line.angle
            for line in sorted(survey.lines, key=lambda line: line.sigmas)
            if all(abs(np.sin(2 * (line.angle - old))) > 2 * PARALLEL for old in tried)
        )
        if (angle := next(fresh, None)) is None:
            break
        tried.append(angle)
        earlier, angle = survey, survey.sharpest(angle)
        for normal in (angle, angle + np.pi / 2):
            if (more := relative_exposure(survey, normal, arcs)) is not None:
                factor, zone = factor * more[0], more[1] if zone is None else zone | more[1]
                survey = Survey(survey.dataset.with_exposure(np.asarray(factor)))
        if survey is earlier:
            break
    return None if zone is None else Chips(np.asarray(factor), zone)


def _place(dataset: Dataset, x: float, y: float) -> str:
    """Name a pixel by its position in the file."""
    return "({:.0f}, {:.0f})".format(*dataset.observation.to_file(np.array(x), np.array(y)))
