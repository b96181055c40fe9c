"""Whether a fit can be trusted: where it fails, the likely cause, and what to try."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from scipy.special import bdtrc

from ..diagnostics.findings import find_faults
from ..diagnostics.goodness import N_RESAMPLES
from ..flags import SourceFlag
from ..photometry import KS2DPhotometry
from ..search.measure import POOR_FIT
from .description import exposure_name

#: A fault leaves the catalogue sound, may have cost it sources, or has.
MINOR, DOUBTFUL, POOR = range(3)
_SLIGHT = 0.15  # share of the light, or of the width, that any PSF may have wrong
_BRIGHT = 20.0  # sigmas, from which the K-S test can notice the usual error of a PSF
_Z = (
    "Z is not in sigmas. It is the largest gap between the cumulative distributions of data and",
    "model, times the square root of the counts. Judge by p, the chance of so large a Z.",
)
# For each cause of an excess: how grave it is, its name, what is seen, and what to try.
_EXCESSES = {
    "source": (
        POOR,
        "sources are missing",
        "{n} compact excess{es} above the detection threshold, with no row in the table:",
        "To measure them, add them to a list for --init, with --no-search. A PSF of the wrong "
        "width hides sources: try --psf fit. On diffuse emission they may be its clumps: give a "
        "--background map.",
    ),
    "artefact": (
        DOUBTFUL,
        "an artefact is not fully modelled",
        "{n} excess{es} on a readout streak, stray light or a piled-up core:",
        "Rows there (streak, pile_up) may be false, and sources may be hidden. Leave the area out "
        "with --mask.",
    ),
    "wide": (
        DOUBTFUL,
        "some emission is not modelled",
        "{n} excess{es} wider than the PSF:",
        "Likely extended emission, a group of faint sources, or a PSF that is wider there than "
        "the model's. Try --psf fit, or a --background map that includes the emission.",
    ),
    "psf": (
        MINOR,
        "PSF error at bright sources",
        "{n} excess{es} beside a brighter source, small enough to be an error of its PSF:",
        "A faint companion cannot be ruled out. To tell, give a ray-traced PSF with --psf and "
        "--exact-psf.",
    ),
    "shape": (
        MINOR,
        "structure in extended sources",
        "{n} excess{es} on an extended source, whose shape the model only approximates:",
        "To test for a point source there, give the extended emission in a --background map.",
    ),
    "background": (
        MINOR,
        "structure in the background",
        "{n} excess{es} that an error of the local background can explain:",
        "Give an --exposure or --background map, or --mask the area if it is an artefact.",
    ),
}
_FAILS = "The K-S test fails (poor_fit) around"
_BAD_FITS = {
    "artefact": ("sources on an artefact", "Distrust these rows, or leave them out with --mask."),
    "shape": ("extended sources", "Their fluxes are rough. Fit a model of their true shape."),
    "psf": (
        "bright sources",
        "So many counts show any flaw of the PSF. Allow that much systematic error in their "
        "fluxes, or give a better PSF with --psf.",
    ),
}
_NOT_SEARCHED = "Only listed positions were fitted. Add these to the list, or allow a search."
_CLASSIC = "The classic method stops once the field passes its K-S test. Try --method hybrid."


@dataclass(frozen=True)
class Fault:
    """One kind of failure. Each of its `places` has a ``text``, and a position or an ``id``.

    One that chance accounts for has no `name`.
    """

    gravity: int
    name: str
    what: str
    remedy: str
    places: list[dict[str, Any]] = field(default_factory=list)


@dataclass(frozen=True)
class Verdict:
    """A `headline`, the `faults` from the gravest, and lines on the whole field's K-S `test`."""

    headline: str
    faults: list[Fault]
    test: list[str]


def findings(photometry: KS2DPhotometry) -> dict[str, Any]:
    """Examine a fit's residuals, for a table's ``meta["findings"]``; see `find_faults`."""
    run = photometry._run
    return find_faults(run.analysis, run.ids, run.tests)


