"""Sharing work among the cores."""

import pytest

from dcdispatch.machine import cores, on_all_cores


def test_every_piece_is_done_once_and_the_caller_keeps_its_cores():
    done, before = [], cores()
    on_all_cores(done.append, range(1000))
    assert sorted(done) == list(range(1000))
    assert cores() == before


def test_a_failure_on_another_core_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        on_all_cores(lambda piece: 1 / (piece - 7), range(20))
