"""Read a FITS image or event list, with its maps, as an `Observation`."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from .._typing import BoolArray
from .._utils.notes import keeping_notes, silently, with_notes
from ..data.inputs import as_observation
from ..data.observation import Length, Observation
from ..errors import InputError
from ..instruments import Instrument, identify
from .axis import detector_step, optical_axis
from .binning import LARGEST_DEFAULT_SIDE, bin_events
from .cubes import EnergyAxis, energy_axis
from .energies import energy_hint, requested_band, selected_band, stated_band, typical_energy
from .events import read_events
from .fitsfile import (
    FilePath,
    data_hdu,
    header_number,
    header_text,
    image_axes,
    image_shape,
    is_table,
    looks_like_fits,
    open_fits,
    plane_count,
    split_hdu,
)
from .flares import flares_to_cut, without_flare_time
from .images import read_image
from .live_time import chip_times, in_seconds, read_live_time, without_dark_time
from .maps import aligned_background, aligned_exposure, aligned_mask
from .modes import check_imaging, is_scanning
from .readout import read_readout
from .region_tables import holds_regions
from .shapes import fits_shapes, mask_from_shapes, parse_shapes
from .text import read_text
from .times import clock_zero, dates, read_good_times
from .window import Box

_COARSEST_WHOLE = 4  # bin; a larger image than this needs is not read for the sake of a window
_DESCRIPTIONS = {
    "TELESCOP": "telescope",
    "INSTRUME": "instrument",
    "OBJECT": "object",
    "OBS_ID": "obs_id",
    "DATE-OBS": "date_obs",
}


def read_observation(
    path: FilePath,
    *,
    center: Any = None,
    size: Length | tuple[Length, Length] | None = None,
    bin: Length | None = None,
    energy: tuple[Any, Any] | str | None = None,
    background: Any = None,
    exposure: Any = None,
    mask: Any = None,
    fwhm: Length | None = None,
    live_time: float | u.Quantity | None = None,
    screen: bool = True,
    cut_flares: bool = False,
) -> Observation:
    """Read a FITS image, counts cube or event list.

    Lengths are in pixels of the file whatever the binning, or are angles, such as ``8 * u.arcsec``
    or ``"8arcsec"``.

    Parameters
    ----------
    path : str or path-like
        The file. ``"file.fits[HDU]"`` picks an HDU by name or number.
    center : pair of float, `~astropy.coordinates.SkyCoord` or str, optional
        Centre of the window: X and Y of an event list, 0-based pixels of an image, or a sky
        position such as ``"23:01:08.3 +58:52:44"``. By default, the middle of the data.
    size : length or pair of lengths, optional
        Side of the window, or its width and height. By default, all the data.
    bin : length, optional
        Side of a pixel of the result. By default 1 for an image, and about a quarter of the
        sources' FWHM for an event list.
    energy : pair or "standard", optional
        Lowest and highest energy to keep: quantities, or numbers in the unit of the ENERGY, PI
        or PHA column. ``"standard"`` is the usual band of the mission that the header names.
        Of a cube, the planes whose middles lie in the range are kept.
    background : path, array or float, optional
        A map or cube of expected counts, or the counts in one pixel of the file.
    exposure : path or array, optional
        An exposure map or cube, in any unit, for count rates. Unexposed pixels are masked.
    mask : path or array, optional
        An image that is non-zero on the pixels to leave out, or a file of regions to leave out.
        A FITS mask that is evidently 1 on the good pixels is read that way, with a warning.
    fwhm : length, optional
        Width of the PSF, which only guides the default `bin`. Without it, the width is
        estimated from the photons.
    live_time : float or `~astropy.units.Quantity`, optional
        In seconds, to replace the header's.
    screen : bool, optional
        Whether to leave out the events that lie outside the good time intervals or that the
        mission flags as bad, and to warn of a strong flare of the background.
    cut_flares : bool, optional
        Whether to leave out the times of background flares. The good times, the live time and
        the maps are reduced to match.

    Returns
    -------
    Observation
        Accepted wherever an image is. ``meta["notes"]`` lists what was left out or changed.

    Raises
    ------
    InputError
        If the file, a map or an option cannot be used, or the grid would have over 25 million
        pixels.

    Notes
    -----
    Which HDU
        The event table, if there is one. Of several images, the primary one or one named COUNTS,
        IMAGE or SCI goes before BACKGROUND, EXPOSURE and MODEL. Spectra, HEALPix maps and truncated
        files are refused. Keywords are sought in the data's header, then in the primary one.
    Images
        Any pixel type, scaled or tile-compressed, with any further axes of length one. NaN and
        BLANK pixels are masked, as are the non-zero pixels of an extension MASK. A window is
        trimmed to the image, and then to whole bins.
    Cubes
        The energies come from a table EBOUNDS, ENERGIES or BANDS, or from a spectral axis of the
        WCS. A cube with neither, or of over 100 million pixels, is refused.
    Event lists
        Columns X and Y, or else RA and DEC, or L and B. Sky positions are projected (ZEA) on pixels
        of one arcsecond, which then count as the file's. Rows with a null position, or one outside
        TLMIN and TLMAX, are left out. `energy` includes both ends, and a column of zeros is
        ignored. With no `fwhm`, the width is the median of the 15 most compact clumps of photons;
        with no clump, the grid has about 512 bins a side. The bin is widened to keep it to about
        2048, and is a whole number where X and Y are. A window over 32,768 FWHM wide is refused.
    Frames and units
        ICRS, FK5, FK4, Galactic, ecliptic or supergalactic; the last two are restated in ICRS.
        Units may be in either case, plural or abbreviated, and "per pixel" is dropped. Any other
        frame or unit gives a warning.
    Good times
        Those that DSREF names, or else GTI and STDGTI; by chip, where each has its own. Intervals
        that hold no event at all are ignored, with a warning.
    Flares
        They are sought where the field has no bright source, given about 250 background events, and
        not for Fermi or eROSITA. A flare passes twice the quiet rate all over the field. You are
        warned if cutting it would raise a faint source's signal to noise by 5%. `cut_flares` cuts
        down to 1.2 times the quiet rate.
    Live time
        The first of LIVETIME, EXPOSURE, EXPTIME, XPOSURE and ONTIME (times DEADC or DTCOR), or else
        the sum of the good times. A chip with its own good times has its own. One that exceeds the
        good time is reduced to it, with a warning, as you are warned if the events span under half
        of it.
    Maps
        A FITS map is aligned by its WCS, or else by LTV and LTM. With neither it must have the
        shape of the file or of the grid, as must an array. Exposure is averaged onto the grid and
        background is summed; data outside either are masked. A mask applies to every pixel that it
        touches. Of several images, the one named EXPOSURE, BACKGROUND or MASK is taken. A
        background per second or per solid angle is converted to counts.
    Masks that are 1 on good pixels
        A FITS mask is read so if its header names a task that writes such masks, if the data are
        empty where it is 0, or if its zeros are five or more holes that cover under half of it.
        ``GOODVAL = 0`` or ``1`` in its header settles the matter.
    Cubes of exposure and background
        They are reduced to the data's band, or to the range of the events' energies. Exposure is
        averaged over a power law of photon index 2, interpolated in log E. Background is summed,
        and part of a plane counts by its width: in E for X-rays, and in 1 / E above 1 MeV. A model
        of intensities is refused: fold it with ``gtmodel``. A cube with no energies is matched to
        the planes of a counts cube if their numbers agree, and is otherwise averaged or summed,
        with a warning. A 2-D map serves every plane, with the background shared as the counts are.
    Regions as masks
        Circles, ellipses, boxes, diamonds, polygons, points, annuli, pies, sectors and pandas;
        lines are left out, with a warning. A shape smaller than a pixel masks its pixel. Within a
        line ``*`` and ``-`` bind more tightly than ``+``. An excluded shape on a line of its own is
        taken out of all the lines above it, or of every line if it comes first. In a FITS table the
        shapes of one COMPONENT intersect, and the components add. With no system named, positions
        are physical, or ICRS if sexagesimal or ending in ``d``; lengths are physical unless they
        end in ``"``, ``'`` or ``d``. An angle on the sky runs from west through north in its own
        frame. Detector coordinates are refused.
    Metadata
        ``telescope``, ``instrument``, ``obs_id`` and ``date_obs``, as written. ``mjdref``, with
        TIMEZERO. ``axis_from``: RA_PNT, else RA_NOM, else a pointed mission's reference point; in
        merged data the axis may mean nothing. ``energy_hint``, if a fifth of the events lie outside
        the usual band. ``mean_energy``: the geometric mean, in keV, of an image's stated band
        within the usual one; for gamma rays, at most twice its lower limit.
    """
    with keeping_notes() as notes:
        with open_fits(path) as (hdus, named):
            hdu = data_hdu(hdus, named, path)
            headers = hdu.header, hdus[0].header
            meta = {"file": os.fspath(path), "hdu": hdu.name or hdus.index(hdu), **_told(headers)}
            instrument = identify(meta.get("telescope", ""), meta.get("instrument", ""))
            check_imaging(headers, path)
            axis = _cube_axis(hdus, hdu, instrument, energy, path)
            energy = requested_band(energy, instrument)
            band = stated_band(headers, instrument)
            events, flares, coarse = None, None, 1
            if is_table(hdu):
                good = read_good_times(hdus, hdu)
                events = read_events(hdu, headers[1], energy, instrument, good=good, screen=screen)
            if scanning := is_scanning(headers, instrument):
                meta["scanning"] = True
            if from_header := live_time is None:
                live_time, estimated = read_live_time(headers, instrument, events)
                if estimated:
                    meta["live_time_estimated"] = True
                if events is not None and not scanning:
                    events, live_time = without_dark_time(events, live_time)
            if cut_flares or (screen and events is not None):
                flares = flares_to_cut(events, instrument, cut_flares)
            if events is not None:
                events = events if flares is None else events.during(flares.quiet)
                observation, whole = bin_events(events, center, size, bin, fwhm), events.limits
                if (chips := chip_times(headers, events)) is not None:
                    chips = chips if from_header else replace(chips, live=np.ones(len(chips.live)))
                    observation = replace(observation, _chip_times=chips)
                read_whole = partial(bin_events, events, None, None, None, None)
                if energy is not None and (asked := selected_band(hdu, energy, instrument)):
                    low, high = band or asked
                    band = max(low, asked[0]), min(high, asked[1])
            else:
                observation = read_image(hdus, hdu, center, size, bin, axis, energy)
                whole = Box(np.full(2, -0.5), np.array(image_shape(hdu)[::-1]) - 0.5)
                coarse = math.ceil(whole.sides.max() / LARGEST_DEFAULT_SIDE)
                read_whole = partial(read_image, hdus, hdu, None, None, coarse, axis, energy)
                band = observation.band or band
                if band and 0 < (mean := typical_energy(band, instrument)) < np.inf:
                    meta["mean_energy"] = mean
            if (
                observation.wcs is None
                and events is None
                and (step := detector_step(hdu.header, instrument))
            ):
                meta["detector_arcsec"] = step
            # A scan carries each source over the whole detector, so its PSF is the same everywhere.
            if found := None if scanning else optical_axis(headers, observation, instrument):
                observation, meta["axis_from"] = replace(observation, axis=found[0]), found[1]
            spanned = observation.good_times
            spanned = observation.times if spanned is None else spanned
            if days := dates(
                headers, None if spanned is None else np.sort(spanned[np.isfinite(spanned)])
            ):
                meta["mjd"] = days
            seconds = None if live_time is None else in_seconds(live_time)
            observation = replace(observation, live_time=seconds, meta=meta)
            readout = read_readout(hdu, headers, observation, instrument, events)
            observation = replace(observation, _readout=readout)
            if found:
                points = instrument is not None and instrument.psf.max_off_axis > 0
                if points and size is not None and fwhm is None and coarse <= _COARSEST_WHOLE:
                    observation = _with_whole(observation, read_whole, whole, meta, mask)
        if energy is not None:
            meta["energy"] = [str(limit) for limit in energy]
        elif hint := energy_hint(observation.energies, instrument):
            meta["energy_hint"] = hint
        for name, source in (("background", background), ("exposure", exposure), ("mask", mask)):
            if isinstance(source, str | os.PathLike):
                meta[name] = os.fspath(source)
        observation = replace(
            observation,
            band=band if band and band[0] < band[1] < np.inf else None,
            meta=meta,
        )
        observation = _with_maps(observation, whole, axis, background, exposure, mask)
        if flares is not None:
            observation = without_flare_time(observation, flares)
    # Those of the reading come before those of the checks.
    meta = with_notes({**observation.meta, "notes": notes}, observation.meta.get("notes", []))
    return replace(observation, meta={key: value for key, value in meta.items() if value != []})


def _with_whole(
    window: Observation, read: Callable[[], Observation], box: Box, meta: dict[str, Any], mask: Any
) -> Observation:
    """Give a window on a pointed observation its whole file, if that can be read and holds more."""
    try:
        with silently():
            whole = read()
            x, y = whole.from_file(*window.to_file(*np.array(window.axis)))
            whole = replace(whole, axis=(float(x), float(y)), meta=dict(meta), planes=())
            whole = replace(whole, _readout=window._readout)
            if np.nansum(whole.counts) <= np.nansum(window.counts):
                return window
            mask = None if np.shape(mask) == window.shape else mask
            return replace(window, _whole=_with_maps(whole, box, None, None, None, mask))
    except InputError:
        return window


def _told(headers: Sequence[fits.Header]) -> dict[str, Any]:
    """Return what the headers say of the observation."""
    meta: dict[str, Any] = {
        name: value for key, name in _DESCRIPTIONS.items() if (value := header_text(key, *headers))
    }
    if (zero := clock_zero(headers)) is not None:
        meta["mjdref"] = zero
    rolls = (header_number(header, key) for key in ("ROLL_PNT", "ROLL_NOM") for header in headers)
    if (roll := next((each for each in rolls if each is not None), None)) is not None:
        meta["roll"] = roll
    return meta


def _cube_axis(
    hdus: fits.HDUList, hdu: Any, instrument: Instrument | None, energy: Any, path: FilePath
) -> EnergyAxis | None:
    """Return the energies of a cube's planes, or None for an image or an event list."""
    if is_table(hdu):
        return None
    if plane_count(hdu) == 1:
        if energy is not None:
            raise InputError(f"{path} is an image, which has no energies. Leave out --energy.")
        return None
    if (axis := energy_axis(hdus, hdu, instrument)) is None:
        raise InputError(
            f"{path} is a cube of shape {hdu.shape} that states no energies in EBOUNDS, ENERGIES, "
            "BANDS or its WCS. Sum it over its third axis, or save one plane."
        )
    return axis


