"""Columns and rows of the user's matrix as they are: sparse if it is, and in single precision if it is."""

from typing import Any

import numpy as np

from lowrank_cli.engine.kernels import with_precision
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.operators.entries import in_double
from lowrank_cli.runtime.chunks import CHUNK_BYTES
from lowrank_cli.runtime.types import Array, Block, RowSource


class Slices:
    def __init__(self, matrix: Any, A: Operator) -> None:
        """`A` is the matrix's operator, which has checked it."""
        stored = A.context.stored_dtype
        single = stored.kind in "fc" and np.finfo(stored).bits <= 32 and not A.matrix_free
        self._A, self._dtype = A, with_precision(stored, np.float32 if single else np.float64)
        if not (A.matrix_free or A.streamed):
            matrix = in_double(matrix) if hasattr(matrix, "tocsr") else np.asarray(matrix)
        self._matrix = matrix

    def columns(self, positions: Array) -> Block:
        if self._A.matrix_free:
            return self._by_products(positions, 1)
        return self._joined([block[:, positions] for block in self._blocks()])

    def rows(self, positions: Array) -> Block:
        if self._A.matrix_free:
            return self._by_products(positions, 0)
        ascending, parts, start = np.sort(positions), [], 0
        for block in self._blocks():
            first, last = np.searchsorted(ascending, (start, start + block.shape[0]))
            parts.append(block[ascending[first:last] - start])
            start += block.shape[0]
        return self._joined(parts)[np.searchsorted(ascending, positions)]

    def _blocks(self) -> Any:
        if not isinstance(self._matrix, RowSource):
            return [self._matrix]
        self._A.context.passes += 1
        return self._matrix.blocks(CHUNK_BYTES)

    def _joined(self, parts: list[Block]) -> Block:
        if isinstance(parts[0], np.ndarray):
            return np.concatenate(parts).astype(self._dtype, copy=False)
        from scipy import sparse

        joined = sparse.csr_array(sparse.vstack(parts, "csr", self._dtype))
        joined.sum_duplicates()
        return joined

    def _by_products(self, positions: Array, axis: int) -> Array:
        A = self._A
        selector = np.zeros((A.shape[axis], len(positions)), A.dtype)
        if not len(positions):
            return np.zeros((A.shape[0], 0) if axis else (0, A.shape[1]), A.dtype)
        selector[positions, np.arange(len(positions))] = 1
        return (A @ selector if axis else A.project(selector)) / A.context.rescaling
