"""Excel and OpenDocument workbooks. A sheet is laid out by the rules for a CSV of it."""

import itertools
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io.source import Source
from lowrank_cli.formats.text.table.cells import SAMPLE_ROWS, Row, as_text, sample_height
from lowrank_cli.formats.text.table.grid import COMMENT_MARKS
from lowrank_cli.formats.text.table.layout import find_layout
from lowrank_cli.formats.text.table.parser import Parser
from lowrank_cli.formats.text.triplets.matrix import listed_matrix
from lowrank_cli.formats.text.triplets.parser import ListParser
from lowrank_cli.formats.variable import Variable
from lowrank_cli.runtime.types import Array

Line: TypeAlias = tuple[int, list[Any]]  # a row's number in the sheet, and its cells
_FORMAT = "spreadsheet"
_BLOCK_CELLS = 1 << 13


def read_spreadsheet(source: Source, context: ReadContext) -> Variable:
    from lowrank_cli.formats.frames.workbook import sheet_rows

    lines = _without_blank_runs(sheet_rows(source, context))
    head = [next(lines)]
    width = len(head[0][1])
    head += itertools.islice(lines, min(SAMPLE_ROWS, 2 * sample_height(width)))
    sample = _rows(head)
    if context.options.triplets:
        entries = ListParser(sample, "\t", context)
        batches = _batches(itertools.chain(head, lines), entries.layout.first_line, width)
        parts = (entries.part_of_rows(_rows(batch)) for batch in batches)
        return listed_matrix(parts, entries.edges, entries.dtype, _FORMAT, context)
    parser = Parser(find_layout(sample, "\t", context), context)
    batches = _batches(itertools.chain(head, lines), parser.layout.first_line, width)
    return parser.variable((_block(batch, parser) for batch in batches), _FORMAT)


def _without_blank_runs(lines: Iterator[Line]) -> Iterator[Line]:
    """One blank row says as much as a million."""
    for blank, run in itertools.groupby(lines, lambda line: line[1][0] == "" and set(line[1]) == {""}):
        yield from itertools.islice(run, 1 if blank else None)


def _batches(lines: Iterator[Line], first_line: int, width: int) -> Iterator[list[Line]]:
    lines = itertools.dropwhile(lambda line: line[0] < first_line, lines)
    while batch := list(itertools.islice(lines, max(1, _BLOCK_CELLS // width))):
        yield batch


def _rows(lines: list[Line]) -> list[Row]:
    return [Row(number, texts := list(map(as_text, cells)), "\t".join(texts)) for number, cells in lines]


def _block(batch: list[Line], parser: Parser) -> Array:
    """Plain numbers are taken as they are. Any other batch goes through the parser of text."""
    layout = parser.layout
    columns = list(zip(*(cells for _, cells in batch), strict=True))
    values = [columns[index] for index in layout.values]
    outside = itertools.chain(*columns[: layout.margin], *columns[layout.width :])
    if (
        set(map(type, itertools.chain(*values))) <= {float, int}
        and set(outside) <= {""}
        and not any(
            isinstance(cell, str) and cell.lstrip().startswith(tuple(COMMENT_MARKS)) for cell in columns[0]
        )
        and np.isfinite(block := np.array(values, parser.dtype).T).all()
    ):
        return parser.accept(block, [] if layout.label is None else list(map(as_text, columns[layout.label])))
    return parser.parse_rows(_rows(batch))
