"""A dense matrix times a narrow block, straight from the matrix's own entries, of any real type.

BLAS first copies the matrix into a layout of its own, which a narrow block never repays. Here a few
rows of the result are summed in registers, while the entries that come next are fetched from memory.
"""

import math

import numpy as np

from lowrank_cli.engine.vector import CHUNK, RUN, blocks
from lowrank_cli.runtime.llvm import Pointer, Sum, Value, kernel, loop, processor
from lowrank_cli.runtime.types import Array

_PANEL = 256  # bytes of a row of the block; a wider one falls out of the cache
_STAGE = 8  # entries of a row that are converted together
_MOST_ROWS = 8  # more would collide in the L1 cache, where the rows are a power of two apart


def suits(A: Array) -> bool:
    """It must lie by rows or by columns, and be no smaller than the piece that a kernel takes at once."""
    if not A.flags.aligned or len(A) < _MOST_ROWS:
        return False
    return A.strides[0] == A.itemsize or (A.strides[1] == A.itemsize and A.shape[1] >= _STAGE)


def product(A: Array, X: Array) -> Array:
    """A X, in the precision of X."""
    if X[0].nbytes > _PANEL:
        return np.hstack([product(A, X[:, panel]) for panel in blocks.panels(X, _PANEL)])
    (m, n), (width, rows, _) = A.shape, _tile(X)
    Y = None
    for start in range(0, n, CHUNK):
        Y_part = blocks.zeros(blocks.rounded_up(m, rows), width, X.dtype)
        _add_product(A, start, X[start : start + CHUNK], Y_part)
        Y = Y_part if Y is None else np.add(Y, Y_part, out=Y)
    assert Y is not None
    Y[m - m % rows : m] = Y[len(Y) - m % rows :]  # the last rows were taken with some before them
    return Y[:m, : X.shape[1]]


def subtracts_in_place(Y: Array, C: Array) -> bool:
    return Y.flags.c_contiguous and Y.dtype == C.dtype and _tile(C)[0] == C.shape[1] and len(C) <= CHUNK


def subtract(Y: Array, A: Array, C: Array) -> None:
    """Y ← Y − A C, with no room taken for A C."""
    whole = len(Y) - len(Y) % _tile(C)[1]
    _add_product(A[:whole], 0, -C, Y)
    Y[whole:] -= A[whole:] @ C


def _tile(X: Array) -> tuple[int, int, int]:
    """The width to which X is packed, and the rows and lanes of the result that registers hold."""
    _, _, vector_bytes, registers = processor()
    width = blocks.rounded_up(X.shape[1], lanes := vector_bytes // X.itemsize)
    # The more vectors an entry of A meets, the less its load matters. Three registers in four can hold sums.
    vectors = math.gcd(width // lanes, registers // 8)
    return width, min(_MOST_ROWS, 3 * registers // (4 * vectors)), vectors * lanes


def _add_product(A: Array, start: int, X: Array, Y: Array) -> None:
    """Y ← Y + A[:, start:] X, for as many columns as X has rows."""
    (m, n), (width, rows, lanes) = A.shape, _tile(X)
    by_columns = A.strides[0] == A.itemsize
    stride = A.strides[by_columns] // A.itemsize
    arguments = (A[:, start:], stride, m, len(X), blocks.packed(X, width), Y, width)
    if by_columns:
        _by_columns(*arguments, rows=rows, lanes=lanes)
    else:
        ahead = 128 if n > 1024 else rows * stride  # along a long row, or else in the next strip
        _by_rows(*arguments, blocks.blank(rows, _STAGE, X.dtype), ahead, rows=rows, lanes=lanes)


@kernel
def _by_rows(
    A: Pointer, stride: Value, m: Value, n: Value, X: Pointer, Y: Pointer, width: Value, staged: Pointer,
    ahead: Value, *, rows: int, lanes: int,
) -> None:  # fmt: skip
    for i in loop(0, m, rows):
        strip = A + i.at_most(m - rows) * stride
        for run in loop(0, n, RUN):
            for column in loop(0, width, lanes):
                sums = [Sum(X.dtype, lanes) for _ in range(rows)]
                for start in loop(run, n.at_most(run + RUN), _STAGE):
                    first = start.at_most(n - _STAGE)  # a last stage reaches back, to stay inside the row
                    for r in range(rows):
                        entries = strip + (stride * r + first)
                        (staged + r * _STAGE).store(entries.load(_STAGE, X.dtype))
                        (entries + ahead).prefetch()
                    for j in loop(start - first, _STAGE):
                        x = (X + ((first + j) * width + column)).load(lanes)
                        for r in range(rows):
                            sums[r] += (staged + j)[r * _STAGE] * x
                for r in range(rows):
                    (Y + ((i + r) * width + column)).add(sums[r])


@kernel
def _by_columns(
    A: Pointer, stride: Value, m: Value, n: Value, X: Pointer, Y: Pointer, width: Value,
    *, rows: int, lanes: int,
) -> None:  # fmt: skip
    for top in loop(0, m, RUN * rows):
        for run in loop(0, n, RUN):
            for column in loop(0, width, lanes):
                for i in loop(top, m.at_most(top + RUN * rows), rows):
                    strip = A + (run * stride + i.at_most(m - rows))
                    # While this tile is read across, the next is fetched in the order in which it lies.
                    ahead = A + ((run + RUN + (i - top) // rows) * stride + top)
                    sums = [Sum(X.dtype, lanes) for _ in range(rows)]
                    for j in loop(0, (n - run).at_most(RUN)):
                        (ahead + j * rows).prefetch()
                        x = (X + ((run + j) * width + column)).load(lanes)
                        for r in range(rows):
                            sums[r] += (strip + j * stride + r).load(1, X.dtype) * x
                    for r in range(rows):
                        (Y + ((i + r) * width + column)).add(sums[r])
