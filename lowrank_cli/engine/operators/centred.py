"""A matrix less its column means, which are never subtracted entry by entry unless they must be."""

import numpy as np

from lowrank_cli.engine.kernels import as_double, squared_norm
from lowrank_cli.engine.memory import row_chunks
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.operators.dense import Dense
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
    """In double precision, and refined once, so that a constant column's mean is that constant."""
    m, n = matrix.shape
    if isinstance(matrix, np.ndarray):
        weights = np.full(m, 1 / m)  # divided first, since a sum might overflow
        rough = sum(weights[rows] @ matrix[rows] for rows in row_chunks(matrix))
        return np.asarray(rough + sum(weights[rows] @ (matrix[rows] - rough) for rows in row_chunks(matrix)))
    rough = np.full(m, 1 / m) @ matrix
    deviations = type(matrix)((matrix.data - rough[matrix.indices], matrix.indices, matrix.indptr), (m, n))
    return np.asarray(rough + (np.full(m, 1 / m) @ deviations - _absent(matrix) / m * rough))


def centred_squared_norm(matrix: Block, shift: Array) -> float:
    """Summed from the centred entries: ‖A‖² − m‖μ‖² cancels when the means dwarf the spread."""
    if isinstance(matrix, np.ndarray):
        return sum(squared_norm(matrix[rows] - shift) for rows in row_chunks(matrix, max_bytes=1 << 20))
    return squared_norm(matrix.data - shift[matrix.indices]) + squared_norm(np.sqrt(_absent(matrix)) * shift)


def subtract_means(matrix: Block, mean: Array, overwrite: bool = False) -> tuple[Block, Array | None]:
    """The matrix with those means taken off that could dwarf its spread, and the means that remain.

    In a sparse matrix only a column that is mostly full has such a mean.
    """
    m, n = matrix.shape
    if isinstance(matrix, np.ndarray):
        return np.subtract(matrix, mean, out=matrix if overwrite else np.empty_like(matrix)), None
    full, shift = np.flatnonzero(2 * _absent(matrix) < m), mean.copy()
    if full.size:
        means = (np.tile(mean[full], m), np.tile(full, m), np.arange(m + 1) * full.size)
        matrix, shift[full] = matrix - type(matrix)(means, (m, n)), 0
    return matrix, shift


def _absent(matrix: Block) -> Array:
    return np.asarray(matrix.shape[0] - np.bincount(matrix.indices, minlength=matrix.shape[1]))


def assemble(matrix: Block, shift: Array | None, scale: float = 1.0) -> Operator:
    """The operator scale × (matrix − 1 shiftᵀ)."""
    if scale != 1:
        matrix, shift = matrix * scale, None if shift is None else shift * scale
    A: Operator = Dense(matrix) if isinstance(matrix, np.ndarray) else Sparse(matrix)
    A = A if shift is None else Centred(A, shift, centred_squared_norm(matrix, shift))
    A.scale = scale
    return A
