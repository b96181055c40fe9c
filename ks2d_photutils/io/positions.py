"""Read starting lists and counterpart catalogues."""

import re

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table
from astropy.wcs import WCS

from .._typing import BoolArray, FloatArray
from .._utils.notes import keeping_notes, note, tell, with_notes
from ..data.coordinates import column_values, pixel_to_icrs, sky_to_pixel
from ..data.inputs import event_pixels
from ..data.observation import Observation, pixel_scale
from ..errors import InputError
from . import columns as known
from .archives import read_archive_table
from .astrometry import sky_errors, sky_positions
from .catalogues import read_described_table
from .columns import Columns, Named, find_pair, named_columns
from .fitsfile import FilePath, split_hdu
from .listing import Listing
from .outlines import SKY_SYSTEMS, Shape, on_sky, outlines_of
from .region_tables import table_shapes
from .region_text import looks_like_regions, parse_shapes
from .shapes import source_shapes
from .spreadsheet import read_columns, unguarded

Pixels = tuple[FloatArray, FloatArray]


def read_positions(
    source: FilePath | Table, observation: Observation | None = None, *, columns: Columns = None
) -> QTable:
    """Read a list of sources, and place it on an observation.

    Parameters
    ----------
    source : str, path-like or `~astropy.table.Table`
        ECSV, FITS, VOTable, CSV, plain columns, a SExtractor, IPAC, CDS, IRAF or HEASARC table,
        or regions. Pixel positions are those of the observation's file: 0-based for an image,
        X and Y for an event list.
    observation : Observation, optional
        The data to place the sources on. Sky positions are preferred where it has a WCS.
    columns : dict or str, optional
        The headings, or numbers from 1, of columns that are not recognised, such as
        ``"ra=RAJ2000,dec=DEJ2000,name=Source,error=ePos"``.
        :ref:`The manual <list-columns>` has every role.

    Returns
    -------
    `~astropy.table.QTable`
        The rows in the order given, on the observation or not, with those of these columns that
        are known: ``name``; ``x`` and ``y``, in 0-based pixels of ``observation.counts`` (always
        present with an observation; without one, pixels of the file); ICRS ``ra`` and ``dec``;
        ``flux``; and the error along one axis, as an angle in ``position_error`` and in the pixels
        of ``x`` and ``y`` in ``pixel_error``. If rows without a position were left out, ``row``
        holds each one's place in the list, from 1.

    Notes
    -----
    Case and punctuation in headings do not matter, and one may end in a unit: ``RA (deg)``.

    Sky positions
        ``ra``, ``RAJ2000``, ``RAB1950``, ``GLON``, ``ELON``, ``SC_RA``, ``raMean``, ``ALPHA_J2000``
        and the like, or a VOTable's UCDs; in degrees or sexagesimal. RADESYS and EQUINOX, or
        COOSYS, give the frame, which is otherwise ICRS. Proper motions are not applied.
    Pixels
        ``x`` and ``y``. photutils' names too, which on an event list are its bins, unless more of
        them land on it as X and Y. ``x_phys`` is DS9's physical; ``X_IMAGE`` and ``X_IMA`` are
        1-based.
    No headings
        ``[name] x y [flux]``, or RA and Dec if sexagesimal. A first column that counts 1, 2, 3 is
        the name.
    Errors
        One sigma in arcseconds: ``position_error``, ``POS_ERR``, ``ePos``, ``ra_err``,
        ``e_RAJ2000``, and those of 2MASS, WISE and Pan-STARRS. In mas: Gaia's. In pixels:
        ``x_err``. Radial: ``POSERR``, ``SC_POSERR``, ``RADEC_ERR``, and XMM-Newton's ``ePos``. 90%:
        ``Err90``. 95% ellipses: ``err_ellipse_r0``, and ``Conf_95_SemiMajor`` in degrees. Two axes
        are averaged in quadrature. Each assumption goes into ``meta["notes"]``, and a guessed unit
        gives a warning.
    Text
        UTF-8 or UTF-16, separated by commas, semicolons, tabs, bars or spaces, with titles,
        comments, blank rows and decimal commas. A position that is no number, or is ambiguous like
        ``4,054``, is refused with its line. Rows with no position, and a last row such as "Total",
        are left out with a warning.
    Other lists
        One of SAS or eSASS gives a row for each source, not each band. In a region file each
        shape's centre is a source, unless it is excluded or marked as background.
    """
    with keeping_notes() as notes:
        result = _read(source, observation, named_columns(columns))
    for message in notes:
        note(message)
    result.meta = with_notes(result.meta, notes)
    return result


