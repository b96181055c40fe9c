"""The data, the PSF and the background of a run in plain words, from its table's metadata."""

from pathlib import Path

import numpy as np
from astropy.wcs import WCS

from ..data.observation import pixel_scale
from ..flags import SourceFlag


def data_lines(meta: dict) -> list[str]:
    """Name each file and its grid."""
    files = {each.get("file"): each for each in meta.get("exposures", [meta])}
    return [*map(_data_line, files.values())]


def model_lines(meta: dict) -> list[str]:
    """Describe each exposure's PSF and background, the bands, and any match to counterparts."""
    exposures, lines = meta.get("exposures", [meta]), []
    for each in exposures:
        own = _exposure_lines({"options": meta.get("options", {})} | each)
        if len(exposures) > 1:
            own = [f"{exposure_name(each)}:", *(f"  {line}" for line in own)]
        lines += own
    if "bands" in meta:
        names, cuts = meta["bands"]["names"], meta["bands"]["cuts_kev"]
        unit, size = ("GeV", 1e6) if cuts[0] > 1e4 else ("keV", 1)
        cut_at = " and ".join(f"{cut / size:g}" for cut in cuts)
        lines.append(f"Bands: {', '.join(names)}; cut at {cut_at} {unit}.")
    if "boresight" in meta:
        lines.append(_boresight_line(meta))
    if hint := meta.get("observation", {}).get("energy_hint"):
        lines.append(f"Energy: {hint}")
    return lines


def exposure_name(meta: dict) -> str:
    """Name one of a joint fit's exposures."""
    name = f" ({Path(file_name(meta)).name})" if "file" in meta.get("observation", ()) else ""
    return f"File {meta['file']}{name}" + (f", {meta['band']} band" if "band" in meta else "")


def file_name(meta: dict) -> str:
    """Return the name of the file that some metadata describe."""
    return meta.get("observation", {}).get("file", "Array")


def flag_names(bits: int) -> str:
    """Spell out a row's flags."""
    return ",".join(str(flag.name).lower() for flag in SourceFlag(int(bits)))


def _exposure_lines(meta: dict) -> list[str]:
    level = meta["background_mean"] / meta["grid"]["pixel_size"] ** 2  # as --background takes it
    scale = ", in equivalent counts" if "note" in meta else ""
    lines = _psf_lines(meta)
    lines.append(f"Background: {meta['background']}; mean {level:.3g} a pixel of the file{scale}.")
    if np.isfinite(meta.get("offset_err", np.nan)).all():
        lines.append(f"Pointing: moved by {_offset_in_words(meta, 1.0)} onto the first file's.")
    return lines


def _data_line(meta: dict) -> str:
    grid, (rows, columns) = meta["grid"], meta["grid"]["shape"]
    kind = "image" if grid["kind"] == "image" else "event list"
    binned = "" if grid["pixel_size"] == 1 else f" (--bin {grid['pixel_size']:.4g})"
    line = f"{file_name(meta)}: {kind}, {columns} x {rows} pixels{binned}"
    return line if grid.get("physical") else f"{line}; a pixel of the file is 1 arcsecond"


def with_error(value: float, error: float) -> str:
    """Write a value to the precision of its error."""
    decimals = max(1 - int(np.floor(np.log10(error))), 0) if 0 < error < np.inf else 1
    return f"{value:.{decimals}f} +- {error:.{decimals}f}"


def _psf_lines(meta: dict) -> list[str]:
    fit, size = meta.get("psf_fit"), meta["grid"]["pixel_size"]
    name = meta["psf"]
    if "ImagePSF()" in name:
        name = f"{_given_psf(meta)}{name.partition('ImagePSF()')[2]}"
    scale = None
    if "wcs" in meta["grid"]:
        scale = 3600 * pixel_scale(WCS(meta["grid"]["wcs"], fix=False)) / size

    def in_words(pixels: str, *widths: float) -> str:
        angles = " to ".join(f"{width * scale:.3g}" for width in widths) if scale else ""
        return f"{pixels} pixels of the file" + (f" ({angles} arcseconds)" if scale else "")

    if not fit:
        if not {"psf", "fwhm", "exact_psf"} & meta["options"].keys():
            return []
        if "fwhm" in meta["options"] and not scale:
            return [f"PSF: {name}, as given."]
        fwhm = meta["fwhm"] * size
        return [
            f"PSF: {name}",
            f"  as given; FWHM {in_words(f'{fwhm:.3g}', fwhm)}, pixels included.",
        ]
    sources = f"{fit['n_sources']} source{'s' * (fit['n_sources'] != 1)}"
    how = f"adjusted to {sources}" if "width_ratio" in fit else f"fitted to {sources}"
    unchecked = (
        "taken as exact"
        if meta["options"].get("exact_psf")
        else "no source is bright enough to check it"
    )
    how = how if fit["n_sources"] else unchecked
    width = in_words(with_error(fit["fwhm"], fit["fwhm_err"]), fit["fwhm"])
    lines = [f"PSF: {name}", f"  {how}; FWHM {width}, axis ratio {fit['axis_ratio']:.2f}."]
    if "fwhm_range" in fit:
        span = in_words("{:.3g} to {:.3g}".format(*fit["fwhm_range"]), *fit["fwhm_range"])
        lines[1] = f"{lines[1][:-1]}, at the brightest."
        lines.append(f"  Over the field the FWHM runs from {span}.")
    if "axis" in fit:
        lines.append("  It is sharpest at {:.0f}, {:.0f}.".format(*fit["axis"]))
    return lines


def _given_psf(meta: dict) -> str:
    given = meta["options"].get("psf", "an image")
    return given[(meta.get("file", 1) - 1) % len(given)] if isinstance(given, list) else given


def _boresight_line(meta: dict) -> str:
    found, size = meta["boresight"], meta["grid"]["pixel_size"]
    matched = f"Counterparts: {found['n_matched']} matched"
    if not np.isfinite(found["offset_err"]).all():
        return f"{matched}, with no boresight offset."
    return f"{matched}, after a boresight offset of {_offset_in_words(found, size)}."


def _offset_in_words(found: dict, size: float) -> str:
    if "east_north_arcsec" in found:
        east, north = map(with_error, found["east_north_arcsec"], found["east_north_err_arcsec"])
        return f"{east} east, {north} north (arcseconds)"
    x, y = map(with_error, *size * np.array([found["offset"], found["offset_err"]]))
    return f"{x} in x, {y} in y (pixels of the file)"
