"""The options of a run on a file, and the observation and PSF that they describe."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np
from astropy.modeling import Model

from .._utils.notes import silently
from ..data.bands import parsed_bands
from ..data.observation import Length, Observation
from ..errors import InputError, KS2DWarning
from ..io import read_observation, read_psf
from ..io.fitsfile import FilePath
from ..psf import KingPSF
from ..psf.profile import has_angular_widths, model_profile
from ..rates import conversion_factor, sphere_area
from ..search.psf_choice import choose_psf
from ..search.settings import PSF_NAMES, Settings
from ..tables.limits import check_confidence
from ..tables.names import check_acronym
from .outputs import output_names

_READING = (
    "center",
    "size",
    "bin",
    "energy",
    "background",
    "exposure",
    "mask",
    "live_time",
    "screen",
    "cut_flares",
)
_SEARCHING = (
    "method",
    "false_alarm",
    "gain",
    "local_test",
    "seed",
    "exact_psf",
    "false_sources",
    "threads",
    "bands",
    "use_time",
    "keep_pointing",
)
#: The options that may name a file.
FILE_OPTIONS = (
    "psf",
    "background",
    "exposure",
    "mask",
    "init",
    "counterparts",
    "upper_limits",
    "arf",
    "rmf",
)
# The catalogue is the same whatever these are.
_UNRECORDED = ("threads", "format", "report", "photons", "spectra")
USUAL_CONFIDENCE = 0.95


class BandMaps(tuple):
    """An exposure map for each band of one event list."""


def _with_band_maps(read: Callable[..., Observation], maps: BandMaps) -> Observation:
    first = read(exposure=maps[0])
    if first.energies is None:
        raise InputError(
            "Several exposure maps are for the bands of an event list with energies. Give one."
        )
    with silently():
        others = [read(exposure=each, bin=first.pixel_size).exposure for each in maps[1:]]
    each = tuple(np.array([first.exposure, *others]))
    return replace(first, exposure=np.mean(each, axis=0) * (each[0] > 0), _band_exposures=each)


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The options of ``ks2d detect``, under the same names. Those that can be are checked here."""

    psf: "Model | FilePath | None" = None
    fwhm: Length | None = None
    center: Any = None
    size: Any = None
    bin: Length | None = None
    energy: Any = None
    background: Any = None
    exposure: Any = None
    mask: Any = None
    gain: float | None = None
    method: str = "hybrid"
    false_alarm: float = 0.05
    local_test: bool = False
    seed: int = 0
    init: Any = None
    search: bool = True
    fix_positions: bool = False
    live_time: float | None = None
    exposure_unit: str | None = None
    distance: Any = None
    conversion: Any = None
    counterparts: Any = None
    max_offset: Length | None = None
    counterpart_error: Length | None = None
    exact_psf: bool = False
    psf_fraction: float | None = None
    false_sources: float | None = None
    threads: int | None = None
    bands: Any = "auto"
    use_time: bool = False
    columns: Any = None
    screen: bool = True
    cut_flares: bool = False
    sensitivity: bool = False
    upper_limits: Any = None
    confidence: float = USUAL_CONFIDENCE
    acronym: str = "KS2D"
    format: Any = None
    report: bool = True
    photons: bool = False
    keep_pointing: bool = False
    arf: FilePath | None = None
    rmf: FilePath | None = None
    spectra: bool = False

    def __post_init__(self) -> None:
        if not isinstance(bands := parsed_bands(self.bands), str):
            object.__setattr__(self, "bands", bands)
        Settings(fwhm=self.fwhm, **self._named(_SEARCHING))
        if self.fwhm is not None and self.psf not in (None, "auto", "fit"):
            raise InputError("Both --psf and --fwhm were given. Give one: --fwhm means a Gaussian.")
        if (model := self._fixed_model()) is not None:
            model_profile(model)
        elif not isinstance(self.psf, str | os.PathLike):
            Settings(self.psf)
        if self.psf_fraction is not None and self.psf_file() is None:
            raise InputError("--psf-fraction is for a map of the PSF's size. Give it with --psf.")
        if self.arf is not None and self.conversions:
            raise InputError("Both --arf and --conversion would give the energy flux. Give one.")
        for conversion in self.conversions:
            conversion_factor(conversion)
        if self.distance is not None:
            sphere_area(self.distance)
            if self.arf is None and not self.conversions:
                raise InputError("Luminosities need --conversion or --arf, as well as --distance.")
        if self.rmf is not None and not self.spectra:
            raise InputError("--rmf is for the spectra. Add --spectra.")
        if self.init is None and (self.fix_positions or not self.search):
            raise InputError("There is no list to fit without a search. Give it with --init.")
        if self.counterparts is None and (self.max_offset, self.counterpart_error) != (None, None):
            raise InputError("There is no catalogue to match. Give it with --counterparts.")
        if self.counterparts is not None and self.fix_positions:
            raise InputError("Matching needs fitted positions. Leave out --fix-positions.")
        if self.sensitivity and (self.fix_positions or not self.search or self.method != "hybrid"):
            raise InputError(
                "--sensitivity maps the limit of the default search. Leave out --no-search, "
                "--fix-positions and --method classic."
            )
        check_confidence(self.confidence)
        check_acronym(self.acronym)
        self.outputs()

    @property
    def conversions(self) -> list[Any]:
        """The conversions to energy flux: none, one, or one for each file or band."""
        several = isinstance(self.conversion, list | tuple) or np.ndim(self.conversion) == 1
        return (
            list(self.conversion) if several else [self.conversion] * (self.conversion is not None)
        )

    @property
    def asks_for_rates(self) -> bool:
        """Whether any option is of use only if there are count rates."""
        return any(
            each is not None for each in (self.live_time, self.exposure_unit, self.conversion)
        )

    def outputs(self) -> list[str]:
        """Return the names of the files to write, but for those that depend on the data."""
        asked = self._named(("format", "report", "photons", "sensitivity", "spectra"))
        return output_names(**asked, upper_limits=self.upper_limits is not None)

    def files(self) -> list[FilePath]:
        """Return the options that may be the names of files."""
        values: Any = self._named(FILE_OPTIONS).values()
        values = [each for v in values for each in (v if isinstance(v, list | tuple) else [v])]
        return [value for value in values if isinstance(value, str | os.PathLike)]

    def changed(self) -> dict[str, Any]:
        """Return the options that are not at their defaults."""
        values = ((each, getattr(self, each.name)) for each in fields(self))
        return {
            each.name: value
            for each, value in values
            if each.name not in _UNRECORDED
            and value is not None
            and (each.default is None or value != each.default)
        }

    def psf_file(self) -> FilePath | None:
        """Return `psf` if it names a file."""
        is_path = isinstance(self.psf, str | os.PathLike) and self._fixed_model() is None
        is_name = isinstance(self.psf, str) and self.psf in PSF_NAMES
        return self.psf if is_path and not is_name else None

    def load(self, path: FilePath) -> tuple[Observation, dict[str, Any]]:
        """Return a file's observation, binned to suit the PSF, and the finder's arguments."""
        psf, width = self._fixed_model(), self.fwhm
        if psf is not None:
            width = model_profile(psf).fwhm * (u.arcsec if has_angular_widths(psf) else 1)
        elif self.psf not in (None, "auto", "fit") and self.bin is None:
            # The bin follows the PSF's width in pixels, which needs the file's pixel scale.
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", KS2DWarning)
                rough = read_observation(
                    path, **self._named(("center", "size", "energy", "screen"))
                )
                choice = choose_psf(Settings(self._psf_for(rough)), rough)
            assert choice is not None
            width = choice.typical_fwhm * rough.pixel_size
        read = partial(read_observation, path, fwhm=width, **self._named(_READING))
        observation = (
            _with_band_maps(read, self.exposure) if isinstance(self.exposure, BandMaps) else read()
        )
        if self.fwhm is not None:
            observation.file_pixels(self.fwhm)  # refuses an angle without a WCS
        psf = self._psf_for(observation) if psf is None else psf
        return observation, {"psf": psf, "fwhm": self.fwhm, **self._named(_SEARCHING)}

    def _named(self, names: tuple[str, ...]) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names}

    def _fixed_model(self) -> "Model | None":
        """Return the PSF if it is known without the data."""
        if not isinstance(self.psf, str | os.PathLike):
            return self.psf if isinstance(self.psf, Model) else None
        name, _, numbers = str(self.psf).partition(":")
        if name.lower() != "king":
            return None
        try:
            core, slope = map(float, numbers.split(","))
        except ValueError:
            raise InputError(
                f"The PSF {self.psf} needs a core radius in pixels and a slope: king:0.6,1.5."
            ) from None
        return KingPSF(core=core, slope=slope)

    def _psf_for(self, observation: Observation) -> Any:
        if (file := self.psf_file()) is None:
            return self.psf
        if not os.path.exists(os.path.expanduser(str(file).partition("[")[0])):
            raise InputError(
                f"The PSF {file} is no file, nor one of {', '.join(PSF_NAMES)} and "
                "king:CORE,SLOPE. For a Gaussian, use --fwhm."
            )
        return read_psf(file, observation, fraction=self.psf_fraction)
