"""The star finder, for use wherever photutils' are."""

import inspect
import warnings
from typing import Any

import astropy.units as u
import numpy as np
from astropy.modeling import Model
from astropy.table import QTable
from photutils.detection import StarFinderBase
from photutils.utils import NoDetectionsWarning

from ._utils.notes import tell
from .data.files import as_observations
from .search.settings import Settings
from .tables.dao import dao_table
from .tables.dao.options import SIGMA_RADIUS, DAOOptions, either_spelling, psf_and_threshold
from .tables.run import Run

__all__ = ["KS2DStarFinder"]


class KS2DStarFinder(StarFinderBase):
    """Find point sources, blended or not, in an image of counts.

    It takes the arguments of `~photutils.detection.DAOStarFinder`, by position or by name:
    ``KS2DStarFinder(threshold, fwhm)``. None of them is needed.

    Parameters
    ----------
    psf : `~astropy.modeling.Model` or str, optional
        Any 2-D astropy or photutils model, with widths in pixels of the file, whose flux and
        position are ignored; whatever `~ks2d_photutils.io.read_psf` returns; or a mission's name,
        such as ``"chandra"``. ``"fit"`` takes the PSF from the data alone. ``"auto"``, the default
        when no `fwhm` is given, starts from the mission's PSF if the header names one, and is
        otherwise ``"fit"``. A number or an array in this place, followed by `fwhm`, is `threshold`.
    fwhm : float or `~astropy.units.Quantity`, optional
        Width of a circular Gaussian PSF, in pixels of the file or as an angle. With
        ``psf="auto"`` or ``"fit"`` it is the first guess at a PSF that the data then set.
    ratio, theta : float, optional
        Make that Gaussian elliptical: its minor over its major axis, which is `fwhm`, and the
        major's angle in degrees, anticlockwise from the x axis.
    sigma_radius : float, optional
        Radius, in sigmas, of DAOFIND's kernel. That serves `threshold`, `exclude_border` and the
        sharpness and roundness columns, and not the search.
    sharplo, sharphi, roundlo, roundhi : optional
        Ignored, with a warning.
    exclude_border : bool, optional
        Leave out sources within half a kernel of the image's edge.
    n_brightest : int, optional
        Keep only so many, by flux.
    peak_max : float or `~astropy.units.Quantity`, optional
        Leave out sources whose ``peak`` is higher.
    xycoords : array_like, optional
        The (n, 2) starting positions to fit in place of a search. The rows keep their order, and
        `threshold`, `exclude_border` and `min_separation` do not apply.
    min_separation : float, optional
        Leave out a source within so many pixels of a brighter one. By default none is left out.
    scale_threshold : bool, optional
        Whether `threshold` is multiplied by the kernel's relative error, as in DAOFIND.
    threshold : float, array_like or `~astropy.units.Quantity`, optional
        A further cut on the sources that `false_alarm` admits, as one number or an image: the least
        height in the data convolved with DAOFIND's kernel, once the neighbours are subtracted.
    sharpness_range, roundness_range : optional
        Ignored, with a warning.
    brightest, peakmax : optional
        `n_brightest` and `peak_max`, as photutils 2 spells them.
    method : {"hybrid", "classic"}, optional
        ``"classic"`` is the procedure of Metchev & Grindlay (2002), with no likelihood.
        ``"hybrid"`` adds splits, mergers, extended sources and the Poisson likelihood.
    false_alarm : float, optional
        The chance that an image yields any false source.
    background : float or array_like, optional
        Counts per pixel. A number is taken as exact, and a map has its scale fitted. By default
        a smooth background is fitted with the sources.
    exposure : array_like, optional
        Exposure of each pixel, in any unit.
    gain : float, optional
        Counts in one unit of the data, for data that are not plain counts.
    local_test : bool, optional
        Make ``"classic"`` decide by the K-S test around each blend, averaged over four turns of
        the axes, and not by the paper's test of the whole image. ``"hybrid"`` always tests locally.
    seed : int, optional
        Seed of the simulations. The same input and seed give the same table.
    progress_bar : bool, optional
        Whether to show progress on long work.
    exact_psf : bool, optional
        Never adjust the given PSF, or the mission's, to the data.
    false_sources : float, optional
        The expected number of false rows, in place of `false_alarm`.
    threads : int, optional
        By default, one for each core. The table is the same for any number.
    bands : "auto", "none" or sequence, optional
        Energy bands, for data that have energies: colour then helps to find and deblend sources.
        Give one or two energies to cut at, or three or four edges, in keV or as quantities. By
        default they are the mission's.
    use_time : bool, optional
        Also deblend sources of which one flares.
    keep_pointing : bool, optional
        Fit no offsets between several files.

    See Also
    --------
    KS2DPhotometry : The same search, with model images, limits and tests of the whole field.

    Notes
    -----
    Every source is fitted before any is cut, so a cut does not change the rows that remain.
    `threshold` cuts a lone source exactly where ``DAOStarFinder`` loses it. A position of
    `xycoords` may move by up to one FWHM.

    ``sharpness``, ``roundness1`` and ``roundness2`` are DAOFIND's, on the data less the fitted
    neighbours; NaN where the peak is masked or piled up. ``n_pixels`` is the size of its kernel,
    and ``daofind_mag`` the height over any threshold. photutils 2's column names still work under
    photutils 3, with a deprecation warning; its spellings of the arguments give none.

    A ``GriddedPSFModel``'s grid is in pixels of the file. Up to 40 of its interpolated images are
    kept, and each place takes the one most like its own, stretched to fit. A PSF image that is not
    round is turned once, at the WCS's reference point.

    The table's ``meta`` holds the settings, the versions, and:

    ``psf``, ``fwhm``
        The PSF that was used, and its width on the searched pixels: at the brightest source that it
        was fitted to, or else in the middle.
    ``psf_fit``
        If it was fitted, at that source: ``fwhm`` and ``fwhm_err`` in pixels of the file,
        ``fwhm_arcsec``, ``axis_ratio``, ``theta``, and the nearest King ``slope``. Then
        ``n_sources``; ``flux_error``, the share that it adds to every ``flux_err``; any
        ``fwhm_range`` and ``axis``; and for an adjusted PSF, ``given`` or ``mission``, and
        ``width_ratio``.
    ``psf_error``
        Its relative error, as the field shows it: ``width``, ``shear``, ``higher`` and
        ``roughness``.
    ``background``, ``background_mean``
        How that was modelled, and its mean on the searched pixels.
    ``note``, ``notes``
        What was done to data that were not counts; all that was masked, screened or ignored.
    ``bands``
        Their names, the energies between them, and the factor on each one's PSF width.
    ``exposures``
        The entries above for each file or plane. ``offset``, in pixels of the first file, and
        ``east_north_arcsec`` were added to its positions. The first one's ``frame_offset`` leads
        from its own frame to the catalogue's.
    ``grid``
        The window, bin and WCS, with which the table alone can be placed on its file.

    Examples
    --------
    Two simulated sources, 0.6 FWHM apart:

    >>> from ks2d_photutils import KS2DStarFinder
    >>> from ks2d_photutils.compare import make_scene
    >>> counts = make_scene("pair-0.6", seed=1).counts
    >>> len(KS2DStarFinder(fwhm=10)(counts))
    2
    """

    def __init__(
        self,
        psf: "Model | str | float | None" = None,
        fwhm: float | u.Quantity | None = None,
        ratio: float = 1.0,
        theta: float = 0.0,
        sigma_radius: float = SIGMA_RADIUS,
        sharplo: float | None = None,
        sharphi: float | None = None,
        roundlo: float | None = None,
        roundhi: float | None = None,
        exclude_border: bool = False,
        n_brightest: int | None = None,
        peak_max: float | u.Quantity | None = None,
        xycoords: Any = None,
        min_separation: float | None = None,
        scale_threshold: bool = True,
        *,
        threshold: Any = None,
        sharpness_range: tuple[float, float] | None = None,
        roundness_range: tuple[float, float] | None = None,
        brightest: int | None = None,
        peakmax: float | u.Quantity | None = None,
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
        bands: Any = "auto",
        use_time: bool = False,
        keep_pointing: bool = False,
    ) -> None:
        self.psf, self.threshold = psf_and_threshold(psf, fwhm, threshold)
        self.fwhm, self.method, self.false_alarm = fwhm, method, false_alarm
        self.background, self.exposure, self.gain = background, exposure, gain
        self.local_test, self.seed, self.progress_bar = local_test, seed, progress_bar
        self.exact_psf, self.false_sources, self.threads = exact_psf, false_sources, threads
        self.bands, self.use_time, self.keep_pointing = bands, use_time, keep_pointing
        self.ratio, self.theta, self.sigma_radius = ratio, theta, sigma_radius
        self.sharplo, self.sharphi, self.sharpness_range = sharplo, sharphi, sharpness_range
        self.roundlo, self.roundhi, self.roundness_range = roundlo, roundhi, roundness_range
        self.exclude_border, self.min_separation = exclude_border, min_separation
        self.xycoords, self.scale_threshold = xycoords, scale_threshold
        self.n_brightest = either_spelling(n_brightest=n_brightest, brightest=brightest)
        self.peak_max = either_spelling(peak_max=peak_max, peakmax=peakmax)
        Settings.of(self)
        for remark in DAOOptions.of(self).remarks:
            tell(remark)

    def __repr__(self) -> str:
        """Show the settings that differ from the defaults."""
        settings = []
        for name, parameter in inspect.signature(type(self)).parameters.items():
            value = getattr(self, name, parameter.default)
            if isinstance(value, np.ndarray) and value.size > 4:
                settings.append(f"{name}=<array of shape {value.shape}>")
            elif repr(value) != repr(parameter.default):
                settings.append(f"{name}={value!r}")
        return f"{type(self).__name__}({', '.join(settings)})"

    def __call__(self, data: Any, mask: Any = None, *, error: Any = None) -> QTable | None:
        """Find the sources in an image; see `find_stars`."""
        return self.find_stars(data, mask=mask, error=error)

    def find_stars(self, data: Any, mask: Any = None, *, error: Any = None) -> QTable | None:
        """Find the sources in an image.

        Parameters
        ----------
        data : array_like, `~astropy.units.Quantity`, `~astropy.nddata.NDData` or `Observation`
            The image: counts, counts less a background, or values with Gaussian noise. A list
            of images of one field is fitted jointly, in the first one's pixels; `mask`, `error`,
            and the finder's `psf`, `fwhm`, `background` and `exposure`, may then be lists too.
        mask : array_like of bool, optional
            True where a pixel is not to be used.
        error : array_like, optional
            Standard deviation of each pixel, for data that are not plain counts.

        Returns
        -------
        `~astropy.table.QTable` or None
            One row for each source, brightest first; :ref:`columns` describes them. Rows that a cut
            removed are counted in ``meta["notes"]``. None, with a
            `~photutils.utils.NoDetectionsWarning`, if there are no sources.

        Warns
        -----
        PSFMismatchWarning
            If the bright sources do not have the shape of the PSF.
        """
        maps = {"background": self.background, "exposure": self.exposure}
        observations = as_observations(data, mask=mask, error=error, **maps)
        given = Settings.for_files(self, len(observations))
        options = DAOOptions.of(self).for_data(observations[0], given[0].fwhm)
        settings, listed = list(map(options.shaping, given, observations)), options.positions
        table, removed = dao_table(Run.of(observations, settings, listed, listed is None), options)
        if len(table) == 0:
            # Scripts filter on DAOStarFinder's words. Its threshold is part of its search.
            is_cut = removed and not removed[-1].startswith("threshold")
            lead = "Sources were found, but none pass." if is_cut else "No sources were found."
            warnings.warn(" ".join([lead, *removed]), NoDetectionsWarning, stacklevel=2)
            return None
        return table
