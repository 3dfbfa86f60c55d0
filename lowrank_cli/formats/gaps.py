"""A matrix without its gaps: wholly missing rows and columns are left out, and others may be filled."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from lowrank_cli.engine.forms import Gaps
from lowrank_cli.engine.kernels import with_precision
from lowrank_cli.engine.operators.entries import largest_entry, values
from lowrank_cli.errors import InputError
from lowrank_cli.runtime.chunks import CHUNK_BYTES, row_chunks
from lowrank_cli.runtime.types import Array, Block, RowSource

_FIRST_BYTES = 1 << 20


class Completion:
    """A matrix without its gaps, as `matrix`. An array is overwritten.

    A pass over a streamed one is spent only on gaps that are known to be there. If its first rows show none,
    `gaps` and `filled` are final only after the engine's first pass.
    """

    def __init__(self, matrix: Any, fills: bool) -> None:
        self.matrix, self.fills, self.filled = matrix, fills, 0
        self.gaps: Gaps | None = None
        streamed = isinstance(matrix, RowSource)
        if matrix.dtype.kind not in "fc" or not (fills or _is_dense(matrix)):
            return
        if streamed and not matrix.rereadable:
            return  # the engine refuses a gap, with its place
        if _has_gaps(_first_rows(matrix) if streamed else matrix):
            self.matrix = self.survey(matrix)
        elif streamed:
            self.matrix = _UnsurveyedRows(matrix, self)

    def survey(self, matrix: Any) -> Any:
        if self.fills:
            matrix, self.gaps, self.filled = fill_means(matrix)
            return matrix
        self.gaps = find_gaps(matrix)
        return without(matrix, self.gaps)


class _UnsurveyedRows(RowSource):
    """Skips rows with gaps. A first pass that has skipped none has proved that there are none."""

    def __init__(self, base: RowSource, completion: Completion) -> None:
        self._base, self._completion, self._surveyed = base, completion, False
        self.rows, self.columns = base.rows, base.columns
        self.dtype, self.nonzeros, self.portable = base.dtype, base.nonzeros, base.portable

    def blocks(self, max_bytes: int, start: int = 0, stop: int | None = None) -> Iterator[Block]:
        for block in self._base.blocks(max_bytes, start, stop):
            if self._surveyed or not _has_gaps(block):
                yield block
                continue
            with np.errstate(all="ignore"):
                whole = np.flatnonzero(~np.isnan(block.sum(axis=1)))
            if len(whole):
                yield block[whole]

    def confirm(self, rows: int) -> bool:
        if rows < (self.rows or 0) and not self._surveyed:
            self._base = self._completion.survey(self._base)
        self.rows, self._surveyed = self._base.rows, True
        return rows == self.rows


def _first_rows(source: RowSource) -> Block:
    height = max(1, _FIRST_BYTES // (8 * source.columns or 1))
    return next(iter(source.blocks(_FIRST_BYTES, 0, min(height, source.rows or 0))), np.empty(0))


def _has_gaps(block: Block) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.isnan(values(block).max(initial=0)))


def _is_dense(matrix: Any) -> bool:
    return matrix.nonzeros is None if isinstance(matrix, RowSource) else isinstance(matrix, np.ndarray)


def find_gaps(matrix: Array | RowSource) -> Gaps:
    """In one pass. Any other missing entry is refused: the indicator does not hold for matrix completion."""
    rows, columns, start = [], None, 0
    for block in blocks_of(matrix):
        missing = np.isnan(block)
        if np.isinf(block).any():
            largest_entry(np.where(missing, 0, block), start)  # reports it, before rows are renumbered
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
        return _CompleteRows(matrix, gaps)
    rows, columns = gaps.present(matrix.shape)
    if np.isfortran(matrix):
        return _compacted(matrix.T, columns, rows).T
    return _compacted(matrix, rows, columns)


def _compacted(matrix: Array, rows: Array, columns: Array) -> Array:
    storage = np.require(matrix, requirements=["C", "W"]).reshape(-1)
    compact = storage[: len(rows) * len(columns)].reshape(len(rows), len(columns))
    for chunk in row_chunks(compact, matrix):  # each entry moves towards the start, past none that is unread
        compact[chunk] = matrix[rows[chunk]].take(columns, axis=1)
    return compact


def fill_means(matrix: Any) -> tuple[Any, Gaps | None, int]:
    """The filled matrix less its wholly missing rows and columns, those gaps, and the entries filled.

    A matrix in memory is overwritten.
    """
    if matrix.dtype.kind not in "fc":
        return matrix, None, 0
    dense = _is_dense(matrix)
    means, gaps, count = (_survey if dense else _survey_sparse)(matrix)
    found = gaps if any(map(len, gaps)) else None
    if count and isinstance(matrix, RowSource):
        return _CompleteRows(matrix, gaps, means), found, count
    if count and dense:
        for block in blocks_of(matrix := np.require(matrix, requirements="W")):
            fill(block, means)
    elif count:
        matrix = fill(matrix, means)
    return without(matrix, found) if found else matrix, found, count


def fill(block: Block, means: Array) -> Block:
    """In place, if the block may be written."""
    entries = values(block)
    if not entries.flags.writeable:
        return fill(block.copy(), means)
    if (missing := np.isnan(entries)).any():
        entries[missing] = means[missing.nonzero()[1] if entries is block else block.indices[missing]]
    return block


def _survey(matrix: Any) -> tuple[Array, Gaps, int]:
    """Means are taken about each column's first value, so that a constant column stays exactly constant."""
    n = matrix.columns if isinstance(matrix, RowSource) else matrix.shape[1]
    origin, sums = np.zeros((2, n), with_precision(matrix.dtype, np.float64))
    present, empty_rows, m = np.zeros(n, int), [], 0
    for block in blocks_of(matrix):
        known = ~np.isnan(block)
        fresh = np.flatnonzero((present == 0) & known.any(axis=0))
        origin[fresh] = block[known[:, fresh].argmax(axis=0), fresh]
        with np.errstate(all="ignore"):
            sums += np.where(known, block - origin, 0).sum(axis=0)
        if not np.isfinite(sums).all():
            largest_entry(np.where(known, block, 0), m)  # reports the entry at fault
        present += known.sum(axis=0)
        empty_rows.append(m + np.flatnonzero(~known.any(axis=1)))
        m += len(block)
    if not present.any():
        raise nothing_present()
    gaps = Gaps(np.concatenate(empty_rows), np.flatnonzero(present == 0))
    count = (m - len(gaps.rows)) * (n - len(gaps.columns)) - int(present.sum())
    return origin + sums / present.clip(min=1), gaps, count


