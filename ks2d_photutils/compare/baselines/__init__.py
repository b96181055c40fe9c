"""SEP and the methods that Metchev & Grindlay (2002) compare with, as photutils finders.

The two DAO finders run photutils' code, and `SEPFinder` the SEP library's. The rest are our own
implementations of the published ideas, not those of CIAO or IRAF, whose results will differ.

All assume a circular Gaussian PSF. They measure a flat background unless the observation has a map,
so diffuse emission gives false sources in those with no local background. `SEPFinder` needs the
extra ``sep``. ``ks2d compare`` knows them by the keys of ``BASELINES``.
"""

from collections.abc import Iterable
from importlib.util import find_spec

from ...errors import InputError
from .base import Baseline
from .cells import GlobalCellFinder, LocalCellFinder
from .dao import DAOPHOTFinder, FairDAOStarFinder
from .extractor import SEPFinder
from .likelihood import MaximumLikelihoodFinder
from .restoration import CleanFinder, LucyRichardsonFinder, MaximumEntropyFinder
from .tuning import tune_baseline
from .wavelets import WaveletFinder

__all__ = [
    "BASELINES",
    "Baseline",
    "CleanFinder",
    "DAOPHOTFinder",
    "FairDAOStarFinder",
    "GlobalCellFinder",
    "LocalCellFinder",
    "LucyRichardsonFinder",
    "MaximumEntropyFinder",
    "MaximumLikelihoodFinder",
    "SEPFinder",
    "WaveletFinder",
    "default_baselines",
    "tune_baseline",
]

#: Each baseline's class, by its short name.
BASELINES: dict[str, type[Baseline]] = {
    "daofind": FairDAOStarFinder,
    "daophot": DAOPHOTFinder,
    "global-cell": GlobalCellFinder,
    "local-cell": LocalCellFinder,
    "wavelet": WaveletFinder,
    "lucy-richardson": LucyRichardsonFinder,
    "max-entropy": MaximumEntropyFinder,
    "clean": CleanFinder,
    "max-likelihood": MaximumLikelihoodFinder,
    "sep": SEPFinder,
}


def default_baselines(fwhm: float, names: Iterable[str] | None = None) -> dict[str, Baseline]:
    """Return baselines at their default settings, which need no knowledge of the truth.

    Parameters
    ----------
    fwhm : float
        Width of the PSF, in pixels.
    names : iterable of str, optional
        Keys of ``BASELINES``. The default is all of them, but ``"sep"`` only if it is installed.

    Returns
    -------
    dict
        The finders by name, as `~ks2d_photutils.compare_finders` takes them.
    """
    if names is None:
        names = [name for name in BASELINES if name != "sep" or find_spec("sep")]
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in BASELINES:
            raise InputError(f"There is no baseline {name!r}. Choose from: {', '.join(BASELINES)}.")
    return {name: BASELINES[name](fwhm) for name in names}
