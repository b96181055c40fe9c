"""Energy fluxes with no spectral model: each photon's weight times its energy, over the area."""

from collections.abc import Sequence

import astropy.units as u
import numpy as np

from .._typing import BoolArray, FloatArray
from .._utils.notes import note
from .._utils.threads import working
from ..data.observation import Observation
from ..diagnostics.photons import SourcePhotons, over_blend_photons
from ..errors import InputError
from ..fitting.free_fluxes import BlendFit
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
        worth: list = [
            _worth(area, each.observation.energies)
            for area, each in zip(own, parts.model.datasets, strict=True)
        ]
        if lost := sum(np.count_nonzero(each == 0) for each in worth):
            note(
                f"{lost:,} events at energies where the ARF has almost no area "
                "are not in energy_flux."
            )

        typical, self._rare, self._areas = np.transpose(
            [
                _typical(area, *energy_range(analysis.observations[file], band, analysis.cuts))
                for area, file, band in zip(own, counts.file, parts.label, strict=True)
            ]
        )

        def summed(blend: BlendFit, k: int, photons: SourcePhotons) -> FloatArray:
            each, part = photons.values(worth), photons.dataset
            n, total = (np.bincount(part, photons.probability * v, len(own)) for v in (1.0, each))
            means, scales = (total + typical) / (n + 1), counts.scales[photons.row]
            # Through the positions a photon pulls on the other parts too, each at its mean worth.
            terms = np.eye(len(own))[:, part] * photons.weight * (each - means[part])
            terms += (means * scales)[:, None] * photons.pulls(blend, k)
            return np.column_stack([terms.sum(axis=1), terms @ terms.T])

        with working(analysis.settings.threads, analysis.settings.progress_bar):
            sums = np.reshape(
                over_blend_photons(parts.model, counts.scales, summed), (-1, len(own), len(own) + 1)
            )
        self._account, self._sums, self._covariance = account, sums[..., 0], sums[..., 1:]
        self._seconds = live_times(counts)

    def estimate(self, chosen: BoolArray | None = None) -> Estimate:
        """Return the flux in some parts. Each file counts by its exposure times its mean area."""
        analysis = self._account.counts.analysis
        weights = self._account.weights(self._seconds * self._areas, chosen) * self._areas
        terms, seen = weights * self._sums, np.where(weights.any(axis=1), 1.0, np.nan)
        # The photons that carry most of a flux are rare, so one of them may be missing.
        photon = (weights * self._rare).max(axis=1, initial=0.0)
        variance = np.einsum("ka,kab,kb->k", weights, self._covariance, weights) + photon**2
        for m, exposure in enumerate(analysis.exposures):
            error = exposure.psf.fitted.get("flux_error", 0.0)
            variance += (error * terms[:, analysis.parts.member == m].sum(axis=1)) ** 2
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
                "The ARF was taken to hold where the exposure map peaks, "
                "and to change elsewhere as the map does, alike at all energies of a map."
            )
        else:
            note(
                "The ARF was taken to hold for every source. "
                "Far from where it was made, give an exposure map."
            )
            if (chips := observation._chip_times) is not None and len(x):
                share = chips.shares(*observation.to_file(x, y)) @ chips.live
        seconds.append(share * (observation.live_time or np.nan))
    return np.transpose(seconds)[:, counts.analysis.parts.member]


def _worth(area: Area, energies: FloatArray | None) -> FloatArray:
    """Return the erg / cm2 that each photon stands for."""
    assert energies is not None
    areas = area.at(energies)
    return _ERG * np.divide(
        energies, areas, out=np.zeros(len(areas)), where=areas > _LEAST_AREA * area.area.max()
    )


def _typical(area: Area, low: float, high: float) -> tuple[float, float, float]:
    """Return the mean worth of a band's photons, that weighted by itself, and the mean area.

    They are for a photon index of 2, which has even energy in each step of the log.
    """
    energies = np.geomspace(max(low, area.low[0], 1e-2), max(min(high, area.high[-1]), 1e-2), 200)
    worth, areas = _worth(area, energies), area.at(energies) + 1e-30
    counts = areas / energies
    return (
        float(counts @ worth / counts.sum()),
        float(counts @ worth**2 / (counts @ worth + 1e-300)),
        float(areas.mean()),
    )
