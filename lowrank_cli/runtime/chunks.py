"""Cutting the rows of an array into chunks that fit a budget, or the cache."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import numpy as np

from lowrank_cli.runtime.scratch import release
from lowrank_cli.runtime.threads import on_each, thread_count
from lowrank_cli.runtime.types import Array

T = TypeVar("T")
CHUNK_BYTES = 8 << 20
_CHUNK_ENTRIES = 1 << 21
_CACHED_ENTRIES = 1 << 17
_PIECES_A_THREAD = 4  # fewer do not repay the handing over
_MOST_THREADS = 8  # more would only queue for the interpreter
_largest_chunk: ContextVar[int] = ContextVar("bytes of a chunk", default=sys.maxsize)


def spans(whole: range, length: int, grain: int = 1) -> Iterator[range]:
    """Pieces that end on multiples of `grain`, and are no longer than `length` if a grain is not."""
    start = whole.start
    while start < whole.stop:
        stop = min((start // grain + max(1, length // grain)) * grain, whole.stop)
        yield range(start, stop)
        start = stop


def slices_of(length: int, step: int) -> Iterator[slice]:
    """Consecutive slices that cover `length`. Only the last may be shorter than `step`."""
    return (slice(span.start, span.stop) for span in spans(range(length), step))


@contextmanager
def chunks_within(workspace_bytes: int) -> Iterator[None]:
    """Each thread has several chunks in hand, so a small workspace needs smaller ones than are quickest."""
    share = workspace_bytes // (16 * min(max(thread_count(), 2), 16))
    # A power of two, so that results seldom depend on how much memory happens to be free.
    token = _largest_chunk.set(1 << max(20, share.bit_length() - 1))
    try:
        yield
    finally:
        _largest_chunk.reset(token)


def row_chunks(*arrays: Array, max_bytes: int = CHUNK_BYTES) -> Iterator[slice]:
    """Slices that walk down arrays of one height, keeping only a chunk of a mapped one resident."""
    step = max(1, min(max_bytes, _largest_chunk.get()) // max(1, *map(_row_bytes, arrays)))
    for rows in slices_of(len(arrays[0]), step):
        yield rows
        for array in arrays:
            release(array)


def _row_bytes(array: Array) -> int:
    """A few columns of a mapped array bring their whole rows into memory."""
    return max(array[:1].nbytes, array.strides[0] if isinstance(array, np.memmap) else 0)


def sums_that_fit(size: int) -> int:
    """How many threads may each keep a sum of this many bytes."""
    return max(1, 8 * min(thread_count(), 16) * _largest_chunk.get() // max(1, size))


def chunk_slices(length: int, breadth: int, least: int = 1) -> Iterator[slice]:
    """Cut `length` rows of `breadth` entries into chunks, of at `least` so many rows."""
    return slices_of(length, max(least, min(_CHUNK_ENTRIES, _largest_chunk.get() // 8) // max(1, breadth)))


def in_pieces(task: Callable[[slice], T], length: int, breadth: int, least: int = 1) -> list[T]:
    """`task` of each slice of `length` rows of `breadth` entries, in parallel. A slice fits the cache.

    It has at `least` so many rows. The slices do not depend on the threads, so neither do the results.
    """
    pieces = list(slices_of(length, max(least, _CACHED_ENTRIES // breadth)))
    threads = min(len(pieces) // _PIECES_A_THREAD, _MOST_THREADS)
    return on_each(task, pieces, threads) if threads > 1 else list(map(task, pieces))
