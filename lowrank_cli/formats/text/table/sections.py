"""Telling a table's rows apart: titles, the header, and data."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.text import numbers
from lowrank_cli.formats.text.table.cells import WHITE_SPACE, Row, column
from lowrank_cli.formats.text.table.guesses import (
    is_numeric_header,
    is_second_level,
    repeats,
    rises,
    whole_share,
)
from lowrank_cli.formats.text.table.scales import is_named_scale, is_same_scale
from lowrank_cli.formats.text.table.units import split_units

_ROW_NUMBER = re.compile(r"\d+(\.[1-9]\d*)?")


@dataclass(frozen=True)
class Sections:
    above: list[Row]  # titles and the like, which are passed over
    header: Row | None
    body: list[Row]
    width: int  # of the body
    first_line: int  # after the header and the titles; the label of a row there may look like a comment


def find_sections(sample: list[Row], separator: str, context: ReadContext) -> Sections:
    rows = [row for row in sample if row.length and not row.is_comment]
    if not any(row.has_number for row in rows):
        rows = [row for row in sample if row.length and (not row.is_comment or _is_numbered(row))]
    if not rows:
        raise context.error("the file is empty, or holds only comments. Check the program that wrote it.")
    width = _width(rows)
    above, header, body = _split_head(rows, width, separator, context)
    commented = None
    if header is None and context.labels not in ("none", "rows"):
        commented = commented_header(sample, body[0], width, separator)
    numeric = [row for row in body if row.has_number]
    if scales := numeric[: _count_numeric_headers(header or commented, numeric, context)]:
        # Rows without numbers are titles or units if a header of numbers follows them, and else missing.
        end = body.index(scales[-1]) + 1
        above, body = [*above, *([header] if header else []), *body[:end]], body[end:]
        header = max(reversed(scales), key=lambda row: len(set(row.cells)))  # the least rounded
        above.remove(header)
    header = header or commented
    units, body = split_units(body, context) if header else ([], body)
    if not body:
        raise context.error("there is a header, but no row of numbers. The table is empty.", rows[-1].line)
    last_above = max((row.line for row in (*above, header, *units) if row), default=0)
    return Sections(above, header, body, width, next(row.line for row in sample if row.line > last_above))


def _count_numeric_headers(header: Row | None, rows: list[Row], context: ReadContext) -> int:
    """How many of these rows are labels of the columns, besides a `header` of text."""
    if not rows or context.labels != "auto":
        return int(bool(rows) and header is None and context.labels in ("columns", "both"))
    # There may be several scales, such as wavelengths and the same as wavenumbers.
    if not is_named_scale(rows):
        # A second scale would make the first look like data.
        apart = [rows[0], *rows[2:]] if len(rows) > 2 and is_same_scale(rows[0], rows[1:]) else rows
        if not (is_second_level(header, rows, context) if header else is_numeric_header(apart, context)):
            return 0
    count = 1
    while count < len(rows) and (is_named_scale(rows[count:]) or is_same_scale(rows[0], rows[count:])):
        count += 1
    return count


def _is_numbered(row: Row) -> bool:
    """Whether what looks like a comment is a row with a label such as #7."""
    return row.cells[0][1:].isalnum() and row.has_number


def _width(rows: list[Row]) -> int:
    """The length of most rows of numbers, or the greater where two are as common."""
    numeric = [row for row in rows if row.has_number] or rows
    tally = Counter(len(row.cells) for row in numeric)
    usual = max(tally, key=lambda length: (tally[length], length))
    return max(row.length for row in numeric if len(row.cells) == usual)


def _split_head(
    rows: list[Row], width: int, separator: str, context: ReadContext
) -> tuple[list[Row], Row | None, list[Row]]:
    """The rows that are passed over, the header if it is text, and the rows of data."""
    if context.labels == "none":
        return [], None, rows
    model = next((row for row in reversed(rows) if row.length == width and row.has_number), None)
    if model is None:
        raise context.error(_why_no_numbers(rows[-1]), rows[-1].line)
    head = list(itertools.takewhile(lambda row: not _is_whole_data(row, model), rows))
    named = [row for row in head if _is_header(row, model) and context.labels != "rows"]
    body = rows[len(head) :]
    headers = [
        row
        for row in named
        if _spans_table(row, body, width, separator, context)
        or (row is named[-1] and row.length < width and _has_row_numbers(row, body, separator, context))
    ]
    if not headers:
        start = len(list(itertools.takewhile(lambda row: _is_title(row, model), head)))
        return rows[:start], None, rows[start:]
    # Group names above the header repeat or leave gaps, and units below it come later.
    header = max(headers, key=lambda row: len(set(row.cells) - {""}))
    start = rows.index(headers[-1]) + 1
    return [row for row in rows[:start] if row is not header], header, rows[start:]


