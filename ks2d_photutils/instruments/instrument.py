"""The form in which each mission's file states its facts."""

from dataclasses import dataclass

from .._typing import FloatArray
from ..psf.sky import SkyPSF


@dataclass(frozen=True)
class EventRule:
    """What a column of an event list holds for a good event.

    Attributes
    ----------
    column : str
        Its name, in upper case. A file without it passes.
    ranges : tuple of tuple
        The lowest and highest value of each good range.
    bad_bits : int
        In place of ranges, the bits that a good event has clear.
    keywords : tuple of str
        Keywords in which a header may state those bits, as ``(FLAG & 0xfa0000) == 0``.
    detector : str
        The DETNAM for which alone the rule holds, if it is not for all.
    """

    column: str
    ranges: tuple[tuple[float, float], ...] = ()
    bad_bits: int = 0
    keywords: tuple[str, ...] = ()
    detector: str = ""


@dataclass(frozen=True)
class Instrument:
    """What is known of one camera on one mission.

    Attributes
    ----------
    name : str
        The word that ``--psf`` takes.
    title : str
        Its name in messages.
    psf : `~ks2d_photutils.psf.SkyPSF`
        Its PSF by off-axis angle and energy.
    telescopes, cameras : tuple of str
        The values that TELESCOP and INSTRUME take, in upper case. An empty camera stands for a
        header that names none.
    band : tuple of float or None
        The usual energy band, in keV.
    band_edges : tuple of float
        The energies within `band`, in keV, at which it is split into sub-bands.
    energy_scales : tuple of tuple
        ``(column, step, zero)`` for each column of an event list that tells the energy, the best
        first. The energy in keV is ``zero + step * value``.
    pointed : bool
        Whether its files are, as a rule, projected about the direction in which it pointed.
    screening : tuple of EventRule
        The mission's standard tests of an event.
    live_shares : tuple of tuple
        ``(SUBMODE, share)``: the usual ratio of live time to good time, for files that state only
        the good time. An empty mode stands for any other.
    detector_unit : float
        The unit of DETX and DETY in arcseconds, if they are counted from near the axis; else 0.
    ccd : tuple or None
        For a CCD, the side of a pixel in arcseconds and the number of rows.
    """

    name: str
    title: str
    psf: SkyPSF
    telescopes: tuple[str, ...]
    cameras: tuple[str, ...]
    band: tuple[float, float] | None = None
    band_edges: tuple[float, ...] = ()
    energy_scales: tuple[tuple[str, float, float], ...] = ()
    pointed: bool = True
    screening: tuple[EventRule, ...] = ()
    live_shares: tuple[tuple[str, float], ...] = ()
    detector_unit: float = 0.0
    ccd: tuple[float, int] | None = None

    def live_share(self, mode: str) -> float | None:
        """Return the usual ratio of live time to good time.

        Parameters
        ----------
        mode : str
            The header's SUBMODE, in either case.

        Returns
        -------
        float or None
            None if it is not known.
        """
        shares = {name.upper(): share for name, share in self.live_shares}
        return shares.get(mode.upper(), shares.get(""))

    def to_kev(self, column: str, values: FloatArray) -> FloatArray | None:
        """Turn the values of an event list's column into energies.

        Parameters
        ----------
        column : str
            The column's name, such as ``"PI"``.
        values : ndarray
            Its values, as the mission's software writes them.

        Returns
        -------
        ndarray or None
            In keV; None if the column does not tell the energy.
        """
        for name, step, zero in self.energy_scales:
            if name == column.upper():
                return zero + step * values
        return None
