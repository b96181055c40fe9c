"""What its photons' energies and times say of a source: its colour, constancy, a hidden pair."""

from dataclasses import dataclass, field

import numpy as np

from .._typing import FloatArray
from ..data.clock import clock_offsets, equal_slices, has_times, is_scan, live_intervals, live_time
from ..data.plane import to_pixels
from ..model.sources import X, Y, sizes
from ..search.measure import place_seeds
from ..search.result import Analysis
from ..stats.rings import ring_pvalue
from ..stats.variability import constancy_pvalue
from .photons import SourcePhotons, over_sources

N_BINS = 128  # of a light curve, each of equal exposure
_CIRCLE = 1.2  # FWHM around a source, for the two-sample tests


@dataclass(eq=False)
class Marks:
    """One source's results, NaN where there are none.

    `light_curve` has sums and variances, in bins of some `exposure`.
    """

    median_energy: float = np.nan
    median_energy_err: float = np.nan
    ks_energy_pvalue: float = np.nan
    p_constant: float = np.nan
    ks_time_pvalue: float = np.nan
    light_curve: FloatArray = field(default_factory=lambda: np.zeros((2, 0)))
    exposure: FloatArray = field(default_factory=lambda: np.zeros(0))


class Clock:
    """The bins of time that an analysis's files share, and each file's exposure in them."""

    def __init__(self, analysis: Analysis) -> None:
        offsets = clock_offsets(analysis.observations)
        intervals = {
            file: live_intervals(observation) + offsets[file]
            for file, observation in enumerate(analysis.observations)
            if has_times(observation) and not is_scan(observation)
        }
        self._observations, self._offsets, self._intervals = (
            analysis.observations,
            offsets,
            intervals,
        )
        self.files, self.edges, self.exposure = list(intervals), np.empty(0), np.empty((0, 0))
        self.times: list[FloatArray | None] = []
        for m, dataset in zip(analysis.parts.member, analysis.parts.model.datasets, strict=True):
            file, times = analysis.exposures[m].file, dataset.observation.times
            self.times.append(times + offsets[file] if file in intervals else None)
        if intervals:
            self.edges = equal_slices(list(intervals.values()), N_BINS)
            self.exposure = np.diff([live_time(self.edges, each) for each in intervals.values()])

    def exposure_at(self, analysis: Analysis, row: int) -> FloatArray:
        """Return the `exposure` of a source, which is that of its own chips."""
        exposure = self.exposure.copy()
        for n, file in enumerate(self.files):
            if (chips := self._observations[file]._chip_times) is not None:
                m = [each.file for each in analysis.exposures].index(file)
                pixel = to_pixels(
                    analysis.model.datasets[m], analysis.model.sources[[row], X : Y + 1]
                )
                shares = chips.shares(*self._observations[file].to_file(*pixel.T))[0]
                lit = live_time(self.edges, self._intervals[file])
                own = (
                    live_time(each + self._offsets[file], self._intervals[file])
                    for each in chips.intervals
                )
                exposure[n] = (
                    shares
                    @ np.diff([live_time(lit, each) if len(each) else 0 * lit for each in own])
                    + 1e-12
                )
        return exposure


def source_marks(analysis: Analysis, scales: FloatArray) -> tuple[list[Marks], Clock]:
    """Measure each source, whose counts are its fluxes in the parts times its row of `scales`."""
    model, clock, seed = analysis.parts.model, Clock(analysis), analysis.settings.seed
    energies = [dataset.observation.energies for dataset in model.datasets]
    file_of = np.array([analysis.exposures[m].file for m in analysis.parts.member])
    seeds, widths = place_seeds(model, model.sources, seed), sizes(model.sources)

    def measure(photons: SourcePhotons) -> Marks:
        marks, rng = Marks(), np.random.default_rng(seeds[photons.row])
        file, energy = file_of[photons.dataset], photons.values(energies)
        time = photons.values(clock.times)
        near = np.hypot(*photons.offsets.T) < _CIRCLE * widths[photons.row]

        def two_sample(values: FloatArray) -> float:
            used = near & np.isfinite(values)
            lower = np.zeros(len(values), bool)
            for each in np.unique(file[used]):
                own = used & (file == each)
                lower[own] = values[own] <= np.median(values[own])
            return ring_pvalue(photons.offsets[used], lower[used], file[used], rng)

        if np.isfinite(energy).any():
            marks.median_energy, marks.median_energy_err = _median(energy, photons.weight)
            marks.ks_energy_pvalue = two_sample(energy)
        if np.isfinite(time).any():
            exposure = clock.exposure_at(analysis, photons.row)
            sums, steady, observed = _light_curves(photons, time, file, clock, exposure)
            marks.p_constant = constancy_pvalue(sums, steady, exposure, seed)
            marks.exposure = exposure.sum(axis=0)
            marks.light_curve = np.array([sums.sum(axis=0), observed.sum(axis=0)])
            marks.ks_time_pvalue = two_sample(time)
        return marks

    if not clock.files and all(each is None for each in energies):
        return [], clock
    return over_sources(model, scales, measure), clock


def _median(values: FloatArray, weights: FloatArray) -> tuple[float, float]:
    """Return the median of weighted values and its standard error; NaN if they are mostly noise."""
    order = np.argsort(values)[: np.count_nonzero(np.isfinite(values))]
    values, weights = values[order], weights[order]
    noise = np.sqrt(weights @ weights)
    if not weights.sum() > noise:
        return np.nan, np.nan
    # Weights may be negative, so the cumulative share is sorted to make it rise.
    shares = np.sort(np.cumsum(weights) - weights / 2) / weights.sum()
    step = noise / weights.sum() / 2
    low, median, high = np.interp([0.5 - step, 0.5, 0.5 + step], shares, values)
    return float(median), float(high - low) / 2


def _light_curves(
    photons: SourcePhotons, time: FloatArray, file: np.ndarray, clock: Clock, exposure: FloatArray
) -> FloatArray:
    """Return for each file and bin the weights' sum, its variance if steady, and its variance."""
    used = np.isfinite(time)
    place = np.searchsorted(clock.files, file[used]) * N_BINS
    place += np.searchsorted(clock.edges[1:-1], time[used])
    weight, own = photons.weight[used], photons.probability[used]
    sums, of_source, of_others = (
        np.bincount(place, each, clock.exposure.size).reshape(clock.exposure.shape)
        for each in (weight, own * weight**2, (1 - own) * weight**2)
    )
    # The source's own noise would be even in time; the others' is wherever their photons came.
    even = exposure * (of_source.sum(axis=1) / exposure.sum(axis=1))[:, None]
    return np.array([sums, even + of_others, of_source + of_others])
