"""Our finder and the baselines on one FITS file, for ``ks2d compare``."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.table import Table
from photutils.utils import NoDetectionsWarning

from .compare import Comparison, make_scene, run_comparison
from .compare.baselines import BASELINES, default_baselines
from .field.observation import Observation
from .finder import KS2DStarFinder
from .io import read_positions, write_catalogue
from .io.atomic import atomic_files
from .io.fitsfile import FilePath
from .options import Options
from .photometry import KS2DPhotometry
from .psf import KingPSF
from .search.settings import Settings

OUTPUTS = ("comparison.ecsv", "comparison.reg", "comparison.png")
_USUAL_FINDERS = ("daofind", "local-cell", "wavelet")


def compare_file(
    path: FilePath,
    *,
    finders: Sequence[str] = _USUAL_FINDERS,
    truth: FilePath | None = None,
    progress_bar: bool = False,
    **options: Any,
) -> Comparison:
    """Run our finder and the named baselines, which get a Gaussian of the PSF's width."""
    names = list(BASELINES) if list(finders) == ["all"] else finders
    default_baselines(1.0, names)  # refuses an unknown name before the long work
    observation, arguments = Options(**options).load(path)
    known = None if truth is None else read_positions(truth, observation)
    ours = KS2DStarFinder(**arguments, progress_bar=progress_bar)
    shape = {"psf": arguments["psf"], "fwhm": arguments["fwhm"]}
    if Settings.of(ours).fits_psf:
        shape = _fitted_shape(observation, arguments | {"progress_bar": progress_bar})
    else:
        _load_kernels(ours.method)
    profile = Settings(**shape).profile(observation)
    assert profile is not None
    others = default_baselines(profile.fwhm / observation.pixel_size, names)
    entrants: dict[str, Any] = {"ks2d": ours, **others}
    return run_comparison(observation, entrants, known, **shape)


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
    lines = [
        *table.pformat(max_lines=-1, max_width=-1),
        "",
        f"shared: sources within {table.meta['radius']:.3g} pixels of one of ks2d's.",
        "ks_pvalue: low if point sources at those positions do not describe the image.",
        "The other finders ran at their default settings, with a Gaussian of the PSF's width.",
    ]
    return "\n".join(lines)


def _fitted_shape(observation: Observation, arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the PSF that the field's sources show, with which every list is then tested."""
    photometry = KS2DPhotometry(**arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NoDetectionsWarning)
        photometry(observation)
    assert photometry.finder_results is not None
    meta = photometry.finder_results.meta
    if "slope" not in meta.get("psf_fit", {}):
        return {"fwhm": meta["fwhm"] * observation.pixel_size}
    fit = meta["psf_fit"]
    core = fit["fwhm"] / (2 * np.sqrt(2 ** (1 / fit["slope"]) - 1))
    ellipticity = 1 - 1 / fit["axis_ratio"]
    return {
        "psf": KingPSF(core=core, slope=fit["slope"], ellipticity=ellipticity, theta=fit["theta"])
    }


def _load_kernels(method: str) -> None:
    """Load the compiled code, so that this is not counted in our finder's time."""
    scene = make_scene("single")
    KS2DStarFinder(fwhm=scene.fwhm, method=method)(scene.counts)
