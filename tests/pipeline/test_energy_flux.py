import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from ks2d_photutils import InputError, detect_file
from ks2d_photutils.compare.visits import FWHM, SECONDS, Star, write_visit

PAIR = [Star(40, 50, 3000, 3.0), Star(40 + FWHM, 50, 2000, 0.5)]
OPTIONS = {"fwhm": FWHM, "bands": "1.2,2"}


@pytest.mark.slow
def test_each_member_of_a_blend_has_its_own_energy_flux(tmp_path, arf):
    found = []
    for seed in range(25):
        table = detect_file(write_visit(tmp_path / "a.fits", PAIR, seed), arf=arf, **OPTIONS).table
        found.append([table[name][:2].value for name in ("energy_flux", "energy_flux_err")])
    (fluxes, errors), truth = np.transpose(found, (1, 0, 2)), [s.energy_flux for s in PAIR]
    assert (np.abs(fluxes.mean(axis=0) - truth) < 3 * errors.mean(axis=0) / 5).all()
    assert 0.75 < np.std((fluxes - truth) / errors) < 1.25
    bands = sum(table[f"energy_flux_{band}"] for band in ("soft", "medium", "hard"))
    assert u.allclose(bands, table["energy_flux"], rtol=0.02)


def test_visits_give_their_mean_and_a_luminosity(tmp_path, arf):
    paths = [
        write_visit(tmp_path / f"{k}.fits", PAIR[1:], k, share, k) for k, share in enumerate((1, 3))
    ]
    (row,) = detect_file(paths, arf=[arf, arf], distance="2 kpc", **OPTIONS).table
    assert u.isclose(row["energy_flux"], (row["energy_flux_1"] + 3 * row["energy_flux_2"]) / 4)
    assert abs(row["energy_flux"].value - PAIR[1].energy_flux) < 3 * row["energy_flux_err"].value
    assert u.isclose(row["luminosity_hi"], 4 * np.pi * (2 * u.kpc) ** 2 * row["energy_flux_hi"])


def test_a_map_corrects_one_arf_for_vignetting(tmp_path, arf):
    path, options = write_visit(tmp_path / "a.fits", PAIR[1:], 0), OPTIONS | {"bin": 1, "size": 96}
    exposure = np.full((96, 96), 0.5)
    exposure[0, 0] = 1.0
    plain, mapped = (
        detect_file(path, arf=arf, exposure=each, **options).table for each in (None, exposure)
    )
    assert u.allclose(mapped["energy_flux"], 2 * plain["energy_flux"], rtol=0.01)
    assert "where the exposure map peaks" in " ".join(mapped.meta["notes"])


def test_a_conversion_is_for_all_photons_or_each_band_or_each_file(tmp_path):
    paths = [write_visit(tmp_path / f"{k}.fits", PAIR[1:], k, day=k) for k in range(2)]
    (row,) = detect_file(paths[0], conversion=1e-11, **OPTIONS).table
    assert row["energy_flux"].value == pytest.approx(1e-11 * row["rate"].value, rel=1e-9, abs=0)
    assert "energy_flux_soft" not in row.colnames
    (row,) = detect_file(paths[0], conversion=[1, 2, 7], **OPTIONS).table
    rates = [row[f"rate_{band}"].value for band in ("soft", "medium", "hard")]
    assert row["energy_flux"].value == pytest.approx(np.dot([1, 2, 7], rates))
    (row,) = detect_file(paths, conversion=[1, 4], **OPTIONS).table
    assert row["energy_flux"].value == pytest.approx(row["flux"] / (SECONDS + SECONDS / 4))
    with pytest.raises(InputError, match="given 2 times, for 1 files and 3 bands"):
        detect_file(paths[0], conversion=[1, 2], **OPTIONS)


def test_what_an_arf_cannot_serve_is_refused(tmp_path, arf):
    events = write_visit(tmp_path / "a.fits", PAIR, 0)
    fits.writeto(tmp_path / "image.fits", np.ones((9, 9)))
    for path, options, cause in [
        (tmp_path / "image.fits", {"arf": arf}, "no photons with energies"),
        (events, {"arf": events}, "no table of ENERG_LO"),
        (events, {"arf": arf, "conversion": 1e-11}, "Give one"),
    ]:
        with pytest.raises(InputError, match=cause):
            detect_file(path, fwhm=FWHM, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ks2d_photutils.KS2DWarning")
def test_a_lone_real_source_agrees_with_a_plain_aperture_sum(real_data):
    stems = [real_data / "chandra_he210" / name for name in ("16068", "16069", "2075")]
    paths, areas = ([f"{stem}.{kind}.gz" for stem in stems] for kind in ("fits", "arf"))
    found = detect_file(paths, arf=areas, energy="standard")
    row = found.table[np.argmax(found.table["separation_nearest"] * (found.table["flux_1"] > 100))]
    events, area = Table.read(paths[0], "EVENTS"), Table.read(areas[0], "SPECRESP")
    energy = events["energy"] / 1000
    worth = energy * u.keV.to(u.erg) / np.interp(energy, area["ENERG_LO"], area["SPECRESP"])
    radii = np.hypot(events["x"] - row["x_phys"], events["y"] - row["y_phys"])
    radii[(energy < 0.5) | (energy > 7)] = np.inf
    net = worth[radii < 4].sum() - worth[(radii > 4) & (radii < 8)].sum() / 3
    # Four pixels hold 90 to 95% of the light on the axis.
    assert row["energy_flux_1"].value == pytest.approx(
        net / events.meta["LIVETIME"] / 0.92, rel=0.12, abs=0
    )
