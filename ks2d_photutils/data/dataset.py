"""One exposure in one band, ready to be fitted alone or with others."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._typing import BoolArray, FloatArray, IntArray
from ..psf.error import EXACT, PSFError
from ..psf.local import LocalPSF
from ..psf.table import Table
from .grid import FIT_SAMPLING, cell_sizes, level_for, rebin, reference_exposure
from .inputs import with_more_masked
from .observation import Observation


class Pixels(NamedTuple):
    """An observation as the kernels read it. A map with no rows takes no memory and no time.

    `exposure` is relative to the median, and 0 where there are no data; by default it is 1.
    `template` is the background's shape, in counts where the user gave it; by default the exposure.
    `known` is light that the model holds fixed: an artefact's, or what was subtracted beforehand.
    `events` are sorted by row of pixels, each of which begins at `row_starts`, and then by x.
    """

    counts: FloatArray
    exposure: FloatArray
    template: FloatArray
    known: FloatArray
    events: FloatArray
    row_starts: IntArray


@dataclass(frozen=True, eq=False)
class Dataset:
    """Counts with their maps and their PSF.

    `to_pixels` is the affine map from the plane that sources live on to the observation's pixels.
    Cells are fine enough for the PSF, and for any lesser width that `resolution` names. Sources
    on `spoilt` pixels may be artefacts, and have little say in the PSF.
    """

    observation: Observation
    pixels: Pixels
    psf: LocalPSF
    to_pixels: FloatArray = field(default_factory=lambda: np.eye(2, 3))
    resolution: float = np.inf
    psf_error: PSFError = EXACT
    spoilt: BoolArray | None = None
    _binned: dict[int, tuple[FloatArray, FloatArray]] = field(default_factory=dict)

    @classmethod
    def of(
        cls, observation: Observation, psf: LocalPSF, known: FloatArray | None = None
    ) -> "Dataset":
        """Prepare an observation whose counts follow the Poisson law."""
        absent = np.empty((0, 0))
        exposure: FloatArray = absent
        if observation.exposure is not None:
            exposure = observation.exposure / reference_exposure(observation)
        if observation.mask is not None:
            exposure = np.where(observation.mask, 0.0, exposure if len(exposure) else 1.0)
        images = observation.counts, exposure, _template(observation, exposure), known
        arrays = (
            absent if each is None else np.require(each, float, ["C", "W"]) for each in images
        )
        counts, exposure, template, known = arrays
        pixels = Pixels(counts, exposure, template, known, *_sorted_events(observation))
        return cls(observation, pixels, psf)

    def with_psf(self, psf: LocalPSF) -> "Dataset":
        """Return the same data with another PSF."""
        return replace(self, psf=psf)

    def retaining_table(self, **changes: Any) -> "Dataset":
        """Return the dataset with another `to_pixels` or `psf_error`, and all it has cached."""
        other = replace(self, **changes)
        vars(other).update(table=self.table, area=self.area)
        return other

    def with_photons(self, observation: Observation) -> "Dataset":
        """Return the dataset of an observation that differs only in its counts and events."""
        events, starts = _sorted_events(observation)
        pixels = self.pixels._replace(counts=observation.counts, events=events, row_starts=starts)
        return self.retaining_table(observation=observation, pixels=pixels, _binned={})

    def with_more_masked(self, more: BoolArray) -> "Dataset":
        """Return the dataset without some more pixels."""
        return self._remade(with_more_masked(self.observation, more))

    def with_exposure(self, exposure: FloatArray) -> "Dataset":
        """Return the dataset with a relative exposure that was inferred, where it had no map."""
        return self._remade(replace(self.observation, exposure=exposure / np.median(exposure)))

    def with_more_known(self, light: FloatArray) -> "Dataset":
        """Return the dataset with more light that the model holds fixed."""
        known = self.pixels.known + light if len(self.pixels.known) else light
        return replace(self, pixels=self.pixels._replace(known=np.ascontiguousarray(known)))

    def _remade(self, observation: Observation) -> "Dataset":
        known = self.pixels.known if len(self.pixels.known) else None
        if known is not None and observation.mask is not None:
            known = np.where(observation.mask, 0.0, known)
        pixels = Dataset.of(observation, self.psf, known).pixels
        return replace(self, observation=observation, pixels=pixels, _binned={})

    @property
    def exposure(self) -> FloatArray:
        """The relative exposure of every pixel, not to be written to."""
        exposure = self.pixels.exposure
        return exposure if len(exposure) else np.broadcast_to(1.0, self.shape)

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns of pixels."""
        return self.psf.shape

    @cached_property
    def sizes(self) -> FloatArray:
        """The side of the cells at each level."""
        return cell_sizes(self.observation, min(self.psf.fwhm_range[0], self.resolution))

    @property
    def finest_cell(self) -> float:
        """The side of the cells on which a source is fitted where the PSF is narrowest."""
        return float(self.sizes[level_for(self.sizes, self.psf.fwhm_range[0], FIT_SAMPLING)])

    @cached_property
    def table(self) -> Table:
        """The PSF at each level."""
        return Table(self.psf, self.sizes)

    @cached_property
    def area(self) -> int:
        """The number of pixels that hold data."""
        mask = self.observation.mask
        return self.pixels.counts.size - (0 if mask is None else int(np.count_nonzero(mask)))

    def binned(self, size: int) -> tuple[FloatArray, FloatArray]:
        """Return the counts and the background's template in cells of `size` pixels."""
        if size not in self._binned:
            pixels = self.pixels
            template = pixels.template if len(pixels.template) else pixels.exposure
            if len(template):
                template = rebin(template, size)
            else:
                sides = (np.minimum(n - np.arange(0.0, n, size), size) for n in self.shape)
                template = np.outer(*sides)
            self._binned[size] = rebin(pixels.counts, size), template
        return self._binned[size]

    def from_pixels(self, places: FloatArray) -> FloatArray:
        """Turn (n, 2) pixels into positions on the sources' plane."""
        return (places - self.to_pixels[:, 2]) @ np.linalg.inv(self.to_pixels[:, :2]).T


def _template(observation: Observation, exposure: FloatArray) -> FloatArray | None:
    if observation.background is None:
        return None
    exposure = exposure if len(exposure) else np.ones(observation.shape)
    template = np.where(exposure > 0, observation.background, 0.0)
    # Where the background is nil, any stray photon would be a certain source.
    return np.maximum(template, max(1e-3 * template.sum(), 0.5) / exposure.sum() * exposure)


def _sorted_events(observation: Observation) -> tuple[FloatArray, IntArray]:
    events = np.empty((0, 2)) if observation.events is None else observation.events
    rows = np.floor(events[:, 1] + 0.5)
    order = np.argsort(rows * (observation.shape[1] + 1) + events[:, 0])
    starts = np.searchsorted(rows[order], np.arange(observation.shape[0] + 1))
    return np.ascontiguousarray(events[order], dtype=float), starts.astype(np.int64)
