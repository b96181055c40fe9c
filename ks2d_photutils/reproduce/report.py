"""Run every experiment, and write the results."""

import os

import numpy as np
from astropy.table import Table
from tqdm.auto import tqdm

from .. import __version__
from ..io.atomic import atomic_files, check_outputs
from ..stats.checks import as_integer
from . import fits, nulls, power
from .setting import Effort

_EXPERIMENTS = {
    "table1": nulls.table_1,
    "table2": power.table_2,
    "table3": nulls.table_3,
    "table5": fits.table_5,
    "overlap": fits.overlap,
    "correlation": fits.residual_correlation,
    "sensitivity": power.sensitivity,
    "dimensions": power.dimensions,
    "fitted": nulls.fitted_parameters,
}
#: The files that `reproduce` writes.
OUTPUTS = (
    *(f"{name}.ecsv" for name in _EXPERIMENTS),
    *(f"{name}.png" for name in ("table1", "overlap", "correlation", "fitted")),
)
_QUICK_SHARE = 0.2


def reproduce(
    directory: str | os.PathLike[str],
    *,
    quick: bool = False,
    seed: int = 0,
    progress_bar: bool = False,
    overwrite: bool = False,
) -> dict[str, Table]:
    """Regenerate the results of Metchev & Grindlay (2002), each beside the published value.

    Parameters
    ----------
    directory : str or path-like
        Receives an ECSV file for each table and four PNG figures: all of them, or none.
    quick : bool, optional
        Run a fifth of the trials of the slow experiments.
    seed : int, optional
        Seed of the simulations.
    progress_bar : bool, optional
        Whether to show progress.
    overwrite : bool, optional
        Whether to replace earlier results.

    Returns
    -------
    dict of `~astropy.table.Table`
        Under the keys ``table1``, ``table2``, ``table3``, ``table5``, ``overlap``,
        ``correlation``, ``sensitivity``, ``dimensions`` and ``fitted``. Each has a
        ``meta["title"]``, and each column a ``description``. The column ``agrees`` says whether
        a row is within twice the combined errors of the published value: "yes", "no", or "-" in
        the paper's own rows.

    Notes
    -----
    Table 1
        As many trials as the paper up to 2000 photons; above that, a fifth as many in a quick run.
    Table 2
        The paper does not say which source it moves, and tests one image. We move X1 by 4 pixels,
        and give the median Z of 40 images in a quick run.
    Table 3
        Images are tested against simulated models of 45,000 counts. The field's CC is 0.14; the
        paper does not describe the one behind its rows for 0.23, which we do not match either.
    Table 5
        Medians over images of all six sources, with 980 counts and a FWHM of 16 pixels. A row
        agrees if both Z and the overlap do.
    Overlap
        The four-source model is the maximum-likelihood fit to the noise-free field.
    Correlation
        Each image is tested against 30 models, with errors of up to 0.3 FWHM and 30% in flux, and
        the residual is smoothed with a sigma of 4 pixels. A narrower range would correlate less.
    Sensitivity
        Moves are along x. The paper took 99% to mean Z = 1.67, where independent photons need 1.93.
        So a row agrees if the paper's change gives 1.67, within the scatter between images.
    Dimensions
        A row agrees if both of the paper's outcomes, P < 0.03 in 2-D and P > 0.70 in 3-D, occur in
        at least 5% of the images.
    """
    seed = as_integer(seed, "seed", 0)
    check_outputs(directory, OUTPUTS, overwrite=overwrite)
    results, share = {}, _QUICK_SHARE if quick else 1.0
    with tqdm(_EXPERIMENTS.items(), unit=" tables", leave=False, disable=not progress_bar) as bar:
        for number, (name, experiment) in enumerate(bar):
            bar.set_description(name)
            results[name] = experiment(Effort(np.random.default_rng([seed, number]), share))
    with atomic_files(directory, OUTPUTS, overwrite=overwrite) as scratch:
        for name, result in results.items():
            result.table.meta |= {"seed": seed, "quick": bool(quick), "version": __version__}
            result.table.write(scratch / f"{name}.ecsv")
            if result.figure is not None:
                result.figure.savefig(scratch / f"{name}.png", dpi=110)
    return {name: result.table for name, result in results.items()}
