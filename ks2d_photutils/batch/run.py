"""Run a batch, keeping each field as it finishes so that a later run can resume."""

import os
from collections.abc import Iterable
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from tqdm.auto import tqdm

from .. import __version__
from .._utils.notes import keeping_notes, note, tell, with_notes
from ..errors import InputError
from ..io import read_catalogue, write_catalogue, write_regions
from ..io.atomic import atomic_files, check_outputs
from ..io.fitsfile import FilePath
from ..pipeline import in_words
from ..pipeline.options import Options
from ..pipeline.outputs import (
    UPPER_LIMITS,
    catalogue_copies,
    check_not_inputs,
    leftovers,
    listed_outputs,
)
from .fields import Job, check_shared_files, fingerprint, fit_field, make_job
from .merge import merge_catalogues, merge_limits
from .workers import check_workers, run_jobs

OUTPUTS = _SOURCES, _FIELDS = ("sources.ecsv", "fields.ecsv")
_KEPT, _LIMITS = "fields", ".limits.ecsv"
# A batch keeps only the catalogue of each field, and these need its whole fit.
_FOR_ONE_FIELD = ("sensitivity", "spectra", "photons", "report")


@dataclass(frozen=True, eq=False)
class BatchResult:
    """What `~ks2d_photutils.detect_files` found.

    Attributes
    ----------
    table : `~astropy.table.QTable`
        Every field's sources, in the order of the files, which the column ``file`` names.
        The rows of one source in overlapping fields share a ``source_id``, and ``p_chance`` is
        the chance of so close a match with an unrelated source.
    fields : `~astropy.table.QTable`
        A row for each file: ``file``; ``status`` (done, reused or failed); ``n_sources``; the whole
        field's ``ks_pvalue``; ``catalogue``, the name of its own; ``message``, its warnings or
        why it failed; and its absolute ``path``.
    upper_limits : `~astropy.table.QTable` or None
        With that option, every field's limits at the listed positions that it covers.
    """

    table: QTable
    fields: QTable
    upper_limits: QTable | None = None