def verdict(table: QTable) -> Verdict:
    """Judge a fit from its table, whose metadata hold ``ks`` and may hold ``findings``."""
    test, found = table.meta["ks"], table.meta.get("findings")
    if np.isnan(test["pvalue"]):
        return Verdict("there are no counts to test.", [], [])
    if found is None:
        faults = [*_from_flags(table)]
    else:
        faults = [*_excesses(table.meta), *_blends(found), *_widths(found), *_zones(table.meta)]
    faults += _unfinished(table)
    faults.sort(key=lambda fault: -fault.gravity)
    relation = "<=" if test["pvalue"] <= 1 / (N_RESAMPLES + 1) else "="
    figures = f"Whole-field K-S test: Z = {test['z']:.2f}, p {relation} {test['pvalue']:.2g}."
    return Verdict(_headline(faults, examined=found is not None), faults, [figures, *_Z])


def _headline(faults: list[Fault], *, examined: bool) -> str:
    gravest = [fault.name for fault in faults if fault.name and fault.gravity == faults[0].gravity]
    if not gravest:
        return "good. No excess is left above the detection threshold." if examined else "good."
    *others, last = dict.fromkeys(gravest)
    names = f"{', '.join(others)} and {last}" if others else last
    return ("good, apart from {}.", "doubtful: {}.", "poor: {}.")[faults[0].gravity].format(names)


def _excesses(meta: dict) -> Iterator[Fault]:
    options = meta.get("options", {})
    for cause, (gravity, name, what, remedy) in _EXCESSES.items():
        if own := [each for each in meta["findings"]["residuals"] if each["cause"] == cause]:
            if cause == "source" and (
                options.get("fix_positions") or options.get("search") is False
            ):
                remedy = _NOT_SEARCHED
            elif cause == "source" and meta["method"] == "classic":
                remedy = _CLASSIC
            places = [each | {"text": _excess(each, meta)} for each in own]
            what = what.format(n=len(own), es="es" * (len(own) > 1))
            yield Fault(gravity, name, what, remedy, places)


def _excess(excess: dict, meta: dict) -> str:
    text = f"{_position(excess, meta)}: {excess['counts']:.0f} counts, {excess['sigma']:.1f} sigma"
    if "near" not in excess:
        return text
    if excess["cause"] in ("psf", "shape"):
        return f"{text}, {_percent(excess['share'])} of source {excess['near']}"
    return f"{text}, near source {excess['near']}"


def _position(place: dict, meta: dict) -> str:
    pixels = f"{place['x_file']:.1f}, {place['y_file']:.1f}"
    if "ra" not in place:
        return pixels
    sky = SkyCoord(place["ra"], place["dec"], unit="deg").to_string("hmsdms", sep=":", precision=1)
    return f"{pixels} ({sky})" if meta["grid"].get("physical") else sky


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"


def _blends(found: dict) -> Iterator[Fault]:
    kinds: dict[str, list[dict]] = {"artefact": [], "shape": [], "psf": [], "other": []}
    for blend in found["blends"]:
        text = _sources(blend["ids"])
        if blend["misfit"] > 0:
            text += f": the model is off by about {_percent(blend['misfit'])} of the light"
        slight = blend["sigma"] > _BRIGHT and blend["misfit"] < _SLIGHT
        applies = blend["artefact"], blend["extended"], slight, True
        kinds[list(kinds)[applies.index(True)]].append(
            blend | {"id": blend["ids"][0], "text": text}
        )
    for cause, (where, remedy) in _BAD_FITS.items():
        if own := kinds[cause]:
            yield Fault(*_EXCESSES[cause][:2], f"{_FAILS} {where}:", remedy, own)
    if own := kinds["other"]:
        n, brightest = found["n_blends"], max(blend["sigma"] for blend in own)
        what = f"{_FAILS} {len(own)} of the {n} blends and lone sources"
        # Of so many failures, or of so bad a one.
        chance = min(bdtrc(len(own) - 1, n, POOR_FIT), n * min(blend["pvalue"] for blend in own))
        if chance > POOR_FIT and brightest < _BRIGHT:
            yield Fault(MINOR, "", f"{what}, as chance allows.", "", own)
        else:
            remedy = (
                "Likely an unresolved companion, or a wrong PSF or background there. Look at them "
                "in the report; try --psf fit, or a larger --false-alarm."
            )
            yield Fault(DOUBTFUL, "some sources fit badly", f"{what}:", remedy, own)


