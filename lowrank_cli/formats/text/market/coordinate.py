"""Sparse Matrix Market files: from entries in any order to canonical rows."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from lowrank_cli.formats.binary.sparse import warn_of_repeats
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io.sparse_rows import Buckets, SparseRows
from lowrank_cli.formats.text.market.entries import Entries
from lowrank_cli.formats.text.market.header import Header
from lowrank_cli.runtime.types import Array

Triplets: TypeAlias = tuple[Array, Array, Array]  # rows, columns, values
FindLine: TypeAlias = Callable[[int, int], int | None]


def read_coordinates(
    entries: Iterator[Entries], header: Header, context: ReadContext, find_line: FindLine
) -> Any:
    assembler = _Assembler(header, context, find_line)
    matrix = _assembled(((part.rows, part.columns, part.values) for part in entries), assembler)
    assembler.report()
    return matrix


def summed(
    parts: Iterable[Triplets], shape: tuple[int, int], count: int, dtype: np.dtype[Any], context: ReadContext
) -> tuple[Any, int]:
    """The matrix of `count` entries from any list, and how many of them were repeats."""
    header = Header(shape, count, 2, 2 if dtype.kind == "c" else 1, "real", "general")
    assembler = _Assembler(header, context, lambda *_: None)
    return _assembled(parts, assembler), assembler.repeats


def _assembled(parts: Iterable[Triplets], assembler: "_Assembler") -> Any:
    header, context = assembler.header, assembler.context
    index = np.dtype(np.int32 if max(header.shape) < 2**31 else np.int64)
    entry_bytes = 2 * index.itemsize + header.dtype.itemsize
    copies = 2 if header.symmetry == "general" else 6  # as listed, as CSR, and for mirroring and summing
    if context.budget.fits_while_parsing(header.count * entry_bytes * copies + 8 * header.shape[0]):
        listed = _gathered(parts, header, index)
        return assembler.band(range(header.shape[0]), listed, _mirrored(listed, header))
    context.budget.require_disk(header.count * entry_bytes * (copies // 2 + 1))
    return SparseRows(_sorted_bands(parts, assembler, index), header.shape, header.dtype, index, context)


def _gathered(parts: Iterable[Triplets], header: Header, index: np.dtype[Any]) -> Triplets:
    rows, columns, values = (np.empty(header.count, dtype) for dtype in (index, index, header.dtype))
    start = 0
    for part in parts:
        span = slice(start, start := start + len(part[0]))
        rows[span], columns[span], values[span] = part
    return rows, columns, values


def _mirrored(listed: Triplets, header: Header) -> Triplets:
    rows, columns, values = listed
    implied = slice(0) if header.symmetry == "general" else rows != columns
    return columns[implied], rows[implied], header.mirror(values[implied])


def _sorted_bands(parts: Iterable[Triplets], assembler: "_Assembler", index: np.dtype[Any]) -> Iterator[Any]:
    header = assembler.header
    record = np.dtype([("row", index), ("column", index), ("value", header.dtype), ("implied", bool)])
    buckets = Buckets(record, header.shape[0], assembler.context)
    for listed in parts:
        for implied, triplets in enumerate((listed, _mirrored(listed, header))):
            records = np.empty(len(triplets[0]), record)
            records["row"], records["column"], records["value"], records["implied"] = *triplets, implied
            buckets.add(records)
    for rows, records in buckets.bands():
        halves = (records.compress(records["implied"] == implied) for implied in (False, True))
        yield assembler.band(rows, *((half["row"], half["column"], half["value"]) for half in halves))


class _Assembler:
    """Builds bands of rows, and keeps count of the choices that it made on the way."""

    def __init__(self, header: Header, context: ReadContext, find_line: FindLine) -> None:
        self.header, self.context, self._find_line = header, context, find_line
        self.repeats = 0
        self._both_triangles = self._odd_diagonal = False

    def band(self, rows: range, listed: Triplets, implied: Triplets) -> Any:
        matrix = self._csr(rows, listed)
        self.repeats += len(listed[0]) - matrix.nnz
        if self.header.symmetry == "general":
            return matrix
        diagonal = matrix.diagonal(rows.start)
        self._odd_diagonal |= bool((diagonal != self.header.mirror(diagonal)).any())
        mirror = self._csr(rows, implied)
        twice = _pattern(matrix).multiply(_pattern(mirror))
        if twice.nnz:
            self._both_triangles = True
            self._check_agreement(rows, (matrix - mirror).multiply(twice).tocoo())
            mirror = mirror - mirror.multiply(twice)
        return matrix + mirror

    def report(self) -> None:
        banner = f"The banner says {self.header.symmetry}, but"
        if self.repeats:
            warn_of_repeats(self.repeats, self.context)
        if self._both_triangles:
            self.context.warn(f"{banner} entries are listed in both triangles. Each was taken once.")
        if self._odd_diagonal:
            self.context.warn(f"{banner} the diagonal contradicts that. It was taken as listed.")

    def _csr(self, rows: range, triplets: Triplets) -> Any:
        row, column, values = triplets
        row = row - rows.start if rows.start else row
        return csr_array((values, (row, column)), shape=(len(rows), self.header.shape[1]))

    def _check_agreement(self, rows: range, difference: Any) -> None:
        if len(differing := np.flatnonzero(difference.data)):
            row, column = int(difference.row[differing[0]]) + rows.start, int(difference.col[differing[0]])
            raise self.context.error(
                f"the banner says {self.header.symmetry}, but the entries ({row + 1}, {column + 1}) and "
                f"({column + 1}, {row + 1}) disagree. Correct them, or change the banner to general.",
                self._find_line(row, column),
            )


def _pattern(matrix: Any) -> Any:
    """True wherever an entry is listed, even a zero."""
    return csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), shape=matrix.shape)