def detect_files(
    paths: Iterable[FilePath],
    directory: FilePath,
    *,
    workers: int | None = None,
    client: Any = None,
    overwrite: bool = False,
    progress_bar: bool = False,
    pointing_error: u.Quantity | str | None = None,
    **options: Any,
) -> BatchResult:
    """Find the sources in many files and merge their catalogues, as ``ks2d batch`` does.

    A file that fails is recorded in the result, and does not stop the rest. Fields that `directory`
    already holds are reused, if their files and options are unchanged. Those of an earlier run with
    these options stay in the merged catalogue, whether they are named again or not.

    Parameters
    ----------
    paths : iterable of str or path-like
        FITS images or event lists.
    directory : str or path-like
        The folder for ``sources.ecsv``, ``fields.ecsv``, and each field's catalogue and regions.
    workers : int, optional
        The number of local processes; by default one for each core. They import the calling
        script, so it must call this under ``if __name__ == "__main__":``. With 0, the work is
        done in this process.
    client : ``distributed.Client`` or str, optional
        A Dask client, or a scheduler's address, to use instead.
    overwrite : bool, optional
        Whether to replace a merged catalogue that was made with other options, or of other files.
    progress_bar : bool, optional
        Whether to show progress.
    pointing_error : `~astropy.units.Quantity` or str, optional
        Each field's standard error on one axis, such as ``"2arcsec"``, for linking the rows of one
        source. By default 1 arcsecond or a fifth of the FWHM, whichever is more.
    **options
        As for `~ks2d_photutils.detect_file`. In the name of a map, PSF or list, ``{dir}`` and
        ``{stem}`` stand for each file's folder and its name without suffixes. ``format`` is
        that of more copies of the merged catalogue. ``sensitivity``, ``spectra``, ``photons``
        and ``report`` are refused.

    Returns
    -------
    ~ks2d_photutils.batch.BatchResult

    Notes
    -----
    For each pair of fields with a WCS, the offset is fitted from the sources that they share, out
    to four times their combined pointing error. If no offset has a probability of 0.99, that error
    is added to the position errors. Rows are then paired one to one, within the ellipse that holds
    99.9% of true pairs, with 5% of the FWHM added to each error.

    ``p_chance`` is the largest of a row's links, or NaN. With no fitted offset a link needs it
    below 0.05. With one, the rate of chance links is 43 times the density of sources times the sum
    of the two rows' variances on one axis.

    A column that a field lacks is masked there. Units that differ between fields go into a column
    such as ``flux_unit``. Each ``iau_name`` is made of its own row's position, so two rows of one
    source may differ in the last digits. If a worker dies, its field is tried on another, and fails
    only if it keeps killing them.
    """
    paths = [paths] if isinstance(paths, str | os.PathLike) else paths
    files = list(dict.fromkeys(os.fspath(path) for path in paths))
    directory = Path(directory).expanduser()
    _check_options(options)
    copies = catalogue_copies(options.get("format"))
    asked = options.get("upper_limits") is not None
    names, inputs = (
        [*OUTPUTS, *copies, *[UPPER_LIMITS] * asked],
        [*files, *Options(**options).files()],
    )
    threads, options = options.get("threads") or 1, Options(**options).changed()
    settings = fingerprint(options)
    if not files:
        raise InputError("There are no files. Name at least one image or event list.")
    check_workers(workers, client)
    pointing = _in_degrees(pointing_error)
    check_shared_files(options)
    check_outputs(directory, OUTPUTS, overwrite=overwrite or _made_with(directory, settings))
    check_not_inputs(directory, names, inputs)
    ours = listed_outputs(directory)
    check_outputs(directory, [name for name in copies if name not in ours], overwrite=overwrite)

    jobs: dict[str, Job] = {}
    failures: dict[str, str] = {}
    digests: dict[Path, str] = {}
    for file in tqdm(files, "Checking files", delay=1, leave=False, disable=not progress_bar):
        try:
            jobs[file] = make_job(file, options, digests, threads)
        except (InputError, OSError) as error:
            failures[file] = str(error)
    order, earlier = _earlier_fields(directory, files, jobs)
    carried = {} if overwrite else {file: _carried(directory, earlier[file]) for file in earlier}
    distinct = {job.name: job for job in jobs.values()}
    results = {name: _kept(directory, name) for name in distinct}
    pending = [job for name, job in distinct.items() if results[name] is None]
    reused = results.keys() - {job.name for job in pending}

    bar = tqdm(
        desc="Fields",
        unit=" fields",
        total=len(results),
        initial=len(reused),
        disable=not progress_bar,
    )
    with bar, closing(run_jobs(fit_field, pending, workers, client)) as finished:
        for job, result in finished:
            if not isinstance(result, str):
                _keep(directory, job.name, result)
                # Read back, so that a resumed run gives the very same table.
                result = _kept(directory, job.name)
            results[job.name] = result
            bar.update()

    outcomes = {
        file: failures[file] if file in failures else results[jobs[file].name] for file in files
    }
    rows = {file: _field_row(file, jobs.get(file), outcomes[file], reused) for file in files}
    with keeping_notes() as notes:
        if carried:
            note(f"{len(carried)} fields of an earlier run were kept in the merged catalogue.")
            outcomes |= carried
            rows |= {
                file: row | {"file": file, "status": "reused"} for file, row in earlier.items()
            }
            files = list(dict.fromkeys([*order, *files]))
        elif earlier:
            tell(f"{len(earlier)} fields of an earlier run are no longer in the merged catalogue.")
    fitted = {file: outcomes[file] for file in files if not isinstance(outcomes[file], str)}
    table, fields = merge_catalogues(fitted, pointing), QTable(rows=[rows[f] for f in files])
    meta: dict[str, Any] = {
        "options": {name: in_words(value) for name, value in options.items()},
        "batch_settings": settings,
        "versions": {"ks2d_photutils": __version__},
        "outputs": names,
    }
    if pointing is not None:
        meta["pointing_error_arcsec"] = 3600 * pointing
    limits = None
    if asked:
        kept = (directory / rows[file]["catalogue"] for file in fitted)
        limits = merge_limits(dict(zip(fitted, map(_kept_limits, kept), strict=True)))
    table.meta = fields.meta = with_notes(meta, notes)
    with atomic_files(directory, names, overwrite=True) as scratch:
        stale = leftovers(directory, names, inputs)
        for name in (_SOURCES, *copies):
            write_catalogue(table, scratch / name)
        write_catalogue(fields, scratch / _FIELDS)
        if limits is not None:
            write_catalogue(limits, scratch / UPPER_LIMITS)
    for path in stale:
        path.unlink(missing_ok=True)
    return BatchResult(table, fields, limits)


