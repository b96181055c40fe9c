"""Draw the pictures of docs/tutorial.rst and of the README, and print the tutorial's transcripts.

Run ``python benchmarks/tutorial.py DATA``, with the folder of real observations.
"""

import shutil
import sys
import tempfile
from pathlib import Path

from ks2d_photutils import detect_file, inject_file
from ks2d_photutils.pipeline.summary import summarize
from ks2d_photutils.plot import plot_blend, plot_overview

STATIC = Path(__file__).resolve().parents[1] / "docs" / "_static"


def blend(folder: Path) -> None:
    """Draw the closest pair in Fermi's Galactic centre, and print the 3FHL sources that match."""
    maps = {name: folder / f"{name}.fits.gz" for name in ("psf", "background", "exposure")}
    listed = folder / "catalogue.csv"
    found = detect_file(folder / "counts.fits.gz", counterparts=listed, max_offset=0, **maps)
    pair = found.table[found.table["separation_nearest"].argsort()[:2]]
    figure = plot_blend(found.photometry, pair["id"][0], beside=pair["id"][1:])
    figure.savefig(STATIC / "tutorial-blend.png", dpi=85)
    pair["id", "flux", "p_false", "counterpart", "separation"].pprint_all()


def chip(events: Path) -> None:
    """Search Chandra's observation 755, and measure its completeness."""
    injection = inject_file(events, energy="standard", conversion=1e-11, distance="1kpc")
    found = injection.detection
    print(summarize(found.table))
    plot_overview(found.photometry).savefig(STATIC / "tutorial-overview.png", dpi=72)
    columns = "iau_name", "flux", "flux_lo", "flux_hi", "hardness", "p_constant", "luminosity"
    found.table[columns][:5].pprint_all()
    injection.completeness.pprint_all()
    injection.number_counts.pprint_all()
    with tempfile.TemporaryDirectory() as folder:
        print(injection.write(folder))
        shutil.copy(Path(folder, "completeness.png"), STATIC / "tutorial-completeness.png")


def visits(folder: Path) -> None:
    """Print the long-term light curves of three visits to Henize 2-10."""
    found = detect_file(
        sorted(folder.glob("*.fits.gz")), arf=sorted(folder.glob("*.arf.gz")), energy="standard"
    )
    found.table["id", "energy_flux", "energy_flux_err", "p_constant_files"][:4].pprint_all()
    found.epochs["id", "file", "mjd_start", "rate", "rate_lo", "rate_hi"][3:6].pprint_all()


if __name__ == "__main__":
    data = Path(sys.argv[1])
    blend(data / "fermi_gc")
    chip(data / "chandra_755/events.fits.gz")
    visits(data / "chandra_he210")