def _survey_sparse(matrix: Any) -> tuple[Array, Gaps, int]:
    """Only a stored NaN is missing. Nothing is left out: a column without a value becomes zero."""
    n = matrix.columns if isinstance(matrix, RowSource) else matrix.shape[1]
    origin, sums = np.zeros((2, n), with_precision(matrix.dtype, np.float64))
    stored, missing = np.zeros((2, n), int)
    m = 0
    for block in blocks_of(matrix):
        known = np.isfinite(block.data)  # the engine reports an infinite entry
        at, entries = block.indices[known], block.data[known]
        origin[at[stored[at] == 0]] = entries[stored[at] == 0]
        np.add.at(sums, at, entries - origin[at])
        stored += np.bincount(at, minlength=n)
        missing += np.bincount(block.indices[~known], minlength=n)
        m += block.shape[0]
    present = (m - missing).clip(min=1)
    means = origin * (stored / present) + sums / present
    return means, Gaps(np.empty(0, int), np.empty(0, int)), int(missing.sum())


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


class _CompleteRows(RowSource):
    def __init__(self, base: RowSource, gaps: Gaps, means: Array | None = None) -> None:
        self._base, self._gaps, self._means = base, gaps, means
        self.dtype, self.nonzeros, self.portable = base.dtype, base.nonzeros, base.portable
        self.rows, self.columns = (base.rows or 0) - len(gaps.rows), base.columns - len(gaps.columns)

    def blocks(self, max_bytes: int, start: int = 0, stop: int | None = None) -> Iterator[Block]:
        (rows, columns), wanted = self._gaps, range(self.rows or 0)[start:stop]
        before = rows - np.arange(len(rows))  # how many present rows precede each missing one
        position, last = (int(i + np.searchsorted(before, i, "right")) for i in (wanted[0], wanted[-1]))
        for block in self._base.blocks(max_bytes, position, last + 1):
            block, end = block if self._means is None else fill(block, self._means), position + block.shape[0]
            if len(rows) or len(columns):
                empty = rows[slice(*np.searchsorted(rows, (position, end)))] - position
                block = np.ascontiguousarray(np.delete(np.delete(block, empty, 0), columns, 1))
            if block.shape[0]:
                yield block
            position = end
