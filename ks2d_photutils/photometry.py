"""PSF photometry of blended sources, for use wherever photutils' is."""

import warnings
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import astropy.units as u
import numpy as np
from astropy.modeling import Model
from astropy.nddata import NDData
from astropy.table import QTable, Table
from photutils.utils import NoDetectionsWarning

from ._typing import FloatArray
from .catalogue import source_table
from .errors import InputError
from .field.inputs import as_observation
from .photometry_table import model_images, photometry_table
from .search.engine import Solution, solve
from .search.goodness import FieldTest, field_test
from .search.settings import Settings
from .search.starts import listed_positions, lucy_positions
from .search.steps import step_table

__all__ = ["KS2DPhotometry"]

_NDDATA_PARTS = ("uncertainty", "mask", "wcs", "meta")


@dataclass(eq=False)
class _Run:
    """One call's solution, and what is worked out from it on demand."""

    solution: Solution
    images: tuple[FloatArray, FloatArray]

    @cached_property
    def steps(self) -> QTable:
        return step_table(self.solution)

    @cached_property
    def ks(self) -> FieldTest:
        return field_test(self.solution)


class KS2DPhotometry:
    """Find and measure point sources, and test the fitted field.

    Parameters
    ----------
    psf, fwhm, method, false_alarm, background, exposure, gain, local_test, seed, progress_bar
        As in `KS2DStarFinder`.
    search : bool, optional
        Whether sources may be added and dropped. If not, the result has exactly the rows of
        ``init_params``, in their order.
    fix_positions : bool, optional
        Fit only the fluxes, at the positions of ``init_params``. It implies ``search=False``.

    Attributes
    ----------
    results : `~astropy.table.QTable` or None
        What the last call returned.
    finder_results : `~astropy.table.QTable` or None
        The same rows with the columns of `KS2DStarFinder`. It has no rows if nothing was found,
        and is None before the first call.

    Examples
    --------
    >>> from ks2d_photutils import KS2DPhotometry
    >>> from ks2d_photutils.compare import make_scene
    >>> phot = KS2DPhotometry(fwhm=10)
    >>> len(phot(make_scene("ngc6397-10", seed=1).counts))
    5
    >>> phot.ks.pvalue > 0.01
    True
    """

    def __init__(
        self,
        psf: "Model | str | None" = None,
        *,
        fwhm: float | u.Quantity | None = None,
        method: str = "hybrid",
        false_alarm: float = 0.05,
        background: Any = None,
        exposure: Any = None,
        gain: float | None = None,
        local_test: bool = False,
        seed: int = 0,
        progress_bar: bool = False,
        search: bool = True,
        fix_positions: bool = False,
    ) -> None:
        self.psf, self.fwhm, self.method, self.false_alarm = psf, fwhm, method, false_alarm
        self.background, self.exposure, self.gain = background, exposure, gain
        self.local_test, self.seed, self.progress_bar = local_test, seed, progress_bar
        self.search, self.fix_positions = search, fix_positions
        Settings.of(self)
        self.results: QTable | None = None
        self.finder_results: QTable | None = None
        self._last: _Run | None = None

    def __call__(
        self,
        data: Any,
        *,
        mask: Any = None,
        error: Any = None,
        init_params: Table | str | None = None,
    ) -> QTable | None:
        """Fit an image.

        Parameters
        ----------
        data, mask, error
            As in `KS2DStarFinder.find_stars`.
        init_params : `~astropy.table.Table` or ``"lucy"``, optional
            Starting positions, under any of the names that `~photutils.psf.PSFPhotometry` takes;
            or the peaks of the Lucy-Richardson deconvolution. Fluxes need no start. Without a
            search, an ``id`` column is kept.

        Returns
        -------
        `~astropy.table.QTable` or None
            The columns of `~photutils.psf.PSFPhotometry` and then ours; ``flags`` is a
            `SourceFlag`. After a search the brightest source comes first. None, with a
            `~photutils.utils.NoDetectionsWarning`, if there are no sources.
        """
        self.results = self.finder_results = self._last = None
        settings, search = Settings.of(self), self.search and not self.fix_positions
        if init_params is None and not search:
            raise InputError(
                "There is no list to fit. Give init_params, or leave search on and "
                "fix_positions off."
            )
        observation = as_observation(
            data, mask=mask, background=self.background, exposure=self.exposure, error=error
        )
        if isinstance(init_params, str) and init_params == "lucy":
            start = lucy_positions(observation, settings)
        else:
            start = None if init_params is None else listed_positions(init_params)
        solution = solve(
            observation, settings, start=start, search=search, hold_positions=self.fix_positions
        )
        found, images = source_table(solution, brightest_first=search), model_images(solution)
        if not search and isinstance(init_params, Table) and "id" in init_params.colnames:
            found.replace_column("id", init_params["id"])
        self.finder_results, self._last = found, _Run(solution, images)
        if len(found) == 0:
            warnings.warn("No sources were found.", NoDetectionsWarning, stacklevel=2)
        else:
            self.results = photometry_table(found, solution, images, start, searched=search)
        return self.results

    @property
    def steps(self) -> QTable:
        """The K-S test of the best fit with each number of sources, as in the paper's Table 5."""
        return self._run.steps

    @property
    def ks(self) -> FieldTest:
        """The K-S test of the whole field: ``statistic``, ``z``, ``z_err``, ``cc``, ``pvalue``."""
        return self._run.ks

    def make_model_image(
        self,
        shape: tuple[int, int] | None = None,
        *,
        psf_shape: Any = None,
        include_local_bkg: bool = False,
    ) -> FloatArray | u.Quantity:
        """Return the fitted sources, in the data's units and pixels; 0 where there are no data.

        Parameters
        ----------
        shape : tuple of int, optional
            If given, it must be the data's.
        psf_shape : optional
            Taken as photutils takes it, and not used: the whole PSF is drawn.
        include_local_bkg : bool, optional
            Whether to add the fitted background, over the whole image.

        Returns
        -------
        ndarray or `~astropy.units.Quantity`
        """
        observation = self._run.solution.observation
        if shape is not None and tuple(shape) != observation.shape:
            raise InputError(
                f"The fitted image has shape {observation.shape}, not {tuple(shape)}. "
                "Leave the argument out."
            )
        image = self._run.images[bool(include_local_bkg)].copy()
        return image if observation.unit is None else image << observation.unit

    def make_residual_image(
        self, data: Any = None, *, psf_shape: Any = None, include_local_bkg: bool = False
    ) -> Any:
        """Return the data less the model image.

        Parameters
        ----------
        data : array_like, `~astropy.units.Quantity` or `~astropy.nddata.NDData`, optional
            By default, the data that were fitted, with 0 on masked pixels.
        psf_shape, include_local_bkg
            As in `make_model_image`.

        Returns
        -------
        ndarray, `~astropy.units.Quantity` or `~astropy.nddata.NDData`
            Of the same kind as `data`.
        """
        data = self._run.solution.observation if data is None else data
        if isinstance(data, NDData):
            values = data.data if data.unit is None else data.data << data.unit
            residual = self.make_residual_image(values, include_local_bkg=include_local_bkg)
            return type(data)(
                residual,
                **{name: deepcopy(getattr(data, name)) for name in _NDDATA_PARTS},
            )
        model = self.make_model_image(np.shape(data), include_local_bkg=include_local_bkg)
        if isinstance(data, u.Quantity):
            return data - (model << data.unit)
        residual = np.asanyarray(data) - np.asarray(model)
        return residual if getattr(data, "unit", None) is None else residual << data.unit

    @property
    def _run(self) -> _Run:
        if self._last is None:
            raise InputError("Nothing has been fitted yet. Call the photometry on an image first.")
        return self._last
