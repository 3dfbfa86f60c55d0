"""Rows of superblocks, shared among the cores. The bands do not depend on the threads, nor do the results."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from lowrank_cli.engine.threads import in_parallel, serial_blas, thread_count

T = TypeVar("T")
R = TypeVar("R")
_ROWS, _LEAST_SUPERBLOCKS = 8, 128


def bands(rows: int, columns: int) -> list[slice]:
    """Each holds whole tiles."""
    step = max(_ROWS, _LEAST_SUPERBLOCKS // columns & -2)
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]


def with_margins(band: slice, rows: int) -> slice:
    """The rows that bear on a band's samples."""
    return slice(max(band.start - 1, 0), min(band.stop + 1, rows))


def on_each(task: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Each thread takes the next item as soon as it is free."""
    with serial_blas():
        return in_parallel(task, items, max(1, min(thread_count(), len(items))))
