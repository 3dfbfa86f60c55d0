"""Parquet, Feather and Arrow streams, as batches of rows from pyarrow."""

import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from lowrank_cli.errors import import_extra
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.dataset import Dataset
from lowrank_cli.formats.io.source import Source, translate_errors
from lowrank_cli.formats.text.table.store import require_room

_FORMATS = {
    rb"PAR1\x15": "Parquet",
    rb"ARROW1\0\0|FEA1.*\0": "Feather",
    rb"\xff{4}...\0[\x04-\x20]\0\0\0": "Arrow stream",
}
_PAGE_BYTES = 2 << 20  # a page and a dictionary of each column, at the size that most writers give them
_SMALLER = "Save it in smaller row groups or batches, or as .npy."


def is_arrow(head: bytes) -> bool:
    return _format(head) is not None


def read_arrow(source: Source, context: ReadContext) -> Dataset:
    name = str(_format(source.head))
    import_extra("pyarrow", "arrow", f"Reading {name}")
    from lowrank_cli.formats.frames.arrow_table import read_batches

    with translate_errors(context, *_damage()):
        batches = _parquet(source, context) if name == "Parquet" else _ipc(source, context)
        return read_batches(_explained(batches, context), name, context)


def _format(head: bytes) -> str | None:
    return next((name for magic, name in _FORMATS.items() if re.match(magic, head, re.DOTALL)), None)


def _damage() -> tuple[type[Exception], ...]:
    import pyarrow as pa

    return pa.ArrowException, UnicodeError, OverflowError


def _explained(batches: Iterable[Any], context: ReadContext) -> Iterator[Any]:
    """From a pipe, batches are read after `read_arrow` has returned."""
    with translate_errors(context, *_damage()):
        yield from filter(len, batches)


def _file(source: Source) -> Any:
    import pyarrow as pa

    source = source.with_random_access()
    return pa.OSFile(str(source.path)) if source.path else source


def _height(schema: Any, context: ReadContext) -> int:
    """The rows in a batch. Each column of each has a fixed cost, so a wide table gets larger ones."""
    width = max(
        1, sum(getattr(field.type, "list_size", 512 * field.type.num_fields or 1) for field in schema)
    )
    work, memory = context.budget.work_bytes, context.budget.memory
    most = 16 * work if memory is None else max(work, memory // 16)
    return max(1, min(max(work // 2, 8 * 4096 * len(schema)), most) // (8 * width))


def _parquet(source: Source, context: ReadContext) -> Iterator[Any]:
    from pyarrow import parquet

    file = parquet.ParquetFile(
        _file(source), buffer_size=1 << 16, pre_buffer=False, page_checksum_verification=True
    )
    rows, columns = file.metadata.num_rows, file.metadata.num_columns
    context.budget.require_shape((rows, columns))
    if not context.budget.fits(size := 4 * rows * max(1, columns - len(context.options.drop) - 1)):
        context.budget.require_disk(size)
    groups = [file.metadata.row_group(index) for index in range(file.num_row_groups)]
    largest = max((group.total_byte_size for group in groups), default=0)
    require_room(min(largest, columns * _PAGE_BYTES), f"A page of each column is held. {_SMALLER}", context)
    height, count = _height(file.schema_arrow, context), 0
    for batch in file.iter_batches(height, use_threads=False):
        count += len(batch)
        yield batch.replace_schema_metadata(file.schema_arrow.metadata) if count == len(batch) else batch
    if count != rows:
        raise context.damaged(f"it promises {rows} rows, and has {count}")


def _ipc(source: Source, context: ReadContext) -> Iterator[Any]:
    for batch in _stored_batches(source, context):
        require_room(batch.get_total_buffer_size(), f"A batch is held whole. {_SMALLER}", context)
        batch.validate(full=True)  # nothing else checks its offsets before they are followed
        height = _height(batch.schema, context)
        yield from (batch.slice(start, height) for start in range(0, len(batch), height))


def _stored_batches(source: Source, context: ReadContext) -> Iterable[Any]:
    from pyarrow import ipc

    if source.head.startswith(b"ARROW1"):
        file = ipc.open_file(_file(source), options=ipc.IpcReadOptions(use_threads=False))
        return map(file.get_batch, range(file.num_record_batches))
    if source.head.startswith(b"FEA1"):
        from pyarrow import feather

        stored = _file(source)
        require_room(stored.seek(0, 2), "Feather 1 is held whole. Save it as Feather 2 or Parquet.", context)
        with warnings.catch_warnings(action="ignore"):  # pyarrow deprecates this version
            return list(feather.read_table(stored, use_threads=False).to_batches())
    return _streamed_batches(source, context)


def _streamed_batches(source: Source, context: ReadContext) -> Iterator[Any]:
    from pyarrow import ipc

    end = 0
    for batch in ipc.open_stream(source, options=ipc.IpcReadOptions(use_threads=False)):
        end = source.tell()
        yield batch
    if source.tell() == end:
        context.warn("The stream lacks its end mark, so it may be cut off. Check the number of rows.")
    if source.drain():
        raise context.error("more follows the end of the stream. Save the table as one stream.")
