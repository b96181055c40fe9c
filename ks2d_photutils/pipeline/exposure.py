"""The one account of exposure: what the counts of a source in any files and bands are divided by.

Parts that hold the same energies are visits or cameras, and their exposures add. Parts that hold
other energies are bands, and their rates add.
"""

from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from scipy.sparse.csgraph import connected_components

from .._typing import BoolArray, FloatArray, IntArray
from .._utils.notes import note, tell
from ..data.bands import SAME_EDGE
from ..data.observation import Observation
from ..errors import InputError
from ..model.sources import X, Y, sizes
from ..model.transfer import seen_by
from ..rates import conversion_factor, rate_divisors
from ..search.exposures import NO_BAND, Exposure
from ..stats.intervals import Estimate
from ..tables.fluxes import Counts

ENERGY_FLUX = u.erg / u.cm**2 / u.s
_DIVIDED = 0.1, 10.0  # live times that one unit of an image is worth, if it is a rate already


class ExposureAccount:
    """The `divisors` of some `counts`, by kind: a row for each source, a column for each part.

    The kinds are "rate", "photon_flux" and "energy_flux", so far as each is known; `refusal` says
    why none is. `conversions` has one for each file, or one for each band.
    """

    def __init__(
        self, counts: Counts, unit: str | None = None, conversions: Sequence[Any] = ()
    ) -> None:
        self.counts, self.alike = counts, _alike(counts)
        self.divisors: dict[str, FloatArray] = {}
        self.units: dict[str, u.UnitBase] = {}
        self.record: dict[str, Any] = {}
        self.refusal: InputError | None = None
        try:
            self._divide(unit)
        except InputError as refusal:
            self.refusal = refusal
        if len(conversions) and self.refusal is None:
            self._convert(conversions)

    def estimate(self, kind: str, chosen: BoolArray | None = None) -> Estimate:
        """Return one kind of rate, or the "flux" in counts, in some parts or in all."""
        if kind == "flux":
            return self.counts.estimate(chosen)
        return self.counts.estimate(chosen, self.weights(self.divisors[kind], chosen))

    def weights(self, divisors: FloatArray, chosen: BoolArray | None = None) -> FloatArray:
        """Return the inverse of the sum of some divisors, over the parts that are like each."""
        used = (
            (self.counts.scales > 0) & np.isfinite(divisors) & (True if chosen is None else chosen)
        )
        # Where one file's energies are not known, all photons of every file are one band.
        file, label = self.counts.file, self.counts.analysis.parts.label
        alike, shared = self.alike[:, None] == self.alike, np.ones(len(file))
        if label.max() != NO_BAND and (label[True if chosen is None else chosen] == NO_BAND).any():
            alike, shared = np.ones_like(alike), 1 / np.bincount(file)[file]
        total = (np.where(used, divisors, 0.0) * shared) @ alike
        return np.divide(1.0, total, out=np.zeros(total.shape), where=used & (total > 0))

    def _divide(self, unit: str | None) -> None:
        analysis, each = self.counts.analysis, []
        own_unit = analysis.observations[0].unit or u.ct
        if any(base.is_equivalent(u.s) for base in own_unit.bases):
            raise InputError(
                f"The fluxes are in {own_unit}, which is a rate already. Use them as they are."
            )
        for m, exposure in enumerate(analysis.exposures):
            sources = seen_by(self.counts.model, m).sources
            places = sources[:, X], sources[:, Y], sizes(sources)
            divisors, record = rate_divisors(exposure.observation, *places, exposure_unit=unit)
            if _is_rate(exposure):
                note("One unit of the image is about one count a second, so fluxes are rates.")
                divisors = {"rate": np.ones(len(sources)) * u.s}
            each.append(divisors)
            self.record = self.record or record
        kinds = [kind for kind in each[0] if all(kind in own for own in each)]
        if not kinds:
            raise InputError(
                "The files' exposure maps are of different kinds. Give maps in one unit."
            )
        for kind in kinds:
            self.divisors[kind] = np.transpose([own[kind].value for own in each])[
                :, analysis.parts.member
            ]
            photons = kind == "photon_flux" and own_unit == u.ct
            self.units[kind] = (u.ph if photons else own_unit) / each[0][kind].unit

    def _convert(self, conversions: Sequence[Any]) -> None:
        file, label = self.counts.file, self.counts.analysis.parts.label
        if not (self.counts.analysis.observations[0].unit or u.ct).is_equivalent(
            (u.ct, u.ph, u.one)
        ):
            raise InputError("The data are not in counts, which a conversion needs. Leave it out.")
        if len(conversions) not in (1, file.max() + 1, len(self.counts.bands) * (label.min() >= 0)):
            raise InputError(
                f"--conversion was given {len(conversions)} times, for {file.max() + 1} files and "
                f"{len(self.counts.bands) or 'no'} bands. Give it once, or once for each of either."
            )
        index = (
            0 * file
            if len(conversions) == 1
            else file
            if len(conversions) == file.max() + 1
            else label
        )
        if len(conversions) == file.max() + 1 == len(self.counts.bands):
            note("There are as many files as bands. Each --conversion was taken as that of a file.")
        divisors = np.empty(self.counts.scales.shape)
        for k, (kind, factor) in enumerate(map(conversion_factor, conversions)):
            if kind not in self.divisors:
                raise InputError(
                    f"The conversion {conversions[k]} applies to {kind}, which is not known. "
                    + (
                        "Give --live-time."
                        if kind == "rate"
                        else "Give an exposure map in cm2 s, or erg / cm2 a count."
                    )
                )
            divisors[:, index == k] = self.divisors[kind][:, index == k] / factor.value
        self.divisors["energy_flux"], self.units["energy_flux"] = divisors, ENERGY_FLUX
        # One factor for all energies says nothing of a band.
        self.converts_bands = all(len(set(label[index == k])) == 1 for k in range(len(conversions)))

    converts_bands = False


