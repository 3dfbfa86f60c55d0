"""Centring, for every kind of storage. Means are subtracted entry by entry only where they must be."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from lowrank_cli.engine.kernels import as_double, squared_norm, subtract
from lowrank_cli.engine.operators.base import Context, Operator
from lowrank_cli.engine.operators.dense import Dense
from lowrank_cli.engine.operators.moments import Moments, centred_squared_norm, column_counts
from lowrank_cli.engine.operators.sparse import Sparse
from lowrank_cli.runtime.chunks import row_chunks
from lowrank_cli.runtime.types import Array, Block


class Centred(Operator):
    """base − 1 shiftᵀ. Its products round at the size of `base`: `cancellation` times its own."""

    def __init__(self, base: Operator, shift: Array, norm: float, cancellation: float, context: Context):
        super().__init__(base.shape, base.dtype, context)
        self.base, self.shift, self.squared_norm, self._cancellation = base, shift, norm, cancellation
        self.nonzeros, self.matrix_free = base.nonzeros, base.matrix_free

    def _times(self, X: Array) -> Array:
        Y = self.base._times(X)
        Y -= (self.shift @ X).astype(Y.dtype)
        return Y

    def _project(self, Y: Array) -> Array:
        B = self.base._project(Y)
        sums = sum(np.ones(rows.stop - rows.start) @ as_double(Y[rows]) for rows in row_chunks(Y))
        subtract(B.T, self.shift.astype(B.dtype)[:, None], np.atleast_2d(sums).conj().astype(B.dtype))
        return B

    def part(self, rows: slice, columns: slice) -> Array:
        return self.base.part(rows, columns) - self.shift[columns]

    def _squared_residual(self, Q: Array, B: Array) -> float:
        if not isinstance(self.base, Sparse):  # whose empty rows and columns are passed over
            return super()._squared_residual(Q, B)
        return self.base._squared_residual(np.column_stack([Q, np.ones(len(Q))]), np.vstack([B, self.shift]))

    def gram(self, single: bool = False) -> Array:
        if isinstance(self.base, Dense) and self.shape[0] > self.shape[1]:
            return self.base.gram(single, self.shift)
        return super().gram()

    @property
    def narrows(self) -> bool:
        return self.base.narrows

    @property
    def rounding(self) -> float:
        return self.base.rounding * self._cancellation


def held(matrix: Block, context: Context, dtype: np.dtype[Any] | None) -> Operator:
    """The operator of entries in memory, as they are."""
    return (Dense if isinstance(matrix, np.ndarray) else Sparse)(matrix, context, dtype)


def assemble(
    matrix: Block,
    shift: Array | None,
    context: Context,
    dtype: np.dtype[Any] | None = None,
    norm: float | None = None,
) -> Operator:
    """rescaling × (matrix − 1 shiftᵀ), where `shift` is the part of the mean that the entries still hold.

    `dtype` is that of the arithmetic, if not the entries' own. `norm` is the result's, squared, if known.
    """
    if (factor := context.rescaling) != 1:
        matrix, shift = matrix * factor, None if shift is None else shift * factor
    A = held(matrix, context, dtype)
    if shift is None:
        return A
    if norm is None:
        norm = centred_squared_norm(matrix, shift)
        raw = A.squared_norm
    else:  # the shift is the columns' own mean
        raw = norm + A.shape[0] * squared_norm(shift)
    return Centred(A, shift, norm, cancellation_of(raw, norm), context)


def cancellation_of(raw_norm: float, norm: float) -> float:
    """From the squared norms before and after centring. The product and the shift each round."""
    return 2 * math.sqrt(raw_norm / (norm or math.inf))


def centre(A: Operator) -> Operator:
    moments, rescaling = Moments.of_operator(A), A.context.rescaling
    shift, norm = moments.mean * rescaling, squared_norm(moments.centred_norms * rescaling)
    cancellation = math.sqrt(1 + A.shape[0] * squared_norm(shift) / (norm or math.inf))
    return Centred(A, shift, norm, cancellation, replace(A.context, mean=moments.mean))


def centre_sketch(G: Array, H: Array, omega: Array, shift: Array, column_sums: Array, rows: int) -> None:
    """Turn G = AΩ and H = AᴴG into those of A − 1 shiftᵀ, with no further look at A. G may be empty."""
    along = shift @ omega
    H -= np.outer((column_sums - rows * shift).conj(), along) + np.outer(shift.conj(), column_sums @ omega)
    if G.size:
        subtract(G, np.broadcast_to(1.0, (rows, 1)), along[None])


def subtract_means(
    matrix: Block, mean: Array, dtype: np.dtype[Any] | None = None, overwrite: bool = False
) -> tuple[Block, Array | None]:
    """The matrix with those means taken off that could dwarf its spread, and the means that remain.

    In a sparse matrix only a column that is mostly full has such a mean.
    """
    m, n = matrix.shape
    if isinstance(matrix, np.ndarray):
        return np.subtract(matrix, mean, out=matrix if overwrite else np.empty_like(matrix, dtype)), None
    full, shift = np.flatnonzero(2 * column_counts(matrix) > m), mean.copy()
    if full.size:
        means = (np.tile(mean[full], m), np.tile(full, m), np.arange(m + 1) * full.size)
        matrix, shift[full] = matrix - type(matrix)(means, (m, n)), 0
    return matrix, shift
