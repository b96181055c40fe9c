from itertools import permutations

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table
from hypothesis import given
from hypothesis import strategies as st

from ks2d_photutils.compare import score
from ks2d_photutils.errors import InputError

points = st.lists(st.tuples(st.integers(0, 6), st.integers(0, 6)), min_size=1, max_size=5)


def best_by_brute_force(a, b, radius):
    a, b = sorted((a, b), key=len)
    outcomes = []
    for order in permutations(range(len(b)), len(a)):
        distance = np.hypot(*(a - b[list(order)]).T)
        outcomes.append((-np.sum(distance <= radius), distance[distance <= radius].sum()))
    return min(outcomes)


@given(points, points)
def test_matching_is_optimal(found, truth):
    found, truth = np.array(found, float), np.array(truth, float)
    result = score(found, truth, 2.5)
    assert (-result.matched, result.distance.sum()) == pytest.approx(
        best_by_brute_force(found, truth, 2.5), abs=1e-4
    )


def test_nearest_first_would_lose_a_match():
    assert score(np.array([[0.9, 0], [2.5, 0]]), np.array([[0.0, 0], [1, 0]]), 1.6).exact


def test_figures():
    truth = Table({"x": [0, 10, 20, 30], "y": [0, 0, 0, 0]})
    result = score(Table({"x": [50, 10, 3], "y": [0, 4, 0]}), truth, 5)
    assert (result.found, result.matched, result.missed, result.false) == (3, 2, 2, 1)
    assert (result.completeness, result.purity, result.f1) == (0.5, 2 / 3, 4 / 7)
    assert result.position_error == pytest.approx(np.sqrt(12.5))
    assert (list(result.found_index), list(result.true_index)) == ([2, 1], [0, 1])
    assert not result.exact


@pytest.mark.parametrize("spelling", ["{}", "{}_centroid", "{}centroid", "{}_fit", "{}_peak"])
def test_column_spellings(spelling):
    found = Table(
        {"x_init": [9], "y_init": [9], spelling.format("x"): [1], spelling.format("y"): [2]}
    )
    assert score(found, np.array([[1.0, 2.0]]), 0.1).exact


def test_empty_lists():
    one = np.array([[1.0, 2.0]])
    assert score(None, None, 1).exact
    assert (score(None, one, 1).missed, score(one, None, 1).false) == (1, 1)
    assert np.isnan(score(None, one, 1).position_error)


def test_a_detection_without_a_position_is_false():
    found = Table({"x": MaskedColumn([1, np.nan, 1.5], mask=[1, 0, 0]), "y": [2, 2, 2]})
    result = score(found, np.array([[1.0, 2.0]]), 1)
    assert (result.false, list(result.found_index)) == (2, [2])


def test_refusals():
    with pytest.raises(InputError, match="x and y"):
        score(Table({"ra": [1], "dec": [2]}), None, 1)
    with pytest.raises(InputError, match="radius"):
        score(None, None, 0)