def _sources(ids: list[int]) -> str:
    return f"source{'s' * (len(ids) > 1)} {', '.join(map(str, ids))}"


def _widths(found: dict) -> Iterator[Fault]:
    n_bright, n_fitted, ratio = map(found["widths"].get, ("n_bright", "n_fitted", "ratio"))
    # One wide source may be extended, but none can be narrower than the PSF.
    if n_fitted > n_bright / 2 and (n_fitted > 2 or ratio < 1) and abs(ratio - 1) > _SLIGHT:
        yield Fault(
            DOUBTFUL,
            f"the PSF seems too {'wide' if ratio < 1 else 'narrow'}",
            f"{n_fitted} of the {n_bright} bright sources needed a width of their own, typically "
            f"{ratio:.2g} times the PSF's.",
            "With a wrong PSF, faint sources are lost and blends are miscounted. Try --psf fit, "
            "without --fwhm or --exact-psf.",
        )


def _zones(meta: dict) -> Iterator[Fault]:
    if not meta["ks"]["pvalue"] < POOR_FIT:
        return
    found, places = meta["findings"], []
    for zone in found["zones"]:
        if zone["pvalue"] < POOR_FIT and zone["cause"] == "background":
            text = f"around {_position(zone, meta)}: {_percent(abs(zone['excess']))} "
            text += f"{'more' if zone['excess'] > 0 else 'fewer'} counts than the model"
            if "exposures" in meta:
                text += f" ({exposure_name(meta['exposures'][zone['exposure']]).lower()})"
            places.append(zone | {"text": text})
    if places:
        what = "The whole field fails its K-S test. The background is most clearly wrong:"
        remedy = (
            "Faint sources' fluxes are biased there. Give an --exposure or --background map, or "
            "fit a smaller window with --center and --size."
        )
        yield Fault(MINOR, "smooth error in the background", what, remedy, places)
    elif not (found["residuals"] or any(blend["sigma"] > _BRIGHT for blend in found["blends"])):
        what = "The whole field fails its K-S test, but no one place stands out."
        remedy = (
            "Likely a slight slope of the background, an error in the PSF's wings, or chance (1% "
            "of fields). Look at the residual."
        )
        yield Fault(MINOR, "a slight misfit over the whole field", what, remedy)


def _flagged(table: QTable, flag: SourceFlag) -> list[dict[str, Any]]:
    ids = table["id"][table["flags"] & flag > 0].tolist()
    return [{"id": each, "text": _sources([each])} for each in ids]


def _unfinished(table: QTable) -> Iterator[Fault]:
    if places := _flagged(table, SourceFlag.UNFINISHED):
        what = "The search ran out of steps (unfinished) around:"
        remedy = "Fit that area alone, with --center and --size."
        yield Fault(DOUBTFUL, "the search did not finish everywhere", what, remedy, places)


def _from_flags(table: QTable) -> Iterator[Fault]:
    """Say what can be said of a table that has no findings."""
    remedy = "In the residual, look for a missing source, or a wrong PSF or background."
    if table.meta["ks"]["pvalue"] < POOR_FIT:
        what = "The model does not describe all the photons."
        yield Fault(DOUBTFUL, "the whole field fails its K-S test", what, remedy)
    if places := _flagged(table, SourceFlag.POOR_FIT):
        what = f"{_FAILS}:"
        yield Fault(DOUBTFUL, "some sources fit badly", what, remedy, places)
