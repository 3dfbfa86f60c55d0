"""The one pool of threads: order, limits, nesting and giving up."""

import os
import threading
from itertools import count

import pytest

from lowrank_cli.runtime.threads import in_order, in_parallel, limit_threads, thread_count

PATIENCE = 60  # seconds, after which a deadlock fails the test


def test_results_come_in_order_though_a_later_one_is_ready_first():
    second_done = threading.Event()

    def task(item):
        assert item or second_done.wait(PATIENCE)
        second_done.set()
        return item

    assert list(in_order(task, range(9), 2)) == list(range(9))


def test_no_more_tasks_run_than_there_are_workers_however_many_wait():
    pair, running, seen = threading.Barrier(2), set(), []

    def task(item):
        running.add(item)
        pair.wait(PATIENCE)
        seen.append(len(running))
        running.remove(item)

    list(in_order(task, range(40), 2, ahead=16))
    assert max(seen) == 2


@pytest.mark.parametrize(("ahead", "in_hand"), [(0, 3), (5, 5)])
def test_items_are_drawn_only_as_they_are_needed(ahead, in_hand):
    items = count()
    results = in_order(str, items, 3, ahead)
    assert (next(results), next(items)) == ("0", in_hand)
    results.close()


def test_a_task_has_only_its_share_of_the_threads():
    with limit_threads(6):
        assert set(in_order(lambda _: thread_count(), range(4), 2, threads_each=3)) == {3}
        assert thread_count() == 6


def test_nested_work_ends_though_it_asks_for_more_threads_than_the_pool_has():
    many, found = 2 * (os.cpu_count() or 1) + 16, []

    def inner(_):
        return sum(in_order(lambda item: sum(in_parallel(abs, [item, -item])), range(5), 3))

    def outer():
        found.extend([*in_order(inner, range(many), many), *in_parallel(inner, range(many))])

    (thread := threading.Thread(target=outer, daemon=True)).start()
    thread.join(PATIENCE)
    assert found == [20] * 2 * many


@pytest.mark.parametrize("failure", [ValueError, KeyboardInterrupt])
def test_a_failure_does_not_wait_for_the_other_tasks(failure):
    begun, released, ended = threading.Event(), threading.Event(), []

    def task(item):
        if item == 0:
            assert begun.wait(PATIENCE)
            raise failure
        begun.set()
        released.wait(PATIENCE)
        ended.append(item)

    with pytest.raises(failure):
        list(in_order(task, range(9), 2, ahead=9))
    assert ended == []
    released.set()