def _check_options(options: dict[str, Any]) -> None:
    for name in _FOR_ONE_FIELD:
        if options.get(name) is not None and options[name] is not False:
            raise InputError(
                f"A batch writes only catalogues and regions, so it cannot take "
                f"--{name.replace('_', '-')}. Run ks2d detect (detect_file) on each file for that."
            )


def _in_degrees(pointing_error: Any) -> float | None:
    if pointing_error is None:
        return None
    with suppress(TypeError, ValueError):
        if 0 <= (degrees := float(u.Quantity(pointing_error).to_value(u.deg))) < np.inf:
            return degrees
    raise InputError(f"The pointing error is {pointing_error}. Give an angle, such as 2arcsec.")


def _earlier_fields(
    directory: Path, files: list[str], jobs: dict[str, Job]
) -> tuple[list[str], dict[str, dict[str, Any]]]:
    """Return the order of the merged catalogue's files, and the rows of those not named again."""
    if not (directory / _SOURCES).exists():
        return [], {}
    try:
        fields = read_catalogue(directory / _FIELDS)
        fields["message"] = np.ma.filled(fields["message"].astype(str), "")
        rows = [dict(row) for row in fields if row["status"] != "failed"]
    except (InputError, KeyError):
        return [], {}
    by_path = {_absolute(file): file for file in files}
    by_result = {_catalogue_name(job.name): file for file, job in jobs.items()}
    order, earlier = [], {}
    for row in rows:
        path = row.setdefault("path", _absolute(row["file"]))
        file = by_path.get(path)
        if file is None and not os.path.exists(path.partition("[")[0]):  # it may have moved
            file = by_result.get(row["catalogue"])
        if file is None:
            # From another working directory, the same name may stand for another file.
            file = path if row["file"] in files else row["file"]
            earlier[file] = row
        order.append(file)
    return order, earlier


def _carried(directory: Path, row: dict[str, Any]) -> QTable:
    table = _kept(directory, Path(row["catalogue"]).stem)
    if table is None:
        raise InputError(
            f"The merged catalogue holds {row['file']}, whose own catalogue is missing or damaged. "
            "Name that file too, or leave it out with --overwrite (overwrite=True in Python)."
        )
    return table


def _absolute(file: str) -> str:
    return os.path.realpath(os.path.expanduser(file))


def _catalogue_name(name: str) -> str:
    return f"{_KEPT}/{name}.ecsv"


def _made_with(directory: Path, settings: str) -> bool:
    """Return whether the merged catalogue is a batch's with these settings, or one of no fields."""
    try:
        fields = read_catalogue(directory / _FIELDS)
        made_with = read_catalogue(directory / _SOURCES).meta.get("batch_settings")
    except InputError:
        return not (directory / _SOURCES).exists() and (directory / _KEPT).is_dir()
    return made_with == settings or bool(made_with and all(fields["status"] == "failed"))


def _kept_limits(catalogue: Path) -> QTable:
    return read_catalogue(catalogue.with_suffix(_LIMITS))


def _keep(directory: Path, name: str, table: QTable) -> None:
    if (limits := table.meta.pop("upper_limits", None)) is not None:
        write_catalogue(limits, directory / _KEPT / f"{name}{_LIMITS}", overwrite=True)
    write_regions(table, directory / _KEPT / f"{name}.reg", overwrite=True)
    write_catalogue(table, directory / _KEPT / f"{name}.ecsv", overwrite=True)


def _kept(directory: Path, name: str) -> Any:
    """Return a finished field's catalogue, or None if it is missing or damaged."""
    with suppress(InputError):
        table = read_catalogue(directory / _KEPT / f"{name}.ecsv")
        if "upper_limits" in table.meta.get("options", ()):
            _kept_limits(directory / _catalogue_name(name))
        if len(table) == table.meta.get("n_sources"):
            return table
    return None


def _field_row(file: str, job: Job | None, outcome: Any, reused: set[str]) -> dict[str, Any]:
    failed = job is None or isinstance(outcome, str)
    name = "" if job is None else job.name
    return {
        "file": file,
        "status": "failed" if failed else "reused" if name in reused else "done",
        "n_sources": 0 if failed else len(outcome),
        "ks_pvalue": np.nan if failed else outcome.meta.get("ks", {}).get("pvalue", np.nan),
        "catalogue": "" if failed else _catalogue_name(name),
        "message": " ".join((outcome if failed else " ".join(outcome.meta["warnings"])).split()),
        "path": _absolute(file),
    }
