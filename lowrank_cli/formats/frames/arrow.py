"""Parquet, Feather and Arrow streams, told apart without pyarrow."""

import re

from lowrank_cli.errors import import_extra
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.dataset import Dataset
from lowrank_cli.formats.io.source import Source

_FORMATS = {
    rb"PAR1\x15": "Parquet",
    rb"ARROW1\0\0|FEA1.*\0": "Feather",
    rb"\xff{4}...\0[\x04-\x20]\0\0\0": "Arrow stream",
}


def is_arrow(head: bytes) -> bool:
    return _format(head) is not None


def read_arrow(source: Source, context: ReadContext) -> Dataset:
    name = str(_format(source.head))
    import_extra("pyarrow", "arrow", f"Reading {name}")
    from lowrank_cli.formats.frames import arrow_batches, arrow_table

    with arrow_batches.translate_arrow_errors(context):
        batches, rows = arrow_batches.open_batches(source, context)
        return arrow_table.read_batches(batches, rows, name, context)


def _format(head: bytes) -> str | None:
    return next((name for magic, name in _FORMATS.items() if re.match(magic, head, re.DOTALL)), None)
