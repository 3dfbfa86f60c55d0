"""Slabs worked on side by side, with only as many in memory as there are threads."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

from lowrank_cli.engine.threads import limit_threads, serial_blas

T = TypeVar("T")
R = TypeVar("R")


def in_order(task: Callable[[T], R], items: Iterable[T], workers: int) -> Iterator[R]:
    """`map`, on threads. The caller's thread draws the items, since not every reader is thread-safe."""
    if workers == 1:
        yield from map(task, items)
        return

    with limit_threads(1):
        alone = copy_context()  # in which a task starts no threads of its own
    pool, pending = ThreadPoolExecutor(workers, "lowrank-slab"), deque[Future[R]]()
    try:
        with serial_blas():
            for item in items:
                pending.append(pool.submit(alone.copy().run, task, item))
                if len(pending) == workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False)  # Ctrl-C does not wait for a slab
