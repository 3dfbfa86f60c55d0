"""Where a table's numbers are, judged from its first rows: title, header, labels, and the rest."""

import itertools
from collections import Counter
from dataclasses import dataclass

from lowrank_cli.formats import numbers
from lowrank_cli.formats.job import Job
from lowrank_cli.formats.table.cells import WHITE_SPACE, Row
from lowrank_cli.formats.table.guesses import counts, is_index_name, is_numeric_header, warn_of_doubts


@dataclass(frozen=True)
class Layout:
    separator: str
    first_line: int  # of the data
    width: int  # cells in a row, without empty ones at its end
    margin: int  # empty cells at its start
    values: range  # the cells that are the matrix
    label: int | None  # the cell that names the row
    header: list[str] | None  # as wide as a row
    is_complex: bool


def find_layout(sample: list[Row], separator: str, job: Job) -> Layout:
    rows = [row for row in sample if row.length and not row.is_comment]
    if not any(map(_has_number, rows)):
        rows = [row for row in sample if row.length and (not row.is_comment or _is_numbered(row))]
    if not rows:
        raise job.error("the file is empty, or holds only comments. Check the program that wrote it.")
    width = _width(rows)
    above, header, body = _split_head(rows, width, separator, job)
    if header is None and job.labels in ("auto", "columns", "both"):
        header = _commented_header(sample, body[0], width, separator)
    if header is None and (
        job.labels in ("columns", "both") or (job.labels == "auto" and is_numeric_header(body, job))
    ):
        header = body.pop(0)
    if not body:
        raise job.error("there is a header, but no row of numbers. The table is empty.", rows[-1].line)
    names = None if header is None else _names(header, body, width, job)
    width = max(width, len(names or ()))
    margin = _margin(body, names) if names else 0
    values, label = _split_columns(body, names, range(margin, width), job)
    first_line = _first_line(sample, [*above, header] if header else above)
    is_complex = any(
        numbers.is_complex(cell) for row in body for cell in row.cells[values.start : values.stop]
    )
    layout = Layout(separator, first_line, width, margin, values, label, names, is_complex)
    _report(layout, above, header, job)
    if job.labels == "auto":
        warn_of_doubts(body, header is not None, label is not None, job)
    return layout


def _has_number(row: Row) -> bool:
    return any(map(numbers.is_number, row.cells))


def _is_numbered(row: Row) -> bool:
    return row.cells[0][1:].isalnum() and _has_number(row)


def _width(rows: list[Row]) -> int:
    """The length of most rows of numbers, or the greater where two are as common."""
    numeric = [row for row in rows if _has_number(row)] or rows
    counts = Counter(len(row.cells) for row in numeric)
    usual = max(counts, key=lambda count: (counts[count], count))
    return max(row.length for row in numeric if len(row.cells) == usual)


def _split_head(
    rows: list[Row], width: int, separator: str, job: Job
) -> tuple[list[Row], Row | None, list[Row]]:
    """The rows that are passed over, the header if it is text, and the rows of data."""
    if job.labels == "none":
        return [], None, rows
    model = next((row for row in reversed(rows) if row.length == width and _has_number(row)), None)
    if model is None:
        raise job.error(_why_no_numbers(rows[-1]), rows[-1].line)
    head = list(itertools.takewhile(lambda row: _is_header(row, model) or not _is_full(row, width), rows))
    headers = [row for row in head if _is_header(row, model) and job.labels != "rows"]
    headers = [
        row for row in headers if row.length >= width or _lacks_corner(row, rows[len(head) :], separator, job)
    ]
    if not headers:
        start = len(list(itertools.takewhile(lambda row: _is_title(row, model), head)))
        return rows[:start], None, rows[start:]
    # Group names above the header repeat or leave gaps, and units below it come later.
    header = max(headers, key=lambda row: len(set(row.cells) - {""}))
    start = rows.index(headers[-1]) + 1
    return [row for row in rows[:start] if row is not header], header, rows[start:]


def _why_no_numbers(last: Row) -> str:
    if dressed := [cell for cell in last.cells if cell and not numbers.is_name(cell)]:
        return str(numbers.fault(dressed[0]))
    return "there is no row of numbers, so the table is empty. Check that it is the right file."


def _is_full(row: Row, width: int) -> bool:
    return row.length >= width and _has_number(row)


