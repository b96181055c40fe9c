"""What a fit to any number of files, bands and sources comes to."""

from dataclasses import dataclass

from .._typing import FloatArray
from ..data.observation import Observation
from ..fitting.differences import Pointings
from ..model.field import FieldModel
from .exposures import Exposure
from .joint.parts import Parts
from .measure import Measurements
from .settings import Settings
from .thresholds import Thresholds


@dataclass(frozen=True, eq=False)
class Analysis:
    """The sources of some files.

    `model` has a dataset for each of the `exposures`, whose own models show the same sources in
    their pixels. `parts` are those sources in every band of every exposure, between the energies
    `cuts`; `flux_covariance` is that of each source's fluxes in those. `allowed` is the main
    search's part of the false sources.
    """

    observations: tuple[Observation, ...]
    settings: Settings
    exposures: tuple[Exposure, ...]
    model: FieldModel
    measurements: Measurements
    parts: Parts
    flux_covariance: FloatArray
    cuts: tuple[float, ...]
    pointings: Pointings | None
    allowed: float
    notes: tuple[str, ...]

    @property
    def thresholds(self) -> Thresholds:
        """Those of the main search, as they stood at its end."""
        return Thresholds.of(self.model, self.allowed, self.model.sources)
