"""A row group too large to hold, read a strip of columns at a time and served from a temporary copy."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io.spool import Spool
from lowrank_cli.formats.text.table.store import require_room
from lowrank_cli.runtime.chunks import spans

SMALLER = "Save it in smaller row groups or batches, or as .npy."


def in_strips(
    read: Callable[[range], Any], schema: Any, size: int, height: int, context: ReadContext
) -> Iterator[Any]:
    """Batches of `height` rows. `read` gives a table of some columns; all together take `size` bytes."""
    spool = Spool(np.uint8, context)
    width = len(schema) * 2 * context.budget.work_bytes // max(1, size)
    require_room(3 * size // len(schema), f"A column of a row group is held whole. {SMALLER}", context)
    tiles = []
    for columns in spans(range(len(schema)), width):
        strip = read(columns).combine_chunks()
        require_room(2 * strip.nbytes, f"A column of a row group is held whole. {SMALLER}", context)
        strip.validate(full=True)
        tiles.append([_put(batch, spool) for batch in strip.to_batches(height)])
        del strip
        pa.default_memory_pool().release_unused()
    for band in zip(*tiles, strict=True):
        parts = (pa.ipc.open_stream(pa.py_buffer(spool.read(*place))).read_next_batch() for place in band)
        yield pa.RecordBatch.from_arrays([column for part in parts for column in part.columns], schema=schema)


def _put(batch: Any, spool: Spool) -> tuple[int, int]:
    """Where the batch starts in the spool, and its bytes."""
    start, sink = len(spool), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema.remove_metadata()) as writer:
        writer.write_batch(batch)
    spool.append(np.frombuffer(sink.getvalue(), np.uint8))
    return start, len(spool) - start
