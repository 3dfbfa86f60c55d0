"""An array that is stored whole, value after value, from where a source stands to its end."""

import io
import math
import threading
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from lowrank_cli.formats.budget import unfolded
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io.archives import decompressed
from lowrank_cli.formats.io.rows import FlatRows, PipedRows, block_height, native
from lowrank_cli.formats.io.source import Source, unreachable
from lowrank_cli.formats.io.spool import Spool, read_exactly
from lowrank_cli.formats.options import parse_raw
from lowrank_cli.formats.origin import Origin
from lowrank_cli.formats.variable import Format, Variable
from lowrank_cli.runtime.chunks import row_chunks, spans
from lowrank_cli.runtime.types import Array, RowSource
from lowrank_cli.runtime.wording import format_size


@dataclass(frozen=True)
class Header:
    shape: tuple[int, ...]
    by_columns: bool
    dtype: np.dtype[Any]
    said_by: str = "its header"

    @property
    def size(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def read_flat(source: Source, header: Header, context: ReadContext, kind: Format) -> Variable:
    return Variable(_values(source, header, context), kind, stored_shape=header.shape)


def read_raw(source: Source, context: ReadContext) -> Variable:
    """Headerless binary, whose type and shape the user gives."""
    kind, shape = parse_raw(context.options.raw or "")
    header = Header(shape, False, np.dtype(kind).newbyteorder("<"), "--raw")
    if source.size not in (None, header.size):  # else the first bytes are numbers, whatever they look like
        source = decompressed(source) or source
    if source.size not in (None, header.size):
        raise context.error(
            f"--raw {context.options.raw} takes {header.size:,} bytes, and the file has {source.size:,}. "
            "Check the type and the shape."
        )
    return read_flat(source, header, context, Format("raw binary"))


def _values(source: Source, header: Header, context: ReadContext) -> Array | RowSource:
    if context.keep_gaps and math.prod(header.shape) <= 1:  # nothing to factor, but it can be compressed
        return read_values(source, header, context)
    context.budget.require_shape(header.shape)
    check_length(source, header, context)
    if context.budget.fits_dense(header.shape, header.dtype):
        return read_values(source, header, context)
    if context.one_pass and not header.by_columns:
        rows, columns = unfolded(header.shape)
        return PipedRows(lambda height: _runs(source, header, height, context), rows, columns, header.dtype)
    if source.path is None:
        return FlatRows(
            _spooled(source, header, context), header.shape, context, by_columns=header.by_columns
        )
    flat = FileRegion(source.path, source.offset + source.tell(), header.dtype, context)
    matrix = FlatRows(flat, header.shape, context, by_columns=header.by_columns)
    matrix.portable = True
    return matrix


Allocate: TypeAlias = Callable[[tuple[int, ...], np.dtype[Any]], Array]


def read_values(source: Source, header: Header, context: ReadContext, allocate: Allocate = np.empty) -> Array:
    """The array that follows `header`, in the memory or the mapped file that `allocate` gives."""
    check_length(source, header, context)
    values = allocate(header.shape[::-1] if header.by_columns else header.shape, header.dtype)
    flat = values.reshape(-1)
    for chunk in row_chunks(flat):
        read_exactly(source, None, flat[chunk], context)
    _check_end(source, header, context)
    return native(values.T if header.by_columns else values)


def check_length(source: Source, header: Header, context: ReadContext) -> None:
    if source.size is not None and (left := source.size - source.tell()) < header.size:
        raise context.damaged(
            f"its header promises {format_size(header.size)}, and {format_size(left)} follow"
        )
    if source.size is not None and left > header.size:
        raise _surplus(header, context)


def _check_end(source: Source, header: Header, context: ReadContext) -> None:
    if source.read(1):
        raise _surplus(header, context)


def _surplus(header: Header, context: ReadContext) -> Exception:
    return context.error(
        f"more data follows than {header.said_by} promises, as when several arrays are saved to one file. "
        "Save the array alone."
    )


def _runs(source: Source, header: Header, height: int, context: ReadContext) -> Iterator[Array]:
    """The rows in order, of an array that is stored by rows."""
    count, length = unfolded(header.shape)
    for span in spans(range(count), height):
        block = np.empty((len(span), length), header.dtype)
        read_exactly(source, None, block, context)
        yield native(block)
    _check_end(source, header, context)


def _spooled(source: Source, header: Header, context: ReadContext) -> Spool:
    context.budget.require_disk(header.size)
    spool = Spool(header.dtype.newbyteorder("="), context)
    column = replace(header, shape=(math.prod(header.shape), 1))
    for values in _runs(source, column, block_height(context.budget.work_bytes, 1, header.dtype), context):
        spool.append(values)
    return spool


class FileRegion:
    """Numbers in a named file. A pickled copy opens the file again, wherever it lands."""

    def __init__(self, path: Path, offset: int, dtype: np.dtype[Any], origin: Origin) -> None:
        self.path, self.offset, self.dtype = path, offset, dtype
        self._origin = Origin(origin.name)
        self._lock = threading.Lock()
        self._file: io.FileIO | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return FileRegion, (self.path, self.offset, self.dtype, self._origin)

    def read_into(self, start: int, values: Array) -> None:
        with self._lock:
            try:
                read_exactly(
                    self._file or self._open(), self.offset + start * values.itemsize, values, self._origin
                )
            except OSError as error:
                raise unreachable(self.path, error) from error

    def _open(self) -> io.FileIO:
        self._file = io.FileIO(self.path)
        weakref.finalize(self, self._file.close)
        return self._file
