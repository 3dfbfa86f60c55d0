"""Reading a table into memory, into a spool, or straight through from a pipe."""

import io
import itertools
import re
from collections.abc import Iterator
from typing import Any

from lowrank_cli.engine.types import Array
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.dataset import Dataset
from lowrank_cli.formats.io.rows import FlatRows, PipedRows
from lowrank_cli.formats.io.source import Source
from lowrank_cli.formats.io.spool import Spool
from lowrank_cli.formats.metadata import Axis, Metadata
from lowrank_cli.formats.text.lines import Chunk, decode, read_chunks
from lowrank_cli.formats.text.table.cells import SEPARATORS, WHITE_SPACE, Row, find_separator, split_rows
from lowrank_cli.formats.text.table.layout import find_layout
from lowrank_cli.formats.text.table.parser import Parser

_SAMPLE_ROWS, _SAMPLE_BYTES = 200, 1 << 18  # a wide table is judged by fewer rows,
_FEWEST_ROWS = 6  # but by this many at least
_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt", re.IGNORECASE)


def read_table(source: Source, context: ReadContext) -> Dataset:
    context.log.used.add("labels")
    chunks = read_chunks(source, context)
    parser, first = _start(chunks, context)
    layout, values = (
        parser.layout,
        _values(_blocks(itertools.chain([first], chunks), parser, context), parser, context),
    )
    rows = Axis(labels=None if layout.label is None else parser.labels)
    columns = Axis(labels=layout.header and layout.header[layout.values.start : layout.values.stop])
    return Dataset(values, f"table with {SEPARATORS[layout.separator]}", Metadata((rows, columns)))


def _values(blocks: Iterator[Array], parser: Parser, context: ReadContext) -> Any:
    columns = len(parser.layout.values)
    if context.one_pass:
        return PipedRows(lambda _: blocks, None, columns, parser.dtype)
    spool = Spool(
        parser.dtype, context, lambda size: context.budget.fits_while_parsing(size + 64 * len(parser.labels))
    )
    for block in blocks:
        spool.append(block)
    shape = (len(spool) // columns, columns)
    return spool.array().reshape(shape) if spool.in_memory else FlatRows(spool, shape, context)


def _start(chunks: Iterator[Chunk], context: ReadContext) -> tuple[Parser, Chunk]:
    """A parser for this table, and the first chunk of its data."""
    head, lines = _read_head(chunks)
    separator = find_separator(lines)
    sample = list(split_rows(lines, 1, separator, context))
    _refuse_lookalikes(sample, separator, context)
    parser = Parser(layout := find_layout(sample, separator, context), context)
    if layout.header or layout.label is not None:
        _check_encoding(head.text[:_SAMPLE_BYTES], context)
    return parser, head.after(layout.first_line - 1)


def _read_head(chunks: Iterator[Chunk]) -> tuple[Chunk, list[str]]:
    """The first chunks as one, and the lines by which to judge it: the same whatever the chunks' size."""
    texts, lines = [], list[str]()
    rows = size = quotes = 0
    for chunk in chunks:
        texts.append(chunk.text)
        for line in io.BytesIO(chunk.text):
            lines.append(decode(line[:-1]))
            if re.match(rb"\s*[^\s#%]|#\w", line):
                rows, size, quotes = rows + 1, size + len(line), quotes + line.count(b'"')
            enough = rows >= _SAMPLE_ROWS or (size >= _SAMPLE_BYTES and rows >= _FEWEST_ROWS)
            if enough and (quotes % 2 == 0 or rows > 2 * _SAMPLE_ROWS):
                return Chunk(b"".join(texts), 1), lines
    return Chunk(b"".join(texts), 1), lines or [""]


def _blocks(chunks: Iterator[Chunk], parser: Parser, context: ReadContext) -> Iterator[Array]:
    yield from map(parser.parse, chunks)
    if parser.labels and _TOTAL.fullmatch(parser.labels[-1]):
        context.warn(
            f"The last row, {parser.labels[-1]!r}, was taken as data. If it holds totals, remove it."
        )


def _check_encoding(text: bytes, context: ReadContext) -> None:
    if "\ufffd" in text.decode(errors="replace")[:-1]:
        context.warn(
            "The labels are not UTF-8 and were read as Windows-1252. If they look wrong, save as UTF-8."
        )


def _refuse_lookalikes(sample: list[Row], separator: str, context: ReadContext) -> None:
    """Refuse the formats that would pass for a table and mean something else."""
    if separator != WHITE_SPACE or context.labels != "auto":
        return
    if banner := next((row for row in sample if "%matrixmarket" in row.text.lower()), None):
        raise context.error(
            "this is Matrix Market with other text before its '%%MatrixMarket'. Remove that text.",
            banner.line,
        )
    types = [row for row in sample if row.text.startswith("# type: ")]
    if len(types) > 1 or (types and types[0].cells[2:] not in (["matrix"], ["bool", "matrix"])):
        raise context.error("this is Octave's text format. Save it with -v7 instead.", types[-1].line)
    rows = [row for row in sample if not row.is_comment]
    named = ".mtx" in context.name.lower() or any("coordinate" in row.cells for row in sample[:1])
    if len(rows) > 1 and _is_size_line(rows[0], rows[1:], named):
        raise context.error(
            "this looks like Matrix Market without its first line, such as "
            "'%%MatrixMarket matrix coordinate real general'. Add that, "
            "or read it as a table with --labels none.",
            rows[0].line,
        )


def _is_size_line(first: Row, below: list[Row], named: bool) -> bool:
    if len(first.cells) != 3 or not all(cell.isdecimal() and len(cell) < 19 for cell in first.cells):
        return False
    *shape, count = map(int, first.cells)
    within = all(
        cell.isdecimal() and len(cell) < 19 and 1 <= int(cell) <= side
        for row in below
        for cell, side in zip(row.cells, shape, strict=False)
    )
    return named or (within and count > 2 and (count == len(below) or count > len(below) >= _SAMPLE_ROWS - 1))
