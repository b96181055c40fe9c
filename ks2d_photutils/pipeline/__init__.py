"""From a FITS file to a catalogue, regions, model images and a figure."""

import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable, vstack
from photutils.utils import NoDetectionsWarning
from tqdm.auto import tqdm

from .._typing import FloatArray
from .._utils.notes import keeping_notes, silently, with_notes
from ..counterparts import match_counterparts
from ..data.coordinates import add_coordinates
from ..data.observation import Observation
from ..errors import InputError
from ..io import read_positions, write_catalogue, write_regions
from ..io.atomic import atomic_files
from ..io.fitsfile import FilePath
from ..io.model import write_models
from ..io.responses import read_arf, read_channels
from ..io.sensitivity import write_sensitivity
from ..photometry import KS2DPhotometry
from ..rates import count_rates, luminosities
from ..report import write_report
from ..report.verdict import findings
from ..tables.meanings import describe_columns
from ..tables.names import with_iau_names
from . import outputs
from .energy_flux import check_for_areas
from .epochs import epoch_table
from .lists import read_list, starting_list, with_names
from .loading import listed_paths, load_files, options_for_files
from .options import Options
from .rates import Rates, with_columns
from .spectra import channels_of, write_spectra
from .survey import check_footprint, limits_at, sky_coverage

__all__ = ["Detection", "detect_file", "event_pixels"]


@dataclass(frozen=True, eq=False)
class Detection:
    """The sources in one field. `~ks2d_photutils.detect_file` returns it.

    Attributes
    ----------
    table : `~astropy.table.QTable`
        The catalogue, with no rows if there are no sources. ``meta["options"]`` holds the options
        that were given, and ``meta["ks"]`` the K-S test of the whole field.
    observation : `~ks2d_photutils.Observation`
        The data as they were cut and binned; of the first file, if there are several.
    photometry : `~ks2d_photutils.KS2DPhotometry`
        The fit, for its steps, images and limits.
    upper_limits : `~astropy.table.QTable` or None
        The limits at the positions of the option ``upper_limits``, if it was given.
    epochs : `~astropy.table.QTable` or None
        With several files, each source's flux, rate and limit in each; see :doc:`/monitoring`.
    """

    table: QTable
    observation: Observation
    photometry: KS2DPhotometry
    upper_limits: QTable | None = None
    _options: tuple[Options, ...] = field(default=(Options(),), repr=False)  # of each file
    _inputs: tuple[Any, ...] = field(default=(), repr=False)
    epochs: QTable | None = None

    @cached_property
    def sensitivity(self) -> FloatArray:
        """The image of `~ks2d_photutils.KS2DPhotometry.sensitivity_map`, made when first used."""
        return self.photometry.sensitivity_map()

    @cached_property
    def coverage(self) -> QTable:
        """The ``area`` in which a source is found half the time or more, against its flux."""
        analysis = self.photometry._run.analysis
        return sky_coverage(analysis, np.asarray(self.sensitivity), self._options)

    @property
    def observations(self) -> tuple[Observation, ...]:
        """The data of every file."""
        return self.photometry._run.analysis.observations

    def write(
        self,
        directory: FilePath,
        *,
        overwrite: bool = False,
        format: str | Sequence[str] | None = None,
        report: bool | None = None,
        photons: bool | None = None,
        sensitivity: bool | None = None,
        spectra: bool | None = None,
        command: str | None = None,
    ) -> list[str]:
        """Write the :ref:`files of the command <detect-outputs>`, all or none.

        What is left at None is as `~ks2d_photutils.detect_file` was told.

        Parameters
        ----------
        directory : str or path-like
            The folder, which is made if need be.
        overwrite : bool, optional
            Whether existing files may be replaced. Those that an earlier run wrote there, and this
            one does not, are then removed.
        format : str or list, optional
            More formats for the catalogue, of ``"fits"``, ``"csv"`` and ``"vot"``.
        report, photons, sensitivity, spectra : bool, optional
            Whether to write report.html, photons.fits, sensitivity.fits and the folder of spectra.
        command : str, optional
            The command line to show in the report; by default one is made from the options.

        Returns
        -------
        list of str
            The names of the files.
        """
        given = {"format": format, "report": report, "photons": photons, "sensitivity": sensitivity}
        changes: dict[str, Any] = {
            k: v for k, v in (given | {"spectra": spectra}).items() if v is not None
        }
        options = replace(self._options[0], **changes)
        names = options.outputs() + [outputs.EPOCHS] * (self.epochs is not None)
        if self.observation.wcs is not None and self._sky_regions_differ:
            names.insert(2, outputs.SKY_REGIONS)
        outputs.check_not_inputs(directory, names, self._inputs)
        with atomic_files(directory, names, overwrite=overwrite) as scratch:
            if options.spectra:
                run = self.photometry._run
                names = list(
                    dict.fromkeys(
                        names + write_spectra(run.counts, run.ids, self._options, scratch)
                    )
                )
            stale = outputs.leftovers(directory, names, self._inputs)
            self._write(scratch, names, options, command)
        for path in stale:
            path.unlink(missing_ok=True)
        return names

    @property
    def _sky_regions_differ(self) -> bool:
        """Whether sources.reg is in pixels. An event list's, and a joint fit's, are on the sky."""
        return len(self.observations) == 1 and self.observation.events is None

    def _write(self, folder: Path, names: list[str], options: Options, command: str | None) -> None:
        from ..plot import plot_overview  # matplotlib is slow to import, and batches do without

        table, run, files = self.table.copy(), self.photometry._run, self.observations
        table.meta["outputs"] = names
        for name in (outputs.CATALOGUE, *outputs.catalogue_copies(options.format)):
            write_catalogue(table, folder / name)
        # Only the sky is common to several files.
        system = "sky" if len(files) > 1 and self.observation.wcs is not None else None
        write_regions(table, folder / outputs.REGIONS, system=system)
        if outputs.SKY_REGIONS in names:
            write_regions(table, folder / outputs.SKY_REGIONS, system="sky")
        images = [run.images(k) for k in range(len(files))]
        models, backgrounds = [whole for _, whole in images], [whole - own for own, whole in images]
        write_models(
            files, models, folder / outputs.MODEL, overwrite=False, backgrounds=backgrounds
        )
        if options.photons:
            _with_channels(self.photometry.photon_table(), files).write(
                folder / outputs.PHOTONS, name="PHOTONS"
            )
        if self.epochs is not None:
            write_catalogue(self.epochs, folder / outputs.EPOCHS)
        if options.sensitivity:
            maps = self.sensitivity, self.coverage
            write_sensitivity(self.observation, *maps, folder / outputs.SENSITIVITY)
        if self.upper_limits is not None:
            write_catalogue(self.upper_limits, folder / outputs.UPPER_LIMITS)
        if options.report:
            with _stage("Writing the report", self.photometry.progress_bar):
                write_report(
                    table, self.photometry, folder / outputs.REPORT, command, epochs=self.epochs
                )
        with _stage("Drawing the overview", self.photometry.progress_bar):
            figure = plot_overview(self.photometry)
            figure.savefig(folder / outputs.OVERVIEW, dpi=120, pil_kwargs={"compress_level": 2})


