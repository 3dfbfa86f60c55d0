"""Parquet, Feather and Arrow streams."""

import os

from lowrank_cli.errors import import_extra
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io.source import Source
from lowrank_cli.formats.signatures import arrow_format
from lowrank_cli.formats.variable import Variable


def read_arrow(source: Source, context: ReadContext) -> Variable:
    name = str(arrow_format(source.head))
    if context.budget.is_tight:
        # Arrow's own allocator is faster, but keeps some 30 MB. The choice is made once, on first use.
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    pyarrow = import_extra("pyarrow", "arrow", f"Reading {name}")
    from lowrank_cli.formats.frames import arrow_batches, arrow_table

    with arrow_batches.translate_arrow_errors(context):
        batches, rows = arrow_batches.open_batches(source, context)
        variable = arrow_table.read_batches(batches, rows, name, context)
    pyarrow.default_memory_pool().release_unused()
    return variable
