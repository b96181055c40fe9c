"""Each source's counts in all, in each file and in each band, from its fluxes in an analysis."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma

from .._typing import BoolArray, FloatArray, IntArray
from .._utils.threads import working
from ..data.bands import BAND_NAMES
from ..data.grid import reference_exposure
from ..data.observation import Observation
from ..fitting.free_fluxes import forced_fluxes
from ..fitting.likelihood import LEAST_EXPOSED
from ..flags import SourceFlag
from ..model.field import FieldModel
from ..model.sources import X, Y, sizes
from ..model.transfer import fluxes_of, seen_by
from ..search.result import Analysis
from ..stats.intervals import Estimate, hardness_interval

# Of its best coverage in any exposure. With less, one would add more noise than counts to the sum.
WORTH_ADDING = 0.25


@dataclass(frozen=True, eq=False)
class Counts:
    """The counts of a `model`'s sources in each of an analysis's parts.

    `fluxes` may be below zero, and have some `covariance`. `scales` turns them into the data's own
    counts, and is 0 for a part that misses a source. `coverage` is by exposure.
    """

    analysis: Analysis
    model: FieldModel
    fluxes: FloatArray
    covariance: FloatArray
    guessed: BoolArray | bool
    coverage: FloatArray
    scales: FloatArray

    @classmethod
    def of(cls, analysis: Analysis) -> "Counts":
        """Weigh each source by the exposure at its place."""
        parts = analysis.parts
        fluxes = fluxes_of(parts.model.sources) + parts.deficits
        return cls._placed(
            analysis, analysis.model, fluxes, analysis.flux_covariance, parts.guessed
        )

    @classmethod
    def at(cls, analysis: Analysis, x: FloatArray, y: FloatArray) -> "Counts":
        """Measure one more point source at each of some places, with its neighbours refitted."""
        with working(analysis.settings.threads, analysis.settings.progress_bar):
            fluxes, covariance = forced_fluxes(analysis.parts.model, x, y)
        probes = analysis.model.with_sources(analysis.model.points(x, y))
        return cls._placed(analysis, probes, fluxes, covariance, False)

    @classmethod
    def typical(
        cls, analysis: Analysis, x: FloatArray, y: FloatArray, counts: FloatArray
    ) -> "Counts":
        """Share out some counts at each place, as a typical source's are."""
        probes, shares = (
            analysis.model.with_sources(analysis.model.points(x, y)),
            analysis.parts.model.shares,
        )
        own = cls._placed(
            analysis,
            probes,
            np.tile(shares, (len(x), 1)),
            np.zeros((len(x), *2 * shares.shape)),
            False,
        )
        return replace(
            own, fluxes=np.outer(counts / np.maximum(own.scales @ shares, 1e-300), shares)
        )

    @classmethod
    def _placed(cls, analysis: Analysis, model: FieldModel, *measured: Any) -> "Counts":
        coverage, scales = exposure_scales(analysis, model)
        return cls(analysis, model, *measured, coverage, scales[:, analysis.parts.member])  # type: ignore[call-arg]

    @property
    def file(self) -> IntArray:
        """The file of each part."""
        return np.array([each.file for each in self.analysis.exposures])[self.analysis.parts.member]

    @property
    def files(self) -> dict[str, BoolArray]:
        """The parts of each file, by the suffix of its columns; none if there is one file."""
        return {f"_{n + 1}": self.file == n for n in range(self.file.max() + 1) if self.file.any()}

    @property
    def bands(self) -> dict[str, BoolArray]:
        """The parts of each band, likewise."""
        names = BAND_NAMES.get(len(self.analysis.cuts) + 1, ())
        return {f"_{name}": self.analysis.parts.label == b for b, name in enumerate(names)}

    def estimate(
        self, chosen: BoolArray | None = None, weights: FloatArray | float = 1.0
    ) -> Estimate:
        """Return the sum of the counts in some parts, times their `weights`; NaN if none has data.

        A deficit in one file offsets an excess in another, but a band's sum stops at zero.
        """
        parts = self.analysis.parts
        chosen = np.ones(len(parts.member), bool) if chosen is None else chosen
        scales = np.nan_to_num(self.scales * chosen * weights)
        terms = scales * self.fluxes
        in_bands = terms @ (parts.label[:, None] == np.unique(parts.label))
        total = np.where(
            (in_bands > 0).any(axis=1), np.maximum(in_bands, 0).sum(1), in_bands.sum(1)
        )
        variance = self._covariance(scales, scales)
        for m, exposure in enumerate(self.analysis.exposures):
            error = exposure.psf.fitted.get("flux_error", 0.0)
            variance += (error * terms[:, parts.member == m].sum(axis=1)) ** 2
        due = (scales > 0) * self.scales * parts.model.shares
        # A photon is worth more flux where less of the source is on the data.
        caught = np.maximum(self.coverage[:, parts.member], LEAST_EXPOSED) * np.maximum(
            self.scales, 1e-300
        )
        gains = np.array([each.counts.gain for each in self.analysis.exposures])[parts.member]
        photon = (due * scales / caught / gains).sum(axis=1) / np.maximum(due.sum(axis=1), 1e-300)
        seen = np.where(scales.any(axis=1), 1.0, np.nan)
        if not chosen[np.isin(parts.member, parts.member[chosen])].all():
            seen[np.all((scales == 0) | self.guessed, axis=1)] = np.nan
        return Estimate(seen * total, seen * variance, seen * photon)

    def columns(self) -> dict[str, FloatArray]:
        """Return the counts in each file and band, where there are several, and the intervals."""
        columns: dict[str, FloatArray] = {}
        for suffix, chosen in (self.files | self.bands).items():
            columns |= described(f"flux{suffix}", self.estimate(chosen), suffix in self.bands)
        columns["flux_lo"], columns["flux_hi"] = self.estimate().interval()
        return columns | (self._hardness() if self.analysis.cuts else {})

    def _hardness(self) -> dict[str, FloatArray]:
        """Return (hard - soft) / (hard + soft), from the files that hold both if any does."""
        in_soft, *_, in_hard = self.bands.values()
        if (
            both := np.isin(self.file, np.intersect1d(self.file[in_soft], self.file[in_hard]))
        ).any():
            in_soft, in_hard = in_soft & both, in_hard & both
        ends = self.estimate(in_soft), self.estimate(in_hard)
        (soft, soft_err), (hard, hard_err) = ((each.value, each.error) for each in ends)
        shared = self._covariance(self.scales * in_soft, self.scales * in_hard)
        variance = (soft * hard_err) ** 2 + (hard * soft_err) ** 2 - 2 * soft * hard * shared
        error = 2 * np.sqrt(np.maximum(variance, 0.0)) / (hard + soft) ** 2
        values = (hard - soft) / (hard + soft), np.minimum(error, 1.0), *hardness_interval(*ends)
        return dict(
            zip(("hardness", "hardness_err", "hardness_lo", "hardness_hi"), values, strict=True)
        )

    def _covariance(self, first: FloatArray, second: FloatArray) -> FloatArray:
        return np.einsum("ka,kab,kb->k", first, self.covariance, second)


