"""The exposures of a fit: the files, or their bands where the PSF differs widely in those."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import instruments
from .._typing import FloatArray
from .._utils.notes import keeping_notes, note
from ..artefacts import Artefacts
from ..data.bands import band_of, has_spectrum, part_of, spectrum
from ..data.counts import EquivalentCounts
from ..data.observation import Observation
from ..errors import InputError
from ..fitting.psf_shape import PSFShape, with_shape
from ..model.field import FieldModel
from ..psf.sky import SkyPSF
from .calibration import is_overruled, search_with_psf
from .candidates import find_peaks
from .first_look import first_look
from .psf_choice import mission_of
from .psf_report import PSFReport, report_psf
from .rounds import Criteria, find_sources
from .settings import Settings

#: Stands for the band of an exposure that has several, or whose energy is unknown.
NO_BAND = -1
_UNLIKE = 2.0  # times as wide in one band as in another: one PSF no longer describes their sum
_RADII = np.geomspace(1e-2, 1e5, 140)  # arcseconds


@dataclass(frozen=True, eq=False)
class Exposure:
    """Photons with a PSF of their own, from file number `file`, and their `model` in its pixels.

    `observation` holds the data as given; the model's dataset holds them as `counts`.
    """

    observation: Observation
    settings: Settings
    file: int
    band: int
    counts: EquivalentCounts
    model: FieldModel
    psf: PSFReport
    artefacts: Artefacts
    notes: tuple[str, ...] = ()


def exposures_of(
    observations: Sequence[Observation],
    settings: Sequence[Settings],
    cuts: tuple[float, ...],
    search: bool,
) -> list[Exposure]:
    """Prepare some files, given the energies between the bands, and settle each exposure's PSF.

    If there will be a `search`, or they are several, each model has the sources that it shows.
    """
    pieces = [
        (part, own, file, band)
        for file, (observation, own) in enumerate(zip(observations, settings, strict=True))
        for part, band in _unlike_bands(observation, own, cuts)
    ]
    exposures = []
    for piece in pieces:
        try:
            with keeping_notes() as notes:
                exposure = _prepared(*piece, search or len(pieces) > 1)
        except InputError as refusal:
            if len(pieces) == 1:
                raise
            raise InputError(f"File {piece[2] + 1}: {refusal}") from None
        exposures.append(replace(exposure, notes=(*notes,)))
    return exposures


def _prepared(
    observation: Observation, settings: Settings, file: int, band: int, search: bool
) -> Exposure:
    look, criteria = first_look(observation, settings), Criteria(settings.allowed)
    model, shape, search = look.model, look.shape, search and not settings.smoothed
    choice = look.choice
    adjusts = not settings.exact_psf and (search or choice.origin != "given")
    if adjusts and model.datasets[0].pixels.counts.any():
        peaks = find_peaks(model, criteria.thresholds(model))
        if choice.rival is not None:
            rival = PSFShape.prior(choice.rival.family)
            if is_overruled(model, other := with_shape(model, rival), peaks):
                note(
                    f"The sources lack the shape of {choice.description}. A round profile was used."
                )
                model, shape, choice = other, rival, choice.rival
        model, shape = search_with_psf(model, shape, criteria, peaks)
    elif search:
        model = find_sources(model, criteria)
    report = report_psf(model, choice, shape)
    return Exposure(observation, settings, file, band, look.counts, model, report, look.artefacts)


def _unlike_bands(
    observation: Observation, settings: Settings, cuts: tuple[float, ...]
) -> Iterator[tuple[Observation, int]]:
    """Yield a file whole, or band by band if it must be; each with its band."""
    energies = spectrum(observation)[0]
    if not cuts or not np.isfinite(energies).any():
        yield observation, NO_BAND
        return
    bands = band_of(energies, cuts)
    if not has_spectrum(observation):
        yield observation, int(bands[0])
        return
    widths = [
        relative_width(observation, settings, energies[bands == b], [0.0]) for b in np.unique(bands)
    ]
    if observation.planes or np.max(widths) > _UNLIKE * np.min(widths):
        yield from ((part_of(observation, bands == b), int(b)) for b in np.unique(bands))
    else:
        yield observation, NO_BAND


def relative_width(
    observation: Observation, settings: Settings, energies: FloatArray, angles: Sequence[float]
) -> FloatArray:
    """Return the calibrated PSF's width at some photons' energies over that at all the file's.

    It is the root of the noise-equivalent area, at each of some `angles` off axis.
    """
    psf, every = _calibration(observation, settings), spectrum(observation)[0]
    if psf is None or not np.isfinite(energies).any():
        return np.ones(len(angles))
    mission = mission_of(observation)
    low, high = (mission and mission.band) or (0.0, np.inf)

    def widths(energies: FloatArray) -> FloatArray:
        # Beyond the usual band most events are background.
        usual = energies[(energies >= low) & (energies <= high)]
        typical = np.nanmedian(usual if len(usual) else energies)
        squares = np.array([psf.brightness(_RADII, angle, typical) for angle in angles]) ** 2
        return (squares @ _RADII**2) ** -0.5

    return widths(energies) / widths(every)


def _calibration(observation: Observation, settings: Settings) -> SkyPSF | None:
    """Return the PSF that a file starts from, if it is one that knows of energy."""
    psf, mission = settings.psf, None
    if settings.fits_psf:
        from_header = psf != "fit" and settings.fwhm is None
        mission = mission_of(observation) if from_header else None
    elif isinstance(psf, str):
        mission = instruments.named(psf)
    psf = psf if mission is None else mission.psf
    return psf if isinstance(psf, SkyPSF) and observation._arcseconds else None
