"""Names made of coordinates, by the IAU's "Specifications concerning designations" (2008).

The position is truncated, not rounded. The digits follow the catalogue's narrowest PSF:
``J1957.6+3338`` from 3 arcminutes up, ``J195740+333827`` from 30 arcseconds, and one more digit for
each tenth of that. Sources that would share a name get ``(1)``, ``(2)`` and so on.
"""

import re
from collections import defaultdict

import numpy as np
from astropy.table import Column, QTable
from astropy.wcs import WCS

from ..data.coordinates import column_values
from ..data.observation import pixel_scale
from ..errors import InputError

# The steps of the last digits, in seconds of time and in arcseconds, from JHHMM.m+DDMM down.
_STEPS = ((6.0, 60.0), (1.0, 1.0), (0.1, 1.0), (0.01, 0.1), (0.001, 0.01))
_STEPS_IN_FWHM = 2  # sources closer than half a FWHM are seldom parted


def check_acronym(acronym: object) -> None:
    """Refuse what could not stand before the coordinates in a name."""
    if not (isinstance(acronym, str) and re.fullmatch(r"[A-Za-z0-9]{3,}", acronym)):
        raise InputError(
            f"The acronym is {acronym!r}. Give three or more letters and digits, such as CXOU."
        )


def with_iau_names(table: QTable, acronym: str) -> QTable:
    """Return a copy of a catalogue with ``iau_name``, if it has positions on the sky."""
    table = table.copy()
    if "ra" in table.colnames:
        scale = 3600 * pixel_scale(WCS(table.meta["grid"]["wcs"], fix=False))
        widths = column_values(table["psf_fwhm"])
        fwhm = scale * widths[np.isfinite(widths)].min(initial=table.meta["fwhm"])
        suffix = "_corrected" * ("ra_corrected" in table.colnames)
        ra, dec = column_values(table[f"ra{suffix}"]), column_values(table[f"dec{suffix}"])
        table["iau_name"] = Column(iau_names(ra, dec, fwhm, acronym), dtype=str)
    return table


def iau_names(ra: np.ndarray, dec: np.ndarray, fwhm: float, acronym: str) -> list[str]:
    """Name positions in degrees, with the digits that a PSF of `fwhm` arcseconds calls for.

    Those that would share a name get the specifiers (1), (2) and so on, in their order.
    """
    fine = (each for each in _STEPS if 15 * each[0] <= fwhm / _STEPS_IN_FWHM)
    steps = next(fine, _STEPS[-1])
    names = [
        f"{acronym} J{_digits(a % 360 * 240, steps[0])}{'-' if d < 0 else '+'}"
        f"{_digits(abs(d) * 3600, steps[1])}"
        if np.isfinite(a + d)
        else ""
        for a, d in zip(ra, dec, strict=True)
    ]
    rows = defaultdict(list)
    for row, name in enumerate(names):
        rows[name].append(row)
    for name, sharing in rows.items():
        for number, row in enumerate(sharing if name and len(sharing) > 1 else (), 1):
            names[row] = f"{name} ({number})"
    return names


def _digits(seconds: float, step: float) -> str:
    """Write hours or degrees, minutes and any seconds, cut off at a whole number of steps."""
    # Binary fractions must not turn a round position into the step below it.
    minutes, steps = divmod(int(seconds / step + 1e-6), round(60 / step))
    text = "{:02d}{:02d}".format(*divmod(minutes, 60))
    if step > 1:
        return text if step == 60 else f"{text}.{steps}"
    decimals = round(-np.log10(step))
    return f"{text}{steps * step:0{2 + decimals + bool(decimals)}.{decimals}f}"
