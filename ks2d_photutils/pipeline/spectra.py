"""The folder of spectra: for each source and event list, its counts, background and region."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import QTable

from .._typing import FloatArray
from .._utils.threads import working
from ..data.observation import Observation
from ..data.plane import pixels_per_unit
from ..diagnostics.photons import over_blend_photons
from ..diagnostics.spectra import Extraction, extraction, others_counts
from ..errors import InputError
from ..io import write_catalogue
from ..io.fitsfile import split_hdu
from ..io.responses import Area, Channels, read_arf, read_channels, read_ebounds
from ..io.spectra import write_arf, write_spectrum
from ..model.sources import X, Y
from ..model.transfer import fluxes_of
from ..tables.fluxes import Counts
from .energy_flux import live_times
from .options import Options
from .outputs import SPECTRA

# The background is a model's. It is written as whole counts from so many times the area, so that
# a fitting program takes it as well known.
_BACKSCAL = 1000.0
_NAMES = ("id", "file", "spectrum", "x", "y", "radius", "counts", "enclosed", "contamination")


def channels_of(observation: Observation, options: Options) -> tuple[Channels, Any]:
    """Return the channels of a file's events, and the energies of those of any response."""
    name = observation.meta.get("file")
    if observation.events is None or name is None:
        raise InputError("An image has no photons to make spectra of. Leave out --spectra.")
    if observation.live_time is None:
        raise InputError(f"{name} has no live time, which a spectrum needs. Give --live-time.")
    channels, energies = read_channels(name), observation.energies
    if options.rmf is None:
        if channels is None:
            raise InputError(
                f"{name} has no PI or PHA channels. Give --rmf, to make them from the energies."
            )
        return channels, None
    numbers, low, high = bounds = read_ebounds(options.rmf)
    first, last = int(numbers[0]), int(numbers[-1])
    if channels is not None and channels.last - channels.first < 1.1 * len(numbers):
        known = (channels.of_rows >= first) & (channels.of_rows <= last)
        return Channels(np.where(known, channels.of_rows, -1), first, last, channels.kind), bounds
    if energies is None or observation.event_rows is None:
        raise InputError(
            f"The channels of {name} are not those of {options.rmf}. Give its own RMF."
        )
    of_rows, bins = (
        np.full(observation.event_rows.max(initial=0) + 1, -1),
        np.searchsorted(low, energies, "right") - 1,
    )
    of_rows[observation.event_rows] = np.where(
        (bins >= 0) & (energies <= high[-1]), first + bins, -1
    )
    return Channels(of_rows, first, last, "PI"), bounds


