import numpy as np
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

from ks2d_photutils import KS2DStarFinder, SourceFlag
from ks2d_photutils.compare import make_scene, simulate_scene
from ks2d_photutils.search import group, rounds

STARS = [(22, 70, 300), (72, 26, 200), (66, 72, 500)]
places, angles = st.floats(25, 70), st.floats(0, 180)
faults = st.fixed_dictionaries(
    {},
    optional={
        "padding": st.floats(45, 90),
        "hole": st.tuples(places, places, st.floats(2, 12)),
        "step": st.tuples(places, places, angles, st.floats(0.1, 0.8)),
        "crater": st.tuples(places, places, st.floats(3.5, 6), st.floats(1, 3)),
        "streak": st.tuples(places, places, angles, st.floats(0.3, 30)),
    },
).filter(bool)


def spoiled(sky, level, padding=None, hole=None, step=None, crater=None, streak=None):
    light = sky.stars(STARS) + level
    if crater:
        bright = sky.star(*crater[:2], 10 ** crater[2])
        light += bright * np.exp(-bright / bright.max() * 3 ** crater[3])
    if streak:
        light += sky.ridge(sky.across(*streak[:3]), streak[3])
    if step:
        light *= np.where(sky.across(*step[:3]) > 0, step[3], 1)
    if hole:
        light *= sky.radius(*hole[:2]) > hole[2]
    if padding:
        light *= abs(sky.x - 48) + abs(sky.y - 48) < padding
    return light


def check_work_and_rows(sky, level, faults, seed):
    if "crater" in faults and "step" in faults:
        # The manual's known limit: a crater that a step cuts in two can be missed.
        x, y = map(round, faults["crater"][:2])
        assume(abs(sky.across(*faults["step"][:3])[y, x]) > 3)
    reviews, compare = [], group._compare

    def counted(*arguments):
        reviews.extend([] if arguments[-1] else [1])  # a candidate's first trial is no review
        return compare(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(group, "_compare", counted)
        table = sky.find(spoiled(sky, level, **faults), seed)
    # The whole search gets what its rounds may spend on the real sources, and none for false ones.
    budget = (
        rounds._MOST_ROUNDS * group.REVIEWS_PER_SOURCE * (len(STARS) + 1 + group._SPARE_SOURCES)
    )
    assert 0 < len(reviews) <= budget
    if table is not None:
        names = ["x_centroid", "y_centroid", "flux", "x_err", "y_err", "flux_err", "p_false"]
        finite = np.isfinite([table[name] for name in names]).all(axis=0)
        assert (finite | (table["flags"] != 0)).all()
        assert not (table["flags"] & SourceFlag.UNFINISHED).any()


@settings(max_examples=6, phases=[Phase.generate])
@given(st.sampled_from([0.05, 2.0, 50.0]), faults, st.integers(0, 99))
def test_the_work_is_bounded_and_every_row_is_finite_or_flagged(sky, level, faults, seed):
    check_work_and_rows(sky, level, faults, seed)


@pytest.mark.slow
@settings(max_examples=60, phases=[Phase.generate])
@given(st.sampled_from([0.05, 2.0, 50.0]), faults, st.integers(0, 99))
def test_the_same_on_many_fields(sky, level, faults, seed):
    check_work_and_rows(sky, level, faults, seed)


@pytest.mark.parametrize("name", ["ngc6397-10", "ngc6397-16", "pair-0.6", "cluster"])
def test_nothing_is_recognised_in_a_plain_scene(name):
    scene = make_scene(name, 3)
    assert "notes" not in KS2DStarFinder(fwhm=scene.fwhm)(scene.counts).meta


def test_the_dark_between_sources_on_a_faint_sky_is_no_gap():
    x, y = np.random.default_rng(0).permuted([np.arange(10) * 9.0 + 8] * 2, axis=1)
    field = simulate_scene(x, y, np.linspace(80, 400, 10), 4, (100, 100))
    assert "notes" not in KS2DStarFinder(fwhm=4)(field.counts).meta