def described(name: str, estimate: Estimate, interval: bool = True) -> dict[str, FloatArray]:
    """Return the columns of a quantity: its value, its error, and the ends of any `interval`."""
    ends = (
        dict(zip((f"{name}_lo", f"{name}_hi"), estimate.interval(), strict=True))
        if interval
        else {}
    )
    return {name: estimate.value, f"{name}_err": estimate.error} | ends


def exposure_scales(analysis: Analysis, model: FieldModel) -> tuple[FloatArray, FloatArray]:
    """Return how much of each source each exposure covers, and its counts per flux."""
    coverage, scales = np.empty((2, len(model.sources), len(analysis.exposures)))
    piled = np.zeros(coverage.shape, bool)
    for m, view in enumerate(analysis.exposures):
        sources, observation = seen_by(model, m).sources, model.datasets[m].observation
        x, y = sources[:, [X, Y]].T
        coverage[:, m], exposure = local_exposure(observation, x, y, sizes(sources))
        scales[:, m] = exposure / reference_exposure(observation) / view.counts.gain
        piled[:, m] = view.artefacts.flags(x, y) & SourceFlag.PILE_UP
    added = piled | (coverage >= WORTH_ADDING * coverage.max(axis=1, keepdims=True))
    return coverage, scales * added


def local_exposure(
    observation: Observation, x: FloatArray, y: FloatArray, fwhm: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the share of each source's core that has data, and the mean exposure of that share."""
    height, width = observation.shape
    coverage, exposure = np.ones(len(x)), np.full(len(x), reference_exposure(observation))
    inside = np.minimum(np.minimum(x, width - 1 - x), np.minimum(y, height - 1 - y)) > 1.5 * fwhm
    plain = observation.mask is None and observation.exposure is None
    for k in np.flatnonzero(~(inside & plain)):
        columns, along_x = _core_weights(x[k], fwhm[k], width)
        rows, along_y = _core_weights(y[k], fwhm[k], height)
        weights = np.outer(along_y, along_x)
        if observation.mask is not None:
            weights *= ~observation.mask[rows, columns]
        coverage[k] = weights.sum()
        if observation.exposure is not None and coverage[k] > 0:
            exposure[k] = (weights * observation.exposure[rows, columns]).sum() / coverage[k]
    return coverage, exposure


def _core_weights(centre: float, fwhm: float, size: int) -> tuple[slice, FloatArray]:
    """Return the pixels along one axis that a source's core covers, and its share in each."""
    pixels = np.arange(np.floor(centre - 1.5 * fwhm), np.ceil(centre + 1.5 * fwhm) + 1).astype(int)
    weights = np.exp(-0.5 * ((pixels - centre) / (fwhm * gaussian_fwhm_to_sigma)) ** 2)
    on_image = (pixels >= 0) & (pixels < size)
    first = max(pixels[0], 0)
    return slice(first, first + on_image.sum()), weights[on_image] / weights.sum()
