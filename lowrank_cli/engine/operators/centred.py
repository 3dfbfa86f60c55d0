"""A matrix less its column means, which are never subtracted entry by entry unless they must be."""

import numpy as np

from lowrank_cli.engine.kernels import as_double, squared_norm
from lowrank_cli.engine.memory import row_chunks
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.operators.sparse import Sparse
from lowrank_cli.engine.types import Array, Block


class Centred(Operator):
    """base − 1 shiftᵀ."""

    def __init__(self, base: Operator, shift: Array, squared_norm: float) -> None:
        super().__init__(base.shape, base.dtype)
        self.base, self.shift, self.squared_norm = base, shift, squared_norm
        self.nonzeros = base.nonzeros

    def _times(self, X: Array) -> Array:
        Y = self.base @ X
        Y -= self.shift @ X
        return Y

    def _project(self, Y: Array) -> Array:
        B = self.base.project(Y)
        B -= np.outer(as_double(Y).sum(axis=0).conj().astype(B.dtype), self.shift.astype(B.dtype))
        return B

    def part(self, rows: slice, columns: slice) -> Array:
        return self.base.part(rows, columns) - self.shift[columns]

    def squared_residual(self, Q: Array, B: Array) -> float:
        self.passes += 1
        return self.base.squared_residual(np.column_stack([Q, np.ones(len(Q))]), np.vstack([B, self.shift]))

    def in_single_precision(self) -> Operator:
        base = self.base.in_single_precision()
        if base is self.base:
            return self
        return Centred(base, (self.shift * base.scale).astype(base.dtype), self.squared_norm * base.scale**2)

    @property
    def rounding(self) -> float:
        """The products round at the size of the matrix before centring."""
        return 2 * self.base.rounding * float(np.sqrt(self.base.squared_norm / (self.squared_norm or np.inf)))


def column_means(matrix: Block) -> Array:
    """Refined once, so that a constant column's mean is that constant."""
    m, n = matrix.shape
    if isinstance(matrix, np.ndarray):
        rough = sum((as_double(matrix[rows]).sum(axis=0) for rows in row_chunks(matrix)), np.zeros(n)) / m
        return np.asarray(rough + sum((matrix[rows] - rough).sum(axis=0) for rows in row_chunks(matrix)) / m)
    rough = matrix.sum(axis=0) / m
    deviations = type(matrix)(
        (matrix.data - rough[matrix.indices], matrix.indices, matrix.indptr), shape=(m, n)
    )
    absent = m - np.bincount(matrix.indices, minlength=n)
    return np.asarray(rough + (deviations.sum(axis=0) - absent * rough) / m)


def centred_squared_norm(matrix: Array, mean: Array) -> float:
    """Summed from the centred entries: ‖A‖² − m‖μ‖² cancels when the means dwarf the spread."""
    return sum(squared_norm(matrix[rows] - mean) for rows in row_chunks(matrix, max_bytes=1 << 20))


def centre_sparse(matrix: Block, mean: Array) -> Centred:
    """A mean can dwarf the spread only in a column that is mostly full; those are centred outright."""
    from scipy.sparse import csr_array

    m, n = matrix.shape
    full = np.flatnonzero(2 * np.bincount(matrix.indices, minlength=n) > m)
    shift = mean.copy()
    if full.size:
        means = (np.tile(mean[full], m), np.tile(full, m), np.arange(m + 1) * full.size)
        matrix, shift[full] = matrix - csr_array(means, shape=(m, n)), 0
    absent = m - np.bincount(matrix.indices, minlength=n)
    norm = squared_norm(matrix.data - shift[matrix.indices]) + squared_norm(np.sqrt(absent) * shift)
    return Centred(Sparse(matrix), shift, norm)
