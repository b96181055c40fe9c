import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from ks2d_photutils.compare.visits import EDGES, write_area


@pytest.fixture
def arf(tmp_path):
    return write_area(tmp_path / "area.arf")


@pytest.fixture
def rmf(tmp_path):
    """A response that puts each photon in its own channel."""
    n = len(EDGES) - 1
    ones = np.ones((n, 1), np.int16)
    matrix = Table({"ENERG_LO": EDGES[:-1], "ENERG_HI": EDGES[1:], "N_GRP": ones[:, 0]})
    matrix["F_CHAN"], matrix["N_CHAN"], matrix["MATRIX"] = (
        np.arange(1, n + 1)[:, None],
        ones,
        1.0 * ones,
    )
    bounds = Table({"CHANNEL": np.arange(1, n + 1), "E_MIN": EDGES[:-1], "E_MAX": EDGES[1:]})
    for column in (*matrix["ENERG_LO", "ENERG_HI"].colnames, "E_MIN", "E_MAX"):
        (matrix if column in matrix.colnames else bounds)[column].unit = "keV"
    matrix.meta = {"EXTNAME": "MATRIX", "DETCHANS": n, "TLMIN4": 1, "TLMAX4": n}
    bounds.meta = {"EXTNAME": "EBOUNDS", "DETCHANS": n}
    hdus = fits.HDUList([fits.PrimaryHDU(), *map(fits.table_to_hdu, (matrix, bounds))])
    hdus.writeto(tmp_path / "matrix.rmf")
    return tmp_path / "matrix.rmf"