def detect_file(
    path: FilePath | Sequence[FilePath], *, progress_bar: bool = False, **options: Any
) -> Detection:
    """Find and measure the sources in a FITS image or event list, as ``ks2d detect`` does.

    Parameters
    ----------
    path : str, path-like or list
        The file; or several of one field, which are fitted jointly.
    progress_bar : bool, optional
        Whether to show progress on long work.
    **options
        The :ref:`options of the command <detect-options>`, with underscores for hyphens and
        ``search=False`` for ``--no-search`` and the like. ``psf`` may also be a model, a map an
        array, and a list a table. For several files, ``psf``, ``fwhm``, ``background``,
        ``exposure``, ``mask``, ``live_time``, ``arf``, ``rmf`` and ``conversion`` may be lists
        with one for each file.
        Nothing is written until `~ks2d_photutils.pipeline.Detection.write` is called.

    Returns
    -------
    ~ks2d_photutils.pipeline.Detection
    """
    paths = listed_paths(path)
    each = options_for_files(options, len(paths))
    chosen, searched = each[0], each[0].search and not each[0].fix_positions
    with keeping_notes() as notes:
        observations, arguments = load_files(paths, each)
        first = observations[0]
        keep_outside = not searched or len(paths) > 1
        start = starting_list(chosen.init, first, chosen.columns, keep_outside=keep_outside)
        counterparts = None
        if chosen.counterparts is not None:
            counterparts = read_positions(chosen.counterparts, first, columns=chosen.columns)
        targets = (
            None
            if chosen.upper_limits is None
            else read_list(chosen.upper_limits, first, chosen.columns)
        )
        areas = [read_arf(own.arf) for own in each if own.arf is not None]
        _rehearse(observations, each, counterparts)

        photometry = KS2DPhotometry(
            **arguments,
            search=chosen.search,
            fix_positions=chosen.fix_positions,
            progress_bar=progress_bar,
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NoDetectionsWarning)
            photometry(observations, init_params=start)
        run = photometry._run
        (rates := Rates(run.counts, each, areas)).check()
        table = with_columns(photometry.finder_results, rates.columns(), run.rows)
        table.meta |= rates.meta()
        table = _matched(table, first, counterparts, chosen)
        table = with_iau_names(with_names(table, start, searched=searched), chosen.acronym)
        describe_columns(table)
        limits = epochs = more = None
        if targets is not None:
            limits, more = limits_at(rates, table, run.rows, targets, each)
        if len(paths) > 1:
            measured = run.rows >= 0
            epochs = epoch_table(
                rates, run.rows[measured], np.asarray(table["id"][measured]), chosen.confidence
            )
            epochs = epochs if more is None else vstack([epochs, more], metadata_conflicts="silent")
            epochs.meta["files"] = epochs.meta["files"][: len(paths)]
        if chosen.sensitivity:
            check_footprint(run.analysis)
    with _stage("Testing the whole field", progress_bar):
        table.meta["ks"] = _as_numbers(run.ks)
        table.meta["findings"] = findings(photometry)
    for exposure, test in zip(table.meta.get("exposures", ()), run.tests, strict=False):
        exposure["ks"] = _as_numbers(test)
    given = {name: options[name] for own in each for name in own.changed()}
    table.meta["options"] = {name: in_words(value) for name, value in given.items()}
    table.meta = with_notes(table.meta, notes)
    inputs = (*paths, *(value for own in each for value in own.files()))
    return Detection(
        table, run.analysis.observations[0], photometry, limits, (*each,), inputs, epochs
    )


