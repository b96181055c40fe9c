"""Turn catalogues into regions, and write them for DS9."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Any, TypeAlias

import astropy.units as u
import numpy as np
import regions
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.wcs import WCS

from .._utils.notes import tell
from ..data.coordinates import add_coordinates, column_values
from ..data.observation import Observation
from ..errors import InputError
from ..flags import SourceFlag
from .atomic import atomic_file
from .fitsfile import FilePath
from .markers import SYSTEMS, place
from .region_text import ERROR_TAG

Tables: TypeAlias = Table | Mapping[str, Table | None] | None
Colors = str | Sequence[str] | Mapping[str, str] | None

_DS9_COLORS = ("green", "red", "cyan", "magenta", "yellow", "blue", "white", "black")
_PALETTE = (*_DS9_COLORS[:5], "#ff8c00", "#6495ed", "white", "#ff9ec4", "#b088ff", "#b8860b")


@dataclass(frozen=True)
class _Marker:
    """A circle, whose `sizes` hold its radius, or an ellipse: two semi-axes and an angle."""

    system: str
    centre: tuple[float, float]
    sizes: tuple[float, ...]
    color: str
    width: int
    dashed: bool
    label: str
    tags: tuple[str, ...]
    galactic: bool


def to_regions(
    table: Tables,
    wcs: WCS | Observation | None = None,
    *,
    system: str | None = None,
    color: Colors = None,
    label: str | None = "id",
    confidence: float | None = 0.95,
) -> regions.Regions:
    """Make regions that lie on the sources of the original file.

    Each row gives a circle whose radius is the source's FWHM. The confidence ellipses of the rows
    that have position errors follow the circles. Clean sources have thick lines, flagged ones thin
    lines, and marginal ones dashes.

    Parameters
    ----------
    table : `~astropy.table.Table`, dict or None
        A table of ours or of photutils'. A dict of named tables gives each a colour and a tag.
    wcs : `~astropy.wcs.WCS` or Observation, optional
        The WCS of the table's pixels, for regions on the sky; or the observation that a photutils
        table was made from. Tables made by this package need neither.
    system : {"image", "physical", "sky"}, optional
        By default ``"sky"`` if `wcs` is a WCS or the table is of an event list that has one,
        ``"physical"`` for other event lists, and ``"image"`` for images.
    color : str, sequence or dict, optional
        A colour, or one for each table. By default a lone table is green, with its flagged rows
        yellow.
    label : str or None, optional
        The column to label the circles with.
    confidence : float or None, optional
        The chance that an ellipse holds the true position. None leaves the ellipses out.

    Returns
    -------
    `~regions.Regions`
        Pixel regions are 0-based, as always in `regions`.

    Notes
    -----
    The radius is 3 pixels if the FWHM is unknown. Rows with no position get no region, with a
    warning. Image coordinates on an event list depend on DS9's binning, so they are written as X
    and Y, with a warning.

    DS9 draws the written files correctly. The `regions` package does not read physical coordinates,
    and turns the ICRS ellipses of a file wrongly on a Galactic image; this function is not
    affected.
    """
    markers = _all_markers(table, wcs, system, color, label, confidence)
    return regions.Regions([_as_region(marker) for marker in markers])


def write_regions(
    table: Tables,
    path: FilePath,
    wcs: WCS | Observation | None = None,
    *,
    system: str | None = None,
    color: Colors = None,
    label: str | None = "id",
    confidence: float | None = 0.95,
    overwrite: bool = False,
) -> None:
    """Write a DS9 region file, whole or not at all.

    Parameters
    ----------
    table : `~astropy.table.Table`, dict or None
        As for `to_regions`. With no sources the file has no regions.
    path : str or path-like
        The file to write.
    wcs, system, color, label, confidence : optional
        As for `to_regions`.
    overwrite : bool, optional
        Whether an existing file may be replaced.
    """
    # Not Regions.write, which has no physical system and does not quote labels.
    lines, current = ["# Region file format: DS9 version 4.1"], None
    for marker in _all_markers(table, wcs, system, color, label, confidence):
        if marker.system != current:
            current = marker.system
            lines.append("icrs" if current == "sky" else current)
        lines.append(_as_line(marker))
    if current is None:
        lines.append("image")
    with atomic_file(path, overwrite=overwrite) as scratch:
        scratch.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _all_markers(
    tables: Tables,
    wcs: WCS | Observation | None,
    system: str | None,
    color: Colors,
    label: str | None,
    confidence: float | None,
) -> Iterator[_Marker]:
    if system not in (None, *SYSTEMS):
        raise InputError(f"The system is {system!r}. Choose from {', '.join(SYSTEMS)}.")
    if confidence is not None and not 0 < confidence < 1:
        raise InputError(f"The confidence is {confidence}. Give a chance between 0 and 1.")
    named = tables if isinstance(tables, Mapping) else {"": tables}
    if isinstance(color, Mapping):
        colors = [color.get(name, spare) for name, spare in zip(named, cycle(_PALETTE))]
    else:
        colors = [color] if isinstance(color, str) else list(color or _PALETTE)
    for (name, table), shade in zip(named.items(), cycle(map(_ds9_color, colors))):
        if table is not None and not isinstance(table, Table):
            raise InputError(f"Regions are made from a table, not this {type(table).__name__}.")
        if table is None or len(table) == 0:
            continue
        if isinstance(wcs, Observation):
            table = table.copy()
            add_coordinates(table, wcs)
        flagged_shade = "yellow" if color is None and named is not tables else shade
        own_wcs = None if isinstance(wcs, Observation) else wcs
        for marker in _markers(table, own_wcs, system, (shade, flagged_shade), label, confidence):
            yield replace(marker, tags=(*marker.tags, _one_line(name))) if name else marker


def _markers(
    table: Table,
    wcs: WCS | None,
    system: str | None,
    colors: tuple[str, str],
    label: str | None,
    confidence: float | None,
) -> list[_Marker]:
    if label not in (None, "id", *table.colnames):
        raise InputError(f"The table has no column {label!r} to take labels from.")
    labels = table[label] if label in table.colnames else [""] * len(table)
    flags = np.zeros(len(table), dtype=int)
    if "flags" in table.colnames:
        flags = np.nan_to_num(column_values(table["flags"])).astype(int)
    ours = "p_false" in table.colnames  # the bits of photutils' flags mean other things

    with np.errstate(invalid="ignore"):
        placement = place(table, wcs, system)
        if placement.system == "sky" and "ra_corrected" in table.colnames:
            table = table.copy()  # the pixels still show the sources where they were
            for name in ("x_centroid", "y_centroid", "ra", "dec"):
                table[name] = table[f"{name.partition('_')[0]}_corrected"]
            placement = place(table, wcs, system)
        radii = placement.radii(table)
        errors = None if confidence is None else placement.ellipses(table, confidence)
    drawable = np.isfinite(placement.centres).all(axis=1) & np.isfinite(radii)
    if not drawable.all():
        tell(f"{np.count_nonzero(~drawable)} rows have no finite position and got no region.")
    circles, ellipses = [], []
    for row in np.flatnonzero(drawable):
        bits = [bit for bit in SourceFlag if ours and flags[row] & bit]
        circle = _Marker(
            placement.system,
            tuple(placement.centres[row]),
            (radii[row],),
            color=colors[bool(flags[row])],
            width=1 if flags[row] else 2,
            dashed=SourceFlag.MARGINAL in bits,
            label="" if labels[row] is np.ma.masked else _one_line(labels[row]),
            tags=("source", *(str(bit.name).lower() for bit in bits)),
            galactic=placement.galactic,
        )
        circles.append(circle)
        if errors is not None and np.isfinite(errors[row]).all():
            sizes = tuple(errors[row])
            ellipses.append(replace(circle, sizes=sizes, width=1, label="", tags=(ERROR_TAG,)))
    return circles + ellipses


def _ds9_color(color: str) -> str:
    if color in _DS9_COLORS or re.fullmatch("#[0-9a-fA-F]{6}", str(color)):
        return color
    from matplotlib.colors import to_hex

    try:
        return to_hex(color)
    except ValueError:
        raise InputError(f"{color!r} is not a colour. Give a name or #rrggbb.") from None


def _one_line(text: Any) -> str:
    return "".join(char if char.isprintable() else " " for char in str(text))


def _without_braces(text: str) -> str:
    return text.replace("{", "(").replace("}", ")")


def _quoted(text: str) -> str:
    """Quote text for DS9, which has three kinds of quotes and no escapes."""
    for opening, closing in ("{}", '""', "''"):
        if opening not in text and closing not in text:
            return f"{opening}{text}{closing}"
    return f"{{{_without_braces(text)}}}"


def _as_line(marker: _Marker) -> str:
    if marker.system == "sky":
        numbers = [f"{value:.9f}" for value in marker.centre]
        numbers += [f'{3600 * size:.6g}"' for size in marker.sizes[:2]]
    else:
        numbers = [f"{value + 1:.10g}" for value in marker.centre]
        numbers += [f"{size:.6g}" for size in marker.sizes[:2]]
    numbers += [f"{angle:.3f}" for angle in marker.sizes[2:]]
    style = [f"color={marker.color}", f"width={marker.width}"]
    style += ["dash=1"] * marker.dashed
    style += [f"tag={{{_without_braces(tag)}}}" for tag in marker.tags]
    style += [f"text={_quoted(marker.label)}"] * bool(marker.label)
    shape = "circle" if len(marker.sizes) == 1 else "ellipse"
    return f"{shape}({','.join(numbers)}) # {' '.join(style)}"


def _as_region(marker: _Marker) -> regions.Region:
    # Regions.write puts text between braces, whatever it holds.
    meta: dict[str, Any] = {"tag": [_without_braces(tag) for tag in marker.tags]}
    if marker.label:
        meta["text"] = _without_braces(marker.label)
    visual = {"edgecolor": marker.color, "linewidth": marker.width}
    if marker.dashed:
        visual["linestyle"] = "dashed"
    style = {"meta": regions.RegionMeta(meta), "visual": regions.RegionVisual(visual)}
    if marker.system == "sky":
        centre, unit = SkyCoord(*marker.centre, unit=u.deg), u.deg
        circle, ellipse = regions.CircleSkyRegion, regions.EllipseSkyRegion
    else:
        centre, unit = regions.PixCoord(*marker.centre), 1.0
        circle, ellipse = regions.CirclePixelRegion, regions.EllipsePixelRegion
    if len(marker.sizes) == 1:
        return circle(centre, marker.sizes[0] * unit, **style)
    major, minor, angle = marker.sizes
    if marker.galactic:
        # Unlike DS9, to_pixel takes an angle to be in the image's frame, whatever the centre's.
        north = centre.directional_offset_by(0 * u.deg, 1 * u.arcsec).galactic
        centre = centre.galactic
        angle += centre.position_angle(north).deg
    return ellipse(centre, 2 * major * unit, 2 * minor * unit, angle * u.deg, **style)
