"""A list of entries as rows of text: its header, and its ids and values."""

from collections import Counter
from dataclasses import replace

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.text import numbers
from lowrank_cli.formats.text.lines import Chunk
from lowrank_cli.formats.text.table.cells import Row, column
from lowrank_cli.formats.text.table.grid import Grid
from lowrank_cli.formats.text.table.guesses import integers, repeats
from lowrank_cli.formats.text.table.layout import Layout, header_names, margin_of
from lowrank_cli.formats.text.table.parser import Parser
from lowrank_cli.formats.text.table.sections import commented_header
from lowrank_cli.formats.text.table.units import split_units
from lowrank_cli.formats.text.triplets.matrix import IdColumn, Part, choose_columns
from lowrank_cli.formats.text.triplets.signs import are_id_names


class ListParser(Parser):
    def __init__(self, sample: list[Row], separator: str, context: ReadContext) -> None:
        layout, self._ids = _find_layout(sample, separator, context)
        super().__init__(layout, replace(context, keep_gaps=False))
        self.edges = not layout.values

    def part(self, chunk: Chunk) -> Part:
        self._seen_bytes += len(chunk.text)
        return self._from_grid(chunk) or self.part_of_rows(self._split(chunk))

    def part_of_rows(self, rows: list[Row]) -> Part:
        rows = list(filter(self._is_data, rows))
        for row in rows:
            if not self._has_shape(row):
                raise self._first_fault([row])
            for index in self._ids:
                if not row.cells[index]:
                    raise self.context.error(
                        f"in column {index + 1}, an id is missing. Fill it in, or remove its row.", row.line
                    )
        values = None if self.edges else self._finite(rows)
        if values is None and not self.edges:
            raise self._first_fault(rows)
        return column(rows, self._ids[0]), column(rows, self._ids[1]), values

    def _from_grid(self, chunk: Chunk) -> Part | None:
        layout = self.layout
        if not (grid := Grid.of(chunk.text, layout.separator, layout.width)):
            return None
        left, right = (_id_column(grid, index) for index in self._ids)
        if left is None or right is None:
            return None
        if self.edges:
            return left, right, None
        if (values := grid.integers(layout.values[0])) is None:
            values = self._convert(grid.text(layout.values).replace('"', " "), len(grid), "\t")
        return None if values is None else (left, right, values)

    def _has_shape(self, row: Row) -> bool:
        """A value left out of a row would bring the next column into its place."""
        return row.length <= self.layout.width <= len(row.cells)

    def _is_marked_label(self, row: Row) -> bool:
        if is_entry := _is_tagged(row, self.layout.width):
            self._warn_once("Full rows that begin like a comment were taken as data", row.line)
        return is_entry


def _id_column(grid: Grid, index: int) -> IdColumn | None:
    if (integers := grid.integers(index)) is not None:
        return integers
    return words if all(words := grid.words(index)) else None


def _is_tagged(row: Row, width: int) -> bool:
    """Whether a row that begins like a comment is an entry whose first id is such as #news."""
    return row.length == width and row.cells[0][1:2].isalnum() and (width == 2 or row.has_number)


def _find_layout(sample: list[Row], separator: str, context: ReadContext) -> tuple[Layout, list[int]]:
    rows = [row for row in sample if row.length and not row.is_comment]
    if not rows:
        raise context.error("the file is empty, or holds only comments. Check the program that wrote it.")
    tally = Counter(len(row.cells) for row in rows)
    usual = max(tally, key=lambda length: (tally[length], length))
    width = max(row.length for row in rows if len(row.cells) == usual)
    start = next(index for index, row in enumerate(rows) if not _is_title(row, rows[index + 1 :], width))
    header, body = _split_header(rows[start:], context)
    if titles := rows[:start]:
        if separator == "," and titles[-1].length == width - 1 > 2 and integers(column(body, width - 1)):
            raise context.error(
                "the rows have one cell more than this header, as when commas both part the cells and mark "
                "decimals. Save the list with semicolons or decimal points, or name every column.",
                titles[-1].line,
            )
        context.warn(f"Passed over the text above the list, up to line {titles[-1].line}.")
    if header is None and context.labels != "none":
        header = commented_header(sample, body[0], width, separator)
        if header and _is_tagged(header, width) and not are_id_names(header.cells[:2]):
            context.warn(f"Line {header.line} was taken as the header. If it is data, pass --labels none.")
    units, body = split_units(body, context) if header else ([], body)
    names = header_names(header, body, width, context) if header else None
    width, margin = (len(names), margin_of(body, names)) if names else (width, 0)
    if header:
        context.note(f"Took line {header.line} as the header.")
    columns = choose_columns(body, names, range(margin, width), context)
    above = max((row.line for row in (*titles, header, *units) if row), default=0)
    # Comments at the top are left behind, so that the first chunk can be regular.
    data = (row for row in sample if row.line > above and (not row.is_comment or _is_tagged(row, width)))
    first_line = next(data, Row(above + 1, [], "")).line
    is_complex = any(numbers.is_complex(cell) for row in body for cell in row.pick(columns[2:]))
    return Layout(separator, first_line, width, margin, columns[2:], None, names, is_complex), columns[:2]


def _is_title(row: Row, below: list[Row], width: int) -> bool:
    if row.length >= width or row.has_number or len(row.cells) > width or not row.cells[0]:
        return False
    # R's header is one name short, above a column that names the rows.
    return row.length < max(2, width - 1) or (len(row.cells) < width and repeats(column(below, 0)))


def _split_header(rows: list[Row], context: ReadContext) -> tuple[Row | None, list[Row]]:
    first, below = rows[0], rows[1:]
    if context.labels in ("columns", "both") or (
        context.labels != "none" and _is_header(first, below, context)
    ):
        return first, below
    return None, rows


def _is_header(first: Row, below: list[Row], context: ReadContext) -> bool:
    cells = first.cells[: first.length]
    if cells == ["0", "1", "2"] and "," in first.text:  # as pandas heads columns that have no names
        context.warn(f"Line {first.line} was taken as an entry. If it is a header, pass --labels columns.")
    if not cells[0] and below and all(row.cells[0] for row in below):  # the corner above an index
        return len(cells) > 2 and (not first.has_number or cells[1:3] == ["0", "1"])
    if first.has_number or (len(cells) > 2 and not numbers.is_name(cells[2])):
        return False
    if len(cells) > 2 and all(cells[index] in column(below, index) for index in (0, 1)):
        return False  # an entry with a faulty value
    above_numbers = any(all(map(numbers.is_number, column(below, index))) for index in range(len(cells)))
    valued = len(cells) > 2 and any(row.has_number for row in below)
    if above_numbers or valued or set(cells) & set(context.options.drop):
        return True
    # Among edges between names, only the names can tell.
    if any(cell in row.cells for row in below for cell in cells):
        return False
    if are_id_names(cells[:2]) and not any(are_id_names(row.cells[:2]) for row in below):
        return True
    context.warn(f"Line {first.line} was taken as an edge. If it is a header, pass --labels columns.")
    return False
