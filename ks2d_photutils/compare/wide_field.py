"""Simulated event lists of a Chandra-like telescope, whose PSF grows away from its axis.

Photons are drawn one by one, with no use of the finder's own PSF code.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import QTable

from .._typing import FloatArray
from .scenes import Seed, power_law
from .scores import Score, SourceList, score

PIXEL = 0.492  # arcseconds
POINTING = (150.0, 30.0)


@dataclass(frozen=True, eq=False)
class EventScene:
    """Photons in the file's X and Y, from 1 to `side`, and the sources that made some of them.

    `truth` has ``x``, ``y``, ``flux``, ``off_axis`` in arcminutes and ``r50`` in pixels.
    """

    events: FloatArray
    truth: QTable
    side: int
    pixel: float = PIXEL
    #: What the header says in place of, or beyond, that Chandra's ACIS pointed at the middle.
    cards: dict[str, Any] = field(default_factory=dict)

    def write(self, path: Any, *, mission: bool = True) -> None:
        """Write the events as FITS; with no word of the telescope or pointing, unless `mission`."""
        columns = [
            fits.Column(name, "D", "pixel", array=at)
            for name, at in zip("XY", self.events.T, strict=True)
        ]
        hdu = fits.BinTableHDU.from_columns(columns, name="EVENTS")
        for k, (kind, sign) in enumerate((("RA---TAN", -1), ("DEC--TAN", 1)), 1):
            hdu.header.update({f"TCTYP{k}": kind, f"TCRVL{k}": POINTING[k - 1]})
            hdu.header.update(
                {f"TCRPX{k}": (self.side + 1) / 2, f"TCDLT{k}": sign * self.pixel / 3600}
            )
            hdu.header.update({f"TLMIN{k}": 0.5, f"TLMAX{k}": self.side + 0.5})
        hdu.header["OBJECT"] = "simulated"
        if mission:
            hdu.header.update(TELESCOP="CHANDRA", INSTRUME="ACIS")
            hdu.header.update(RA_PNT=POINTING[0], DEC_PNT=POINTING[1])
            hdu.header.update(self.cards)
        hdu.writeto(path, overwrite=True)

    def score(self, found: SourceList) -> Score:
        """Match a catalogue of the file, or X and Y, to the sources within each one's r50."""
        if isinstance(found, QTable):
            found = np.column_stack([found["x_phys"], found["y_phys"]])
        return score(found, self.truth, np.asarray(self.truth["r50"]))


def wide_field(
    seed: Seed = 0, n_sources: int = 150, side: int = 2048, background: float = 0.02
) -> EventScene:
    """Simulate sources of 25 to 3000 counts, spread evenly over a whole observation."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0.5, side + 0.5, (2, n_sources))
    return observe(x, y, power_law(25, 3000, n_sources, rng), side, background, rng)


def globular(seed: Seed = 0) -> EventScene:
    """Simulate 60 sources of 15 to 5000 counts on axis, in a Plummer core of 16 pixels."""
    rng, side = np.random.default_rng(seed), 256
    # The projected Plummer law, cut where the field ends.
    inside = rng.uniform(0, 120**2 / (120**2 + 16**2), 60)
    places = 16 * np.sqrt(inside / (1 - inside)) * np.exp(2j * np.pi * rng.random(60))
    x, y = (side + 1) / 2 + np.array([places.real, places.imag])
    return observe(x, y, power_law(15, 5000, 60, rng), side, 0.05, rng)


def observe(
    x: FloatArray, y: FloatArray, flux: FloatArray, side: int, background: float, seed: Seed
) -> EventScene:
    """Draw the photons of some sources, through King profiles that are stretched radially."""
    rng, offsets = np.random.default_rng(seed), x + 1j * y - (side + 1) / 2 * (1 + 1j)
    angle = np.abs(offsets) * PIXEL / 60
    r50, slope = (0.35 + 0.0145 * angle**2.5) / PIXEL, 2.2 + 0.15 * angle
    core = r50 / np.sqrt(2 ** (1 / (slope - 1)) - 1)
    of = np.repeat(np.arange(len(x)), rng.poisson(flux))
    radius = core[of] * np.sqrt((1 - rng.random(len(of))) ** (1 / (1 - slope[of])) - 1)
    turn = 2 * np.pi * rng.random(len(of))
    scatter = radius * ((1 + 0.028 * angle[of]) * np.cos(turn) + 1j * np.sin(turn))
    photons = (x + 1j * y)[of] + scatter * np.exp(1j * np.angle(offsets[of]))
    sky = rng.uniform(0.5, side + 0.5, (rng.poisson(background * side**2), 2))
    events = rng.permutation(np.vstack([np.column_stack([photons.real, photons.imag]), sky]))
    events = events[((events >= 0.5) & (events < side + 0.5)).all(axis=1)]
    truth = QTable({"x": x, "y": y, "flux": flux, "off_axis": angle, "r50": r50})
    return EventScene(events, truth, side)
