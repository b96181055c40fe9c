from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

from ks2d_photutils import InputError, read_catalogue, read_observation, to_regions, write_catalogue
from ks2d_photutils.io import write_model

pytestmark = pytest.mark.filterwarnings("error")
each_format = pytest.mark.parametrize("suffix", ["ecsv", "fits", "vot"])


@pytest.fixture
def table():
    table = QTable(
        {
            "id": [1, 2, 3],
            "x_centroid": [1 / 3, 2e-300, 4096.123456789012],
            "flux": [1.5, np.nan, np.inf] * u.electron,
            "luminosity": [1e33, 2e33, 3e33] * u.erg / u.s,
            "ra": [0, 180, 359.5] * u.deg,
            "name": ["η Car", 'a,"b" <&> \\n', "#3"],
            "matched": [True, False, True],
            "match": MaskedColumn([7, 8, 9], mask=[False, True, False]),
        }
    )
    table["x_centroid"].info.format = ".2f"
    table["flux"].info.description = "Total counts, µ"
    table.meta = {
        "fwhm": 2.5,
        "file": "données/it's {a}\n" + "long & " * 40,
        "settings": {"seed": 0, "psf": None, "steps": [{"z": 1.5}], "limit": np.inf, "on": True},
        "distance": 2.2 * u.kpc,
    }
    return table


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "fits.gz", "vot"])
@pytest.mark.parametrize("n_rows", [3, 0])
def test_round_trip(table, tmp_path, suffix, n_rows):
    table = table[:n_rows]
    write_catalogue(table, tmp_path / f"a.{suffix}")
    assert "format_version" not in table.meta
    assert table["x_centroid"].info.format == ".2f"
    back = read_catalogue(tmp_path / f"a.{suffix}")
    assert back.meta == table.meta | {"format_version": 1}
    assert back.colnames == table.colnames
    for name in table.colnames:
        np.testing.assert_equal(Table(back)[name].tolist(), Table(table)[name].tolist())
        for attribute in ("unit", "description", "format"):
            assert getattr(back[name].info, attribute) == getattr(table[name].info, attribute)


@each_format
def test_astropy_alone_reads_the_columns_and_units(table, tmp_path, suffix):
    del table["flux"]
    table["luminosity"] = table["luminosity"].to(u.W)
    table.meta["odd"] = (np.float32(0.5), np.arange(2), Path("a"))
    write_catalogue(table, tmp_path / f"a.{suffix}")
    assert Table.read(tmp_path / f"a.{suffix}")["luminosity"].unit == u.W
    assert read_catalogue(tmp_path / f"a.{suffix}").meta["odd"] == [0.5, [0, 1], "a"]


@pytest.mark.parametrize("suffix", ["fits", "vot"])
def test_a_skycoord_column_is_split(tmp_path, suffix):
    write_catalogue(QTable({"sky": SkyCoord([1], [2], unit="deg")}), tmp_path / f"a.{suffix}")
    assert read_catalogue(tmp_path / f"a.{suffix}")["sky.dec"][0] == 2 * u.deg


@each_format
def test_none_is_a_catalogue_without_rows(tmp_path, suffix):
    write_catalogue(None, tmp_path / f"a.{suffix}")
    assert len(read_catalogue(tmp_path / f"a.{suffix}")) == 0


@each_format
def test_version_1_still_opens(suffix):
    table = read_catalogue(Path(__file__).parent / "data" / f"catalogue_v1.{suffix}")
    assert table.meta["format_version"] == 1
    assert table["flux"].tolist() == [120.5, 31.25]
    assert table["flags"].tolist() == [0, 6]
    assert table["x_phys"].tolist() == [21.0, 30.0]
    assert table["ra"][0].to_value(u.deg) == pytest.approx(150)
    assert to_regions(table)[0].radius.to_value(u.arcsec) == pytest.approx(6)


def test_refusals(table, tmp_path):
    path = tmp_path / "a.ecsv"
    write_catalogue(table, path)
    with pytest.raises(InputError, match="overwrite"):
        write_catalogue(table, path)
    with pytest.raises(InputError, match="format"):
        write_catalogue(table, tmp_path / "a.xls")
    text = path.read_text(encoding="utf-8")
    for changed, message in [
        (text.replace("format_version: 1", "format_version: 2"), "Upgrade"),
        (text[:-20], "damaged"),
        ("<html></html>", "damaged"),
        ("x,y\n1,2", "read_positions"),
    ]:
        path.write_text(changed, encoding="utf-8")
        with pytest.raises(InputError, match=message):
            read_catalogue(path)


def test_the_model_file_lies_on_the_original(event_file, photons, tmp_path):
    path = event_file(photons).rename(tmp_path / "données 'a'.fits")
    mask = np.eye(6, dtype=bool)
    observation = read_observation(path, center=(20.5, 15.5), size=12, bin=2, mask=mask)
    write_model(observation, np.full((6, 6), 12.0), tmp_path / "model.fits")
    with fits.open(tmp_path / "model.fits") as hdus:
        assert_array_equal(hdus["RESIDUAL"].data, np.where(mask, 0, observation.counts - 12))
        for name in ("DATA", "MODEL", "RESIDUAL"):
            header = hdus[name].header
            image = [header[f"LTM{i}_{i}"] * at + header[f"LTV{i}"] for i, at in ((1, 21), (2, 16))]
            assert_allclose(WCS(header, fix=False).all_pix2world(*image, 1), (150, 30), rtol=1e-10)
    again = read_observation(tmp_path / "model.fits")
    assert_array_equal(again, observation)
    assert_array_equal(again.mask, mask)
