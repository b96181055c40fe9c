import numpy as np
import pytest
from astropy.table import Table

from ks2d_photutils import InputError
from ks2d_photutils.reproduce import agreement, fits, report, reproduce
from ks2d_photutils.reproduce.setting import Effort
from ks2d_photutils.stats.critical import LEVELS


@pytest.mark.slow
def test_everything_is_written_and_resembles_the_paper(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "_QUICK_SHARE", 0.02)
    tables = reproduce(tmp_path / "out", quick=True)
    assert {path.name for path in (tmp_path / "out").iterdir()} == set(report.OUTPUTS)
    assert Table.read(tmp_path / "out" / "table2.ecsv").meta["title"].startswith("Table 2")

    for n in (100, 500, 1000):
        paper, ours = tables["table1"][tables["table1"]["n"] == n]
        assert max(abs(paper[z] - ours[z]) for z in tables["table1"].colnames[3:11]) < 0.04
    paper, independent, fixed = tables["table3"]["z80"][:3]
    assert fixed < paper < independent
    assert (np.diff(tables["table5"]["z"][:3]) < 0).all()
    assert tables["correlation"]["ours"][0] > 0.85
    assert np.median(tables["sensitivity"]["ours"] / tables["sensitivity"]["paper"]) < 1.3
    assert tables["dimensions"]["p_2d"].mean() < tables["dimensions"]["p_3d"].mean()
    known, *refitted = tables["fitted"]["z50"][1:]
    assert max(refitted) < known - 0.2

    for name in tables:
        saved = Table.read(tmp_path / "out" / f"{name}.ecsv")
        assert all(column.description for column in saved.itercols())
        assert set(saved["agrees"]) <= {"yes", "no", "-"}
    said = {row["n"]: row["agrees"] for row in tables["table1"] if row["from"] == "ours"}
    assert (said[5], said[500]) == ("no", "yes")
    assert tables["table3"]["agrees"][:2].tolist() == ["-", "no"]

    with pytest.raises(InputError, match="overwrite"):
        reproduce(tmp_path / "out")


def test_the_error_of_a_critical_value_is_its_scatter():
    draws = np.random.default_rng(0).gumbel(1.1, 0.17, (500, 2000))
    error = agreement.z95_error(np.quantile(draws, LEVELS), 2000)
    assert error == pytest.approx(np.quantile(draws, 0.95, axis=1).std(), rel=0.1)


@pytest.mark.parametrize(("shift", "share"), [(0, 0.95), (2, 0.5), (5, 0)])
def test_one_image_agrees_as_often_as_two_sigmas_allow(shift, share):
    draws = np.random.default_rng(0).normal(size=(1000, 41))
    said = [agreement.agrees_with_one_image(row[1:], row[0] + shift) for row in draws]
    assert np.mean(said) == pytest.approx(share, abs=0.04)


@pytest.mark.slow
def test_the_overlap_is_the_published_one():
    class FewFits(Effort):
        def trials(self, full, least=2):
            return 3000 if full > 1000 else 2

    nominal, observed = fits.overlap(FewFits(np.random.default_rng(0), 1)).table
    assert nominal["ours"] == pytest.approx(0.23, abs=0.06)
    assert observed["ours"] > nominal["ours"]


def test_an_interruption_leaves_nothing(tmp_path, monkeypatch):
    def interrupt(effort):
        raise KeyboardInterrupt

    experiments = {"correlation": fits.residual_correlation, "fitted": interrupt}
    monkeypatch.setattr(report, "_EXPERIMENTS", experiments)
    with pytest.raises(KeyboardInterrupt):
        reproduce(tmp_path / "out", quick=True)
    assert not list(tmp_path.iterdir())
