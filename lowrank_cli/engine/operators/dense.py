"""An array in memory. The vector kernels read it in the type that it came in."""

from functools import cached_property, reduce
from operator import iadd
from typing import Any

import numpy as np

from lowrank_cli.engine import kernels, vector
from lowrank_cli.engine.operators.base import Context, Operator
from lowrank_cli.runtime.threads import in_parallel, shares_of
from lowrank_cli.runtime.types import Array

_SLAB_ROWS = 2048  # enough for BLAS to reach its full rate


class Dense(Operator):
    def __init__(self, matrix: Array, context: Context | None = None, dtype: np.dtype[Any] | None = None):
        super().__init__(matrix.shape, dtype or matrix.dtype, context)
        self.matrix = matrix

    @cached_property
    def squared_norm(self) -> float:
        return kernels.squared_norm(self.matrix)

    @property
    def narrows(self) -> bool:
        return vector.reads_dense(self.matrix)

    def _times(self, X: Array) -> Array:
        return kernels.product(self.matrix, X)

    def _project(self, Y: Array) -> Array:
        return kernels.product(self.matrix.T, Y.conj()).T

    def part(self, rows: slice, columns: slice) -> Array:
        return self.matrix[rows, columns].astype(self.dtype, copy=False)

    def gram(self, single: bool = False, shift: Array | None = None) -> Array:
        """`shift` comes off each row of a tall matrix first."""
        m, n = self.shape
        if m <= n:
            return super().gram()
        self._count_pass()
        dtype = kernels.with_precision(self.dtype, np.float32 if single else np.float64)
        if shift is None and self.matrix.dtype == dtype:
            return kernels.gram(self.matrix)
        origin = np.zeros(n) if shift is None else shift
        deviations: Any = np.subtract
        if self.narrows and self.matrix.flags.c_contiguous:
            from lowrank_cli.engine.vector.columns import deviations

        def of_rows(share: slice) -> Array:
            total = np.zeros((n, n), kernels.with_precision(dtype, np.float64))
            slab = np.empty_like(self.matrix[:_SLAB_ROWS], dtype)
            for start in range(share.start, share.stop, _SLAB_ROWS):
                rows = self.matrix[start : min(start + _SLAB_ROWS, share.stop)]
                part = deviations(rows, origin, slab[: len(rows)])
                total += kernels.adjoint(part) @ part
            return total

        return reduce(iadd, in_parallel(of_rows, shares_of(m, m * n * n)))
