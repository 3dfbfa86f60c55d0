"""Sparse matrices larger than memory: entries sorted into rows on disk, and read back in blocks."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from lowrank_cli.engine.types import Array, RowSource
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io.rows import spans
from lowrank_cli.formats.io.spool import Spool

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
        edges = _cuts(starts + np.arange(len(starts)) * self._bin_height, self._capacity)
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
            for first, last in itertools.pairwise(_cuts(starts + np.arange(len(starts)), capacity)):
                yield self._block(starts[first : last + 1])

    def _block(self, starts: Array) -> Any:
        values, indices = (
            spool.read(starts[0], starts[-1] - starts[0]) for spool in (self._values, self._indices)
        )
        pointers = (starts - starts[0]).astype(indices.dtype if len(values) < 2**31 else np.int64)
        return csr_array((values, indices, pointers), shape=(len(starts) - 1, self.columns))


def _cuts(costs: Array, capacity: int) -> list[int]:
    """Positions that cut a running total into steps of at most `capacity`, where a single item allows."""
    cuts = [0]
    while (last := cuts[-1]) < len(costs) - 1:
        cuts.append(max(last + 1, int(np.searchsorted(costs, costs[last] + capacity, "right")) - 1))
    return cuts
