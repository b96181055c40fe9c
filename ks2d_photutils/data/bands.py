"""Energy bands: where to cut them, and an observation's share of each."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np

from .._typing import BoolArray, FloatArray, IntArray
from .._utils.notes import note
from ..errors import InputError
from .inputs import event_pixels
from .observation import Observation

#: The names of two bands, and of three.
BAND_NAMES = {2: ("soft", "hard"), 3: ("soft", "medium", "hard")}
#: In keV: those of the Chandra Source Catalog, for X-rays of no known mission.
USUAL_CUTS = (1.2, 2.0)
#: The ratio within which two energies are one edge of a band.
SAME_EDGE = 1.1
_MANY = 1000
_LEAST_SHARE = 0.01  # of the photons, in a band that is chosen automatically
_HOW = (
    "Give auto, none, one or two energies to cut at (1.2,2), or three or four edges "
    "(0.5,1.2,2,7), rising and in keV or with units."
)


def parsed_bands(bands: Any) -> str | tuple[float, ...]:
    """Return the ``bands`` option as "auto", "none" or energies in keV."""
    if bands is None or bands is False:
        return "none"
    if isinstance(bands, str) and bands.strip().lower() in ("auto", "none"):
        return bands.strip().lower()
    try:
        words = bands.split(",") if isinstance(bands, str) else list(np.ravel(bands))
        given = [u.Quantity(word) for word in words]
        edges = tuple(float(e.value if e.unit == u.one else e.to_value(u.keV)) for e in given)
    except (TypeError, ValueError):
        edges = ()
    if not (1 <= len(edges) <= 4 and np.all(np.diff([-1e-300, *edges, np.inf]) > 0)):
        raise InputError(f"bands is {bands!r}. {_HOW}")
    return edges


def within_bands(observation: Observation, bands: str | tuple[float, ...]) -> Observation:
    """Leave out the photons beyond the outer edges of the bands, if those are given."""
    if isinstance(bands, str) or len(bands) < 3 or not has_spectrum(observation):
        return observation
    energies, counts = spectrum(observation)
    inside = (energies >= bands[0]) & (energies <= bands[-1])
    if inside.all():
        return observation
    if not inside.any():
        raise InputError(_empty_band(bands[0], bands[-1], energies))
    note(
        f"{counts[~inside].sum():,.0f} counts outside the bands, {bands[0]:g} to {bands[-1]:g} "
        "keV, were left out."
    )
    return part_of(observation, inside)


def has_spectrum(observation: Observation) -> bool:
    """Say whether an observation can be cut into bands."""
    if observation.energies is not None:
        return bool(np.isfinite(observation.energies).any())
    return len(observation.planes) > 1 and all(map(typical_energy, observation.planes))


def typical_energy(image: Observation) -> float | None:
    """Return the energy that stands for an image's photons, if its header tells."""
    if energy := image.meta.get("mean_energy"):
        return float(energy)
    band = image.band or (0, 0)
    return float(np.sqrt(band[0] * band[1])) if 0 < band[0] * band[1] < np.inf else None


def spectrum(observation: Observation) -> tuple[FloatArray, FloatArray]:
    """Return the energy and the counts of each event or plane, or of the one image."""
    if observation.energies is not None:
        return observation.energies, np.ones(len(observation.energies))
    images = observation.planes or (observation,)
    energies = np.array([typical_energy(image) or np.nan for image in images])
    return energies, np.array([max(image.counts.sum(), 0.0) for image in images])


