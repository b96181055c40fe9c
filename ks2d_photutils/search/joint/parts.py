"""A model whose exposures are cut into parts, by energy or by time, each with its background."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from ..._typing import BoolArray, FloatArray, IntArray
from ...data.bands import band_of, held_bands, part_of
from ...data.clock import equal_slices, has_times, live_intervals
from ...data.dataset import Dataset
from ...data.inputs import event_pixels
from ...fitting.background import with_relative_backgrounds
from ...fitting.differences import Pointings, fit_widths
from ...fitting.free_fluxes import BlendFit, over_blends
from ...fitting.likelihood import FINE, ROUGH
from ...model.field import FieldModel
from ...model.frames import Background
from ...model.sources import HELD, PSF_FWHM, X, Y
from ...model.transfer import carried, fluxes_of
from ...psf.local import LOG_FWHM, LocalPSF, node_positions
from ..exposures import NO_BAND, Exposure, relative_width
from ..measure import Measurements

N_SLICES = 5
_ANGLES = 8


@dataclass(frozen=True, eq=False)
class Parts:
    """A model with a dataset for each part, and each one's `member` and `label`: band or slice.

    `stretch` is the factor that the data put on the PSF of each label. A source's flux in a part
    is `guessed` if only that in the whole exposure could be measured. Where it is at its bound of
    zero, `deficits` has the negative flux that the counts call for.
    """

    model: FieldModel
    member: IntArray
    label: IntArray
    stretch: FloatArray | None = None
    guessed: BoolArray | bool = False
    deficits: FloatArray | float = 0.0

    def summed(self, whole: FieldModel) -> FieldModel:
        """Return the model of the whole exposures with these sources."""
        of_member = self.member[:, None] == np.arange(len(whole.datasets))
        fluxes = fluxes_of(self.model.sources) @ of_member
        return whole.with_sources(carried(self.model.sources, whole, fluxes))


def uncut(model: FieldModel, members: Sequence[Exposure]) -> Parts:
    """Return each exposure as its own one part."""
    return Parts(model, np.arange(len(members)), np.array([member.band for member in members]))


def in_bands(model: FieldModel, members: Sequence[Exposure], cuts: tuple[float, ...]) -> Parts:
    """Cut the event lists into bands, each with the PSF that its photons show."""
    if not cuts and len(members) == 1:
        return uncut(model, members)
    pieces: list[tuple[int, int, BoolArray | None, LocalPSF]] = []
    for m, (member, dataset) in enumerate(zip(members, model.datasets, strict=True)):
        energies = dataset.observation.energies
        if (
            member.band != NO_BAND
            or energies is None
            or np.isnan(energies).all() & bool(len(energies))
        ):
            pieces.append((m, member.band, None, dataset.psf))
            continue
        bands = band_of(energies, cuts)
        for b in held_bands(dataset.observation, cuts):
            pieces.append((m, b, bands == b, _band_psf(member, dataset, energies[bands == b])))
    if all(chosen is None for _, _, chosen, _ in pieces):
        return uncut(model, members)
    parts = _assembled(model, pieces)
    if members[0].settings.exact_psf:
        return _with_backgrounds(parts, over_blends(parts.model, id, ROUGH)[0], pieces)
    model, stretch = fit_widths(parts.model, parts.label % (len(cuts) + 2))
    parts = replace(parts, stretch=stretch[: len(cuts) + 1])
    return _with_backgrounds(parts, model, pieces)


def in_slices(model: FieldModel) -> Parts:
    """Cut each event list into slices of equal exposure."""
    pieces: list[tuple[int, int, BoolArray | None, LocalPSF]] = []
    for m, dataset in enumerate(model.datasets):
        observation = dataset.observation
        if observation.times is None or not has_times(observation):
            pieces.append((m, 0, None, dataset.psf))
            continue
        edges = equal_slices([live_intervals(observation)], N_SLICES)
        slices = np.searchsorted(edges[1:-1], observation.times)
        pieces += [(m, s, slices == s, dataset.psf) for s in np.unique(slices).tolist()]
    parts = _assembled(model, pieces)
    return _with_backgrounds(parts, over_blends(parts.model, id, ROUGH)[0], pieces)


def with_free_fluxes(
    parts: Parts, found: Measurements, pointings: Pointings | None
) -> tuple[Parts, Measurements, FloatArray]:
    """Fit every flux freely, and return their covariances too."""
    n, n_parts = len(parts.model.sources), len(parts.member)
    covariance, of_fluxes = found.covariance.copy(), np.zeros((n, n_parts, n_parts))
    deficits = np.zeros((n, n_parts))
    held: BoolArray = parts.model.sources[:, HELD] > 0
    if pointings is not None:
        pointings = replace(pointings, group=pointings.group[parts.member])

    def record(blend: BlendFit) -> None:
        places = blend.fit.first[: len(blend.rows), None] + np.array([X, Y])
        own = blend.fit.covariance.within()[places[:, :, None], places[:, None]]
        if pointings is not None:
            own += pointings.position_covariances(blend)
        covariance[blend.rows[~held[blend.rows]], X:, X:] = own[~held[blend.rows]]
        of_fluxes[blend.rows] = [blend.flux_covariance(k) for k in range(len(blend.rows))]
        deficits[blend.rows] = blend.deficits()

    model = over_blends(parts.model, record, FINE, smooth=True)[0]
    # A position that is held here was uncertain where it was fitted, and so is the flux.
    shares = model.sources[held, -n_parts:]
    lacking = np.maximum(covariance[held, 0, 0] - of_fluxes[held].sum(axis=(1, 2)), 0.0)
    is_whole = np.bincount(parts.member)[parts.member] == 1
    guessed = (of_fluxes.diagonal(axis1=1, axis2=2) < 1e-20) & ~is_whole
    of_fluxes[held] += lacking[:, None, None] * shares[:, :, None] * shares[:, None]
    return (
        replace(parts, model=model, guessed=guessed, deficits=deficits),
        replace(found, covariance=covariance),
        of_fluxes,
    )


def _with_backgrounds(parts: Parts, model: FieldModel, pieces: list) -> Parts:
    cut = [d for d, (_, _, chosen, _) in enumerate(pieces) if chosen is not None]
    return replace(parts, model=with_relative_backgrounds(model, cut))


def _assembled(
    model: FieldModel, pieces: list[tuple[int, int, BoolArray | None, LocalPSF]]
) -> Parts:
    """Return the model of some pieces of its datasets, with a first guess at the share of each."""
    datasets, backgrounds, fractions = [], [], []
    for m, _, chosen, psf in pieces:
        dataset, background = model.datasets[m], model.backgrounds[m]
        on_sky = in_sources = 1.0
        if chosen is not None:
            lit = _lit(model, dataset)
            on_sky, in_sources = ((chosen[at].sum() + 0.5) / (at.sum() + 1) for at in (~lit, lit))
            dataset, background = (
                _subset(dataset, chosen, psf, sum(piece[0] == m for piece in pieces)),
                _scaled(dataset, background, on_sky),
            )
        datasets.append(dataset)
        backgrounds.append(background)
        fractions.append(in_sources)
    member, label = np.array([piece[:2] for piece in pieces]).T
    typical = model.shares[member] * fractions
    parts = FieldModel.empty(*datasets).with_backgrounds(*backgrounds)
    parts = replace(parts, shares=typical / typical.sum(), area=model.area)
    fluxes = fluxes_of(model.sources)[:, member] * fractions
    return Parts(parts.with_sources(carried(model.sources, parts, fluxes)), member, label)


def _lit(model: FieldModel, dataset: Dataset) -> BoolArray:
    """Mark the events within about a FWHM of any source."""
    assert dataset.observation.events is not None
    places = dataset.from_pixels(dataset.observation.events)
    near = KDTree(places).query_ball_point(model.sources[:, [X, Y]], model.sources[:, PSF_FWHM])
    lit = np.zeros(len(places), bool)
    for rows in near:
        lit[rows] = True
    return lit


def _subset(dataset: Dataset, chosen: BoolArray, psf: LocalPSF, n_parts: int) -> Dataset:
    """Return the dataset of some of its events. The maps are shared."""
    whole, known = dataset.observation, dataset.pixels.known
    observation = part_of(whole, chosen)
    if len(known):
        # Known light has the colour of the photons where it matters.
        assert whole.events is not None
        weights = known.ravel()[event_pixels(whole.events, whole.shape)[1]]
        known = known * (weights[chosen].sum() + 1e-30) / (weights.sum() + 1e-30)
    own = Dataset.of(replace(observation, exposure=None, mask=None, background=None), psf).pixels
    pixels = own._replace(
        exposure=dataset.pixels.exposure, template=dataset.pixels.template, known=known
    )
    # The parts share one error of the PSF, which would average away if each had it apart.
    error = dataset.psf_error
    error = error._replace(roughness=error.roughness * np.sqrt(n_parts))
    return Dataset(observation, pixels, psf, dataset.to_pixels, psf_error=error)


def _scaled(dataset: Dataset, background: Background, share: float) -> Background:
    counts = background.counts if np.isfinite(background.counts) else dataset.pixels.template.sum()
    return background._replace(factor=share * background.factor, counts=float(share * counts))


def _band_psf(member: Exposure, dataset: Dataset, energies: FloatArray) -> LocalPSF:
    """Return an exposure's PSF, as much wider or narrower as its calibration is in a band."""
    psf, observation = dataset.psf, dataset.observation
    off_axis = np.zeros(psf.index.shape)
    if observation.axis is not None and observation._arcseconds:
        x, y = node_positions(psf.shape, len(psf.index))
        off_axis = np.hypot(x - observation.axis[0], y - observation.axis[1])
        off_axis *= observation._arcseconds / 60
    angles = np.linspace(off_axis.min(), off_axis.max(), _ANGLES)
    maps = psf.maps.copy()
    maps[LOG_FWHM] += np.interp(
        off_axis,
        angles,
        np.log(relative_width(member.observation, member.settings, energies, angles.tolist())),
    )
    return replace(psf, maps=maps)
