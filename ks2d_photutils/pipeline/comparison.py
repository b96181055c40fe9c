"""Our finder and the baselines on one FITS file, for ``ks2d compare``."""

from collections.abc import Sequence
from typing import Any

from astropy.table import Table

from ..compare import Comparison, run_comparison
from ..compare.baselines import default_baselines
from ..finder import KS2DStarFinder
from ..io import read_positions, write_catalogue
from ..io.atomic import atomic_files
from ..io.fitsfile import FilePath
from ..search.engine import solve
from ..search.settings import Settings
from .options import Options

OUTPUTS = ("comparison.ecsv", "comparison.reg", "comparison.png")
_USUAL_FINDERS = ("daofind", "local-cell", "wavelet")
_OTHERS_CODE = ("daofind", "daophot", "sep")


def compare_file(
    path: FilePath,
    *,
    finders: Sequence[str] = _USUAL_FINDERS,
    truth: FilePath | None = None,
    progress_bar: bool = False,
    **options: Any,
) -> Comparison:
    """Run our finder and the named baselines, which get a Gaussian of the PSF's width."""
    names = None if list(finders) == ["all"] else finders
    default_baselines(1.0, names)  # refuses a wrong name or a missing library before the long work
    chosen = Options(**options)
    observation, arguments = chosen.load(path)
    known = None if truth is None else read_positions(truth, observation, columns=chosen.columns)
    ours = KS2DStarFinder(**arguments, progress_bar=progress_bar)
    # This first run also loads the compiled code, which is then not counted in our finder's time.
    (exposure,) = solve([observation], [Settings.of(ours)]).exposures
    psf = exposure.model.datasets[0].psf
    others = default_baselines(psf.typical_fwhm, names)
    # With a PSF that is known to be wrong, the list that cuts a source into most pieces would win.
    entrants: dict[str, Any] = {"ks2d": ours, **others}
    comparison = run_comparison(observation, entrants, known, psf=psf)
    comparison.table.meta["psf"] = exposure.psf.description
    return comparison


def write_comparison(comparison: Comparison, directory: FilePath, *, overwrite: bool) -> None:
    """Write the table, the regions and the figure, all or none."""
    with atomic_files(directory, OUTPUTS, overwrite=overwrite) as scratch:
        table, regions, figure = (scratch / name for name in OUTPUTS)
        write_catalogue(comparison.table, table)
        comparison.write_regions(regions)
        comparison.plot().savefig(figure, dpi=120)


def describe_comparison(comparison: Comparison) -> str:
    """Return the table as text, with what its columns mean."""
    table = Table(comparison.table)
    if comparison.truth is None:
        table.remove_columns(["matched", "missed", "false", "position_error"])
    size = comparison.observation.pixel_size
    unit = "pixels" if size == 1 else f"bins (--bin {size:.4g})"
    lines = [
        *table.pformat(max_lines=-1, max_width=-1),
        "",
        f"shared: sources within {table.meta['radius']:.3g} {unit} of one of ks2d's.",
        "ks_pvalue: low if point sources at those positions do not describe the image.",
        f"  The PSF of that test: {table.meta['psf']}.",
        "The other finders ran at their default settings, with a Gaussian of the PSF's width.",
    ]
    ours = [name for name in table["finder"][1:] if name not in _OTHERS_CODE]
    if ours:
        lines.append(
            f"This package's own implementations, not CIAO's or IRAF's: {', '.join(ours)}."
        )
    return "\n".join(lines)