def _why_no_numbers(last: Row) -> str:
    if formatted := [cell for cell in last.cells if cell and not numbers.is_name(cell)]:
        return str(numbers.fault(formatted[0]))
    remedy = "If it lists edges, pass --triplets" if last.length == 2 else "Check that it is the right file"
    return f"there is no row of numbers, so the table is empty. {remedy}."


def _is_whole_data(row: Row, model: Row) -> bool:
    shaped = row.length >= model.length and row.has_number
    return shaped and not _is_header(row, model) and not _is_title(row, model)


def _is_header(row: Row, model: Row) -> bool:
    """Whether the row has names where `model` has numbers. A few whole numbers may be among them."""
    cells = row.cells[: row.length]
    if len(row.cells) == model.length - 1 == len(cells):
        cells = ["", *cells]
    if len(cells) < model.length:
        return False
    pairs = itertools.zip_longest(cells, model.cells[: len(cells)], fillvalue="")
    beside = [cell for cell, value in pairs if not numbers.is_name(value)]
    names = sum(map(numbers.is_name, beside))
    if figures := list(filter(numbers.is_number, beside)):
        return names > max(1, len(figures)) and all(map(str.isdigit, figures))
    return names > 1 or (names == 1 and not any(cell and not numbers.is_name(cell) for cell in beside))


def _spans_table(names: Row, body: list[Row], width: int, separator: str, context: ReadContext) -> bool:
    """Whether a row of names is a header and not a title. R leaves out the name above the row labels."""
    if names.length >= width:
        return names.length == width or separator != WHITE_SPACE
    first = column(body, 0)
    quoted = all(row.text.startswith('"') for row in (names, *body))
    return context.labels == "both" or quoted or all(map(numbers.is_name, first))


def _has_row_numbers(names: Row, body: list[Row], separator: str, context: ReadContext) -> bool:
    """Whether names that are one short stand above R's row numbers, which in a subset need not count."""
    first = column(body, 0)
    numbered = len(first) > 1 and all(map(_ROW_NUMBER.fullmatch, first))
    # R calls a row that is drawn again 4.1, after a row 4.
    numbered = numbered and all(cell.partition(".")[0] in first for cell in first)
    if not numbered or (separator == WHITE_SPACE and repeats(first)):
        return False
    # A single word is more often a title.
    if likely := names.length > 1 or (rises(first) and whole_share(column(body, 1)) < 0.5):
        context.warn(f"Line {names.line} is one name short, so column 1 was taken as row labels.")
    elif len(first) > 2 and rises(first):
        context.warn(f"Line {names.line} was taken as a title. If it is R's header, pass --labels both.")
    return likely


def _is_title(row: Row, model: Row) -> bool:
    """Whether the row is a caption, and cannot be a labelled row with values missing."""
    if not numbers.is_name(next(filter(None, row.cells))):
        return False
    if numbers.is_name(model.cells[0]):
        return len(row.cells) != len(model.cells) and not row.has_number
    return row.length != model.length and 2 * sum(map(numbers.is_number, row.cells)) <= row.length


def commented_header(sample: list[Row], first: Row, width: int, separator: str) -> Row | None:
    """The names in the comment above the data, as numpy.savetxt writes a header."""
    above = [row for row in sample if row.line < first.line and row.length]
    if not above or not above[-1].is_comment or above[-1].text.startswith("```"):
        return None
    row = above[-1]
    corner = row.cells[0].lstrip("#% ")
    cells = [corner or row.cells[0], *row.cells[1 : row.length]]
    if not corner and separator == WHITE_SPACE:
        del cells[0]
    if len(cells) == width and not any(map(numbers.is_number, cells)):
        return Row(row.line, cells, row.text)
    return None
