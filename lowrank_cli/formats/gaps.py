"""Rows and columns that are wholly missing, as land is in an ocean field, and a matrix without them."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from lowrank_cli.engine.forms import Gaps
from lowrank_cli.errors import InputError
from lowrank_cli.runtime.chunks import CHUNK_BYTES, row_chunks
from lowrank_cli.runtime.types import Array, Block, RowSource


def find_gaps(matrix: Array | RowSource) -> Gaps:
    """In one pass. Any other missing entry is refused: the indicator does not hold for matrix completion."""
    rows, columns, start = [], None, 0
    for block in blocks_of(matrix):
        missing = np.isnan(block)
        empty = np.asarray(missing.all(axis=1))
        if len(present := np.flatnonzero(~empty)):
            if columns is None:
                first, columns = start + present[0], missing[present[0]]
            # Where two rows differ, one has a value in a column that the other lacks.
            if (differs := (missing != columns) & ~empty[:, None]).any():
                row, column = np.unravel_index(differs.argmax(), differs.shape)
                raise fillable(_scattered(first if columns[column] else start + row, column))
        rows.append(start + np.flatnonzero(empty))
        start += len(block)
    if columns is None:
        raise nothing_present()
    return Gaps(np.concatenate(rows), np.flatnonzero(columns))


def without(matrix: Array | RowSource, gaps: Gaps) -> Array | RowSource:
    """An array is overwritten, so that no second copy has to fit the budget."""
    if isinstance(matrix, RowSource):
        return _PresentRows(matrix, gaps)
    rows, columns = gaps.present(matrix.shape)
    return (
        _compacted(matrix.T, columns, rows).T if np.isfortran(matrix) else _compacted(matrix, rows, columns)
    )


def _compacted(matrix: Array, rows: Array, columns: Array) -> Array:
    storage = np.require(matrix, requirements=["C", "W"]).reshape(-1)
    compact = storage[: len(rows) * len(columns)].reshape(len(rows), len(columns))
    for chunk in row_chunks(compact, matrix):  # each entry moves towards the start, past none that is unread
        compact[chunk] = matrix[rows[chunk]].take(columns, axis=1)
    return compact


def fillable(refusal: Exception) -> Exception:
    refusal.args = (f"{refusal} The commands pca and svd take --fill mean.",)
    return refusal


def nothing_present() -> InputError:
    return InputError("Every entry is missing (NaN or a fill value). Check the program that wrote it.")


def blocks_of(matrix: Block | RowSource) -> Iterable[Block]:
    """Blocks of rows. Those of an array are views."""
    if isinstance(matrix, RowSource):
        return matrix.blocks(CHUNK_BYTES)
    if isinstance(matrix, np.ndarray):
        return (matrix[rows] for rows in row_chunks(matrix))
    height = max(1, min(matrix.shape[0] * (CHUNK_BYTES // 8) // max(1, matrix.nnz), 1 << 14))
    return (matrix[start : start + height] for start in range(0, matrix.shape[0], height))


def _scattered(row: Any, column: Any) -> InputError:
    return InputError(
        f"The entry at row {row + 1}, column {column + 1} (counting from 1) is missing: NaN or a fill value. "
        "Only whole rows and columns may be. Fill it in, or remove its row or column."
    )


class _PresentRows(RowSource):
    def __init__(self, base: RowSource, gaps: Gaps) -> None:
        self._base, self.dtype, self.portable = base, base.dtype, base.portable
        self._rows, self._columns = gaps.present((base.rows or 0, base.columns))
        self.rows, self.columns = len(self._rows), len(self._columns)

    def blocks(self, max_bytes: int, start: int = 0, stop: int | None = None) -> Iterator[Array]:
        wanted = self._rows[start:stop]
        position = int(wanted[0])
        for block in self._base.blocks(max_bytes, position, int(wanted[-1]) + 1):
            first, last = np.searchsorted(wanted, (position, position + len(block)))
            if first < last:
                yield block[wanted[first:last] - position].take(self._columns, axis=1)
            position += len(block)