def _with_maps(
    observation: Observation,
    whole: Box,
    axis: EnergyAxis | None,
    background: Any,
    exposure: Any,
    mask: Any,
) -> Observation:
    """Return a checked observation, in which it and each of its planes have their maps."""
    maps: dict[str, list[Any]] = {"background": [background], "exposure": [exposure]}
    if _is_map(background):
        maps["background"] = aligned_background(background, observation, whole, axis)
    elif background is not None:
        maps["background"] = [background * observation.pixel_size**2]
    if _is_map(exposure):
        maps["exposure"] = aligned_exposure(exposure, observation, whole, axis)
    planes = tuple(
        replace(
            plane,
            live_time=observation.live_time,
            axis=observation.axis,
            meta=observation.meta | plane.meta,
            **{name: each[number] for name, each in maps.items() if len(each) > 1},
        )
        for number, plane in enumerate(observation.planes, start=1)
    )
    totals = {name: each[0] for name, each in maps.items()}
    return as_observation(
        replace(observation, planes=planes, **totals),
        mask=_read_mask(mask, observation, whole) if _is_map(mask) else mask,
    )


def _is_map(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) or np.ndim(source) > 0


def _read_mask(source: Any, observation: Observation, whole: Box) -> BoolArray:
    if isinstance(source, str | os.PathLike):
        file, _ = split_hdu(source)
        if not looks_like_fits(file):
            return mask_from_shapes(parse_shapes(read_text(file), file), observation)
        with open_fits(source) as (hdus, named):
            chosen = list(hdus) if named is None else [named]
            if any(map(holds_regions, chosen)) and not any(map(image_axes, chosen)):
                return mask_from_shapes(fits_shapes(source), observation)
    return aligned_mask(source, observation, whole)
