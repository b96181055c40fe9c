"""The methods that Metchev & Grindlay (2002) compare with, as photutils finders.

The two DAO finders run photutils' code. The rest are our own implementations of the published
ideas, not those of CIAO or IRAF, whose results will differ.
"""

from collections.abc import Iterable

from ...errors import InputError
from .base import Baseline
from .cells import GlobalCellFinder, LocalCellFinder
from .dao import DAOPHOTFinder, FairDAOStarFinder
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
}


def default_baselines(fwhm: float, names: Iterable[str] | None = None) -> dict[str, Baseline]:
    """Return baselines at their default settings, which need no knowledge of the truth.

    Parameters
    ----------
    fwhm : float
        Width of the PSF, in pixels.
    names : iterable of str, optional
        Keys of ``BASELINES``. The default is all of them.

    Returns
    -------
    dict
        The finders by name, as `~ks2d_photutils.compare_finders` takes them.
    """
    names = [names] if isinstance(names, str) else list(BASELINES if names is None else names)
    for name in names:
        if name not in BASELINES:
            raise InputError(f"There is no baseline {name!r}. Choose from: {', '.join(BASELINES)}.")
    return {name: BASELINES[name](fwhm) for name in names}