def _read(source: FilePath | Table, observation: Observation | None, named: Named) -> QTable:
    content, where = source, "the table"
    if not isinstance(source, Table):
        content, where = read_described_table(source), str(source)
    if isinstance(content, str) and looks_like_regions(content):
        result = _from_shapes(parse_shapes(content, split_hdu(source)[0]), observation, where)
    elif isinstance(content, str):
        table = read_archive_table(content, where)
        table = read_columns(content, where, named) if table is None else table
        result = _from_table(Listing(table, where, named), observation)
    elif _is_region_table(content):
        result = _from_shapes(table_shapes(content, where), observation, where)
    else:
        result = _from_table(Listing(content, where, named), observation)

    axes = ("ra", "dec") if "ra" in result.colnames else ("x", "y")
    located = np.isfinite([column_values(result[name]) for name in axes]).all(axis=0)
    if not located.all():
        if not located.any():
            raise InputError(f"No row of {where} has a position. Fill in the position columns.")
        tell(f"{np.count_nonzero(~located)} rows of {where} have no position and were left out.")
        if "row" not in result.colnames:
            result["row"] = np.arange(1, len(result) + 1)
        result = result[located]
    if observation and len(result) and not _n_inside((result["x"], result["y"]), observation):
        tell(f"No position in {where} lies on the data. Check its coordinates and their system.")
    return result


def _is_region_table(table: Table) -> bool:
    """Tell a table of shapes from a source list that also has shapes, such as wavdetect's."""
    names = {name.upper() for name in table.colnames}
    declared = "REGION" in (table.meta.get("EXTNAME"), table.meta.get("HDUCLAS1"))
    if {"RA", "X"} <= names or "SHAPE" not in names:
        return False
    return declared or {"X", "Y", "R"} <= names


def _pixels(found: Listing, observation: Observation | None) -> Pixels | None:
    """Return a list's pixel positions: on the observation's grid, or without one in the file."""
    names = found.chosen_pair("x", "y") or find_pair(found.columns, known.IN_PIXELS)
    if names is None:
        return None
    pixels, grid = found.pair([names]), found.meta.get("grid")
    # CIAO's source lists give X and Y as its regions do.
    if names in known.PHYSICAL_PAIRS or (
        names == ("x", "y") and {"shape", "r"} <= {*found.columns}
    ):
        return observation.from_physical(*pixels) if observation else pixels
    if names in known.ONE_BASED_PAIRS:
        first = 0 if observation and observation.events is not None else 1
        pixels = pixels[0] - first, pixels[1] - first
    elif names not in known.FILE_PAIRS:
        if grid:
            origin, size = grid["origin"], grid["pixel_size"]
            pixels = origin[0] + size * pixels[0], origin[1] + size * pixels[1]
        elif observation and observation.events is not None:
            # A photutils finder can only have seen an event list as its binned image.
            as_file = _n_inside(observation.from_file(*pixels), observation)
            if names in known.PHOTUTILS_PAIRS and _n_inside(pixels, observation) >= as_file:
                return pixels
    if observation and observation.physical is None:
        raise InputError(
            f"{found.where} has pixel positions, but the event list has only sky positions. "
            "Give ra and dec."
        )
    return observation.from_file(*pixels) if observation else pixels


def _from_table(found: Listing, observation: Observation | None) -> QTable:
    sky = sky_positions(found)
    placed_by_sky = sky is not None and observation is not None and observation.wcs is not None
    pixels = None if placed_by_sky else _pixels(found, observation)
    if sky is None and pixels is None:
        raise InputError(
            f"{found.where} has no columns of positions among {found.contents()}. Head them x and "
            "y, or ra and dec, or name them with --columns ra=COLUMN,dec=COLUMN."
        )
    result = _positions(sky, pixels, observation, found.where)
    if name := _name_column(found):
        names = [unguarded(text.strip()) for text in found.texts(name)]
        result.add_column(np.array(names, dtype=str), name="name", index=0)
    name = found.chosen.get("flux") or found.first(known.FLUXES)
    if name and (flux := found.optional(name)) is not None:
        unit = found.columns[name].info.unit
        result["flux"] = flux if unit is None else flux * unit
    _add_errors(result, found, observation)
    if "idband" in found.columns and not (kept := _one_row_each(found, result)).all():
        note(f"{found.where} has a row for each band and camera; one was kept for each source.")
        result["row"] = np.arange(1, len(result) + 1)
        result = result[kept]
    return result