def band_cuts(
    observations: Sequence[Observation], bands: str | tuple[float, ...], usual: Sequence[float]
) -> tuple[float, ...]:
    """Return the energies between the bands; none if there are no bands to tell apart.

    By default they are those of the mission's `usual` cuts that leave photons in every band.
    """
    if bands == "none":
        return ()
    energies, counts = map(np.concatenate, zip(*map(spectrum, observations), strict=True))
    known = np.isfinite(energies)
    energies, counts = energies[known], counts[known]
    if not isinstance(bands, str):
        cuts = bands[1:-1] if len(bands) > 2 else bands
        if not len(energies):
            raise InputError("The data have no energies, so there are no bands. Leave out --bands.")
        held = np.bincount(band_of(energies, cuts), minlength=len(cuts) + 1)
        if not held.all():
            edges, empty = (0.0, *cuts, np.inf), int(held.argmin())
            raise InputError(_empty_band(edges[empty], edges[empty + 1], energies))
        return cuts
    if not counts.sum() > 0:
        return ()

    def fills(cuts: Sequence[float]) -> bool:
        held = np.bincount(band_of(energies, cuts), counts, len(cuts) + 1)
        return bool(held.min() > _LEAST_SHARE * counts.sum())

    levels = [2 * _LEAST_SHARE, 1 / 3, 2 / 3, 1 - 2 * _LEAST_SHARE]
    low, *thirds, high = np.quantile(energies, levels, weights=counts, method="inverted_cdf")
    middle = list(usual)[max(len(usual) - 3, 0) :][:2]
    # Steep spectra span decades, and the few hard photons have the sharpest PSF.
    even = np.geomspace(low, high, 4)[1:3]
    choices: list[Any] = [middle, even, thirds, middle[-1:], [np.sqrt(low * high)]]
    rounded = (tuple(float(f"{cut:.2g}") for cut in cuts) for cuts in choices if len(cuts))
    return next((cuts for cuts in rounded if fills(cuts)), ())


def band_of(energies: FloatArray, cuts: Sequence[float]) -> IntArray:
    """Return the band of each energy. Those that are unknown go with the second."""
    return np.where(np.isfinite(energies), np.searchsorted(cuts, energies, "right"), 1)


def held_bands(observation: Observation, cuts: Sequence[float]) -> list[int]:
    """Return the bands in which an event list could have had photons, whether it has or not."""
    assert observation.energies is not None
    held, edges = set(band_of(observation.energies, cuts).tolist()), [0.0, *cuts, np.inf]
    low, high = observation.band or (0.0, np.inf)
    for b in range(len(cuts) + 1):
        # So many photons with none in a band show that it was cut, though the header is silent.
        if len(observation.energies) < _MANY and max(low, edges[b]) * SAME_EDGE < min(
            high, edges[b + 1]
        ):
            held.add(b)
    return sorted(held)


def part_of(observation: Observation, chosen: BoolArray) -> Observation:
    """Return an observation of some of its events, or of some of its planes."""
    if observation.events is None:
        return _summed(
            observation, [p for p, k in zip(observation.planes, chosen, strict=True) if k]
        )
    names = ("events", "energies", "times", "event_rows")
    rows = {name: v[chosen] for name in names if (v := getattr(observation, name)) is not None}
    pixels = event_pixels(rows["events"], observation.shape)[1]
    counts = np.bincount(pixels, minlength=observation.counts.size).reshape(observation.shape)
    # A level was for all the photons. A map still has the right shape, and its scale is fitted.
    background = observation.background if isinstance(observation.background, np.ndarray) else None
    return replace(observation, counts=counts.astype(float), background=background, **rows)


def _summed(cube: Observation, planes: list[Observation]) -> Observation:
    counts = np.array([plane.counts for plane in planes])
    weights = np.maximum(counts.sum(axis=(1, 2)), 0.0) + 1e-9
    energy = np.exp(np.average(np.log([typical_energy(p) or 1.0 for p in planes]), weights=weights))
    masks = [plane.mask for plane in planes if plane.mask is not None]
    mask = np.any(masks, axis=0) if masks else None
    exposure = background = band = None
    if all(plane.exposure is not None for plane in planes):
        exposure = np.average(np.array([plane.exposure for plane in planes]), 0, weights)
    if all(plane.background is not None for plane in planes):
        background = sum(plane.background for plane in planes)  # type: ignore[misc]
    if limits := [limit for plane in planes for limit in plane.band or ()]:
        band = min(limits), max(limits)
    return replace(
        cube,
        counts=counts.sum(axis=0) * (1.0 if mask is None else ~mask),
        mask=mask,
        exposure=exposure,
        background=background,
        band=band,
        planes=tuple(planes),
        meta=cube.meta | {"mean_energy": float(energy)},
    )


def _empty_band(low: float, high: float, energies: FloatArray) -> str:
    return (
        f"The band from {low:g} to {high:g} keV is empty: the data run from "
        f"{np.nanmin(energies):.3g} to {np.nanmax(energies):.3g} keV. Give --bands in that range."
    )
