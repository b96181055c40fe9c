import numpy as np
import pytest
from scipy import stats as scipy_stats
from scipy.special import ndtr

from ks2d_photutils import InputError, KS2DWarning
from ks2d_photutils.stats import (
    correlation_coefficient,
    critical_values,
    draw_points,
    image_correlation,
    kolmogorov_pvalue,
    published_critical_values,
    published_pvalue,
    published_table,
    simulate_z,
)


@pytest.mark.parametrize("n", [100, 500, 1000])
def test_table_1_is_reproduced_up_to_the_95_percent_level(n):
    ours = critical_values(n, n_resamples=20_000)
    np.testing.assert_allclose(ours[:-1], published_critical_values(n)[:-1], atol=0.04)


def test_cc_stands_for_a_gaussian():
    gaussian = scipy_stats.multivariate_normal(cov=[[1, 0.9], [0.9, 1]])
    from_cdf = simulate_z(100, lambda x, y: gaussian.cdf(np.column_stack([x, y])), seed=1)
    assert scipy_stats.ks_2samp(simulate_z(100, cc=0.9), from_cdf).pvalue > 0.001
    assert from_cdf.mean() < simulate_z(100, lambda x, y: ndtr(x) * ndtr(y)).mean() - 0.05


def test_points_on_a_line_reach_the_one_dimensional_limit():
    z = critical_values(2000, cc=1, levels=[0.5, 0.95], n_resamples=10_000)
    np.testing.assert_allclose(z, scipy_stats.kstwobign.ppf([0.5, 0.95]), atol=0.04)
    np.testing.assert_allclose(kolmogorov_pvalue(z), scipy_stats.kstwobign.sf(z))


def test_fixed_components_fluctuate_less_and_a_faint_simulation_more():
    sources = np.eye(4).reshape(4, 2, 2)
    independent = simulate_z(100, sources.sum(axis=0), n_resamples=500).mean()
    assert simulate_z(100, sources, n_resamples=500).mean() < 0.9 * independent
    pseudo = simulate_z(100, sources.sum(axis=0), k=1, n_resamples=500).mean()
    assert pseudo == pytest.approx(np.sqrt(2) * independent, rel=0.06)


def test_samples_from_another_truth(blend):
    null = simulate_z(200, blend, n_resamples=500)
    same = simulate_z(200, blend, truth=blend, n_resamples=500, seed=1)
    assert scipy_stats.ks_2samp(null, same).pvalue > 0.001
    assert np.median(simulate_z(200, blend, truth=blend[::-1], n_resamples=100)) > null.max()


def test_correlation_of_an_image_is_that_of_its_photons(blend):
    points = draw_points(blend, 400_000)
    assert correlation_coefficient(points) == pytest.approx(scipy_stats.pearsonr(*points.T)[0])
    assert image_correlation(blend) == pytest.approx(correlation_coefficient(points), abs=0.005)
    assert image_correlation(np.eye(2)[::-1]) == pytest.approx(-0.25 / (0.25 + 1 / 12))
    assert np.isnan(correlation_coefficient([[0.1, 1], [0.1, 2], [0.1, 3]]))


@pytest.mark.parametrize("table", [1, 3])
def test_look_up_returns_the_printed_rows(table):
    for row in published_table(table):
        where = {"n": row["n"], "table": table, "cc": -row["cc"]}
        np.testing.assert_allclose(published_critical_values(**where), row["z"])
        assert published_pvalue(row["z"][-2], **where) == 0.05


def test_look_up_interpolates_as_the_paper_does_in_its_table_5():
    pvalues = published_pvalue([1.88, 1.48, 1.23, 1.19], 980, table=3, cc=0.21)
    np.testing.assert_allclose(pvalues, [0.01, 0.04, 0.22, 0.26], atol=0.02)
    assert published_critical_values(np.sqrt(100 * 200), levels=0.95) == pytest.approx(1.595)


@pytest.mark.parametrize("where", [{"n": 2}, {"n": 100, "cc": 0.8}, {"n": 99, "table": 3, "cc": 0}])
def test_look_up_beyond_the_table_warns(where):
    with pytest.warns(KS2DWarning, match="nearest edge"):
        published_critical_values(**where)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (critical_values, {"levels": 95}, "0.95 for 95%"),
        (critical_values, {"n_resamples": 50}, "Raise n_resamples"),
        (critical_values, {"cc": 1.5}, "between -1 and 1"),
        (critical_values, {"cc": 0, "model": [[1]]}, "not both"),
        (critical_values, {"k": 0}, "at least 1"),
        (simulate_z, {"truth": [[1]]}, "needs a model"),
        (simulate_z, {"truth": [[1]], "model": [[1, 1]]}, "one grid"),
        (published_critical_values, {"table": 2}, "1 or 3"),
        (published_critical_values, {"table": 3}, "Give cc"),
        (published_critical_values, {"levels": 0.999}, "0.3 to 0.99"),
    ],
)
def test_refusals(function, options, message):
    with pytest.raises(InputError, match=message):
        function(100, **options)
