"""Each source's counts in all, in each file and in each band, from its fluxes in an analysis."""

from dataclasses import dataclass

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma

from .._typing import BoolArray, FloatArray
from ..data.bands import BAND_NAMES
from ..data.grid import reference_exposure
from ..data.observation import Observation
from ..flags import SourceFlag
from ..model.field import FieldModel
from ..model.sources import X, Y, sizes
from ..model.transfer import fluxes_of, seen_by
from ..search.result import Analysis

# Of its best coverage in any exposure. With less, one would add more noise than counts to the sum.
WORTH_ADDING = 0.25


@dataclass(frozen=True, eq=False)
class Counts:
    """Turns fluxes into the data's own counts. `scales` is 0 for a part that misses a source."""

    analysis: Analysis
    coverage: FloatArray
    scales: FloatArray

    @classmethod
    def of(cls, analysis: Analysis) -> "Counts":
        """Weigh each source by the exposure at its place."""
        coverage, scales = exposure_scales(analysis, analysis.model)
        return cls(analysis, coverage, scales[:, analysis.parts.member])

    def summed(self, chosen: BoolArray | None = None) -> tuple[FloatArray, FloatArray]:
        """Return the counts in some parts and their errors; NaN where none sees the source."""
        parts, scales = self.analysis.parts, self.scales * (True if chosen is None else chosen)
        counts = scales * fluxes_of(parts.model.sources)
        variance = self._covariance(scales, scales)
        for m, view in enumerate(self.analysis.exposures):
            error = view.psf.fitted.get("flux_error", 0.0)
            variance += (error * counts[:, parts.member == m].sum(axis=1)) ** 2
        if chosen is not None:
            # With no photon and no background, the formal error would vanish.
            variance = np.maximum(variance, scales.max(axis=1) ** 2)
        seen = np.where(scales.any(axis=1), 1.0, np.nan)
        if chosen is not None and not chosen[np.isin(parts.member, parts.member[chosen])].all():
            seen[np.all((scales == 0) | parts.guessed, axis=1)] = np.nan
        return seen * counts.sum(axis=1), seen * np.sqrt(variance)

    def by_part(self) -> dict[str, FloatArray]:
        """Return the columns of counts in each file and each band, where there are several."""
        analysis, columns = self.analysis, {}
        file = np.array([member.file for member in analysis.exposures])[analysis.parts.member]
        groups = {str(n + 1): file == n for n in range(file.max() + 1) if file.any()}
        if analysis.cuts:
            names = BAND_NAMES[len(analysis.cuts) + 1]
            groups |= {name: analysis.parts.label == b for b, name in enumerate(names)}
        for name, chosen in groups.items():
            columns[f"flux_{name}"], columns[f"flux_{name}_err"] = self.summed(chosen)
        return columns

    def hardness(self) -> tuple[FloatArray, FloatArray]:
        """Return (hard - soft) / (hard + soft) and its error."""
        label = self.analysis.parts.label
        in_soft, in_hard = label == 0, label == len(self.analysis.cuts)
        (soft, soft_err), (hard, hard_err) = self.summed(in_soft), self.summed(in_hard)
        shared = self._covariance(self.scales * in_soft, self.scales * in_hard)
        variance = (soft * hard_err) ** 2 + (hard * soft_err) ** 2 - 2 * soft * hard * shared
        error = 2 * np.sqrt(np.maximum(variance, 0.0)) / (hard + soft) ** 2
        return (hard - soft) / (hard + soft), np.minimum(error, 1.0)

    def _covariance(self, first: FloatArray, second: FloatArray) -> FloatArray:
        return np.einsum("ka,kab,kb->k", first, self.analysis.flux_covariance, second)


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
