"""Rows for the piled-up and masked sources, which had no part in the search."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from .._typing import BoolArray, FloatArray, IntArray
from ..artefacts.pile_up import Core
from ..artefacts.rings import Stamp
from ..artefacts.wings import measure_wings
from ..data.plane import inverted, to_pixels
from ..flags import SourceFlag
from ..model.field import FieldModel
from ..model.light import OTHER
from ..model.sources import FLUX, ID, X, Y
from ..model.transfer import carried, fluxes_of, seen_by
from .exposures import Exposure
from .measure import Measured, Measurements

_WINGS = 3.0  # times a core's radius, and FWHM beyond it: the farther bounds what is fitted


def off_cores(exposures: Sequence[Exposure], start: FloatArray) -> FloatArray:
    """Return the positions to fit: all but those on a core that no other exposure may show."""
    if len(exposures) > 1:
        return start
    rows = _listed_cores(exposures[0].artefacts.cores, start)
    return np.delete(start, rows[rows >= 0], axis=0)


def with_cores(
    measured: Measured,
    exposures: Sequence[Exposure],
    start: FloatArray | None,
    hold_positions: bool,
) -> Measured:
    """Measure every exposure's cores from their wings; only the listed ones, given a `start`."""
    exact = exposures[0].settings.exact_psf
    if len(exposures) == 1:
        cores = exposures[0].artefacts.cores
        return _with_core_rows(
            *measured, cores, exact_psf=exact, start=start, hold_positions=hold_positions
        )
    for m, exposure in enumerate(exposures):
        for core in exposure.artefacts.cores:
            measured = _with_shared_core(*measured, m, core, exact, start is None)
    return measured


def is_piled_up(model: FieldModel, exposures: Sequence[Exposure]) -> BoolArray:
    """Mark the sources that lie on a core in any exposure."""
    flags = [
        exposure.artefacts.flags(*to_pixels(dataset, model.sources[:, [X, Y]]).T)
        for exposure, dataset in zip(exposures, model.datasets, strict=True)
    ]
    return np.bitwise_or.reduce(flags) & SourceFlag.PILE_UP > 0


def _listed_cores(cores: tuple[Core, ...], start: FloatArray) -> IntArray:
    """Return the row of `start` that stands for each core, or -1."""
    rows = np.full(len(cores), -1)
    for k, core in enumerate(cores):
        gaps = np.hypot(*(start - [core.x, core.y]).T)
        if core.holds(*start.T).any() and gaps.argmin() not in rows:
            rows[k] = gaps.argmin()
    return rows


def _with_core_rows(
    model: FieldModel,
    measured: Measurements,
    cores: tuple[Core, ...],
    *,
    exact_psf: bool,
    start: FloatArray | None = None,
    hold_positions: bool = False,
) -> tuple[FieldModel, Measurements]:
    """Add a row for each core of the first dataset, at the end.

    With `start`, whose other rows the model has, add only the listed ones, each at its own row.
    """
    rows = len(model.sources) + np.arange(len(cores))
    if start is not None:
        rows = _listed_cores(cores, start)
    for row, core in sorted(zip(rows, cores, strict=True), key=lambda pair: pair[0]):
        if row < 0:
            continue
        dataset, held = model.datasets[0], hold_positions and start is not None
        x, y = start[row] if start is not None and held else (core.x, core.y)
        fwhm = dataset.psf.fwhm(np.array(x), np.array(y))[0]
        stamp = Stamp(dataset, x, y, max(_WINGS * core.radius, core.radius + _WINGS * fwhm))
        halo = np.zeros(dataset.shape)
        halo[core.box] = core.light
        others = np.maximum(_light(model, stamp.box) - halo[stamp.box], 0.0)
        fit = measure_wings(stamp, others, exact=exact_psf, held=held)
        # Faint wings may draw the row to a neighbour, and the masked source would be lost.
        if strayed := not core.holds(fit.values[1:2], fit.values[2:])[0]:
            fit, held = measure_wings(stamp, others, exact=exact_psf, held=True), True
        flux, x, y = fit.values
        source = model.points(x, y, flux)
        # The row now stands for as much of the light that was held fixed as its PSF accounts for.
        own = _light(model.with_sources(source), core.box) - dataset.pixels.known[core.box]
        halo[core.box] = np.clip(own, 0.0, core.light)
        model = model.with_datasets(dataset.with_more_known(-halo), *model.datasets[1:])
        sources = np.insert(model.sources, row, source, axis=0)
        model = model.with_sources(_numbered(sources))
        covariance = fit.covariance.copy()
        if held:
            covariance.flat[1:] = np.nan
        new: dict[str, Any] = {
            "covariance": covariance,
            "expected_false": 0.0,
            "significance": fit.significance,
            "converged": fit.converged and not strayed,
        }
        columns = {
            each.name: np.insert(getattr(measured, each.name), row, new.get(each.name, np.nan), 0)
            for each in fields(measured)
        }
        measured = replace(measured, **columns)
    return model, measured


def _with_shared_core(
    model: FieldModel, found: Measurements, m: int, core: Core, exact_psf: bool, add: bool
) -> tuple[FieldModel, Measurements]:
    """Give a source that is piled up in exposure `m` its flux there; `add` it if no row has it."""
    alone, dataset = seen_by(model, m), model.datasets[m]
    (row,) = _listed_cores((core,), alone.sources[:, [X, Y]])
    if row < 0 and not add:
        return model, found
    others = alone.sources.copy()
    others[np.arange(len(others)) == row, FLUX] = 0.0
    alone, more = _with_core_rows(alone.with_sources(others), found, (core,), exact_psf=exact_psf)
    datasets = list(model.datasets)
    datasets[m] = alone.datasets[0].retaining_table(to_pixels=dataset.to_pixels)
    model, last = model.with_datasets(*datasets), alone.sources[-1:]
    fluxes = last[:, [FLUX]] * (np.arange(len(datasets)) == m)
    if row < 0:
        to_plane = inverted(dataset.to_pixels)
        turn = block_diag(1.0, to_plane[:, :2])
        more.covariance[-1] = turn @ more.covariance[-1] @ turn.T
        rows = np.concatenate([model.sources, carried(last, model, fluxes, to_plane)])
        return model.with_sources(rows), more
    fluxes += fluxes_of(model.sources[[row]]) * (fluxes == 0)
    model.sources[row] = carried(model.sources[[row]], model, fluxes)[0]
    found.covariance[row, FLUX, FLUX] += more.covariance[-1, FLUX, FLUX]
    return model, found


def _numbered(sources: FloatArray) -> FloatArray:
    sources[:, ID] = 1 + np.arange(len(sources))
    return sources


def _light(model: FieldModel, box: tuple[slice, slice]) -> FloatArray:
    rows, columns = box
    edges = columns.start, columns.stop - 1, rows.start, rows.stop - 1
    return model.window(1.0, edges).images[OTHER]
