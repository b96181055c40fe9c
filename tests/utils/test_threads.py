import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ks2d_photutils._utils.threads import ahead, in_parallel, in_pieces, working


def test_results_keep_their_order_when_the_last_finishes_first():
    done = [threading.Event() for _ in range(4)]
    done[3].set()

    def after_the_next(k, letter):
        assert done[k + 1].wait(10)
        done[k].set()
        return letter

    with working(3):
        assert list(in_parallel(after_the_next, range(3), "abc")) == ["a", "b", "c"]


def test_work_ahead_starts_on_a_spare_thread_and_otherwise_waits_to_be_asked():
    started = threading.Event()
    with working(1):
        result = ahead(started.set)
        assert not started.is_set()
        result()
        assert started.is_set()
    started.clear()
    with working(2):
        ahead(started.set)
        assert started.wait(10)


@given(st.lists(st.sampled_from([0, 1, 5, 40, 3000]), max_size=80))
def test_pieces_hold_each_item_once_and_are_the_same_on_any_threads(work):
    def pieces(threads):
        with working(threads):
            return in_pieces(range, np.array(work, float))

    alone = pieces(1)
    assert len(alone) >= 1
    assert [item for piece in alone for item in piece] == list(range(len(work)))
    assert pieces(3) == alone


def test_an_error_in_a_thread_reaches_the_caller_and_ends_the_threads():
    before = set(threading.enumerate())
    with pytest.raises(ZeroDivisionError), working(2):
        list(in_parallel(divmod, [1, 2, 3], [1, 0, 1]))
    assert set(threading.enumerate()) <= before
    assert set(in_parallel(lambda _: threading.get_ident(), range(4))) == {threading.get_ident()}
