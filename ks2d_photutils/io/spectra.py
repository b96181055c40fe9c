"""Write OGIP spectra (OGIP/92-007) and effective areas."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from .. import __version__
from .._typing import FloatArray
from .responses import Area, Channels

_UNSET = dict.fromkeys(("BACKFILE", "CORRFILE", "RESPFILE", "ANCRFILE", "FILTER"), "none")
_SPECTRUM = {"HDUCLASS": "OGIP", "HDUCLAS1": "SPECTRUM", "HDUCLAS3": "COUNT", "HDUVERS": "1.2.1"}
_PLAIN = {"POISSERR": True, "AREASCAL": 1.0, "CORRSCAL": 0.0, "SYS_ERR": 0, "GROUPING": 0}


def write_spectrum(
    path: Path,
    counts: np.ndarray,
    channels: Channels,
    scale: float,
    cards: dict[str, Any],
    bounds: list[FloatArray] | None,
) -> None:
    """Write whole `counts` in some channels, gathered over an area of some `scale`.

    `bounds` are the channels of the response, and the energies of each.
    """
    numbers = np.arange(channels.first, channels.last + 1)
    table = _table(
        "SPECTRUM",
        fits.Column("CHANNEL", "J", array=numbers),
        fits.Column("COUNTS", "J", "count", array=counts),
        fits.Column("QUALITY", "I", array=0 * numbers),
        fits.Column("BACKSCAL", "E", array=np.full(len(numbers), scale)),
    )
    table.header.update(_SPECTRUM | _PLAIN | _UNSET | cards)
    table.header.update(CHANTYPE=channels.kind, DETCHANS=len(numbers), BACKSCAL=scale)
    table.header.update(TLMIN1=channels.first, TLMAX1=channels.last)
    hdus = [fits.PrimaryHDU(), table]
    if bounds is not None:
        kinds = ("CHANNEL", "J", None), ("E_MIN", "E", "keV"), ("E_MAX", "E", "keV")
        hdus.append(
            _table(
                "EBOUNDS", *(fits.Column(*k, array=v) for k, v in zip(kinds, bounds, strict=True))
            )
        )
    fits.HDUList(hdus).writeto(path)


def write_arf(path: Path, area: Area, cards: dict[str, Any]) -> None:
    """Write an ancillary response file."""
    kinds = ("ENERG_LO", "E", "keV"), ("ENERG_HI", "E", "keV"), ("SPECRESP", "E", "cm2")
    table = _table(
        "SPECRESP", *(fits.Column(*k, array=v) for k, v in zip(kinds, area, strict=True))
    )
    table.header.update(
        cards, HDUCLASS="OGIP", HDUCLAS1="RESPONSE", HDUCLAS2="SPECRESP", HDUVERS="1.1.0"
    )
    fits.HDUList([fits.PrimaryHDU(), table]).writeto(path)


def _table(name: str, *columns: fits.Column) -> fits.BinTableHDU:
    table = fits.BinTableHDU.from_columns(columns, name=name)
    table.header["CREATOR"] = f"ks2d_photutils {__version__}"
    return table
