"""Run several finders on one image, and set their results side by side."""

import os
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.modeling import Model
from astropy.table import MaskedColumn, QTable, Table
from photutils.utils import NoDetectionsWarning

from .._typing import FloatArray
from ..data.coordinates import add_coordinates, carried_over, describe_data
from ..data.inputs import as_observation, event_pixels
from ..data.observation import Observation
from ..errors import InputError, KS2DWarning
from ..finder import KS2DStarFinder
from ..photometry import KS2DPhotometry
from ..search.psf_choice import choose_psf
from ..search.settings import Settings
from .baselines import Baseline
from .scores import SourceList, positions_of, score

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Comparison", "compare_finders", "run_comparison"]

Finder = Callable[..., Table | None]
Finders = Mapping[str, Finder] | Iterable[Finder]


@dataclass(frozen=True, eq=False)
class Comparison:
    """What several finders made of one image. `run_comparison` returns it.

    Attributes
    ----------
    table : `~astropy.table.QTable`
        A row for each finder; see `~ks2d_photutils.compare_finders`.
    catalogues : dict
        Each finder's own table, or `None`, by its name.
    observation : `~ks2d_photutils.Observation`
        The image.
    truth : ndarray or None
        The (n, 2) true positions on its unmasked pixels.
    fwhm : float
        Width of the PSF, in pixels of the image.
    """

    table: QTable
    catalogues: dict[str, Table | None]
    observation: Observation
    truth: FloatArray | None
    fwhm: float

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw each finder's sources over the image, a panel for each.

        Parameters
        ----------
        figure : `~matplotlib.figure.Figure`, optional
            An empty figure to draw on, such as ``matplotlib.pyplot.figure()``.

        Returns
        -------
        `~matplotlib.figure.Figure`
        """
        from .figure import draw_comparison

        return draw_comparison(
            self.table, self.catalogues, self.observation, self.truth, self.fwhm, figure
        )

    def write_regions(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write one DS9 region file, with a colour for each finder.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        overwrite : bool, optional
            Whether to replace an existing file.
        """
        from ..io import write_regions

        tables = {}
        for name, found in self.catalogues.items():
            tables[name] = QTable(positions_of(found), names=["x", "y"], meta={"fwhm": self.fwhm})
            add_coordinates(tables[name], self.observation)
        write_regions(tables, path, overwrite=overwrite)


def compare_finders(
    data: Any,
    finders: Finders,
    truth: SourceList = None,
    *,
    psf: "Model | None" = None,
    fwhm: float | u.Quantity | None = None,
    mask: Any = None,
    radius: float | None = None,
) -> QTable:
    """Run photutils-style finders on one image, and tabulate how each did.

    Parameters
    ----------
    data : array_like, `~astropy.nddata.NDData` or `Observation`
        The image. Nothing is subtracted from it before the finders see it.
    finders : dict or list
        Anything that is called as ``finder(data, mask=mask)`` and returns a table of pixel
        positions or `None`. A dict names them; in a list they are named by their class.
    truth : `~astropy.table.Table` or (n, 2) array, optional
        The true positions, in 0-based pixels of the image. Those off it or masked are left out.
    psf, fwhm : optional
        The PSF for the K-S tests, as `KS2DStarFinder` takes it. By default it is that of the
        first `KS2DStarFinder` that was given one, or else of the first finder that has one.
    mask : array_like of bool, optional
        True where a pixel is not to be used.
    radius : float, optional
        The greatest distance of a match, in pixels of the image. The default is half the FWHM.

    Returns
    -------
    `~astropy.table.QTable`
        A row for each finder:

        ``finder``, ``found``
            Its name, and the number of its detections.
        ``shared``
            How many of them match a detection of the first finder.
        ``matched``, ``missed``, ``false``, ``position_error``
            Its one-to-one matches with the truth, and their root-mean-square distance. These
            are masked if there is no truth.
        ``time``
            How long the call took, with any loading or compiling on first use.
        ``ks_pvalue``
            The K-S test of point sources at its positions as a model of the whole image, with
            their fluxes and the background fitted. A low value means that a source is missing
            or misplaced, or that the PSF is wrong. A false source does not lower it. The
            positions count as given, so it errs high for those measured on this image.

    See Also
    --------
    ks2d_photutils.compare.run_comparison : The same, with the catalogues, a figure and regions.
    """
    return run_comparison(data, finders, truth, psf=psf, fwhm=fwhm, mask=mask, radius=radius).table