def _is_header(row: Row, model: Row) -> bool:
    """Whether the row has names where `model` has numbers. A few whole numbers may be among them."""
    cells = row.cells[: row.length]
    if len(row.cells) == model.length - 1 == len(cells):
        cells = ["", *cells]
    if len(cells) < model.length:
        return False
    beside = [
        cell
        for cell, value in itertools.zip_longest(cells, model.cells[: len(cells)], fillvalue="")
        if not numbers.is_name(value)
    ]
    names = sum(map(numbers.is_name, beside))
    if figures := list(filter(numbers.is_number, beside)):
        return names > max(1, len(figures)) and all(map(str.isdigit, figures))
    return names > 1 or (names == 1 and not any(cell and not numbers.is_name(cell) for cell in beside))


def _lacks_corner(row: Row, body: list[Row], separator: str, job: Job) -> bool:
    """Whether a row one cell short is a header as R writes it, above row labels, and not a title."""
    first = _column(body, 0)
    if job.labels == "both" or (separator != WHITE_SPACE and row.length > 1 and all(map(str.isdigit, first))):
        return True
    quoted = all(line.text.startswith('"') for line in (row, *body))
    return quoted or all(map(numbers.is_name, first)) or (row.length > 1 and len(first) > 2 and counts(first))


def _is_title(row: Row, model: Row) -> bool:
    """Whether the row is a caption, and cannot be a labelled row with values missing."""
    if not numbers.is_name(next(filter(None, row.cells))):
        return False
    if numbers.is_name(model.cells[0]):
        return len(row.cells) < model.length and not _has_number(row)
    return row.length < model.length


def _commented_header(sample: list[Row], first: Row, width: int, separator: str) -> Row | None:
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


def _names(header: Row, body: list[Row], width: int, job: Job) -> list[str]:
    names = header.cells[: max(header.length, width)]
    if len(names) == width - 1:
        return ["", *names]
    if len(names) < width:
        raise job.error(
            f"the header has {len(names)} cells, and line {body[0].line} has {width}. Make them agree.",
            header.line,
        )
    return names


def _margin(body: list[Row], names: list[str]) -> int:
    """How many columns are empty at the left, as when a sheet's table does not start in its corner."""
    return min(
        next((index for index, cell in enumerate(cells) if cell), 0)
        for cells in (names, *(row.cells for row in body))
    )


def _split_columns(
    body: list[Row], names: list[str] | None, cells: range, job: Job
) -> tuple[range, int | None]:
    """The columns of numbers, and the one that labels the rows. Text is passed over only at the edges."""
    if job.labels in ("none", "columns") or (job.labels == "auto" and len(cells) == 1):
        return cells, None
    if len(cells) == 1:
        raise job.error("its only column was taken as labels. Choose another value for --labels.")
    label = cells[0] if job.labels != "auto" or _is_index(body, cells[0], names) else None
    values = unlabelled = cells[label is not None :]
    while values and _is_text(_column(body, values[0])):
        values = values[1:]
    while values and _is_text(_column(body, values[-1])):
        values = values[:-1]
    if not values or len(unlabelled) > 2 * len(values) + 1:  # mostly text, which the parser will point at
        return unlabelled, label
    return values, values.stop if label is None and values.stop < cells.stop else label


def _column(body: list[Row], index: int) -> list[str]:
    return [row.cells[index] for row in body if index < len(row.cells)]


def _is_index(body: list[Row], index: int, names: list[str] | None) -> bool:
    cells = _column(body, index)
    if names and is_index_name(names[index]):
        return True
    alone_in_quotes = all(row.text.startswith('"') and row.text.count('"') == 2 for row in body)
    if alone_in_quotes and not any("," in cell for cell in cells):
        return True
    return sum(map(numbers.is_name, cells)) > sum(map(numbers.is_number, cells))


def _is_text(cells: list[str]) -> bool:
    return any(map(numbers.is_name, cells)) and not any(map(numbers.is_number, cells))


def _first_line(sample: list[Row], head: list[Row]) -> int:
    """Where the data begins, counting rows that look like comments: their label may begin with #."""
    last = max((row.line for row in head), default=0)
    return next(row.line for row in sample if row.line > last)


def _report(layout: Layout, above: list[Row], header: Row | None, job: Job) -> None:
    if above:
        lines = ", ".join(str(row.line) for row in above[:8]) + ", ..." * (len(above) > 8)
        harmless = all(row.length == 1 or (header and row.line < header.line) for row in above)
        (job.note if harmless else job.warn)(f"Passed over the text above the table (line {lines}).")
    if header:
        job.note(f"Took line {header.line} as column labels.")
    if layout.label is not None:
        job.note(f"Took column {layout.label + 1} as row labels.")
    edges = (*range(layout.margin, layout.values.start), *range(layout.values.stop, layout.width))
    if left_out := [str(index + 1) for index in edges if index != layout.label]:
        job.warn(f"Left out column {', '.join(left_out)}, which holds text.")
