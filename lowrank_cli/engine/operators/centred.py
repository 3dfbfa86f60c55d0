"""Centring, for every kind of storage. Means are subtracted entry by entry only where they must be."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lowrank_cli.engine.kernels import as_double, squared_norm, subtract, with_precision
from lowrank_cli.engine.memory import row_chunks
from lowrank_cli.engine.operators.base import ALL, Context, Operator
from lowrank_cli.engine.operators.dense import Dense
from lowrank_cli.engine.operators.sparse import Sparse
from lowrank_cli.engine.types import Array, Block


class Centred(Operator):
    """base − 1 shiftᵀ. Its products round at the size of `base`: `cancellation` times its own."""

    def __init__(self, base: Operator, shift: Array, norm: float, cancellation: float, context: Context):
        super().__init__(base.shape, base.dtype, context)
        self.base, self.shift, self.squared_norm, self._cancellation = base, shift, norm, cancellation
        self.nonzeros, self.matrix_free = base.nonzeros, base.matrix_free

    def _times(self, X: Array) -> Array:
        Y = self.base._times(X)
        Y -= self.shift @ X
        return Y

    def _project(self, Y: Array) -> Array:
        B = self.base._project(Y)
        B -= np.outer(as_double(Y).sum(axis=0).conj().astype(B.dtype), self.shift.astype(B.dtype))
        return B

    def part(self, rows: slice, columns: slice) -> Array:
        return self.base.part(rows, columns) - self.shift[columns]

    def _squared_residual(self, Q: Array, B: Array) -> float:
        if self.matrix_free:  # the shift may dwarf QB, so it comes off the entries first
            return super()._squared_residual(Q, B)
        return self.base._squared_residual(np.column_stack([Q, np.ones(len(Q))]), np.vstack([B, self.shift]))

    def in_single_precision(self) -> Operator:
        if (base := self.base.in_single_precision()) is self.base:
            return self
        factor = 1 / math.sqrt(self.base.squared_norm)
        shift = (self.shift * factor).astype(base.dtype)
        return Centred(base, shift, self.squared_norm * factor**2, self._cancellation, self.context)

    @property
    def rounding(self) -> float:
        return self.base.rounding * self._cancellation


def assemble(matrix: Block, shift: Array | None, context: Context) -> Operator:
    """rescaling × (matrix − 1 shiftᵀ), where `shift` is the part of the mean that the entries still hold."""
    if (factor := context.rescaling) != 1:
        matrix, shift = matrix * factor, None if shift is None else shift * factor
    A = (Dense if isinstance(matrix, np.ndarray) else Sparse)(matrix, context)
    if shift is None:
        return A
    norm = centred_squared_norm(matrix, shift)
    return Centred(A, shift, norm, 2 * math.sqrt(A.squared_norm / (norm or math.inf)), context)


def centre(A: Operator) -> Operator:
    """Any operator less its means, taken about its first row so that a constant column becomes zero."""

    def deviations(shift: Array) -> Iterator[tuple[slice, Array]]:
        A._count_pass()
        return ((columns, A.part(rows, columns) - shift[columns]) for rows, columns in A._pieces())

    A._count_pass()
    first, offset = A.part(slice(1), ALL)[0], np.zeros(A.shape[1], with_precision(A.dtype, np.float64))
    for columns, piece in deviations(first):
        offset[columns] += piece.sum(axis=0) / A.shape[0]
    shift = first + offset
    norm = sum(squared_norm(piece) for _, piece in deviations(shift))
    cancellation = math.sqrt(1 + A.shape[0] * squared_norm(shift) / (norm or math.inf))
    return Centred(A, shift, norm, cancellation, replace(A.context, mean=shift / A.context.rescaling))


def centre_sketch(G: Array, H: Array, omega: Array, shift: Array, column_sums: Array, rows: int) -> None:
    """Turn G = AΩ and H = AᴴG into those of A − 1 shiftᵀ, with no further look at A. G may be empty."""
    along = shift @ omega
    H -= np.outer((column_sums - rows * shift).conj(), along) + np.outer(shift.conj(), column_sums @ omega)
    if G.size:
        subtract(G, np.broadcast_to(1.0, (rows, 1)), along[None])


def column_means(matrix: Block) -> Array:
    """In double precision, and refined once, so that a constant column's mean is that constant."""
    m, n = matrix.shape
    if isinstance(matrix, np.ndarray):
        weights = np.full(m, 1 / m)  # divided first, since a sum might overflow
        first = sum(weights[rows] @ matrix[rows] for rows in row_chunks(matrix))
        return np.asarray(first + sum(weights[rows] @ (matrix[rows] - first) for rows in row_chunks(matrix)))
    first = np.full(m, 1 / m) @ matrix
    deviations = type(matrix)((matrix.data - first[matrix.indices], matrix.indices, matrix.indptr), (m, n))
    return np.asarray(first + (np.full(m, 1 / m) @ deviations - _absent(matrix) / m * first))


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
