"""A sparse matrix, cut into tiles so that products run on several threads and stay in cache."""

import math
import sys
from functools import cached_property
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from lowrank_cli.engine import kernels, tuning
from lowrank_cli.engine.kernels import as_double
from lowrank_cli.engine.operators.base import Context, Operator
from lowrank_cli.engine.threads import in_parallel, thread_count
from lowrank_cli.engine.types import Array, Block

_KERNELS = "scipy.sparse._sparsetools"

# One thread's work: tiles, each with the rows of X that it reads and the rows of the result that it adds to.
Share: TypeAlias = list[tuple[Block, slice, slice]]


class Sparse(Operator):
    def __init__(self, matrix: Block, context: Context | None = None) -> None:
        super().__init__(matrix.shape, matrix.dtype, context)
        self.matrix, self.nonzeros = matrix, matrix.nnz
        self._threads = max(1, min(thread_count(), 8, matrix.nnz // tuning.ENTRIES_PER_THREAD))

    @cached_property
    def squared_norm(self) -> float:
        return kernels.squared_norm(self.matrix.data)

    @cached_property
    def _column_counts(self) -> Array:
        return np.bincount(self.matrix.indices, minlength=self.shape[1])

    @cached_property
    def _tiles(self) -> list[list[tuple[slice, slice, Block]]]:
        """For each thread's band of rows, its tiles from left to right."""
        m, n = self.shape
        tiles = min(n / tuning.TILE_COLUMNS, self.matrix.nnz / (tuning.ENTRIES_PER_TILE_ROW * m))
        bands = _even_cuts(np.diff(self.matrix.indptr), self._threads)
        strips = _even_cuts(self._column_counts, self._threads * max(1, round(tiles / self._threads)))
        if len(bands) == len(strips) == 1:
            return [[(bands[0], strips[0], self.matrix)]]
        return [[(rows, columns, self.matrix[rows, columns]) for columns in strips] for rows in bands]

    def _times(self, X: Array) -> Array:
        X = X.astype(np.result_type(X, self.dtype), copy=False)
        shares = [[(tile, columns, rows) for rows, columns, tile in band] for band in self._tiles]
        return _tiled_product(shares, X, self.shape[0])

    @cached_property
    def _transposed_shares(self) -> list[Share]:
        """A tile's transpose is a view, so one copy of the matrix serves both products."""
        bands, step = self._tiles, self._threads
        strips = ([tile for band in bands for tile in band[first::step]] for first in range(step))
        return [[(tile.T, rows, columns) for rows, columns, tile in strip] for strip in strips]

    def _project(self, Y: Array) -> Array:
        return _tiled_product(self._transposed_shares, Y.conj(), self.shape[1]).T

    def part(self, rows: slice, columns: slice) -> Array:
        return np.asarray(self.matrix[rows, columns].toarray())

    def gram(self) -> Array:
        m, n = self.shape
        terms = np.square(np.diff(self.matrix.indptr) if m > n else self._column_counts, dtype=float).sum()
        if 200 * terms > m * n * min(m, n):  # so full that BLAS on dense slabs is quicker
            return super().gram()
        self._count_pass()
        A, Ah = self.matrix, self.matrix.conj().T
        return np.asarray((Ah @ A if m > n else A @ Ah).toarray())

    def _squared_residual(self, Q: Array, B: Array) -> float:
        """Where a row or column of A is empty the residual is just QB, whose norm is quick to find."""
        rows, columns = np.diff(self.matrix.indptr) > 0, self._column_counts > 0
        if rows.mean() * columns.mean() > 0.5:
            return super()._squared_residual(Q, B)
        core = Sparse(self.matrix[rows][:, columns])
        outside = _squared_product_norm(Q[~rows], B) + _squared_product_norm(Q[rows], B[:, ~columns])
        return outside + Operator._squared_residual(core, Q[rows], B[:, columns])

    def in_single_precision(self) -> "Sparse":
        factor = 1 / math.sqrt(self.squared_norm)
        data = (self.matrix.data * factor).astype(kernels.with_precision(self.dtype, np.float32))
        single = type(self.matrix)((data, self.matrix.indices, self.matrix.indptr), shape=self.shape)
        return Sparse(single, self.context)

    @cached_property
    def longest_sum(self) -> float:
        return float(self._column_counts.max())


def _even_cuts(counts: Array, pieces: int) -> list[slice]:
    """Consecutive slices with about equal totals."""
    inside = np.searchsorted(np.cumsum(counts), np.arange(1, pieces) * counts.sum() / pieces)
    return [slice(start, stop) for start, stop in pairwise(sorted({0, *inside.tolist(), len(counts)}))]


def _tiled_product(shares: list[Share], X: Array, height: int) -> Array:
    """Sum tile @ X[source] into result[destination], a panel of X's columns at a time."""
    count = round(X[0].nbytes / tuning.PANEL_BYTES)
    if count <= 1:
        return _panel_product(shares, X, height)
    result = np.empty((height, X.shape[1]), X.dtype, order="F")
    for panel in _even_cuts(np.ones(X.shape[1]), count):
        kernels.copy(_panel_product(shares, X[:, panel], height), out=result[:, panel])
    return result


def _panel_product(shares: list[Share], X: Array, height: int) -> Array:
    X = X if X.flags.c_contiguous else kernels.copy(X, out=np.empty(X.shape, X.dtype))
    result = np.zeros((height, X.shape[1]), X.dtype)

    def accumulate(share: Share) -> None:  # no two shares have a destination in common
        for tile, source, destination in share:
            _add_product(tile, X[source], result[destination])

    in_parallel(accumulate, shares)
    return result


def _add_product(tile: Block, X: Array, out: Array) -> None:
    """out += tile @ X, without the GIL. SciPy's own kernel, where it can be reached, spares a temporary."""
    kernel = getattr(sys.modules.get(_KERNELS), f"{tile.format}_matvecs", None)
    if kernel and tile.dtype == X.dtype:
        kernel(*tile.shape, X.shape[1], tile.indptr, tile.indices, tile.data, X.ravel(), out.ravel())
    else:
        out += tile @ X


def _squared_product_norm(Q: Array, B: Array) -> float:
    """‖QB‖², through a QR factorization, since QᴴQ would lose a small norm to cancellation."""
    return kernels.squared_norm(np.linalg.qr(as_double(Q), mode="r") @ B) if Q.size and B.size else 0.0
