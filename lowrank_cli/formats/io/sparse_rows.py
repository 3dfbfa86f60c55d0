"""Sparse matrices larger than memory: entries sorted into rows on disk, and read back in blocks."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io.rows import cuts
from lowrank_cli.formats.io.spool import Spool
from lowrank_cli.runtime.chunks import spans
from lowrank_cli.runtime.types import Array, RowSource

_MOST_BINS = 1 << 16


class Buckets:
    """A counting sort of records by their "row", in two passes over temporary files."""

    def __init__(self, record: np.dtype[Any], rows: int, context: ReadContext) -> None:
        self._context, self._rows = context, rows
        self._bin_height = -(-rows // _MOST_BINS)
        self._counts = np.zeros(-(-rows // self._bin_height), np.int64)
        self._spool = Spool(record, context)
        self._capacity = 2 * context.budget.work_bytes // record.itemsize

    def add(self, records: Array) -> None:
        self._counts += np.bincount(records["row"] // self._bin_height, minlength=len(self._counts))
        self._spool.append(records)

    def bands(self) -> Iterator[tuple[range, Array]]:
        """Consecutive ranges of rows, each with its records in the order in which they came."""
        starts = np.concatenate([[0], self._counts.cumsum()])
        edges = cuts(starts + np.arange(len(starts)) * self._bin_height, self._capacity)
        self._spool = self._distributed(edges, starts[edges[:-1]])
        for first, last in itertools.pairwise(edges):
            rows = range(first * self._bin_height, min(last * self._bin_height, self._rows))
            yield rows, self._spool.read(starts[first], starts[last] - starts[first])

    def _distributed(self, edges: list[int], cursors: Array) -> Spool:
        ordered = Spool(self._spool.dtype, self._context)
        band_of_bin = np.repeat(np.arange(len(cursors), dtype=np.uint16), np.diff(edges))  # sorts by radix
        for span in spans(range(len(self._spool)), self._capacity):
            records = self._spool.read(span.start, len(span))
            bands = band_of_bin[records["row"] // self._bin_height]
            records = records.take(bands.argsort(kind="stable"))
            counts = np.bincount(bands, minlength=len(cursors))
            ends = counts.cumsum()
            for band in np.flatnonzero(counts):
                ordered.write(int(cursors[band]), records[ends[band] - counts[band] : ends[band]])
            cursors += counts
        return ordered


class SparseRows(RowSource):
    """The three arrays of a CSR matrix, each in a spool."""

    rows: int

    def __init__(
        self,
        bands: Iterable[Any],
        shape: tuple[int, int],
        dtype: np.dtype[Any],
        index: np.dtype[Any],
        context: ReadContext,
    ) -> None:
        self.rows, self.columns = shape
        self.dtype = dtype
        self._starts, self._indices, self._values = (
            Spool(kind, context) for kind in (np.int64, index, dtype)
        )
        self._starts.append(np.zeros(1))
        for band in bands:
            self._starts.append(band.indptr[1:].astype(np.int64) + len(self._values))
            self._indices.append(band.indices)
            self._values.append(band.data)
        self.nonzeros = len(self._values)

    def blocks(self, max_bytes: int, start: int = 0, stop: int | None = None) -> Iterator[Any]:
        capacity = max_bytes // (self.dtype.itemsize + self._indices.dtype.itemsize)
        for window in spans(range(self.rows)[start:stop], capacity):
            starts = self._starts.read(window.start, len(window) + 1)
            for first, last in itertools.pairwise(cuts(starts + np.arange(len(starts)), capacity)):
                yield self._block(starts[first : last + 1])

    def _block(self, starts: Array) -> Any:
        values, indices = (
            spool.read(starts[0], starts[-1] - starts[0]) for spool in (self._values, self._indices)
        )
        pointers = (starts - starts[0]).astype(indices.dtype if len(values) < 2**31 else np.int64)
        return csr_array((values, indices, pointers), shape=(len(starts) - 1, self.columns))


def transposed(source: RowSource, context: ReadContext) -> SparseRows:
    """The transpose of a sparse source, by sorting its entries on disk."""
    shape, dtype = (source.rows or 0, source.columns), np.result_type(source.dtype, np.float32)
    index = np.dtype(np.int32 if max(shape) < 2**31 else np.int64)
    record = np.dtype([("row", index), ("column", index), ("value", dtype)])
    context.budget.require_disk(3 * (source.nonzeros or 0) * record.itemsize)
    buckets = Buckets(record, shape[1], context)
    for records in _swapped(source.blocks(context.budget.work_bytes), record):
        buckets.add(records)
    bands = (
        csr_array((each["value"], (each["row"] - rows.start, each["column"])), shape=(len(rows), shape[0]))
        for rows, each in buckets.bands()
    )
    return SparseRows(bands, (shape[1], shape[0]), dtype, index, context)


def _swapped(blocks: Iterable[Any], record: np.dtype[Any]) -> Iterator[Array]:
    start = 0
    for block in map(coo_array, blocks):
        records = np.empty(block.nnz, record)
        records["row"], records["column"], records["value"] = block.col, block.row, block.data
        records["column"] += start
        start += block.shape[0]
        yield records
