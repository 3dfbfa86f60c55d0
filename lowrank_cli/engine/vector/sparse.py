"""Rows of a CSR matrix times a block, and their transpose times a block, in the block's precision.

Each entry costs a single multiply-add on a whole row of a panel of the block.
"""

from lowrank_cli.engine.vector import CHUNK, blocks
from lowrank_cli.runtime.llvm import Pointer, Sum, Value, kernel, loop
from lowrank_cli.runtime.types import Array, Block

PANEL = 128  # bytes; a wider panel falls out of the cache, and saves little


def gather(A: Block, X: Array, Y: Array, rows: slice) -> None:
    """Y[rows] ← A[rows] X, for a packed panel X."""
    arguments = (A.indptr, A.indices, A.data, rows.start, rows.stop)
    _gather(*arguments, X, Y, Y.strides[0] // Y.itemsize, lanes=X.shape[1])


def scatter(A: Block, Y: Array, lanes: int, rows: slice) -> Array:
    """A[rows]ᵀ Y[rows], for a panel Y that is to be packed to this width."""
    Z = blocks.zeros(A.shape[1], lanes, Y.dtype)
    for start in range(rows.start, rows.stop, CHUNK):
        part = blocks.packed(Y[start : min(start + CHUNK, rows.stop)], lanes)
        _scatter(A.indptr[start:], A.indices, A.data, len(part), part, Z, lanes=lanes)
    return Z


@kernel
def _gather(
    pointers: Pointer, columns: Pointer, values: Pointer, first: Value, last: Value,
    X: Pointer, Y: Pointer, stride: Value, *, lanes: int,
) -> None:  # fmt: skip
    def term(p: Value) -> Value:
        return (values + p).load(1, X.dtype) * (X + columns[p] * lanes).load(lanes)

    for i in loop(first, last):
        start, stop = pointers[i], pointers[i + 1]
        # Two sums, since each multiply-add must wait for the one before it.
        even, odd, paired = Sum(X.dtype, lanes), Sum(X.dtype, lanes), start + (stop - start) // 2 * 2
        for p in loop(start, paired, 2):
            even += term(p)
            odd += term(p + 1)
        for p in loop(paired, stop):
            even += term(p)
        (Y + i * stride).store(even + odd)


@kernel
def _scatter(
    pointers: Pointer, columns: Pointer, values: Pointer, m: Value, Y: Pointer, Z: Pointer, *, lanes: int
) -> None:
    for i in loop(0, m):
        y = (Y + i * lanes).load(lanes)
        for p in loop(pointers[i], pointers[i + 1]):
            (Z + columns[p] * lanes).add((values + p).load(1, Y.dtype) * y)
