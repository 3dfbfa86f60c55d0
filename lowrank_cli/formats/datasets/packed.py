"""Arrays that a file holds value after value: read in boxes, and written from blocks."""

import math
import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import IO, Any

import numpy as np

from lowrank_cli.errors import OutputError
from lowrank_cli.formats.binary.flat import FileRegion, Header
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.datasets.model import DataSet
from lowrank_cli.formats.io.rows import Box, Flat, FlatRows, flattened
from lowrank_cli.formats.io.source import Source
from lowrank_cli.formats.io.spool import Spool
from lowrank_cli.formats.variable import LazyArray, Variable
from lowrank_cli.formats.writers.arrays import BlockArray
from lowrank_cli.formats.writers.sparse import SparseBands
from lowrank_cli.runtime.chunks import CHUNK_BYTES, row_chunks, spans
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.watcher import Watcher

BYTE = np.dtype(np.uint8)
_PAGE_BYTES = 4096  # reading less is no quicker


class FileBytes(FileRegion):
    """Those of a source with random access, which stays open for as long as they are needed."""

    def __init__(self, source: Source) -> None:
        super().__init__(source.file_name, 0, BYTE, source.context)
        self._source = source


def new_spool(context: ReadContext) -> Spool:
    """For all the bytes that a file does not hold plainly, so that thousands of arrays share a descriptor."""
    return Spool(BYTE, context, lambda size: size <= context.budget.work_bytes)


def spooled(spool: Spool, pieces: Iterable[Any]) -> int:
    """Append the pieces, and return where they start."""
    start = len(spool)
    for piece in pieces:
        spool.append(np.frombuffer(piece, BYTE))
    return start


@dataclass
class _Items:
    """Bytes from `offset` on, taken as items that nothing converts or swaps."""

    data: Flat
    offset: int
    dtype: np.dtype[Any]

    def read_into(self, start: int, values: Array) -> None:
        self.data.read_into(self.offset + start * self.dtype.itemsize, values.view(BYTE))


class PackedArray(LazyArray):
    def __init__(self, data: Flat, offset: int, header: Header, context: ReadContext) -> None:
        self.shape, self.dtype = header.shape, header.dtype
        self._items: Flat = _Items(data, offset, _opaque(header.dtype))
        self._by_columns = header.by_columns and sum(side > 1 for side in header.shape) > 1
        self._size, self._context, self._lock = header.size, context, threading.Lock()

    def read(self, box: Box) -> Array:
        with self._lock:
            if self._by_columns and self._size > CHUNK_BYTES:  # else each box would touch all of the file
                self._context.budget.require_disk(self._size)
                columns = FlatRows(self._items, self.shape, self._context, by_columns=True)
                self._items, self._by_columns = flattened(columns, self.shape, self._context).flat, False
        if self._by_columns:
            return _read_box(self._items, self.shape[::-1], box[::-1]).T.view(self.dtype)
        values = _read_box(self._items, self.shape or (1,), box or (slice(0, 1),)).view(self.dtype)
        return values if box else values.reshape(())


def _read_box(items: Flat, shape: tuple[int, ...], box: Box) -> Array:
    sides = [range(length)[side] for length, side in zip(shape, box, strict=True)]
    values = np.empty([len(side) for side in sides], items.dtype)
    if not values.size:
        return values
    # Runs lie along `axis`. The axes after it are read whole, since they are wanted whole or are short.
    axis, inner = len(shape) - 1, items.dtype.itemsize
    while axis and inner * shape[axis] <= (CHUNK_BYTES if len(sides[axis]) == shape[axis] else _PAGE_BYTES):
        axis, inner = axis - 1, inner * shape[axis]
    lines = values.reshape(-1, *values.shape[axis:])
    for line, index in zip(lines, product(*sides[:axis]), strict=True):
        for span in spans(range(len(line)), CHUNK_BYTES // inner):
            run = np.empty((len(span), *shape[axis + 1 :]), items.dtype)
            corner = (*index, sides[axis][span.start], *[0] * (run.ndim - 1))
            items.read_into(int(np.ravel_multi_index(corner, shape)), run.reshape(-1))
            line[span.start : span.stop] = run[:, *box[axis + 1 :]]
    return values


def _opaque(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype((np.void, dtype.itemsize))


def dense_bytes(data_set: DataSet) -> int:
    variables = data_set.variables.values()
    return sum(math.prod(each.shape) * each.dtype.itemsize for each in variables if not each.sparse)


def watched_contents(data_set: DataSet, watcher: Watcher) -> Iterator[tuple[str, Variable, Iterable[Any]]]:
    """`contents` with each variable, telling the watcher how much has passed."""
    done, total = 0, dense_bytes(data_set)

    def counted(blocks: Iterable[Any]) -> Iterator[Any]:
        nonlocal done
        for block in blocks:
            yield block
            done += getattr(block, "nbytes", 0)
            watcher.transferred(min(done, total), total)

    for name, blocks in data_set.contents():
        yield name, data_set.variables[name], counted(blocks)


def plain_array(variable: Variable, blocks: Iterable[Any]) -> BlockArray:
    """Dense, and with items of one size."""
    if variable.sparse:
        return SparseBands(variable.shape, variable.dtype, blocks).dense()
    if variable.dtype.hasobject:
        texts = [text for block in blocks for text in np.ravel(block)]
        return BlockArray.of(np.array(texts, str).reshape(variable.shape))
    return BlockArray(variable.shape, variable.dtype, blocks)


def pieces(array: BlockArray, by_columns: bool = False) -> Iterator[Array]:
    """All the values in the order of a file, as small flat arrays."""
    if by_columns and sum(side > 1 for side in array.shape) > 1:
        opaque = _opaque(array.dtype)
        parts = (block[rows] for block in array.blocks for rows in row_chunks(block))
        items = (np.asarray(part, array.dtype).view(opaque) for part in parts)
        columns = BlockArray(array.shape, opaque, items).transposed()
        for block in columns.blocks(CHUNK_BYTES) if columns else ():
            yield block.reshape(-1).view(array.dtype)
        return
    for block in array.blocks:
        yield from (np.ascontiguousarray(part, array.dtype).reshape(-1) for part in _small_parts(block))


def _small_parts(block: Array) -> Iterator[Array]:
    """One row of a mapped block may be larger than memory."""
    if block.ndim > 1 and block[:1].nbytes > CHUNK_BYTES:
        for row in block:
            yield from _small_parts(row)
    else:
        yield from (block[rows] for rows in row_chunks(block)) if block.ndim else [block]


def write_pieces(file: IO[bytes], parts: Iterable[Array]) -> None:
    for part in parts:
        file.write(part.view(BYTE).data)


def whole_array(variable: Variable, blocks: Iterable[Any]) -> Any:
    """In memory, for a format that cannot be written in parts."""
    if variable.sparse:
        from scipy.sparse import csr_array, vstack

        return vstack(list(blocks) or [csr_array(variable.shape, dtype=variable.dtype)], format="csr")
    array = plain_array(variable, blocks)
    return np.concatenate([np.empty(0, array.dtype), *pieces(array)]).reshape(array.shape)


def require_uncut(path: Path, name: str, storage: dict[str, Any]) -> None:
    """For what is carried as bytes, of which a part means nothing."""
    if "slice" in storage:
        raise OutputError(
            f"Cannot write {path}: {name} is stored as bytes, and cannot be sliced. Leave it out with --key."
        )
