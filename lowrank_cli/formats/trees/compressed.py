"""A sparse matrix in a tree, stored as compressed rows or columns."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from lowrank_cli.formats.binary.npy import require_numbers
from lowrank_cli.formats.binary.sparse import build_csr
from lowrank_cli.formats.context import ReadContext, ReadLog
from lowrank_cli.formats.conventions.node import number_type, numbers
from lowrank_cli.formats.conventions.tree import Candidate, Sparse
from lowrank_cli.formats.io.rows import cuts
from lowrank_cli.formats.io.sparse_rows import transposed
from lowrank_cli.formats.trees.container import Container
from lowrank_cli.runtime.chunks import spans
from lowrank_cli.runtime.types import Array, RowSource


def read_sparse(container: Container, variable: Candidate, sparse: Sparse, context: ReadContext) -> Any:
    if len(shape := variable.shape or ()) != 2:
        raise context.damaged(f"a sparse matrix has the shape {shape}")
    lines = CompressedRows(container, variable, sparse, context)
    if context.budget.fits(lines.bytes_in_memory):
        return build_csr(sparse.layout, shape, lines.parts(lines.pointers(range(lines.rows)), 0), context)
    return lines if sparse.layout == "csr" else transposed(lines, context)


class CompressedRows(RowSource):
    """Compressed rows read in place. Compressed columns are served as the rows of the transpose."""

    rows: int
    nonzeros: int

    def __init__(
        self, container: Container, variable: Candidate, sparse: Sparse, context: ReadContext
    ) -> None:
        self.rows, self.columns = (variable.shape or ())[:: 1 if sparse.layout == "csr" else -1]
        self.portable = container.portable
        self._container, self._group, self._sparse = container, variable.node.path, sparse
        self._context = context
        if (count := container.node((*self._group, sparse.indptr)).shape[0]) != self.rows + 1:
            raise context.damaged(f"it has {count} index pointers where {self.rows + 1} belong")
        first, self.nonzeros = (int(self._read(sparse.indptr, at, at + 1)[0]) for at in (0, self.rows))
        if first or self.nonzeros < 0:
            raise context.damaged("its index pointers do not rise from 0")
        stored, index = np.dtype(float), np.dtype(np.int32)
        if self.nonzeros:  # MATLAB leaves these out of a zero matrix
            data, indices = (container.node((*self._group, key)) for key in (sparse.data, sparse.indices))
            if indices.shape != data.shape or data.shape[0] < self.nonzeros:
                raise context.damaged("its values, indices and index pointers differ in number")
            stored, index = number_type(data.dtype), indices.dtype
        require_numbers(stored, context)
        # Integers become doubles, so that sums of repeated entries cannot wrap.
        self.dtype = np.promote_types(stored, np.float32 if stored.kind in "fc" else float)
        self._entry_bytes = stored.itemsize + index.itemsize + np.promote_types(stored, float).itemsize

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_context": replace(self._context, log=ReadLog())}

    @property
    def bytes_in_memory(self) -> int:
        """As stored and as doubles. Columns are held once more while they are sorted into rows."""
        copies = 1.5 if self._sparse.layout == "csc" else 1
        return int(self.nonzeros * self._entry_bytes * copies) + 8 * (self.rows + self.columns)

    def blocks(self, max_bytes: int, start: int = 0, stop: int | None = None) -> Iterator[Any]:
        capacity = max(1, max_bytes // self._entry_bytes)
        for window in spans(range(self.rows)[start:stop], capacity):
            pointers = self.pointers(window)
            for first, last in pairwise(cuts(pointers, capacity)):
                yield self._block(pointers[first : last + 1])

    def pointers(self, rows: range) -> Array:
        pointers = self._read(self._sparse.indptr, rows.start, rows.stop + 1)
        if pointers.dtype.kind not in "iu":
            raise self._context.damaged("indptr is not made of integers")
        if pointers[0] < 0 or pointers[-1] > self.nonzeros or (pointers[1:] < pointers[:-1]).any():
            raise self._context.damaged("its index pointers decrease")
        return pointers.astype(np.int64)

    def parts(self, pointers: Array, first: int) -> dict[str, Array]:
        if (last := int(pointers[-1])) == first:
            data, indices = np.empty(0, self.dtype), np.empty(0, np.int32)
        else:
            data, indices = (
                self._read(key, first, last) for key in (self._sparse.data, self._sparse.indices)
            )
        # Wide pointers would make SciPy widen the indices too.
        narrow = np.int32 if last - first < 2**31 else np.int64
        pointers = (pointers - first).astype(narrow)
        if data.dtype.kind in "iu" and indices.dtype.kind in "iu":
            # Integers that are out of order, as Cell Ranger's are, would be made floats in case of repeats.
            lines = csr_array((data, indices, pointers), shape=(len(pointers) - 1, self.columns))
            lines.sort_indices()
            data, indices, pointers = lines.data, lines.indices, lines.indptr
        return {"data": data, "indices": indices, "indptr": pointers}

    def _block(self, pointers: Array) -> Any:
        parts = self.parts(pointers, int(pointers[0]))
        parts["data"] = parts["data"].astype(self.dtype, copy=False)
        quiet = replace(self._context, log=ReadLog())  # else each block would warn with its own count
        block = build_csr("csr", (len(pointers) - 1, self.columns), parts, quiet)
        if quiet.log.warnings:
            self._context.warn("Entries listed more than once were summed.")
        return block

    def _read(self, key: str, start: int, stop: int) -> Array:
        with self._container.reading():
            node = self._container.node((*self._group, key))
            # Octave stores each of the arrays as a column.
            return numbers(node.read((slice(start, stop), *[slice(0, 1)] * (len(node.shape) - 1)))).reshape(
                -1
            )
