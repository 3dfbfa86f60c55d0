"""From a file to its array: whole, in blocks of rows, or slab by slab against the original."""

import io
import math
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np

from lowrank_cli.codec.array.dense import decode_dense
from lowrank_cli.codec.array.file import FileReader
from lowrank_cli.codec.array.inputs import Slab
from lowrank_cli.codec.array.measure import measure, present
from lowrank_cli.codec.array.parts import BandParts
from lowrank_cli.codec.array.tiling import DECODING_BYTES, SPARSE_COST, Box, Workspace, boxes, shape_of
from lowrank_cli.codec.bounds import Distance
from lowrank_cli.codec.damage import refusing_damage
from lowrank_cli.formats.budget import Budget
from lowrank_cli.formats.variable import Variable
from lowrank_cli.formats.writers.arrays import BlockArray
from lowrank_cli.formats.writers.sparse import SparseBands
from lowrank_cli.runtime.chunks import row_chunks
from lowrank_cli.runtime.scratch import on_disk
from lowrank_cli.runtime.threads import in_order
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.watcher import Watcher

_BAND_SHARE = 8  # a band of slabs may take this part of the workspace; a larger one is put together on disk


def from_bytes(data: bytes) -> Any:
    return Decoder(FileReader(io.BytesIO(data), "The data")).whole()


class Decoder:
    def __init__(
        self, reader: FileReader, workspace: Workspace | None = None, watcher: Watcher | None = None
    ) -> None:
        self._reader, self._workspace, self._watcher = reader, workspace, watcher or Watcher()
        self.shape, self.dtype, self._tile = reader.header.shape, reader.header.dtype, reader.header.tile
        self._metadata = reader.header.provenance.metadata

    def whole(self) -> Any:
        """An array, or a CSR array."""
        budget, remedy = Budget(self._reader.name, None), "`lowrank decompress` writes it to a file in parts."
        if self._tile is None:
            from scipy.sparse import csr_array, vstack

            count = sum(self._counts())
            budget.require(2 * count * (self.dtype.itemsize + 8) + 16 * self.shape[0], remedy)
            bands = list(self.bands()) or [csr_array(self.shape, dtype=self.dtype)]
            return bands[0] if len(bands) == 1 else vstack(bands, format="csr")
        budget.require(math.prod(self.shape) * self.dtype.itemsize, remedy)
        if len(self._reader) == 1:
            return next(self._slabs())[1]
        array = np.empty(self.shape, self.dtype)
        for box, values in self._slabs():
            array[box] = values
        return array

    def variable(self) -> Variable:
        """For a writer, which can take its blocks once."""
        if self._tile is None:
            return Variable(SparseBands(self.shape, self.dtype, self.bands()), metadata=self._metadata)
        return Variable(BlockArray(self.shape, self.dtype, self.blocks()), metadata=self._metadata)

    def blocks(self) -> Iterator[Array]:
        """Of a dense array, along its first axis."""
        for rows, slabs in groupby(self._slabs(), lambda slab: slab[0][:1]):
            shape = (*shape_of(rows), *self.shape[1:])
            band = None
            for box, values in slabs:
                if values.shape == shape:
                    band = values
                    continue
                band = self._allocate(shape) if band is None else band
                for part in row_chunks(values, band):  # which lets go of the pages of a mapped band
                    band[part, *box[1:]] = values[part]
            assert band is not None
            yield from (band[part] for part in row_chunks(band)) if shape else [band]

    def bands(self) -> Iterator[Any]:
        """Of a sparse matrix, as CSR arrays."""
        from lowrank_cli.codec.array.sparse import decode_band

        largest = SPARSE_COST * max(self._counts(), default=0)
        return self._each(
            lambda data: decode_band(data, self.shape[1], self.dtype), self._reader.slabs(), largest
        )

    def error_against(self, source: Variable) -> Distance:
        error, start = Distance(), 0
        if self._tile is None:
            from lowrank_cli.codec.array.sparse import measure_band

            for band in self.bands():
                error += measure_band(source.read((slice(start, start := start + band.shape[0]),)), band)
            return error
        for box, values in self._slabs():
            slab = Slab.of(source.read(box), source.fill)
            error += measure(slab.values, values, slab.gaps)
            # The copy has gaps wherever it holds its own fill value, which need not be the original's.
            if (fill := Variable(values, metadata=self._metadata).fill) is not None:
                error += Distance(same_gaps=not (present(values, slab.gaps) == fill).any())
        return error

    def _counts(self) -> list[int]:
        with refusing_damage(self._reader.name):
            return [BandParts.read(data).count for data in self._reader.slabs()]

    def _slabs(self) -> Iterator[tuple[Box, Array]]:
        def decode(slab: tuple[Box, bytes]) -> tuple[Box, Array]:
            return slab[0], decode_dense(slab[1], shape_of(slab[0]), self.dtype)

        assert self._tile is not None
        slabs = zip(boxes(self.shape, self._tile), self._reader.slabs(), strict=True)
        return self._each(decode, slabs, math.prod(self._tile))

    def _each(self, task: Any, slabs: Iterator[Any], entries: int) -> Iterator[Any]:
        count, size, workers = len(self._reader), self._reader.size, 1
        if count > 1 or self._workspace:
            workspace = self._workspace or Workspace.within(None)
            workers = min(max(1, count), workspace.workers(entries, self.dtype, DECODING_BYTES))
            if entries > workspace.entries(self.dtype, DECODING_BYTES):
                self._watcher.warn(
                    f"--memory cannot be kept to: {self._reader.name} has slabs of {entries:,} entries. "
                    "A file that is compressed under the same --memory has smaller ones."
                )
        size = size if self._tile is None else math.prod(self.shape) * self.dtype.itemsize
        with refusing_damage(self._reader.name):
            for done, result in enumerate(in_order(task, slabs, workers), 1):
                self._watcher.transferred(size * done // count, size)
                yield result

    def _allocate(self, shape: tuple[int, ...]) -> Array:
        workspace = self._workspace or Workspace.within(None)
        if math.prod(shape) * self.dtype.itemsize <= workspace.size // _BAND_SHARE:
            return np.empty(shape, self.dtype)
        return on_disk((1, math.prod(shape)), self.dtype).reshape(shape)
