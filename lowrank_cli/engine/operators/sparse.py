"""A CSR matrix, whose rows the threads share. The vector kernels read it in the type that it came in."""

from functools import cached_property, partial, reduce
from itertools import pairwise
from operator import iadd
from typing import Any

import numpy as np

from lowrank_cli.engine import kernels, tuning, vector
from lowrank_cli.engine.operators.base import Context, Operator
from lowrank_cli.engine.operators.moments import column_counts
from lowrank_cli.engine.orthogonal import r_factor
from lowrank_cli.runtime.chunks import CHUNK_BYTES, row_chunks
from lowrank_cli.runtime.threads import in_parallel, thread_count
from lowrank_cli.runtime.types import Array, Block


class Sparse(Operator):
    def __init__(self, matrix: Block, context: Context | None = None, dtype: np.dtype[Any] | None = None):
        super().__init__(matrix.shape, dtype or matrix.dtype, context)
        self.matrix, self.nonzeros = matrix, matrix.nnz
        # Each thread sums its own Aᴴ Y. Beside short columns those sums would cost more than the product.
        self._transposed = self.shape[1] > max(self.shape[0], matrix.nnz / tuning.SHORT_COLUMN)

    @cached_property
    def squared_norm(self) -> float:
        return kernels.squared_norm(self.matrix.data)

    @property
    def narrows(self) -> bool:
        return True

    @cached_property
    def _column_counts(self) -> Array:
        return column_counts(self.matrix)

    @cached_property
    def _rows(self) -> "_Rows":
        return _Rows(self.matrix.T.tocsr() if self._transposed else self.matrix)

    def _times(self, X: Array) -> Array:
        return self._rows.transpose_times(X) if self._transposed else self._rows.times(X)

    def _project(self, Y: Array) -> Array:
        Y = Y.conj()
        return (self._rows.times(Y) if self._transposed else self._rows.transpose_times(Y)).T

    def part(self, rows: slice, columns: slice) -> Array:
        return np.asarray(self.matrix[rows, columns].toarray(), self.dtype)

    def gram(self, single: bool = False) -> Array:
        m, n = self.shape
        terms = np.square(np.diff(self.matrix.indptr) if m > n else self._column_counts, dtype=float).sum()
        if 200 * terms > m * n * min(m, n):  # so full that BLAS on dense slabs is quicker
            return super().gram()
        self._count_pass()
        A = self.matrix.astype(self.dtype, copy=False)
        return np.asarray((A.conj().T @ A if m > n else A @ A.conj().T).toarray())

    def _squared_residual(self, Q: Array, B: Array) -> float:
        """Where a row or column of A is empty the residual is just QB, whose norm is quick to find."""
        rows, columns = np.diff(self.matrix.indptr) > 0, self._column_counts > 0
        if rows.mean() * columns.mean() > 0.5:
            return super()._squared_residual(Q, B)
        inside, total = B[:, columns], 0.0
        empty = filled = np.empty((0, len(B)))  # R factors: QᴴQ would lose a small norm to cancellation
        for span in row_chunks(Q, max_bytes=max(CHUNK_BYTES, 8 * len(B) * Q[:1].nbytes)):
            part, kept = kernels.as_double(Q[span]), rows[span]
            empty, filled = _stacked_R(empty, part[~kept]), _stacked_R(filled, part[kept])
            core = Sparse(self.matrix[span][kept][:, columns], dtype=self.dtype)
            total += Operator._squared_residual(core, part[kept], inside)
        for span in row_chunks(B.T):
            total += kernels.squared_norm(empty @ B[:, span])
            total += kernels.squared_norm(filled @ B[:, span][:, ~columns[span]])
        return total

    @cached_property
    def longest_sum(self) -> float:
        along_rows = np.diff(self.matrix.indptr).max() if self.shape[0] > self.shape[1] else 0
        return float(max(self._column_counts.max(), along_rows))


class _Rows:
    """A CSR matrix in bands with equal numbers of entries. Products are in the block's type."""

    def __init__(self, matrix: Block) -> None:
        # A band of fewer entries would not repay its thread, nor its own sum of the transpose's product.
        count = min(thread_count(), matrix.nnz // max(tuning.ENTRIES_PER_THREAD, 4 * matrix.shape[1]))
        inside = np.searchsorted(matrix.indptr, np.arange(1, count) * matrix.nnz / max(1, count))
        self._bands = [slice(*ends) for ends in pairwise(sorted({0, *inside.tolist(), matrix.shape[0]}))]
        self._matrix, self._converted = matrix, dict[Any, list[tuple[slice, Block]]]()

    def times(self, X: Array) -> Array:
        if not self._by_vectors(X):
            X = np.ascontiguousarray(X)
            parts = in_parallel(lambda band: band[1] @ X, self._for_scipy(X.dtype))
            return np.asarray(np.concatenate(parts) if len(parts) > 1 else parts[0])
        from lowrank_cli.engine.vector import blocks, sparse

        Y = blocks.blank(self._matrix.shape[0], (panels := blocks.panels(X, sparse.PANEL))[-1].stop, X.dtype)
        for panel in panels:
            X_panel = blocks.packed(X[:, panel], panel.stop - panel.start)
            in_parallel(partial(sparse.gather, self._matrix, X_panel, Y[:, panel]), self._bands)
        return Y[:, : X.shape[1]]

    def transpose_times(self, Y: Array) -> Array:
        if not self._by_vectors(Y):
            parts = in_parallel(lambda band: band[1].T @ Y[band[0]], self._for_scipy(Y.dtype))
            return np.asarray(reduce(iadd, parts))
        from lowrank_cli.engine.vector import blocks, sparse

        sums = []
        for panel in blocks.panels(Y, sparse.PANEL):
            scatter = partial(sparse.scatter, self._matrix, Y[:, panel], panel.stop - panel.start)
            sums.append(reduce(iadd, in_parallel(scatter, self._bands)))
        return (np.hstack(sums) if len(sums) > 1 else sums[0])[:, : Y.shape[1]]

    def _by_vectors(self, X: Array) -> bool:
        return vector.reads_sparse(self._matrix) and X.dtype.char in "fd" and X.size > 0

    def _for_scipy(self, dtype: np.dtype[Any]) -> list[tuple[slice, Block]]:
        if dtype not in self._converted:
            A, bands = self._matrix, []
            for rows in self._bands:
                pointers = A.indptr[rows.start : rows.stop + 1]
                entries = slice(pointers[0], pointers[-1])
                parts = A.data[entries].astype(dtype, copy=False), A.indices[entries], pointers - pointers[0]
                bands.append((rows, type(A)(parts, shape=(len(pointers) - 1, A.shape[1]))))
            self._converted[dtype] = bands
        return self._converted[dtype]


def _stacked_R(R: Array, rows: Array) -> Array:
    return r_factor(np.vstack([R, rows])) if rows.size else R
