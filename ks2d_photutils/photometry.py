"""PSF photometry of blended sources, for use wherever photutils' is."""

import warnings
from copy import deepcopy
from typing import Any

import astropy.units as u
import numpy as np
from astropy.modeling import Model
from astropy.nddata import NDData
from astropy.table import QTable, Table
from photutils.utils import NoDetectionsWarning

from ._typing import FloatArray
from .data.coordinates import carried_over, describe_data
from .data.files import as_observations
from .diagnostics.goodness import FieldTest
from .diagnostics.overlap import OverlapCurves, overlap_curves
from .diagnostics.steps import best_model
from .errors import InputError
from .search.settings import Settings
from .search.starts import listed_positions, lucy_positions
from .stats.checks import as_integer
from .tables.limits import limits_table, sensitivity_image, sensitivity_table, upper_limits
from .tables.photometry import photometry_table
from .tables.photons import photon_table
from .tables.run import Run

__all__ = ["FieldTest", "KS2DPhotometry", "OverlapCurves"]

_NDDATA_PARTS = ("uncertainty", "mask", "wcs", "meta")


class KS2DPhotometry:
    """Find and measure point sources, and test the fitted field.

    Parameters
    ----------
    psf, fwhm, method, false_alarm, background, exposure, gain, local_test, seed, progress_bar
        As in `KS2DStarFinder`.
    exact_psf, false_sources, threads, bands, use_time, keep_pointing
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

    Notes
    -----
    ``x_fit``, ``y_fit`` and ``flux_fit`` are the finder's position and flux. ``x_init`` and
    ``y_init`` are the start, or else the fitted value, as ``flux_init`` always is. The error of a
    fixed position is NaN.

    ``n_pixels_fit`` counts the unmasked pixels within the fit's radius. On those, ``local_bkg`` is
    the mean background, ``qfit`` and ``cfit`` the summed absolute and the central residual over the
    flux, and ``reduced_chi2`` Pearson's. With few counts, judge the fit by ``ks_pvalue``.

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
        exact_psf: bool = False,
        false_sources: float | None = None,
        threads: int | None = None,
        search: bool = True,
        fix_positions: bool = False,
        bands: Any = "auto",
        use_time: bool = False,
        keep_pointing: bool = False,
    ) -> None:
        self.psf, self.fwhm, self.method, self.false_alarm = psf, fwhm, method, false_alarm
        self.background, self.exposure, self.gain = background, exposure, gain
        self.local_test, self.seed, self.progress_bar = local_test, seed, progress_bar
        self.exact_psf, self.false_sources, self.threads = exact_psf, false_sources, threads
        self.search, self.fix_positions = search, fix_positions
        self.bands, self.use_time, self.keep_pointing = bands, use_time, keep_pointing
        Settings.of(self)
        self.results: QTable | None = None
        self.finder_results: QTable | None = None
        self._last: Run | None = None

    def __call__(
        self,
        data: Any,
        *,
        mask: Any = None,
        error: Any = None,
        init_params: Table | str | None = None,
    ) -> QTable | None:
        """Fit an image, or a list of images of one field.

        Parameters
        ----------
        data, mask, error
            As in `KS2DStarFinder.find_stars`.
        init_params : `~astropy.table.Table` or ``"lucy"``, optional
            Starting positions, under any of the names that `~photutils.psf.PSFPhotometry` takes;
            or the peaks of the Lucy-Richardson deconvolution. Fluxes need no start. Without a
            search, an ``id`` column is kept. A table of ours from another window or binning is
            placed by its WCS, or else by the file's pixels. Without a search, a position off the
            image or under the mask gives a row of NaN with the flag ``NO_DATA``.

        Returns
        -------
        `~astropy.table.QTable` or None
            The columns of `~photutils.psf.PSFPhotometry` and then ours; ``flags`` is a
            `SourceFlag`. After a search the brightest source comes first. None, with a
            `~photutils.utils.NoDetectionsWarning`, if there are no sources.
        """
        self.results = self.finder_results = self._last = None
        search = self.search and not self.fix_positions
        if init_params is None and not search:
            raise InputError(
                "There is no list to fit. Give init_params, or leave search on and "
                "fix_positions off."
            )
        maps = {"background": self.background, "exposure": self.exposure}
        observations = as_observations(data, mask=mask, error=error, **maps)
        settings, first = Settings.for_files(self, len(observations)), observations[0]
        listed: FloatArray | None = None
        if isinstance(init_params, str) and init_params == "lucy":
            listed = lucy_positions(first, settings[0])
        elif init_params is not None:
            listed = carried_over(listed_positions(init_params), init_params, describe_data(first))
        run = Run.of(observations, settings, listed, search, self.fix_positions)
        found = run.table
        if not search and isinstance(init_params, Table) and "id" in init_params.colnames:
            found.replace_column("id", init_params["id"])
        run.found.replace_column("id", found["id"][run.fitted])
        self.finder_results, self._last = found, run
        if len(found) == 0:
            warnings.warn("No sources were found.", NoDetectionsWarning, stacklevel=2)
        else:
            self.results = photometry_table(
                found, run.first, run.images(0), listed, searched=search
            )
        return self.results

    def photon_table(self) -> QTable:
        """Return, for each photon of an event list, the chance that it came from each source.

        Returns
        -------
        `~astropy.table.QTable`
            A row for each photon and each source that it bears on: the source's ``id``; the
            ``file`` and the photon's ``row`` in it, both from 1; its ``x`` and ``y`` there, and any
            ``energy`` and ``time``; the ``probability`` that it is the source's; and its
            ``weight``. A histogram of the weights is the source's spectrum or light curve, with
            the neighbours and the background taken out; its variance is that of their squares.
        """
        return photon_table(self._run.analysis, self._run.ids)

    @property
    def steps(self) -> QTable:
        """The K-S test of the best fit with each number of sources, as in the paper's Table 5.

        The models come from the final one, by dropping the weakest source and refitting; the last
        adds one. With over eight sources there are only five rows. The columns are ``n_sources``,
        those of `ks`, and ``marginal``: whether the last source was rejected, or has ``p_false``
        above 0.01.
        """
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
        include_localbkg: bool = False,
        file: int = 1,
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
        include_localbkg : bool, optional
            The same, as photutils spelled it before version 3.
        file : int, optional
            Which of a joint fit's images, from 1.

        Returns
        -------
        ndarray or `~astropy.units.Quantity`
        """
        observation = self._run.observation(file)
        if shape is not None and tuple(shape) != observation.shape:
            raise InputError(
                f"The fitted image has shape {observation.shape}, not {tuple(shape)}. "
                "Leave the argument out."
            )
        image = self._run.images(file - 1)[bool(include_local_bkg or include_localbkg)].copy()
        return image if observation.unit is None else image << observation.unit

    def make_residual_image(
        self,
        data: Any = None,
        *,
        psf_shape: Any = None,
        include_local_bkg: bool = False,
        include_localbkg: bool = False,
        file: int = 1,
    ) -> Any:
        """Return the data less the model image.

        Parameters
        ----------
        data : array_like, `~astropy.units.Quantity` or `~astropy.nddata.NDData`, optional
            By default, the data that were fitted, with 0 on masked pixels.
        psf_shape, include_local_bkg, include_localbkg, file
            As in `make_model_image`.

        Returns
        -------
        ndarray, `~astropy.units.Quantity` or `~astropy.nddata.NDData`
            Of the same kind as `data`.
        """
        data = self._run.observation(file) if data is None else data
        include_local_bkg = include_local_bkg or include_localbkg
        if isinstance(data, NDData):
            values = data.data if data.unit is None else data.data << data.unit
            residual = self.make_residual_image(
                values, include_local_bkg=include_local_bkg, file=file
            )
            return type(data)(
                residual,
                **{name: deepcopy(getattr(data, name)) for name in _NDDATA_PARTS},
            )
        model = self.make_model_image(
            np.shape(data), include_local_bkg=include_local_bkg, file=file
        )
        if isinstance(data, u.Quantity):
            return data - (model << data.unit)
        residual = np.asanyarray(data) - np.asarray(model)
        return residual if getattr(data, "unit", None) is None else residual << data.unit

    def confidence_limits(
        self, confidence: float = 0.95, *, ids: Any = None, calibrated: bool = True
    ) -> QTable:
        """Move one parameter at a time, the rest held, until the K-S test rejects the model.

        These are the limits of Metchev & Grindlay (2002). They need no likelihood, and are wider
        than ``x_err``, ``y_err`` and ``flux_err`` imply, which are the better error bars.

        Parameters
        ----------
        confidence : float, optional
            The scan ends where P(>Z) falls to 1 less this.
        ids : int or list, optional
            The ``id`` of the sources to scan; by default all.
        calibrated : bool, optional
            Allow for the other parameters having been fitted, so that each pair of limits holds
            the truth with the stated chance. If false, take the model as known beforehand, as the
            paper does; the limits are then too wide.

        Returns
        -------
        `~astropy.table.QTable`
            ``id``, ``x_low``, ``x_high``, ``y_low``, ``y_high``, ``radius`` (the largest of those
            four shifts), ``flux_low`` and ``flux_high``. A limit is infinite where nothing bounds
            it, though ``flux_low`` stops at 0, and NaN where the best fit is itself rejected.

        Notes
        -----
        The test covers a square 13 FWHM wide, on the corners of cells a fifth of a FWHM wide.
        Limits are narrow where the best fit nearly fails, so they are no measure of precision. With
        the classic method they are a little wide.
        """
        run = self._run
        return limits_table(run.exposure, run.found, ids, confidence, calibrated=calibrated)

    def sensitivity(
        self, confidence: float = 0.99, *, power: float = 0.5, ids: Any = None
    ) -> QTable:
        """Find the least shift or change of brightness of each source that the K-S test notices.

        Images are simulated from the fitted model, and tested against it with one parameter
        changed and nothing refitted.

        Parameters
        ----------
        confidence : float, optional
            A change is noticed if P(>Z) is below 1 less this.
        power : float, optional
            The share of the images in which it must be noticed.
        ids : int or list, optional
            The ``id`` of the sources to scan; by default all.

        Returns
        -------
        `~astropy.table.QTable`
            ``id``; ``left``, ``right``, ``down`` and ``up`` in pixels; ``fainter`` and
            ``brighter`` as shares of the flux. Infinite where no change is enough.
        """
        return sensitivity_table(self._run.exposure, self._run.found, ids, confidence, power)

    def sensitivity_map(self) -> FloatArray | u.Quantity:
        """Return, in each pixel, the flux at which the search finds a point source half the time.

        It allows for the PSF, the exposure, the background and the sources that were found. A
        joint fit's map is on the first file's pixels, for a source with the typical shares of the
        files. See :doc:`/surveys`.

        Returns
        -------
        ndarray or `~astropy.units.Quantity`
            In the units of ``flux_fit``; NaN where there are no data, and infinite where too
            little is exposed for any source to be found.

        Notes
        -----
        The search's own test is made on the counts that a source would give without noise (the
        Asimov data of Cowan et al., arXiv:1007.1727), on a grid and on rings around each source.
        Where a source could not be deblended from a known one, the map holds the counts at which it
        would be the brighter. One that shows in a single band or file, or that flares, may be found
        below the limit. There is no map for the classic method, or without a search.
        """
        analysis = self._run.analysis
        if not self.search or self.fix_positions:
            raise InputError("A sensitivity map is that of a search. Leave search on.")
        return sensitivity_image(analysis)

    def upper_limit(self, x: Any, y: Any, confidence: float = 0.95) -> Any:
        """Return the most flux that a point source at a position could have.

        The neighbours and the background are refitted for each trial flux. At the position of a
        fitted source, the limit is on that source.

        Parameters
        ----------
        x, y : float or array_like
            0-based pixels. Each position is taken on its own.
        confidence : float, optional
            The least chance that the limit is above the true flux.

        Returns
        -------
        float, ndarray or `~astropy.units.Quantity`
            In the units of ``flux_fit``; infinite where no light would reach an exposed pixel.

        Notes
        -----
        It is the larger of the Bayesian limit for a flat prior and the likelihood-ratio limit. With
        no counts and no background that is 3.0 counts at 95%.
        """
        return upper_limits(self._run.analysis, x, y, confidence)

    def false_detection_probability(
        self, k: int | None = None, n: int | None = None, *, n_resamples: int = 2000
    ) -> float:
        """Return P(K, N) of Metchev & Grindlay (2002); by default P(N - 1, N).

        It is the overlap of the Z distributions of images with K and with N sources, and so says
        how alike the two fields look to the K-S test of the whole image. It is not the chance
        that a source is false, which is ``p_false`` and is usually far smaller.

        Parameters
        ----------
        k, n, n_resamples
            As in `overlap_curves`.

        Returns
        -------
        float
        """
        return self.overlap_curves(k, n, n_resamples=n_resamples).probability

    def overlap_curves(
        self, k: int | None = None, n: int | None = None, *, n_resamples: int = 2000
    ) -> OverlapCurves:
        """Simulate the two distributions of Z behind `false_detection_probability`.

        Parameters
        ----------
        k : int, optional
            The smaller number of sources; by default one less than `n`.
        n : int, optional
            The larger; by default as many as were found. It may be more.
        n_resamples : int, optional
            Images to simulate from each best fit. 2000 give P(K, N) to about 0.015.

        Returns
        -------
        `~ks2d_photutils.photometry.OverlapCurves`
            Its ``plot()`` draws them.
        """
        exposure = self._run.exposure
        if n is None and not len(exposure.model.sources):
            raise InputError("No sources were found. Give n=1 to weigh the best candidate.")
        n = as_integer(len(exposure.model.sources) if n is None else n, "n", 1)
        k = as_integer(n - 1 if k is None else k, "k", 0)
        if k >= n:
            raise InputError(f"k is {k}, but it must be less than n, which is {n}.")
        n_resamples = as_integer(n_resamples, "n_resamples", 20)
        models = best_model(exposure, k), best_model(exposure, n)
        return overlap_curves(*models, n_resamples, exposure.settings.seed)

    @property
    def _run(self) -> Run:
        if self._last is None:
            raise InputError("Nothing has been fitted yet. Call the photometry on an image first.")
        return self._last