def _as_numbers(test: Any) -> dict[str, float]:
    return {name: float(value) for name, value in asdict(test).items()}


def file_stem(path: FilePath) -> str:
    """Return a file's name without its folder, HDU, or suffixes such as ``.fits.gz``."""
    name = Path(os.fspath(path)).name
    return Path(re.sub(r"(\.(gz|bz2|xz|zip|Z))?(\[.*\])?$", "", name)).stem


def in_words(value: Any) -> Any:
    """Return an option as text or numbers, for a catalogue's metadata."""
    if isinstance(value, list | tuple):
        return [in_words(each) for each in value]
    if isinstance(value, bool | int | float | str):
        return value
    brief = isinstance(value, os.PathLike) or getattr(value, "shape", None) == ()
    return str(value) if brief else f"<{type(value).__name__}>"


def _stage(description: str, shown: bool) -> tqdm:
    return tqdm(desc=description, bar_format="{desc} ...", leave=False, disable=not shown)


def _rehearse(
    observations: Sequence[Observation], options: Sequence[Options], counterparts: QTable | None
) -> None:
    """Meet the refusals that the data and the options imply, before the long work."""
    first, chosen = observations[0], options[0]
    if chosen.photons and all(each.events is None for each in observations):
        raise InputError("An image has no photons to list. Leave out --photons.")
    if chosen.arf is not None:
        check_for_areas(observations)
    names = ["x_centroid", "y_centroid", "x_err", "y_err", "flux", "flux_err"]
    table = QTable(names=names, units=dict.fromkeys(names[-2:], first.unit), meta={"fwhm": 1.0})
    with silently():
        for observation, own in zip(observations, options, strict=True):
            if own.spectra:
                channels_of(observation, own)
            if own.asks_for_rates:
                rated = count_rates(table, observation, exposure_unit=own.exposure_unit)
                if len(own.conversions) == 1:
                    luminosities(rated, 1 * u.pc, own.conversions[0])
        add_coordinates(table, first)
        _matched(table, first, counterparts, chosen)


def _matched(
    table: QTable, observation: Observation, counterparts: QTable | None, options: Options
) -> QTable:
    """Return a table with any counterparts."""
    if counterparts is None:
        return table
    reach, error = (
        None if length is None else observation.file_pixels(length) / observation.pixel_size
        for length in (options.max_offset, options.counterpart_error)
    )
    return match_counterparts(table, counterparts, max_offset=reach, counterpart_error=error).table


def _with_channels(photons: QTable, files: Sequence[Observation]) -> QTable:
    """Add the channel that each photon has in a spectrum, if any file has channels; -1 for none."""
    channel = np.full(len(photons), -1)
    for number, observation in enumerate(files, 1):
        if observation.events is not None and (channels := read_channels(observation.meta["file"])):
            own = photons["file"] == number
            channel[own] = channels.of_rows[photons["row"][own] - 1]
    if (channel >= 0).any():
        photons["channel"] = channel
    return photons