def _name_column(found: Listing) -> str | None:
    by_ucd = [
        name
        for name, column in found.columns.items()
        if (column.info.meta or {}).get("ucd") in ("meta.id;meta.main", "ID_MAIN")
    ]
    leading = [name for name in list(found.columns)[:1] if name.endswith(("id", "name"))]
    # VizieR heads the names with their catalogue's acronym.
    acronyms = [
        name for name in found.columns if re.fullmatch(r"\d(mass|xmm|cxo|rxs|f[gh]l)", name)
    ]
    return found.chosen.get("name") or found.first(
        [known.NAMES[0], *by_ucd, *acronyms, *known.NAMES, *leading]
    )


def _one_row_each(found: Listing, result: QTable) -> BoolArray:
    """Pick each source's summary row in a list of SAS or eSASS, which is band 0 of camera 0."""
    ranks = [found.numbers(name) for name in ("idband", "idinst") if name in found.columns]
    order = np.lexsort(np.abs(ranks))
    axes = [name for name in ("x", "y", "ra", "dec") if name in result.colnames]
    places = np.column_stack([column_values(result[name]) for name in axes])
    first = np.unique(places[order], axis=0, return_index=True)[1]
    return np.isin(np.arange(len(result)), order[first])


def _add_errors(result: QTable, found: Listing, observation: Observation | None) -> None:
    arcsec, pixels = sky_errors(found), None
    if names := find_pair(found.columns, [("xerr", "yerr")]):
        errors = [values for values in map(found.optional, names) if values is not None]
        pixels = np.sqrt(np.mean(np.square(errors), axis=0)) if errors else None
    grid = found.meta.get("grid", {})
    if pixels is not None:
        if arcsec is None and "wcs" in grid:
            arcsec = pixels * 3600 * pixel_scale(WCS(grid["wcs"], fix=False))
        pixels = pixels * grid.get("pixel_size", 1) / (observation.pixel_size if observation else 1)
    if observation and observation.wcs is not None:
        scale = 3600 * pixel_scale(observation.wcs)
        if arcsec is not None:
            pixels = arcsec / scale
        elif pixels is not None:
            arcsec = pixels * scale
    if arcsec is not None:
        result["position_error"] = arcsec * u.arcsec
    if pixels is not None:
        result["pixel_error"] = pixels


def _from_shapes(shapes: list[Shape], observation: Observation | None, where: str) -> QTable:
    shapes = source_shapes(shapes, observation, where)
    centres = np.array([shape.points[0] for shape in shapes]).reshape(-1, 2)
    systems = np.array([shape.system for shape in shapes], dtype=str)
    celestial = np.isin(systems, list(SKY_SYSTEMS))
    if shapes and celestial.all():
        for system in set(systems):
            sky = on_sky(centres[systems == system], system).icrs
            centres[systems == system] = np.column_stack([sky.ra.deg, sky.dec.deg])
        result = _positions(SkyCoord(*centres.T, unit=u.deg), None, observation, where)
    else:
        if observation:
            centres[:] = np.reshape(
                [o.points[0] for o in outlines_of(shapes, observation)], (-1, 2)
            )
        elif celestial.any():
            raise InputError(f"{where} mixes sky and pixel regions. Give the observation.")
        else:
            centres[systems == "image"] -= 1
        result = _positions(None, (centres[:, 0], centres[:, 1]), observation, where)
    if any(shape.label for shape in shapes):
        result.add_column([shape.label for shape in shapes], name="name", index=0)
    return result


def _positions(
    sky: SkyCoord | None, pixels: Pixels | None, observation: Observation | None, where: str
) -> QTable:
    """Tabulate positions, filling in whichever kind the observation's WCS can supply."""
    if observation and observation.wcs is not None:
        if pixels is None:
            pixels = sky_to_pixel(observation.wcs, sky)
        elif sky is None:
            sky = pixel_to_icrs(observation.wcs, *pixels)
    if observation and pixels is None:
        raise InputError(f"{where} has only sky positions, but the data have no WCS. Give x and y.")
    result = QTable()
    if pixels is not None:
        result["x"], result["y"] = pixels
    if sky is not None:
        result["ra"], result["dec"] = sky.ra.deg * u.deg, sky.dec.deg * u.deg
    return result


def _n_inside(pixels: Pixels, observation: Observation) -> int:
    return int(event_pixels(np.column_stack(pixels), observation.shape)[0].sum())