def write_spectra(
    counts: Counts, ids: np.ndarray, options: Sequence[Options], folder: Path
) -> list[str]:
    """Write the spectra of an analysis's sources, which have some `ids`. Return the file names."""
    analysis, model = counts.analysis, counts.analysis.parts.model
    with working(analysis.settings.threads, analysis.settings.progress_bar):
        circles = over_blend_photons(
            model,
            counts.scales,
            lambda blend, k, own: extraction(blend, k, own, counts.scales[own.row]),
        )
    (folder := folder / SPECTRA).mkdir()
    records, seconds = [], live_times(counts)
    for file, (observation, own) in enumerate(zip(analysis.observations, options, strict=True)):
        suffix, parts = f"_{file + 1}" * bool(counts.files), counts.file == file
        (channels, bounds), area = channels_of(observation, own), own.arf and read_arf(own.arf)
        rows = [
            d.observation.event_rows if p else None
            for d, p in zip(model.datasets, parts, strict=True)
        ]
        by_dataset: Any = [None if each is None else channels.of_rows[each] for each in rows]
        cards = {
            key: observation.meta.get(name, "unknown").encode("ascii", "replace").decode()
            for key, name in (("TELESCOP", "telescope"), ("INSTRUME", "instrument"))
        }
        response = "none"
        if own.rmf is not None:
            source = split_hdu(own.rmf)[0]
            response = shutil.copyfile(
                source, folder / f"response{suffix}.rmf{'.gz' * (source.suffix == '.gz')}"
            ).name
        dataset, first = model.datasets[parts.argmax()], parts.argmax()
        for row in np.flatnonzero(counts.scales[:, parts].any(axis=1)):
            circle, stem = circles[row], f"source_{ids[row]}{suffix}"
            inside, others = _in_channels(circle, circle.photons.values(by_dataset), channels)
            enclosed = np.average(
                circle.enclosed[parts],
                weights=(counts.scales * fluxes_of(model.sources))[row, parts] + 1e-30,
            )
            x, y = observation.to_file(*(dataset.to_pixels @ [*model.sources[row, [X, Y]], 1]))
            radius = circle.radius * pixels_per_unit(dataset) * observation.pixel_size
            share = min(others.sum() / max(inside.sum(), 1), 1.0)
            common = cards | {
                "EXPOSURE": observation.live_time,
                "LIVETIME": observation.live_time,
                "OBS_ID": file + 1,
                "OBJECT": f"source {ids[row]}",
            }
            write_spectrum(
                folder / f"{stem}_bkg.pha",
                np.diff(np.rint(np.cumsum([0, *others]) * _BACKSCAL)),
                channels,
                _BACKSCAL,
                common | {"HDUCLAS2": "BKG"},
                bounds,
            )
            links = {"HDUCLAS2": "TOTAL", "BACKFILE": f"{stem}_bkg.pha", "RESPFILE": response}
            if area:
                links["ANCRFILE"], lost = f"{stem}.arf", seconds[row, first] / observation.live_time
                write_arf(
                    folder / f"{stem}.arf", _within(area, circle, counts, parts, lost), common
                )
            fractions = {
                "ENCLOSED": (enclosed, "share of the source's counts in the region"),
                "CONTAM": (share, "share of the region's counts that are others'"),
            }
            write_spectrum(
                folder / f"{stem}.pha", inside, channels, 1.0, common | links | fractions, bounds
            )
            (folder / f"{stem}.reg").write_text(_region(observation, float(x), float(y), radius))
            records.append(
                (ids[row], file + 1, f"{stem}.pha", x, y, radius, inside.sum(), enclosed, share)
            )
    table = QTable(rows=sorted(records) or None, names=_NAMES)
    write_catalogue(table, folder / "spectra.ecsv")
    return sorted(f"{SPECTRA}/{path.name}" for path in folder.iterdir())


def _in_channels(
    circle: Extraction, channel: FloatArray, channels: Channels
) -> tuple[np.ndarray, FloatArray]:
    """Return a circle's counts in each channel, and those that are expected of others."""
    used, n = channel >= 0, channels.last - channels.first + 1
    bins, inside, photons = (
        (channel[used] - channels.first).astype(np.int64),
        circle.inside[used],
        circle.photons,
    )
    left_over = inside - (circle.enclosed[photons.dataset] * photons.weight)[used]
    return np.bincount(bins[inside], minlength=n), others_counts(bins, left_over, n)


def _within(
    area: Area, circle: Extraction, counts: Counts, parts: np.ndarray, share: float
) -> Area:
    """Return an effective area times a `share`, and the share of each band in a circle."""
    bands = np.searchsorted(counts.analysis.cuts, (area.low + area.high) / 2, "right")
    enclosed = np.interp(bands, counts.analysis.parts.label[parts], circle.enclosed[parts])
    return area._replace(area=area.area * enclosed * share)


def _region(observation: Observation, x: float, y: float, radius: float) -> str:
    text = f"physical\ncircle({x:.3f},{y:.3f},{radius:.3f})"
    if observation.physical is None and observation.wcs is not None:
        sky = observation.wcs.pixel_to_world(*observation.from_file(np.array(x), np.array(y))).icrs
        arcseconds = radius * observation._arcseconds / observation.pixel_size
        text = f'icrs\ncircle({sky.ra.deg:.7f},{sky.dec.deg:.7f},{arcseconds:.3f}")'
    return f"# Region file format: DS9 version 4.1\n{text}\n"
