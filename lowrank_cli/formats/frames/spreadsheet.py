"""Excel and OpenDocument workbooks, through python-calamine."""

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.dataset import Dataset
from lowrank_cli.formats.io.source import Source


def is_old_workbook(head: bytes) -> bool:
    """The newer kinds are zip archives, and are told by their members."""
    return head.startswith(b"\xd0\xcf\x11\xe0")


def read_spreadsheet(source: Source, context: ReadContext) -> Dataset:
    raise context.error("this is a spreadsheet or office document. Save the sheet as CSV.")
