"""Energy fluxes with no spectral model: each photon's weight times its energy, over the area."""

from collections.abc import Sequence

import astropy.units as u
import numpy as np

from .._typing import BoolArray, FloatArray
from .._utils.notes import note
from .._utils.threads import working
from ..data.observation import Observation
from ..diagnostics.photons import SourcePhotons, over_sources
from ..errors import InputError
from ..io.responses import Area
from ..model.sources import X, Y, sizes
from ..model.transfer import seen_by
from ..stats.intervals import Estimate
from ..tables.fluxes import Counts, local_exposure
from .exposure import ExposureAccount, energy_range

_ERG = u.keV.to(u.erg)
# Of the greatest area. Below it nearly all events are background, and each would outweigh a source.
_LEAST_AREA = 0.005


def check_for_areas(observations: Sequence[Observation]) -> None:
    """Refuse files that an ARF cannot be applied to."""
    for each in observations:
        if each.energies is None or each.live_time is None:
            lack, remedy = (
                ("photons with energies", "Use --conversion")
                if each.energies is None
                else ("live time", "Give --live-time")
            )
            raise InputError(f"{each.meta.get('file')} has no {lack}, which --arf needs. {remedy}.")


class EnergyFluxes:
    """The sums of weight x energy / area of each source of an account, in each part."""

    def __init__(self, account: ExposureAccount, areas: Sequence[Area]) -> None:
        counts, analysis = account.counts, account.counts.analysis
        parts, own = analysis.parts, [areas[file] for file in counts.file]
        worth = [
            _worth(area, each.observation.energies)
            for area, each in zip(own, parts.model.datasets, strict=True)
        ]
        if lost := sum(np.count_nonzero(each == 0) for each in worth):
            note(
                f"{lost:,} events at energies where the ARF has almost no area are not in energy_flux."
            )

        def summed(photons: SourcePhotons) -> FloatArray:
            each, share = photons.values(list(worth)), photons.probability
            terms = (
                photons.weight * each,
                (photons.weight * each) ** 2,
                share * each,
                share * each**2,
            )
            return np.array([np.bincount(photons.dataset, term, len(own)) for term in terms])

        with working(analysis.settings.threads, analysis.settings.progress_bar):
            sums = np.reshape(over_sources(parts.model, counts.scales, summed), (-1, 4, len(own)))
        self._account, (self._sums, self._squares, first, second) = account, sums.transpose(1, 0, 2)
        typical, mean_areas = np.transpose(
            [
                _typical(area, *energy_range(analysis.observations[file], band, analysis.cuts))
                for area, file, band in zip(own, counts.file, parts.label, strict=True)
            ]
        )
        # One typical photon more, so that a band with none has a unit too.
        self._photon = (second + typical**2) / (first + typical)
        self._seconds, self._areas = live_times(counts), mean_areas

    def estimate(self, chosen: BoolArray | None = None) -> Estimate:
        """Return the flux in some parts. Each file counts by its exposure times its mean area."""
        analysis = self._account.counts.analysis
        weights = self._account.weights(self._seconds * self._areas, chosen) * self._areas
        terms, seen = weights * self._sums, np.where(weights.any(axis=1), 1.0, np.nan)
        variance = np.sum(weights**2 * self._squares, axis=1)
        for m, exposure in enumerate(analysis.exposures):
            error = exposure.psf.fitted.get("flux_error", 0.0)
            variance += (error * terms[:, analysis.parts.member == m].sum(axis=1)) ** 2
        steps = weights * self._photon
        due = np.maximum(terms, 0.0) + 1e-3 * steps
        photon = (due * steps).sum(axis=1) / np.maximum(due.sum(axis=1), 1e-300)
        return Estimate(seen * terms.sum(axis=1), seen * variance, seen * photon)


def live_times(counts: Counts) -> FloatArray:
    """Return each source's seconds in each part, less what a map says that it loses."""
    seconds = []
    for m, exposure in enumerate(counts.analysis.exposures):
        observation, sources = exposure.observation, seen_by(counts.model, m).sources
        x, y, share = sources[:, X], sources[:, Y], np.ones(len(sources))
        if observation.exposure is not None:
            share = (
                local_exposure(observation, x, y, sizes(sources))[1] / observation.exposure.max()
            )
            note(
                "The ARF was taken to hold where the exposure map peaks, and to change elsewhere as the map does, alike at all energies of a map."
            )
        else:
            note(
                "The ARF was taken to hold for every source. Far from where it was made, give an exposure map."
            )
            if (chips := observation._chip_times) is not None and len(x):
                share = chips.shares(*observation.to_file(x, y)) @ chips.live
        seconds.append(share * observation.live_time)
    return np.transpose(seconds)[:, counts.analysis.parts.member]


def _worth(area: Area, energies: FloatArray | None) -> FloatArray:
    """Return the erg / cm2 that each photon stands for."""
    assert energies is not None
    areas = area.at(energies)
    return _ERG * np.divide(
        energies, areas, out=np.zeros(len(areas)), where=areas > _LEAST_AREA * area.area.max()
    )


def _typical(area: Area, low: float, high: float) -> tuple[float, float]:
    """Return a photon's usual erg / cm2 in a band, and the mean area, for a photon index of 1."""
    energies = np.geomspace(max(low, area.low[0], 1e-2), max(min(high, area.high[-1]), 1e-2), 200)
    areas = area.at(energies) + 1e-30
    return float(_ERG * energies.sum() / areas.sum()), float(areas.mean())
