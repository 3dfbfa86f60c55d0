"""Parquet and Feather, through pyarrow."""

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.dataset import Dataset
from lowrank_cli.formats.io.source import Source


def is_arrow(head: bytes) -> bool:
    return head.startswith(b"PAR1\x15")


def read_arrow(source: Source, context: ReadContext) -> Dataset:
    raise context.error("this is a Parquet file. Save the table as CSV or .npy.")
