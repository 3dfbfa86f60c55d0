"""Where a table's rows go: into memory, into a spool, or straight through from a pipe."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io.rows import FlatRows, PipedRows
from lowrank_cli.formats.io.spool import Spool
from lowrank_cli.runtime.types import Array

SLACK = 16 << 20  # what reading takes under any budget
LABEL_BYTES = 64


def store(
    blocks: Iterator[Array],
    columns: int,
    dtype: np.dtype[Any],
    beside: Callable[[], int] | None,
    context: ReadContext,
) -> Any:
    """The matrix of these blocks. `beside` gives the bytes held for labels and such, or is None for disk."""
    if context.one_pass:
        return PipedRows(lambda _: blocks, None, columns, dtype)
    budget = context.budget

    def may_hold(size: int) -> bool:
        held = budget.dense_bytes(size // dtype.itemsize, dtype)
        return beside is not None and budget.fits_while_parsing(held + beside())

    spool = Spool(dtype, context, may_hold)
    for block in blocks:
        spool.append(block)
    shape = (len(spool) // columns, columns)
    budget.require_shape(shape)
    return spool.array().reshape(shape) if spool.in_memory else FlatRows(spool, shape, context)


def require_room(size: int, remedy: str, context: ReadContext) -> None:
    if size > SLACK:
        context.budget.require(size, remedy)


def label_bytes(labels: list[str]) -> int:
    return LABEL_BYTES * len(labels) + sum(map(len, labels))


def require_label_room(size: int, context: ReadContext) -> None:
    require_room(size, "That is for its row labels so far. Leave them out with --drop.", context)
