"""Find and measure blended point sources in photon-starved images.

The method is the two-dimensional Kolmogorov-Smirnov source search of Metchev & Grindlay (2002),
automated and joined to a Poisson likelihood.
"""

from importlib import import_module
from typing import Any

__version__ = "0.3.0"

# Names load on first use, so that `ks2d --help` imports neither numba nor matplotlib.
_HOMES = {
    "InputError": "errors",
    "KS2DFitter": "fitter",
    "KS2DPhotometry": "photometry",
    "KS2DStarFinder": "finder",
    "KS2DWarning": "errors",
    "Observation": "data.observation",
    "PSFMismatchWarning": "errors",
    "SourceFlag": "flags",
    "compare_finders": "compare",
    "count_rates": "rates",
    "detect_file": "pipeline",
    "detect_files": "batch",
    "inject_file": "injection",
    "ks2d_1samp": "stats",
    "ks2d_2samp": "stats",
    "luminosities": "rates",
    "match_counterparts": "counterparts",
    "read_catalogue": "io",
    "read_observation": "io",
    "to_regions": "io",
    "write_catalogue": "io",
    "write_regions": "io",
}
_PUBLIC_MODULES = (
    "compare",
    "counterparts",
    "instruments",
    "io",
    "plot",
    "psf",
    "rates",
    "report",
    "reproduce",
    "stats",
)

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in _PUBLIC_MODULES:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES, *_PUBLIC_MODULES})
