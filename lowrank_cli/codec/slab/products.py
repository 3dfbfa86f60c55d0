"""Matrix products whose sums run in a fixed order, so that every machine gets the same bits."""

import math
from collections.abc import Callable

import numpy as np

from lowrank_cli.runtime.compiling import compiled
from lowrank_cli.runtime.lanes import load, store
from lowrank_cli.runtime.types import Array

Multiply = Callable[[Array, Array], Array]  # `product`, or NumPy's, which is quicker

_TILE = 16  # columns of C that are summed in registers, four rows at a time
_TALL = 32  # rows of A at a time, which stay in the cache
_NARROW = 32  # a matrix with fewer columns wastes too much of its last tile


def product(A: Array, B: Array) -> Array:
    """A B, with each entry summed from its first term to its last."""
    columns = B.shape[1]
    B = np.pad(B, [(0, 0), (0, _TILE - columns)]) if columns < _TILE else B
    C = np.empty((len(A), B.shape[1]))
    _multiply(np.ascontiguousarray(A), np.ascontiguousarray(B), C, np.empty((len(B), _TILE)))
    return C[:, :columns]


def mode_product(M: Array, values: Array, axis: int, multiply: Multiply) -> Array:
    """Each fibre of `values` along `axis`, multiplied by M."""
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    fibres = values.reshape(math.prod(before), values.shape[axis], math.prod(after))
    if not after and len(M) >= min(_NARROW, len(fibres)):
        result = multiply(fibres[:, :, 0], M.T)
    elif len(fibres) == 1 or fibres.shape[2] < _NARROW:
        unfolded = multiply(M, fibres.swapaxes(0, 1).reshape(fibres.shape[1], -1))
        result = unfolded.reshape(len(M), len(fibres), -1).swapaxes(0, 1)
    else:
        result, M = np.empty((len(fibres), len(M), fibres.shape[2])), np.ascontiguousarray(M)
        for i, matrix in enumerate(fibres):
            result[i] = multiply(M, matrix)
    return np.ascontiguousarray(result).reshape(*before, len(M), *after)


@compiled(allocates=False)
def _multiply(A: Array, B: Array, C: Array, panel: Array) -> None:
    """At the edges, tiles overlap and rows repeat."""
    rows, columns = C.shape
    for top in range(0, rows, _TALL):
        for left in range(0, columns, _TILE):
            j = min(left, columns - _TILE)
            for k in range(len(B)):
                store(panel, k * _TILE, load(B, k * columns + j, _TILE))
            for i in range(top, min(top + _TALL, rows), 4):
                i1, i2, i3 = min(i + 1, rows - 1), min(i + 2, rows - 1), min(i + 3, rows - 1)
                b = load(panel, 0, _TILE)
                c0, c1, c2, c3 = b * A[i, 0], b * A[i1, 0], b * A[i2, 0], b * A[i3, 0]
                a0, a1, a2, a3 = A[i, 1:], A[i1, 1:], A[i2, 1:], A[i3, 1:]
                for k in range(len(a0)):
                    b = load(panel, (k + 1) * _TILE, _TILE)
                    c0, c1, c2, c3 = c0 + b * a0[k], c1 + b * a1[k], c2 + b * a2[k], c3 + b * a3[k]
                for row, c in ((i, c0), (i1, c1), (i2, c2), (i3, c3)):
                    store(C, row * columns + j, c)
