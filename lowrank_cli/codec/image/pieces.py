"""Work on a large array in pieces that stay in the cache, shared among the cores."""

from collections.abc import Callable
from typing import TypeVar

from lowrank_cli.engine.threads import in_parallel, serial_blas, thread_count

T = TypeVar("T")
_PIECE = 1 << 17  # numbers
_PIECES_A_THREAD = 4  # fewer do not repay the handing over
_MOST_THREADS = 8  # more would only queue for the interpreter


def in_pieces(task: Callable[[slice], T], count: int, length: int, least: int = 1) -> list[T]:
    """`task` of each slice of `count` lines of `length` numbers, at `least` lines to a slice.

    The slices do not depend on the number of threads, so neither do the results.
    """
    step = max(least, _PIECE // length)
    pieces = [slice(start, min(start + step, count)) for start in range(0, count, step)]
    threads = min(len(pieces) // _PIECES_A_THREAD, _MOST_THREADS)
    if threads < 2 or (threads := min(threads, thread_count())) < 2:
        return [task(piece) for piece in pieces]
    with serial_blas():
        return in_parallel(task, pieces, threads)
