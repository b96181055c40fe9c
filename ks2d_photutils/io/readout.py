"""Read the frame time of a CCD, and the direction in which its columns lie on the sky."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.io import fits

from .._typing import FloatArray
from ..data.observation import Observation
from ..data.plane import west_and_north
from ..data.readout import Readout
from ..instruments import Instrument
from .events import EventList
from .fitsfile import column_numbers, header_number, header_text, read_column

_LEAST_EVENTS = 100  # of a chip, from which its dither no longer hides its direction
_SMEARED = 0.2  # of the events' spread: a chip that strays more was not held at one roll
# ACIS-S lies beside ACIS-I. These are the SIM_Z between them, in mm, and the arcseconds in one.
_BETWEEN_ARRAYS, _ARCSECONDS = -205.0, 20.5


def read_readout(
    hdu: Any,
    headers: Sequence[fits.Header],
    observation: Observation,
    instrument: Instrument | None,
    events: EventList | None,
) -> Readout | None:
    """Return what is known of a CCD's readout; None for another camera, or an unknown scale."""
    if instrument is None or instrument.ccd is None or not observation._arcseconds:
        return None
    pixel = instrument.ccd[0] * observation.pixel_size / observation._arcseconds
    rows = _number(headers, "NROWS") or instrument.ccd[1]
    frame = _number(headers, "TIMEDEL") or (_number(headers, "FRMTIME") or 0.0) / 1000
    if instrument.name == "chandra":
        frame = _number(headers, "EXPTIME") or frame
    seconds = observation.live_time or 0.0
    if events is not None and events.time_span:
        seconds = min(seconds or np.inf, events.time_span)
    chips = [] if events is None else _from_columns(hdu, events)
    chips = chips or _from_roll(headers, observation, instrument)
    return Readout(
        pixel, rows * pixel, seconds / frame if frame else 0.0, np.reshape(chips, (-1, 3))
    )


def _number(headers: Sequence[fits.Header], key: str) -> float | None:
    return next((each for h in headers if (each := header_number(h, key)) is not None), None)


def _from_columns(hdu: Any, events: EventList) -> list[tuple[float, float, float]]:
    """Fit each chip's place on the sky to its events' CHIPX and CHIPY, or RAWX and RAWY."""
    numbers = column_numbers(hdu)
    kind = next((k for k in ("CHIP", "RAW") if {f"{k}X", f"{k}Y"} <= numbers.keys()), None)
    if kind is None:
        return []
    step = max(len(events.rows) // 50_000, 1)
    rows, places = events.rows[::step], events.positions[::step] @ [1, 1j]
    raw = np.column_stack([read_column(hdu, numbers[kind + axis])[rows] for axis in "XY"])
    label = next((numbers[name] for name in ("CCD_ID", "CCDNR") if name in numbers), None)
    labels: FloatArray = np.zeros(len(rows)) if label is None else read_column(hdu, label)[rows]
    chips = []
    for chip in np.unique(labels):
        own = (labels == chip) & np.isfinite(raw).all(axis=1)
        if own.sum() >= _LEAST_EVENTS:
            middle, design = places[own].mean(), raw[own] - raw[own].mean(axis=0)
            axes = np.linalg.lstsq(design, places[own] - middle)[0]
            if np.std(places[own] - design @ axes) > _SMEARED * np.std(places[own]):
                return []
            # The longer side of a subarray shows the direction better.
            along = axes[1] if np.ptp(design[:, 1]) >= np.ptp(design[:, 0]) / 2 else 1j * axes[0]
            chips.append((float(np.angle(along)), middle.real, middle.imag))
    return chips


def _from_roll(
    headers: Sequence[fits.Header], observation: Observation, instrument: Instrument
) -> list[tuple[float, float, float]]:
    if observation.axis is None:
        return []
    axis = complex(*observation.to_file(*np.array(observation.axis)))
    if observation.wcs is None:  # DETX and DETY, which lie along the chips' sides
        return [
            (a, axis.real, axis.imag) for a in (np.pi / 2, 0.0)[: 1 + (instrument.name != "pn")]
        ]
    west, north = west_and_north(observation.wcs, np.array(observation.axis))

    def on_pixels(degrees: float) -> complex:
        step = west * np.cos(np.radians(degrees)) + north * np.sin(np.radians(degrees))
        return complex(step / abs(step))

    chips = []
    if "XMM" in instrument.telescopes and (angle := _number(headers, "PA_PNT")) is not None:
        chips = [(on_pixels(angle), axis), (on_pixels(angle + 90), axis)]
    elif instrument.name == "chandra" and (roll := observation.meta.get("roll")) is not None:
        # ACIS-S's columns point away from ACIS-I, whose own lie at right angles to them.
        used = set(header_text("DETNAM", *headers).upper().partition("-")[2]) or set("IS")
        across, shift = on_pixels(90 - roll), _number(headers, "SIM_Z")
        scale = observation.pixel_size / observation._arcseconds
        between = axis + across * scale * _ARCSECONDS * (
            0.0 if shift is None else _BETWEEN_ARRAYS - shift
        )
        for names, direction, side in (("I0123", on_pixels(-roll), -1), ("S456789", across, 1)):
            if used & set(names):
                chips.append((direction, between + side * across * (shift is not None)))
    return [(float(np.angle(direction)), at.real, at.imag) for direction, at in chips]
