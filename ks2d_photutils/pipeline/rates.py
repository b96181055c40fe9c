"""A catalogue's rates, energy fluxes and luminosities, in all and in each file and band."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from .._typing import BoolArray, FloatArray
from .._utils.notes import note, tell
from ..io.responses import Area
from ..rates import conversion_factor, sphere_area
from ..stats.intervals import Estimate, steady_pvalue
from ..tables.fluxes import Counts, described
from .energy_flux import EnergyFluxes
from .exposure import ENERGY_FLUX, ExposureAccount
from .options import Options


class Rates:
    """Every kind of quantity that some `counts` can be put in, by the options of each file.

    `kinds` gives each one's unit and the function that estimates it in some parts. ARFs serve only
    the analysis's own sources, whose photons are weighed.
    """

    def __init__(
        self, counts: Counts, options: Sequence[Options], areas: Sequence[Area] = ()
    ) -> None:
        first, self.counts = options[0], counts
        self.account = account = ExposureAccount(counts, first.exposure_unit, first.conversions)
        self.kinds: dict[str, tuple[Any, Callable[..., Estimate]]] = {}
        self.kinds["flux"] = counts.analysis.observations[0].unit, counts.estimate
        for kind, unit in account.units.items():
            self.kinds[kind] = unit, partial(account.estimate, kind)
        if areas:
            self.kinds["energy_flux"] = ENERGY_FLUX, EnergyFluxes(account, areas).estimate
        self.area = None if first.distance is None else sphere_area(first.distance).value
        self._by_band, self._options = bool(areas) or account.converts_bands, options

    def check(self) -> None:
        """Refuse, or tell of, rates that were asked for and cannot be had."""
        if (refusal := self.account.refusal) is None:
            return
        if any(each.asks_for_rates for each in self._options):
            raise refusal
        if self.counts.analysis.observations[0].exposure is not None:
            tell(f"There are no count rates. {refusal}")

    def columns(self) -> dict[str, Any]:
        """Return the columns that a catalogue gains, with a row for each of the sources."""
        counts = self.counts
        columns: dict[str, Any] = {}
        for kind, (unit, estimate) in list(self.kinds.items())[1:]:
            bands = counts.bands if kind != "energy_flux" or self._by_band else {}
            for suffix, chosen in ({"": None} | counts.files | bands).items():
                own = described(kind + suffix, estimate(chosen), suffix not in counts.files)
                columns |= {name: values << unit for name, values in own.items()}
        if self.area is not None and "energy_flux" in columns:
            for end in ("", "_err", "_lo", "_hi"):
                columns[f"luminosity{end}"] = self.luminosity(columns[f"energy_flux{end}"])
        if counts.files:
            columns["p_constant_files"] = self._steadiness()
        return columns

    def luminosity(self, energy_flux: u.Quantity) -> u.Quantity:
        """Return that of some energy fluxes."""
        return energy_flux.value * self.area << u.erg / u.s

    def meta(self) -> dict[str, Any]:
        """Return what the catalogue records of the choices that were made."""
        first, meta = (
            self._options[0],
            {} if self.account.refusal else {"rates": self.account.record},
        )
        if first.distance is not None:
            factors = ", ".join(str(conversion_factor(each)[1]) for each in first.conversions)
            meta["luminosities"] = {
                "distance": str(u.Quantity(first.distance).to(u.pc)),
                "conversion": factors or "ARF",
            }
        return meta

    def _steadiness(self) -> FloatArray:
        """Return the chance of such uneven rates between the files of each camera and band."""
        counts, account = self.counts, self.account
        files, cameras = counts.analysis.observations, dict[Any, list[BoolArray]]()
        kind = next((each for each in ("photon_flux", "rate") if each in account.divisors), None)
        for file, parts in zip(files, counts.files.values(), strict=True):
            camera = file.meta.get("telescope"), file.meta.get("instrument"), *account.alike[parts]
            cameras.setdefault(camera, []).append(parts)
        groups = [each for each in cameras.values() if len(each) > 1]
        if not groups:
            return np.full(len(counts.scales), np.nan)
        if kind is None:
            note(
                "With no live times, p_constant_files compares "
                "each source with the field's bright ones."
            )
        divisors = (
            account.divisors[kind]
            if kind
            else counts.scales
            * np.bincount(counts.file, counts.analysis.parts.model.shares)[counts.file]
        )
        rates = [
            [counts.estimate(parts, account.weights(divisors, parts)) for parts in group]
            for group in groups
        ]
        return steady_pvalue([Estimate(*np.transpose(group, (1, 0, 2))) for group in rates])


def with_columns(table: QTable, columns: dict[str, Any], rows: np.ndarray) -> QTable:
    """Return a copy of a table with more columns, whose `rows` its own are; -1 for none."""
    table = table.copy()
    for name, values in columns.items():
        own = np.append(np.asarray(values), np.nan)[rows]
        table[name] = own << values.unit if isinstance(values, u.Quantity) else own
        table[name].info.format = ".2g" if name.startswith("p_") else ".4g"
    return table
