"""Completeness and number counts, from artificial sources that go through the search."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from astropy.table import QTable
from tqdm.auto import tqdm

from .._typing import FloatArray
from ..batch.workers import DIED, check_workers, run_jobs
from ..errors import InputError
from ..io import write_catalogue
from ..io.atomic import atomic_files
from ..io.fitsfile import FilePath
from ..model.sources import FLUX, SHARES
from ..pipeline import Detection, detect_file
from ..search.result import Analysis
from ..search.rounds import Criteria
from ..tables.fluxes import exposure_scales
from .number_counts import number_counts, with_forms
from .trials import Round, dealt_to_rounds, places_like, recovered

__all__ = ["Injection", "inject_file"]

OUTPUTS = ("sources.ecsv", "completeness.ecsv", "number_counts.ecsv", "completeness.png")
_EACH_ROUND = 40  # sources at most, or a quarter as many as the field has
_STEP = 1.4  # from one flux to the next
_UNUSED = ("sensitivity", "spectra", "photons", "upper_limits", "format", "fix_positions")


@dataclass(frozen=True, eq=False)
class Injection:
    """What `~ks2d_photutils.inject_file` measured.

    Attributes
    ----------
    detection : `~ks2d_photutils.pipeline.Detection`
        The search of the field as it is.
    completeness : `~astropy.table.QTable`
        For each of the ``counts``: the sources ``injected`` and ``found``, their ratio
        ``completeness``, and ``flux_bias``, the median of found over true flux, less 1.
    number_counts : `~astropy.table.QTable`
        The sources above each of the ``counts``: those ``observed``, and the number ``corrected``
        for completeness and for Eddington's bias, with its error.
    """

    detection: Detection
    completeness: QTable
    number_counts: QTable

    def write(self, directory: FilePath, *, overwrite: bool = False) -> list[str]:
        """Write the catalogue, both tables and their figure, all or none.

        Parameters
        ----------
        directory : str or path-like
            The folder, which is made if need be.
        overwrite : bool, optional
            Whether existing files may be replaced.

        Returns
        -------
        list of str
            The names of the files.
        """
        from ..plot.completeness import plot_completeness

        tables = self.detection.table, self.completeness, self.number_counts
        with atomic_files(directory, OUTPUTS, overwrite=overwrite) as scratch:
            for name, table in zip(OUTPUTS, tables, strict=False):
                write_catalogue(table, scratch / name)
            plot_completeness(*tables[1:]).savefig(scratch / OUTPUTS[-1], dpi=120)
        return list(OUTPUTS)


def inject_file(
    path: FilePath | Sequence[FilePath],
    *,
    counts: Sequence[float] | float | None = None,
    rounds: int = 24,
    workers: int | None = None,
    client: Any = None,
    progress_bar: bool = False,
    **options: Any,
) -> Injection:
    """Search a field, then add artificial sources and search again, as ``ks2d inject`` does.

    They are spread as the field's own sources are, and drawn from its fitted PSF, which is held.

    Parameters
    ----------
    path : str, path-like or list
        As for `~ks2d_photutils.detect_file`.
    counts : float or list of float, optional
        The expected counts of the sources. By default they span the limit of detection.
    rounds : int, optional
        How many times a few sources are added.
    workers : int, optional
        Local processes to share the rounds between. By default they run in this one.
    client : ``distributed.Client`` or str, optional
        A Dask client, or a scheduler's address, to use instead.
    progress_bar : bool, optional
        Whether to show progress.
    **options
        As for `~ks2d_photutils.detect_file`, but for those that choose its outputs.

    Returns
    -------
    ~ks2d_photutils.injection.Injection
    """
    levels = _checked(counts, rounds, options)
    check_workers(workers, client)
    detection = detect_file(path, progress_bar=progress_bar, **options)
    analysis = detection.photometry._run.analysis
    model, settings, rng = (
        analysis.model,
        analysis.settings,
        np.random.default_rng(analysis.settings.seed),
    )
    sources = model.points(
        *places_like(model, rounds * max(_EACH_ROUND, len(model.sources) // 4), rng).T
    )
    round_of = dealt_to_rounds(sources, rounds)
    sources = sources[: len(round_of)]
    scales = (exposure_scales(analysis, model.with_sources(sources))[1] * sources[:, SHARES:]).sum(
        axis=1
    )
    levels = _around_limit(analysis, sources, scales) if levels is None else levels
    true = rng.permutation(np.resize(levels, len(sources)))
    sources[:, FLUX] = true / scales

    # The table's chances allow for the other tests, which have the rest of the false alarms.
    found, here = analysis.measurements, not workers and client is None
    found = replace(
        found, expected_false=found.expected_false * analysis.allowed / settings.allowed
    )
    found.expected_false[:] = np.minimum(found.expected_false, analysis.allowed)
    jobs = [
        Round(
            (model, found),
            Criteria(analysis.allowed),
            sources[round_of == k],
            (settings.seed, k),
            settings.threads if here else 1,
        )
        for k in np.unique(round_of).tolist()
    ]
    measured = np.full(len(sources), np.nan)
    with closing(run_jobs(recovered, jobs, 0 if here else workers, client)) as finished:
        for job, fluxes in tqdm(
            finished, "Injecting", len(jobs), unit=" rounds", disable=not progress_bar
        ):
            if fluxes is DIED:
                raise InputError(DIED)
            measured[round_of == job.seed[1]] = fluxes
    measured *= scales
    table = detection.table
    tables = _completeness(true, measured), number_counts(np.asarray(table["flux"]), true, measured)
    return Injection(detection, *(with_forms(each, table) for each in tables))


def _checked(counts: Any, rounds: int, options: dict[str, Any]) -> FloatArray | None:
    if not (isinstance(rounds, Integral) and rounds > 0):
        raise InputError(f"rounds is {rounds!r}. Give a whole number, 1 or more.")
    if options.get("method", "hybrid") != "hybrid" or not options.get("search", True):
        raise InputError(
            "Artificial sources go through the default search. "
            "Leave out --method classic and --no-search."
        )
    for name in _UNUSED:
        if options.get(name) is not None and options[name] is not False:
            raise InputError(f"--{name.replace('_', '-')} has no use here. Give it to ks2d detect.")
    try:
        levels = None if counts is None else np.unique(np.asarray(counts, float))
    except ValueError:
        levels = np.zeros(0)
    if levels is not None and not (len(levels) and levels[0] > 0 and levels[-1] < np.inf):
        raise InputError(f"counts is {counts!r}. Give numbers above 0, such as 5,10,20.")
    return levels


def _around_limit(analysis: Analysis, sources: FloatArray, scales: FloatArray) -> FloatArray:
    """Return counts from a third of the least rough limit to ten times the greatest."""
    limits = scales * (4 + 4.5 * np.sqrt(analysis.model.background_within(sources)))
    low, high = np.quantile(limits, [0.1, 0.9]) * [1 / 3, 10]
    levels = np.geomspace(
        low, high, min(round(np.log(high / low) / np.log(_STEP)) + 1, max(len(sources) // 12, 4))
    )
    return np.unique([float(f"{each:.2g}") for each in levels])


def _completeness(true: FloatArray, measured: FloatArray) -> QTable:
    rows = []
    for level in np.unique(true):
        n, ratios = np.sum(true == level), measured[(true == level) & np.isfinite(measured)] / level
        share, bias = len(ratios) / n, np.median(ratios) - 1 if len(ratios) else np.nan
        rows.append(
            (
                level,
                n,
                len(ratios),
                share,
                np.sqrt((len(ratios) + 1) * (n - len(ratios) + 1) / (n + 3)) / (n + 2),
                bias,
            )
        )
    names = ("counts", "injected", "found", "completeness", "completeness_err", "flux_bias")
    return QTable(rows=rows, names=names, meta={"title": "Artificial sources"})
