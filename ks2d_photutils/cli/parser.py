"""The command's arguments. Defaults that the library has are left to it."""

import argparse
import re
import sys
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NoReturn, cast

from .. import __version__

_EXAMPLES = """examples:
  ks2d demo
  ks2d detect image.fits --fwhm 4
  ks2d detect events.fits.gz --psf hri --center 4344 4026 --size 128 -o out
  ks2d detect pn.fits mos1.fits --exposure pn_exp.fits --exposure mos1_exp.fits
  ks2d batch obs*/events.fits --exposure '{dir}/exposure.fits'
"""
_ANGLE = r" ?[-+]?\.?\d[\d.:deghms]*"
_LENGTHS = "A length is in pixels of the file, or is an angle such as 8arcsec."
_JOINT = (
    f"{_LENGTHS} With several files, give --psf, --fwhm, --exposure, --background, --mask, "
    "--live-time, --arf, --rmf and --conversion once, or once for each file in their order, "
    "with none for a file that has none."
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"ks2d: error: {message}. See '{self.prog} --help'.\n")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Return the options that were given, or exit with help or one line of error."""
    parser = build_parser()
    if not argv:
        parser.print_help(sys.stderr)
        parser.exit(2)
    # argparse would take a declination such as -05:23:22 for an option.
    words = [f" {word}" if re.match(r"-\.?\d", word) else word for word in argv]
    # --energy takes two limits or one word, which argparse could only allow by swallowing FILE.
    standard = [k for k, pair in enumerate(pairwise(words)) if pair == ("--energy", "standard")]
    words = [word for k, word in enumerate(words) if k not in standard and k - 1 not in standard]
    words = _with_positions_joined(words)
    standard += [k for k, word in enumerate(words) if word == "--energy=standard"]
    arguments = parser.parse_args([word for word in words if word != "--energy=standard"])
    if standard and arguments.command in ("demo", "reproduce"):
        parser.error("unrecognized arguments: --energy standard")
    elif standard:
        arguments.energy = "standard"
    return arguments


def _with_positions_joined(words: list[str]) -> list[str]:
    """Make one word of a position that stands, in two, where a list could."""
    joined: list[str] = []
    for word in words:
        pair = " ".join([*joined[-1:], word])
        if joined[-2:-1] in (["--upper-limits"], ["--init"]) and re.fullmatch(
            rf"{_ANGLE} +{_ANGLE}", pair
        ):
            joined[-1] = pair
        else:
            joined.append(word)
    return joined


class _Once(argparse.Action):
    """Keeps an option's last value, and the names of those that were given different ones."""

    def __call__(self, parser: Any, space: Any, value: Any, flag: str | None = None) -> None:
        if getattr(space, self.dest, value) != value:
            space.repeated = [*getattr(space, "repeated", ()), flag]
        setattr(space, self.dest, value)


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the command and its subcommands."""
    parser = _Parser(
        prog="ks2d",
        description="Find and measure blended point sources in photon-starved images.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"ks2d {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, output: str, epilog: str | None = None) -> Any:
        sub = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            epilog=epilog,
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        for kind in (None, "store"):
            sub.register("action", kind, _Once)
        add = sub.add_argument
        add("-o", "--output", metavar="DIR", help=f"folder for the results (default: {output})")
        if name != "demo":
            add("--overwrite", action="store_true", help="replace existing results")
        add("--seed", type=int, metavar="N", help="seed of the simulations (default: 0)")
        add(
            "--progress",
            action=argparse.BooleanOptionalAction,
            dest="progress_bar",
            help="show progress (default: on a terminal)",
        )
        return sub

    detect = command("detect", "find the sources in FITS files of one field", "ks2d-NAME", _JOINT)
    inject = command(
        "inject", "measure completeness with artificial sources", "ks2d-NAME-inject", _JOINT
    )
    command("demo", "part the blends in a simulated image of NGC 6397", "ks2d-demo")
    compare = command("compare", "run other finders beside ours", "ks2d-NAME-compare", _LENGTHS)
    batch = command("batch", "make one catalogue from many files", "ks2d-batch", _LENGTHS)
    reproduce = command("reproduce", "regenerate the paper's tables", "ks2d-reproduce")

    add, kinds = detect.add_argument, "image, cube or event list; FILE[HDU] picks an HDU"
    add("paths", nargs="+", metavar="FILE", help=f"{kinds}. Several are fitted jointly")
    add = inject.add_argument
    add("paths", nargs="+", metavar="FILE", help="as for detect")
    add(
        "--counts", type=_size, metavar="N,N,...", help="of the sources (default: around the limit)"
    )
    add("--rounds", type=int, metavar="N", help="of a few sources each (default: 24)")
    add = compare.add_argument
    add("path", metavar="FILE", help=kinds)
    add(
        "--finders",
        type=lambda text: text.split(","),
        metavar="NAMES",
        help="all, or some of daofind, daophot, sep, global-cell, local-cell, wavelet, "
        "lucy-richardson, max-entropy, clean and max-likelihood, with commas between "
        "(default: daofind,local-cell,wavelet)",
    )
    add("--truth", metavar="TABLE|REGIONS", help="known positions, to count matches against")
    add = batch.add_argument
    add("paths", nargs="+", metavar="FILE", help="images or event lists; @LIST names one a line")
    add("--pointing-error", metavar="ANGLE", help="between fields, for linking their rows")
    for sub, usual in ((batch, "one for each core"), (inject, "none, but threads")):
        where = sub.add_mutually_exclusive_group().add_argument
        where("--workers", type=int, metavar="N", help=f"local processes (default: {usual})")
        where("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    reproduce.add_argument("--quick", action="store_true", help="fewer trials, for wider errors")
    for sub in (detect, inject, compare, batch):
        sub.usage = f"%(prog)s FILE{' [FILE ...]' * (sub is not compare)} [options]"
        _add_search_options(sub, "append" if sub in (detect, inject) else "store")
    for sub in (detect, inject, batch):
        _add_catalogue_options(sub, "append" if sub in (detect, inject) else "store")
        _add_output_options(sub, sub is detect)
    return parser


def _add_output_options(parser: argparse.ArgumentParser, one_field: bool) -> None:
    add = parser.add_argument_group("outputs").add_argument
    add("--format", metavar="fits,csv,vot", help="write the catalogue in these formats too")
    add("--acronym", metavar="NAME", help="first part of each iau_name (default: KS2D)")
    add(
        "--upper-limits",
        metavar="TABLE|REGIONS|X Y",
        help="find the flux and its limit at these positions",
    )
    add("--confidence", type=float, metavar="P", help="of limits (default: 0.95)")
    # A batch knows these only so that it can say why it refuses them.
    for flag, purpose, keywords in (
        ("--sensitivity", "map the counts that are found half the time", {"action": "store_true"}),
        ("--spectra", "write each source's OGIP spectrum", {"action": "store_true"}),
        ("--photons", "list each photon's chance to be each source's", {"action": "store_true"}),
        ("--no-report", "leave out report.html", {"action": "store_false", "dest": "report"}),
    ):
        add(flag, help=purpose if one_field else argparse.SUPPRESS, **cast(Any, keywords))


def _value(text: str) -> float | str:
    """Return a number, or text for the library to read as a quantity or a file name."""
    try:
        return float(text)
    except ValueError:
        return text.strip()


def _size(text: str) -> Any:
    return tuple(map(_value, text.split(","))) if "," in text else _value(text)


def _add_search_options(parser: argparse.ArgumentParser, each: str) -> None:
    add = parser.add_argument_group("PSF").add_argument
    add("--fwhm", action=each, type=_value, metavar="W", help="a Gaussian of this width")
    add(
        "--psf",
        action=each,
        help="auto (the default: the header's mission's, adjusted to the data; or else fit), fit "
        "(from the data alone), a mission such as chandra, xmm, swift, pspc, hri or fermi, "
        "king:CORE,SLOPE, or a FITS file",
    )
    add("--exact-psf", action="store_true", help="never adjust it to the data")
    add("--psf-fraction", type=float, metavar="F", help="enclosed in a PSF-size map's radius")

    add = parser.add_argument_group("data").add_argument
    add(
        "--center",
        nargs=2,
        type=_value,
        metavar=("X", "Y"),
        help="middle of the window: pixels of the file, or 23:01:08.3 +58:52:44, or "
        "345.28deg 58.88deg",
    )
    add("--size", type=_size, metavar="N", help="side of the window, or WIDTH,HEIGHT")
    add("--bin", type=_value, metavar="B", help="side of a bin (events: about FWHM / 4)")
    add(
        "--energy",
        nargs=2,
        type=_value,
        metavar=("LO", "HI"),
        help="events to keep: in the file's unit, or as 0.5keV 7keV; or the one word standard, "
        "for the mission's usual band",
    )
    add(
        "--background",
        action=each,
        type=_value,
        metavar="FILE|LEVEL",
        help="a map, or counts in a pixel of the file (default: fitted)",
    )
    add("--exposure", action=each, metavar="FILE", help="exposure map; or one for each band")
    add("--mask", action=each, metavar="FILE|REGIONS", help="pixels to leave out")
    add(
        "--columns",
        metavar="ROLE=NAME,...",
        help="columns of a list, such as ra=RAJ2000,dec=DEJ2000,name=Source,error=ePos",
    )
    add("--no-screen", dest="screen", action="store_false", help="keep events that are marked bad")
    add("--cut-flares", action="store_true", help="leave out the times of background flares")
    add("--gain", type=float, metavar="G", help="counts in one unit of data that are not counts")

    add = parser.add_argument_group("search").add_argument
    add("--method", choices=("hybrid", "classic"), help="classic is the paper's (default: hybrid)")
    add("--local-test", action="store_true", help="make classic test each blend, not the field")
    add(
        "--false-alarm",
        type=float,
        metavar="P",
        help="chance that an image yields any false source (default: 0.05)",
    )
    add("--false-sources", type=float, metavar="N", help="or else, the number of them to expect")
    add(
        "--bands",
        metavar="auto|none|EDGES",
        help="energy bands, in which colour parts blends: cuts in keV such as 1.2,2, or edges such "
        "as 0.5,1.2,2,7 (default: auto, the mission's)",
    )
    add("--use-time", action="store_true", help="part blends of which one source flares")
    add("--keep-pointing", action="store_true", help="fit no offsets between files")
    add("--threads", type=int, metavar="N", help="default: all cores; in a batch, 1 for each file")


def _add_catalogue_options(parser: argparse.ArgumentParser, each: str) -> None:
    add = parser.add_argument_group("known sources").add_argument
    add(
        "--init",
        metavar="TABLE|REGIONS|X Y",
        help="starting positions, or lucy for Lucy-Richardson's",
    )
    add("--no-search", dest="search", action="store_false", help="fit just the sources of --init")
    add("--fix-positions", action="store_true", help="fit just their fluxes")

    add = parser.add_argument_group("count rates, energy fluxes and luminosities").add_argument
    add("--live-time", action=each, type=_value, metavar="SECONDS", help="in place of the header's")
    add(
        "--exposure-unit",
        metavar="UNIT",
        help="s, 'cm2 s', cm2 or relative (default: its BUNIT, or deduced)",
    )
    add("--distance", type=_value, metavar="D", help="such as 2.2kpc")
    add(
        "--conversion",
        action="append",
        type=_value,
        metavar="F",
        help="erg/cm2 for each count; or, with a map in cm2 s, a photon's energy such as 1.5keV. "
        "Once, or once for each file or band",
    )
    add(
        "--arf",
        action=each,
        metavar="FILE",
        help="effective area, for fluxes with no spectral model",
    )
    add("--rmf", action=each, metavar="FILE", help="redistribution matrix, for --spectra")

    add = parser.add_argument_group("counterparts").add_argument
    add("--counterparts", metavar="TABLE|REGIONS", help="match these, and fit the boresight offset")
    add("--max-offset", type=_value, metavar="R", help="largest offset to try (default: 4 FWHM)")
    add(
        "--counterpart-error",
        type=_value,
        metavar="S",
        help="their error on each axis (default: each row's own, or 0)",
    )
