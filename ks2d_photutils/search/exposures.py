"""The exposures of a fit: the files, or their bands where the PSF differs widely in those."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .. import instruments
from .._typing import FloatArray
from .._utils.notes import keeping_notes, note, silently
from ..artefacts import Artefacts
from ..data.bands import band_of, has_spectrum, held_bands, part_of, spectrum
from ..data.coordinates import describe_grid
from ..data.counts import EquivalentCounts
from ..data.dataset import Dataset
from ..data.inputs import with_more_masked
from ..data.observation import Observation
from ..errors import InputError
from ..fitting.psf_shape import PSFShape, with_shape
from ..model.field import FieldModel
from ..psf.local import LOG_FWHM, LocalPSF
from ..psf.sky import SkyPSF
from .calibration import is_overruled, search_with_psf
from .candidates import find_peaks
from .first_look import TooShallowError, first_look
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
    exposures: dict[int, Exposure] = {}
    shallow: dict[int, InputError] = {}

    def prepare(k: int, lent: Settings | None = None) -> None:
        part, own, file, band = pieces[k]
        try:
            with keeping_notes() as notes:
                if lent is not None:
                    note(
                        "It has no source bright enough to fit the PSF to, and borrows the others'."
                    )
                exposure = _prepared(part, lent or own, file, band, search or len(pieces) > 1)
            exposures[k] = replace(exposure, notes=(*notes,))
        except InputError as refusal:
            named = refusal if len(pieces) == 1 else InputError(f"File {file + 1}: {refusal}")
            if len(pieces) == 1 or not isinstance(refusal, TooShallowError):
                raise named from None
            shallow[k] = named

    for k in range(len(pieces)):
        prepare(k)
    lenders = [each.model.datasets[0] for each in exposures.values()]
    if shallow and not lenders:
        lenders = _summed([piece[0] for piece in pieces], settings[0])
    for k, refusal in list(shallow.items()):
        if not lenders:
            raise refusal
        prepare(k, replace(pieces[k][1], psf=_lent(lenders, pieces[k][0]), fwhm=None))
    return [exposures[k] for k in range(len(pieces))]


def _summed(observations: Sequence[Observation], settings: Settings) -> list[Dataset]:
    """Return the sum of some files, with the PSF that it shows; nothing if there is none."""
    first = observations[0]
    if any(describe_grid(each) != describe_grid(first) for each in observations):
        return []
    total = Observation(
        np.sum([each.counts for each in observations], axis=0),
        first.mask,
        wcs=first.wcs,
        pixel_size=first.pixel_size,
    )
    with suppress(TooShallowError), silently():
        return list(_prepared(total, settings, 0, NO_BAND, True).model.datasets)
    return []


def _lent(lenders: Sequence[Dataset], observation: Observation) -> LocalPSF:
    """Return the usual PSF of the deepest of some datasets; of the same camera, if any is."""
    camera = observation.meta.get("instrument")
    best = max(
        lenders,
        key=lambda d: (d.observation.meta.get("instrument") == camera, d.pixels.counts.sum()),
    )
    own, other = observation._arcseconds, best.observation._arcseconds
    scale = other / own if own and other else best.observation.pixel_size / observation.pixel_size
    maps = np.empty(best.psf.maps.shape)
    maps[:] = np.median(best.psf.maps, axis=(1, 2), keepdims=True)
    maps[LOG_FWHM] += np.log(scale)
    index = np.full_like(best.psf.index, np.bincount(best.psf.index.ravel()).argmax())
    return replace(
        best.psf,
        index=index,
        maps=maps,
        shape=(observation.shape[0], observation.shape[1]),
        file_pixel=1 / observation.pixel_size,
        detail=None,
    )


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
    energies, maps = spectrum(observation)[0], observation._band_exposures
    if maps:
        if len(maps) != len(cuts) + 1:
            raise InputError(
                f"There are {len(maps)} exposure maps for {len(cuts) + 1} bands. Give one map, or "
                "one for each band of --bands, softest first."
            )
        for b in held_bands(observation, cuts):
            part = part_of(observation, band_of(energies, cuts) == b)
            yield replace(with_more_masked(part, maps[b] <= 0), exposure=maps[b]), b
        return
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
