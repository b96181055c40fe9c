"""What each column and flag of a catalogue means, in a line."""

import re

from astropy.table import Table

from ..data.bands import BAND_NAMES

#: The columns whose lengths are in pixels of the fitted image, which are bins of an event list.
IN_BINS = ("x_err", "y_err", "extent", "psf_fwhm")
_BINS = "in pixels of the fitted image (bins of an event list)"
_COLUMNS = {
    "id": "The source's number",
    "name": "Its name in the starting list",
    "iau_name": "Its designation, from its coordinates",
    "x_centroid y_centroid": f"Position, from 0, {_BINS}",
    "x_corrected y_corrected": f"Position after the boresight offset, {_BINS}",
    "x_err y_err": f"One-sigma error of the position, {_BINS}",
    "x_phys y_phys": "Position in the file's own X and Y",
    "x_file y_file": "Position in pixels of the whole file, from 0",
    "x_phys_err y_phys_err x_file_err y_file_err": "One-sigma error, in pixels of the file",
    "xy_corr": "Correlation of the errors in x and y",
    "ra dec": "ICRS position, by the file's WCS",
    "ra_corrected dec_corrected": "ICRS position after the boresight offset",
    "ra_err dec_err": "One-sigma error on the sky, with that of any boresight offset",
    "err_major err_minor": "Semi-axis of the one-sigma error ellipse",
    "err_angle": "Angle of that ellipse's major axis, from north through east",
    "peak": "The brightest pixel within half a FWHM",
    "mag": "-2.5 log10(flux)",
    "group_id": "Shared by the members of a blend: sources within two FWHM of each other",
    "separation_nearest": "Distance to the nearest source, in FWHM",
    "p_false": "Chance that the field yields any false source as strong",
    "significance": "In standard deviations, at the source's own place",
    "ks_pvalue": "K-S test of the model around the source's blend; it fails below 0.01",
    "flags": "Reasons to treat the row with care",
    "extent": f"The source's own FWHM if it is extended, {_BINS}",
    "psf_fwhm": f"FWHM of the PSF here, {_BINS}",
    "off_axis": "Angle from the optical axis",
    "ks_energy_pvalue": "Chance that soft and hard photons lie so far apart in one source",
    "ks_time_pvalue": "Chance that early and late photons lie so far apart in one source",
    "p_constant": "Chance of so uneven a light curve within the files, from a steady source",
    "p_constant_files": "Chance of so uneven rates in one camera's files, from a steady source",
    "counterpart": "The matched row of the list of counterparts",
    "separation": "Distance from the counterpart, after the boresight offset",
    "p_match": "Chance that the match with the counterpart is real",
}
_QUANTITIES = {
    "flux": "net counts in the whole PSF",
    "rate": "count rate",
    "photon_flux": "photon flux",
    "energy_flux": "energy flux, as observed",
    "luminosity": "luminosity, were the source isotropic",
    "hardness": "hardness, (hard - soft) / (hard + soft)",
    "median_energy": "median energy of the source's photons",
}
_ENDS = {
    None: "The",
    "err": "One-sigma error of the",
    "lo": "Lower end of the 68% interval of the",
    "hi": "Upper end of the 68% interval of the",
    "limit": "Upper limit on the",
}
_PATTERN = re.compile(
    rf"({'|'.join(_QUANTITIES)})(?:_(\d+|{'|'.join(BAND_NAMES[3])}))?(?:_(err|lo|hi|limit))?"
)
_PLAIN = {name: text for names, text in _COLUMNS.items() for name in names.split()}
FLAG_MEANINGS = {
    "poor_fit": "The model fails its K-S test around this source",
    "extended": "Wider than the PSF",
    "marginal": "p_false is above 0.01",
    "near_edge": "On the edge of the data, a mask or a gap between chips",
    "not_converged": "The fit stopped short, or the data do not constrain it",
    "unfinished": "The search here used up its budget of work",
    "streak": "On a readout streak or stray light",
    "pile_up": "The core is piled up or masked, so it was measured from the wings",
    "no_data": "A listed position off the data or under the mask",
}


def meaning(name: str) -> str | None:
    """Return what a column holds, if it is one of ours."""
    if name in _PLAIN or not (match := _PATTERN.fullmatch(name)):
        return _PLAIN.get(name)
    quantity, part, end = match.groups()
    where = (
        "" if part is None else f", in file {part}" if part.isdigit() else f", in the {part} band"
    )
    return f"{_ENDS[end]} {_QUANTITIES[quantity]}{where}"


def describe_columns(table: Table) -> None:
    """Give a table's columns their descriptions, which its files keep."""
    for name in table.colnames:
        table[name].info.description = table[name].info.description or meaning(name)
