"""One catalogue from many files, on local processes or a Dask cluster."""

from .run import OUTPUTS as OUTPUTS
from .run import BatchResult, detect_files

__all__ = ["BatchResult", "detect_files"]
