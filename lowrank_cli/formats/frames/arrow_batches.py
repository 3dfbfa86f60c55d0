"""The rows of a Parquet file, a Feather file or an Arrow stream, in batches that keep to the budget."""

import mmap
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeAlias

import pyarrow as pa

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.frames.arrow_strips import SMALLER, in_strips
from lowrank_cli.formats.io.source import Source, translate_errors
from lowrank_cli.formats.text.table.store import SLACK, require_room

Batches: TypeAlias = tuple[Iterator[Any], int | None]  # and their rows, where the file tells
_PAGE_BYTES = 1 << 20  # as most writers make them
_THREAD_BYTES = 256 << 20
_COPIES = 3  # as read, as decompressed, and the one before or a dictionary


def open_batches(source: Source, context: ReadContext) -> Batches:
    openers = {b"PAR1": _parquet, b"ARRO": _feather, b"FEA1": _old_feather}
    opener = openers.get(source.head[:4])
    batches, rows = opener(source.with_random_access(), context) if opener else _stream(source, context)
    return _counted(batches, rows, context), rows


@contextmanager
def translate_arrow_errors(context: ReadContext) -> Iterator[None]:
    with translate_errors(context):
        try:
            yield
        except (pa.ArrowException, UnicodeError, OverflowError, OSError) as error:
            if getattr(error, "errno", None):
                raise
            cause = "".join(filter(str.isprintable, str(error).partition("\n")[0]))
            raise context.damaged(cause[:200].rstrip(". ")) from error


def _counted(batches: Iterable[Any], rows: int | None, context: ReadContext) -> Iterator[Any]:
    count = 0
    with translate_arrow_errors(context):  # from a pipe, batches are read long after the file is opened
        for batch in filter(len, batches):
            count += len(batch)
            if rows is not None and count > rows:
                break
            yield batch
    if rows not in (None, count):
        raise context.damaged(f"it does not have the {rows} rows that it promises")


def _parquet(source: Source, context: ReadContext) -> Batches:
    from pyarrow import parquet

    file = parquet.ParquetFile(
        _file(source), buffer_size=1 << 16, pre_buffer=False, page_checksum_verification=True
    )
    schema, rows = file.schema_arrow, file.metadata.num_rows
    _require_size(rows, schema, context)
    groups = [file.metadata.row_group(index) for index in range(file.num_row_groups)]
    largest, height = max((group.total_byte_size for group in groups), default=0), _height(schema, context)
    # Reading by rows holds a page of every column. Strips are asked for by name.
    names = schema.names
    if _is_small(min(largest, len(names) * _PAGE_BYTES), context) or len(set(names)) < max(2, len(names)):
        return file.iter_batches(height, use_threads=_is_ample(context)), rows

    def read(index: int, columns: range) -> Any:
        return file.read_row_group(index, names[columns.start : columns.stop], use_threads=False)

    def batches() -> Iterator[Any]:
        for index, group in enumerate(groups):
            size = max(group.total_byte_size, group.num_rows * _row_bytes(schema))
            yield from in_strips(partial(read, index), schema, size, height, context)

    return batches(), rows


def _feather(source: Source, context: ReadContext) -> Batches:
    stored = _file(source)

    def opened(columns: Iterable[int] = ()) -> Any:
        options = pa.ipc.IpcReadOptions(use_threads=_is_ample(context), included_fields=list(columns))
        return pa.ipc.open_file(stored, options=options)

    def read(index: int, columns: range) -> Any:
        return pa.Table.from_batches([opened(columns).get_batch(index)])

    file = opened()
    schema, indexes = file.schema, range(file.num_record_batches)
    # Counting reads each batch whole, unless the file is mapped. Older versions cannot count.
    mapped = pa.py_buffer(mmap.mmap(source.fileno(), 0, access=mmap.ACCESS_READ))
    rows = pa.ipc.open_file(mapped).count_rows() if hasattr(file, "count_rows") else None
    del mapped
    if rows is not None:
        _require_size(rows, schema, context)
    whole = os.fstat(source.fileno()).st_size if rows is None else rows * _row_bytes(schema)
    if _is_small(size := whole // max(1, len(indexes)), context):
        return _sliced(map(file.get_batch, indexes), context), rows
    height = _height(schema, context)
    parts = (in_strips(partial(read, index), schema, size, height, context) for index in indexes)
    return (batch for part in parts for batch in part), rows


def _old_feather(source: Source, context: ReadContext) -> Batches:
    from pyarrow import feather

    stored = _file(source)
    require_room(stored.seek(0, 2), "Feather 1 is held whole. Save it as Feather 2 or Parquet.", context)
    with warnings.catch_warnings(action="ignore"):  # pyarrow deprecates this version
        table = feather.read_table(stored, use_threads=False)
    return _sliced(table.to_batches(), context), len(table)


def _stream(source: Source, context: ReadContext) -> Batches:
    def batches() -> Iterator[Any]:
        end = 0
        for batch in pa.ipc.open_stream(source, options=pa.ipc.IpcReadOptions(use_threads=False)):
            end = source.tell()
            yield batch
        if source.tell() == end:
            context.warn("The stream lacks its end mark, so it may be cut off. Check the number of rows.")
        if source.drain():
            raise context.error("more follows the end of the stream. Save the table as one stream.")

    return _sliced(batches(), context), None


def _sliced(batches: Iterable[Any], context: ReadContext) -> Iterator[Any]:
    for batch in batches:
        require_room(2 * batch.get_total_buffer_size(), f"Batches are held whole. {SMALLER}", context)
        batch.validate(full=True)  # nothing else checks its offsets before they are followed
        height = _height(batch.schema, context)
        yield from (batch.slice(start, height) for start in range(0, len(batch), height))


def _file(source: Source) -> Any:
    return pa.OSFile(str(source.path)) if source.path else pa.PythonFile(source, "r")


def _require_size(rows: int, schema: Any, context: ReadContext) -> None:
    """Refuse at once what could be neither held nor spooled."""
    context.budget.require_shape((1 if context.options.triplets else rows, len(schema)))
    if not context.budget.fits(size := 4 * rows * max(1, len(schema) - len(context.options.drop) - 1)):
        context.budget.require_disk(size)


def _is_small(size: int, context: ReadContext) -> bool:
    """Whether so much of the file may be read at once, with room left for the matrix."""
    memory = context.budget.memory
    return memory is None or _COPIES * size <= max(SLACK, memory // 2)


def _is_ample(context: ReadContext) -> bool:
    """Whether the budget has room for the buffers that each of pyarrow's threads keeps."""
    return context.budget.memory is None or context.budget.memory > _THREAD_BYTES * pa.cpu_count()


def _row_bytes(schema: Any) -> int:
    """Roughly. A list of unknown length is taken for a typical embedding."""
    return 8 * sum(getattr(kind, "list_size", 512 if kind.num_fields else 1) for kind in schema.types) or 8


def _height(schema: Any, context: ReadContext) -> int:
    """The rows in a batch. Each column of each has a fixed cost, so a wide table gets larger ones."""
    work, memory = context.budget.work_bytes, context.budget.memory
    most = 32 * work if memory is None else max(work, memory // 16)
    return max(1, min(max(work // 2, 8 * 32768 * len(schema)), most) // _row_bytes(schema))
