"""Slabs worked on side by side, with only as many in memory as there are threads."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

from lowrank_cli.engine.threads import limit_threads, serial_blas

T = TypeVar("T")
R = TypeVar("R")


def in_order(
    task: Callable[[T], R], items: Iterable[T], workers: int, ahead: int = 0, threads_each: int = 1
) -> Generator[R]:
    """`map`, on threads. The caller's thread draws the items, since not every reader is thread-safe.

    As many items as there are workers are in hand at once, or `ahead` if that is more.
    """
    if workers == 1:
        yield from map(task, items)
        return

    with limit_threads(threads_each):
        alone = copy_context()  # in which a task starts no more threads than that
    pool, pending = ThreadPoolExecutor(workers, "lowrank-slab"), deque[Future[R]]()
    try:
        with serial_blas():
            for item in items:
                pending.append(pool.submit(alone.copy().run, task, item))
                if len(pending) >= max(workers, ahead):
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C does not wait for a slab
