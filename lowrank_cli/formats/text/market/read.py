"""Reading a Matrix Market file, whatever its kind."""

from functools import partial

import numpy as np

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io.source import Source
from lowrank_cli.formats.text import lines
from lowrank_cli.formats.text.market.array import read_array
from lowrank_cli.formats.text.market.entries import read_entries
from lowrank_cli.formats.text.market.header import read_header
from lowrank_cli.formats.variable import Format, Variable

_FORMAT = Format("Matrix Market", ".mtx", "table")


def read_market(source: Source, context: ReadContext) -> Variable:
    header, body = read_header(lines.read_chunks(source, context), context)
    if not header.indices:
        return Variable(read_array(body, header, context), _FORMAT)
    from lowrank_cli.formats.text.market.coordinate import read_coordinates  # SciPy is slow to import

    entries, find_line = read_entries(body, header, context), partial(_find_line, source, context)
    return Variable(read_coordinates(entries, header, context, find_line), _FORMAT)


def _find_line(source: Source, context: ReadContext, row: int, column: int) -> int | None:
    """Where an entry is listed. Lines are not kept for every entry, so the file is read again."""
    if source.rewinds:
        source.seek(0)
        header, body = read_header(lines.read_chunks(source, context), context)
        for entries in read_entries(body, header, context):
            if len(matches := np.flatnonzero((entries.rows == row) & (entries.columns == column))):
                return entries.line_of(int(matches[0]))
    return None