def _is_rate(exposure: Exposure) -> bool:
    """Say whether an image was divided by its exposure already, as its noise shows."""
    seconds, counts = exposure.observation.live_time, exposure.counts
    if (
        seconds is None
        or counts.note is None
        or exposure.settings.gain is not None
        or seconds < 100
    ):
        return False
    return bool(_DIVIDED[0] < counts.gain / seconds < _DIVIDED[1])


def energy_range(
    observation: Observation, label: int, cuts: Sequence[float]
) -> tuple[float, float]:
    """Return the keV that a file holds of one band."""
    low, high = observation.band or (0.0, np.inf)
    if label == NO_BAND or (observation.energies is None and not observation.planes):
        return low, high
    edges = [0.0, *cuts, np.inf]
    return max(low, edges[label]), min(high, edges[label + 1])


def _alike(counts: Counts) -> IntArray:
    """Label the parts, with one label for those whose energies overlap."""
    analysis, label = counts.analysis, counts.analysis.parts.label
    files = [analysis.observations[file] for file in counts.file]
    low, high = np.transpose(
        [energy_range(o, b, analysis.cuts) for o, b in zip(files, label, strict=True)]
    )
    overlap = SAME_EDGE * np.maximum(low[:, None], low) < np.minimum(high[:, None], high)
    overlap &= label[:, None] == label
    stated = np.array([each.band is not None for each in files])
    differ = (low[:, None] > SAME_EDGE * low) | (high[:, None] > SAME_EDGE * high)
    for a, b in np.argwhere(overlap & differ & stated & stated[:, None])[:1]:
        tell(
            f"Files {counts.file[a] + 1} and {counts.file[b] + 1} "
            f"hold {low[a]:.3g} to {high[a]:.3g} "
            f"and {low[b]:.3g} to {high[b]:.3g} keV of one band. Its rates are their mean; give "
            "--energy or --bands so that they hold the same."
        )
    return connected_components(overlap, directed=False)[1]