def run_comparison(
    data: Any,
    finders: Finders,
    truth: SourceList = None,
    *,
    psf: "Model | None" = None,
    fwhm: float | u.Quantity | None = None,
    mask: Any = None,
    radius: float | None = None,
) -> Comparison:
    """Compare finders, keeping their catalogues for a figure and a region file.

    The parameters are those of `~ks2d_photutils.compare_finders`.

    Returns
    -------
    Comparison
    """
    observation = as_observation(data, mask=mask)
    named = _named(finders)
    options = _model_options(list(named.values()), observation, psf, fwhm)
    choice = choose_psf(Settings(psf=options["psf"], fwhm=options["fwhm"]), observation)
    if choice is None:
        raise InputError("The finders are tested with one fixed PSF. Give a model, or fwhm=.")
    width = choice.typical_fwhm
    radius = width / 2 if radius is None else radius
    true_xy = None
    if truth is not None:
        true_xy = carried_over(positions_of(truth), truth, describe_data(observation))
        true_xy = _on_image(true_xy, observation)
    score(None, None, radius)  # refuses a bad radius before the long work

    catalogues, seconds = {}, []
    for name, finder in named.items():
        started = time.perf_counter()
        catalogues[name] = _call(finder, observation)
        seconds.append(time.perf_counter() - started)

    lists = [positions_of(found) for found in catalogues.values()]
    table = QTable({"finder": list(named), "found": [len(xy) for xy in lists]})
    table["shared"] = [score(xy, lists[0], radius).matched for xy in lists]
    scores = [score(xy, true_xy, radius) for xy in lists]
    for column in ("matched", "missed", "false"):
        table[column] = MaskedColumn([getattr(s, column) for s in scores], mask=truth is None)
    errors = np.array([s.position_error for s in scores])
    table["position_error"] = MaskedColumn(errors, mask=np.isnan(errors), format=".2f")
    table["time"] = seconds * u.s
    table["time"].info.format = ".3f"
    table["ks_pvalue"] = [_ks_pvalue(observation, xy, options) for xy in lists]
    table["ks_pvalue"].format = ".3f"
    table.meta = {"psf": choice.description, "radius": float(radius)}
    return Comparison(table, catalogues, observation, true_xy, width)


def _named(finders: Finders) -> dict[str, Finder]:
    named = {}
    if isinstance(finders, Mapping):
        named = {str(name): finder for name, finder in finders.items()}
    else:
        uses: Counter[str] = Counter()
        for finder in finders if isinstance(finders, Iterable) else [finders]:
            name = getattr(finder, "__name__", type(finder).__name__)
            uses[name] += 1
            named[name if uses[name] == 1 else f"{name} {uses[name]}"] = finder
    if not named:
        raise InputError("There are no finders to compare. Give a list or a dict of them.")
    for name, finder in named.items():
        if not callable(finder) or isinstance(finder, type):
            raise InputError(
                f"{name!r} is not a finder. Give instances, such as KS2DStarFinder(fwhm=4)."
            )
    return named


def _is_ours(finder: Finder) -> bool:
    return isinstance(finder, KS2DStarFinder | KS2DPhotometry)


def _model_options(
    finders: list[Any], observation: Observation, psf: "Model | None", fwhm: Any
) -> dict[str, Any]:
    """Return the PSF and the maps with which every finder's list is tested."""
    ours = [finder for finder in finders if _is_ours(finder)]
    maps = (
        {key: getattr(ours[0], key) for key in ("background", "exposure", "gain")} if ours else {}
    )
    shapes = [(psf, fwhm)]
    shapes += [(finder.psf, finder.fwhm) for finder in ours if not isinstance(finder.psf, str)]
    for other in finders:
        # Other finders know only the binned image, and our widths are in pixels of the file.
        if not _is_ours(other) and getattr(other, "fwhm", None) is not None:
            shapes.append((None, other.fwhm * observation.pixel_size))
        elif hasattr(other, "psf_model") and observation.pixel_size == 1:
            shapes.append((other.psf_model, None))
    for psf, fwhm in shapes:
        if psf is not None or fwhm is not None:
            return {"psf": psf, "fwhm": fwhm, **maps}
    raise InputError("None of the finders has a fixed PSF to test them with. Give psf= or fwhm=.")


def _call(finder: Finder, observation: Observation) -> Table | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NoDetectionsWarning)
        if _is_ours(finder) or isinstance(finder, Baseline):
            return finder(observation)
        # photutils wants the image to have a unit exactly when the threshold has one.
        image = observation.counts.copy()
        if observation.unit is not None and hasattr(getattr(finder, "threshold", None), "unit"):
            image = image * observation.unit
        return finder(image, mask=observation.mask)


def _on_image(positions: FloatArray, observation: Observation) -> FloatArray:
    keep, pixels = event_pixels(positions, observation.shape)
    if observation.mask is not None:
        keep[keep] = ~observation.mask.ravel()[pixels]
    return positions[keep]


def _ks_pvalue(observation: Observation, positions: FloatArray, options: dict[str, Any]) -> float:
    photometry = KS2DPhotometry(**options, search=False, fix_positions=True)
    with warnings.catch_warnings():
        # A list that models the image badly is the result here, and no cause for a warning.
        warnings.simplefilter("ignore", KS2DWarning)
        warnings.simplefilter("ignore", NoDetectionsWarning)
        photometry(
            observation, init_params=Table(_on_image(positions, observation), names=["x", "y"])
        )
        return float(photometry.ks.pvalue)
