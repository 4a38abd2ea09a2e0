"""The executor on threads. The same on a cluster is in tests/batch/test_cluster.py."""

import threading

import pytest

from napari_suppose import SupposeError
from napari_suppose.fit.tiles.executor import open_executor


def until_stopped(item, stop):
    while not stop.is_set():
        threading.Event().wait(0.001)
    return item


@pytest.mark.parametrize(("workers", "most", "bound"), [(1, None, 2), (3, None, 4), (8, 2, 2)])
def test_every_item_is_done_once_and_few_are_held(workers, most, bound):
    found, held = {}, []

    def items():
        for number in range(40):
            held.append(number + 1 - len(found))
            yield number

    with open_executor(workers) as executor:
        for number, value in executor.map(lambda item, _: item**2, items(), most=most):
            assert number not in found
            found[number] = value
    assert found == {number: number**2 for number in range(40)}
    assert max(held) == bound


def test_a_slow_item_holds_up_no_other():
    seen, release = [], threading.Event()
    with open_executor(2) as executor:
        for number, _ in executor.map(lambda item, _: item or release.wait(60), range(6)):
            seen.append(number)
            if len(seen) == 5:
                release.set()
    assert seen[-1] == 0


def test_after_a_cancel_only_those_under_way_come_back():
    cancel = threading.Event()
    both = threading.Barrier(2, cancel.set)

    def work(item, stop):
        both.wait(60)
        return until_stopped(item, stop)

    with open_executor(2, cancel=cancel) as executor:
        assert dict(executor.map(work, "abcdefg")) == {0: "a", 1: "b"}


def test_an_error_stops_the_others_but_not_the_executor():
    def work(item, stop):
        return until_stopped(item, stop) if item else 1 / item

    cancel = threading.Event()
    with open_executor(2, cancel=cancel) as executor:
        with pytest.raises(ZeroDivisionError):
            list(executor.map(work, [1, 0, 1, 1]))
        assert executor.call(lambda item, stop: (item, stop.is_set()), 5) == (5, False)
    assert not cancel.is_set()


def test_what_is_no_scheduler_is_refused():
    with pytest.raises(SupposeError, match="scheduler is 3"), open_executor(scheduler=3):
        pass
