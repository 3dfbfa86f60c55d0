"""Turning the rows of a table into numbers: a chunk at once if it is regular, else row by row."""

import re
from collections.abc import Iterator

import numpy as np

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.guard import unguarded
from lowrank_cli.formats.metadata import Axis, Metadata
from lowrank_cli.formats.text import numbers
from lowrank_cli.formats.text.lines import Chunk, decode
from lowrank_cli.formats.text.plain import plain_table
from lowrank_cli.formats.text.table.cells import WHITE_SPACE, Row, split_rows, unquote
from lowrank_cli.formats.text.table.gaps import Gaps, gap_value
from lowrank_cli.formats.text.table.grid import Grid
from lowrank_cli.formats.text.table.layout import Layout
from lowrank_cli.formats.text.table.store import label_bytes, require_label_room, store
from lowrank_cli.formats.variable import Format, Variable
from lowrank_cli.runtime.types import Array

# SciPy's parser is several times as fast as NumPy's, but this much text is read while it is imported.
_WORTH_IMPORTING = 8 << 20
_DECIMAL_COMMA = re.compile(r",(?!\d{3}(?!\d))|(?<![\d.,])(?:0|\d{4,})?,")  # cannot be grouping thousands
_UNGROUPED = re.compile(r"\s*-?[1-9]\d{0,2}\s*")
_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt", re.IGNORECASE)


class Parser:
    def __init__(self, layout: Layout, context: ReadContext) -> None:
        self.layout, self.context = layout, context
        self.dtype = np.dtype(complex if layout.is_complex else float)
        self.labels: list[str] = []
        self._label_bytes = 0
        self._gaps = Gaps(context)
        self._decimal_mark = ""  # settled by the first chunk that has one
        self._seen_bytes = 0
        self._first_lines: dict[str, int] = {}
        mark = re.escape(layout.separator)
        label = rf'"(?:[^"\n]|"")*"|[^"#%`/\n{mark}][^"\n{mark}]*'
        self._labelled_line = re.compile(rf"^({label}){mark}(.*\n)", re.MULTILINE)

    def variable(self, blocks: Iterator[Array], name: str, suffix: str = ".npy") -> Variable:
        """The table whose rows this parser yields as `blocks`."""
        layout = self.layout
        values = store(
            self._to_the_end(blocks),
            len(layout.values),
            self.dtype,
            lambda: self._label_bytes,
            self.context,
        )
        rows = Axis(labels=None if layout.label is None else self.labels)
        columns = Axis(labels=layout.header and [layout.header[index] for index in layout.values])
        return Variable(values, Format(name, suffix, "table"), Metadata((rows, columns)))

    def parse(self, chunk: Chunk) -> Array:
        self._seen_bytes += len(chunk.text)
        regular = self._without_dropped(chunk) if self.context.options.drop else self._regular(chunk)
        return self.parse_rows(self._split(chunk)) if regular is None else regular

    def parse_rows(self, rows: list[Row]) -> Array:
        rows = list(filter(self._is_data, rows))
        label = self.layout.label
        labels = [] if label is None else ["".join(row.cells[label : label + 1]) for row in rows]
        if (values := self._finite(rows)) is not None:
            return self.accept(values, labels)
        self.labels += labels
        return self._with_gaps(rows)

    def accept(self, finite: Array, labels: list[str]) -> Array:
        self._gaps.check(finite)
        self.labels += labels
        return finite

    def _to_the_end(self, blocks: Iterator[Array]) -> Iterator[Array]:
        counted = 0
        for block in blocks:
            self._label_bytes += label_bytes(self.labels[counted:])
            counted = len(self.labels)
            require_label_room(self._label_bytes, self.context)
            yield block
        self._gaps.finish()
        self.labels[:] = map(unguarded, self.labels)
        warn_of_totals(self.labels, self.context)

    def _regular(self, chunk: Chunk) -> Array | None:
        """The common case: every line is numbers, after at most one label."""
        layout = self.layout
        if layout.values != range(1 if layout.label == 0 else 0, layout.width):
            return None
        text, labels = decode(chunk.text), []
        if layout.label == 0:
            matches = self._labelled_line.findall(text)
            if len(matches) != chunk.line_count:
                return None
            labels = [unquote(label.strip()) for label, _ in matches]
            text = "".join(rest for _, rest in matches)
        values = self._convert(text, chunk.line_count, layout.separator)
        return None if values is None else self.accept(values, labels)

    def _without_dropped(self, chunk: Chunk) -> Array | None:
        layout = self.layout
        if layout.margin or not (grid := Grid.of(chunk.text, layout.separator, layout.width)):
            return None
        if (values := self._convert(grid.text(layout.values), len(grid), layout.separator)) is None:
            return None
        return self.accept(values, [] if layout.label is None else grid.words(layout.label))

    def _split(self, chunk: Chunk) -> list[Row]:
        lines = decode(chunk.text).split("\n")
        return list(split_rows(lines, chunk.first_line, self.layout.separator, self.context))

    def _finite(self, rows: list[Row]) -> Array | None:
        text = "".join("\t".join(row.pick(self.layout.values)) + "\n" for row in rows)
        return self._convert(text, len(rows), "\t") if all(map(self._has_shape, rows)) else None

    def _with_gaps(self, rows: list[Row]) -> Array:
        """The gaps are parsed as zeros, so that every other cell is checked as in a table without any."""
        columns = self.layout.values
        filled = [Row(row.line, row.cells.copy(), row.text) for row in rows]
        gaps = np.zeros((len(rows), len(columns)))
        for row, row_gaps in zip(filled, gaps, strict=True):
            for place, cell in enumerate(row.pick(columns)):
                if not cell[-1:].isdigit() and (gap := gap_value(cell)) is not None:
                    row.cells[columns[place]], row_gaps[place] = "0", gap
        if (values := self._finite(filled)) is None:
            raise self._first_fault(filled)

        def refusal(number: int, place: int) -> Exception:
            row, index = rows[number], columns[place]
            cause = str(numbers.fault(row.cells[index]))
            return self.context.error(self._place(row, index, cause, first=number == 0), row.line)

        np.copyto(values, gaps, where=gaps != 0)
        self._gaps.check(values, refusal)
        return values

    def _is_data(self, row: Row) -> bool:
        if not row.length:
            self._warn_once(
                "Rows of empty cells, blank or with every value missing, were passed over", row.line
            )
            return False
        if self.layout.width == 1 and row.cells[0].startswith("##") and not row.text.strip("# "):
            self._warn_once(
                "Rows of ####, comments or numbers too wide for a cell, were passed over", row.line
            )
        return not row.is_comment or self._is_marked_label(row)

    def _is_marked_label(self, row: Row) -> bool:
        """Whether a row that begins like a comment has a label such as #7, and not a mark such as "# "."""
        layout = self.layout
        cells = row.pick(layout.values)
        if layout.label != 0 or row.length != layout.width or not any(map(numbers.is_number, cells)):
            return False
        is_label = row.text.lstrip()[1:2] not in " #"
        outcome = "taken as data" if is_label else "passed over"
        self._warn_once(f"Full rows that begin like a comment were {outcome}", row.line)
        return is_label

    def _warn_once(self, message: str, line: int) -> None:
        self.context.warn(f"{message}, first at line {self._first_lines.setdefault(message, line)}.")

    def _has_shape(self, row: Row) -> bool:
        layout = self.layout
        margin = row.cells[: layout.margin]
        # Between spaces, a missing value would bring a dropped column into its place.
        shifts = layout.separator == WHITE_SPACE and self.context.options.drop
        least = layout.width if shifts else layout.values[-1] + 1
        return least <= len(row.cells) and row.length <= layout.width and not any(margin)

    def _convert(self, text: str, lines: int, separator: str) -> Array | None:
        shape = (lines, len(self.layout.values))
        if not lines:
            return np.empty(shape, self.dtype)
        mark = self._decimal_mark or self._find_decimal_mark(text, separator)
        if mark == ",":
            if "." in text or separator == ",":
                return None
            text = text.replace(",", ".")
        values = self._parse_numbers(numbers.respell(text), separator)
        if values is None or values.shape != shape:
            return None
        self._decimal_mark = mark
        return values

    def _parse_numbers(self, text: str, separator: str) -> Array | None:
        if self.layout.is_complex:
            text = text.replace("i", "j").replace("I", "j").replace("J", "j")
        elif self._seen_bytes >= _WORTH_IMPORTING:
            values = plain_table(text.encode(), len(self.layout.values), separator.encode())
            if values is not None:
                return values
        return numbers.parse_rows(
            text.split("\n"), None if separator == WHITE_SPACE else separator, self.dtype
        )

    def _find_decimal_mark(self, text: str, separator: str) -> str:
        if "." in text:
            if self._may_group_thousands(text[: text.find("\n", 9999) + 1 or None], separator):
                self.context.warn("The point in numbers such as 1.234 was taken as a decimal point.")
            return "."
        if separator == "," or "," not in text:
            return ""
        if _DECIMAL_COMMA.search(text):
            return ","
        if self.layout.separator == ";":
            self.context.warn("The comma in numbers such as 1,234 was taken as a decimal comma.")
            return ","
        return ""

    def _may_group_thousands(self, text: str, separator: str) -> bool:
        """Whether every point could, and either the locale or a column such as 2.857, 412 suggests it."""
        if self.layout.separator == "," or _DECIMAL_COMMA.search(text.replace(".", ",")):
            return False
        rows = (line.split(None if separator == WHITE_SPACE else separator) for line in text.split("\n")[:-1])
        return self.layout.separator == ";" or any(
            any("." in cell for cell in cells) and any(map(_UNGROUPED.fullmatch, cells))
            for cells in zip(*rows, strict=False)
        )

    def _first_fault(self, rows: list[Row]) -> Exception:
        values = self.layout.values
        sample = " ".join(" ".join(row.pick(values)) for row in rows)
        commas = self._decimal_mark == "," or (not self._decimal_mark and _mostly_commas(sample, self.layout))
        for row in rows:
            if not self._has_shape(row):
                return self.context.error(
                    f"the table has {self.layout.width} columns, but this row has {row.length}. "
                    "Fill in what is missing, or remove what does not belong.",
                    row.line,
                )
            for index in values:
                if cause := self._fault(row.cells[index], commas):
                    return self.context.error(self._place(row, index, cause, first=row is rows[0]), row.line)
        return self.context.error("the rows from here on are not plain numbers. Save it again.", rows[0].line)

    def _fault(self, cell: str, commas: bool) -> str | None:
        if self.layout.is_complex and numbers.is_complex(cell):
            return None
        if commas and "." in cell and not numbers.is_name(cell) and not numbers.is_missing(cell):
            return (
                f"{cell!r} has a point, in a table with decimal commas. Save it without grouping thousands."
            )
        return numbers.fault(cell.replace(",", ".") if commas and numbers.is_number(cell) else cell)

    def _place(self, row: Row, index: int, cause: str, first: bool) -> str:
        name = self.layout.header[index] if self.layout.header else ""
        if first and index == 0 and not self.layout.header and _may_be_corner(row):
            return (
                f"in column 1, {row.cells[0][:40]!r} is text among numbers. If this line and column 1 are "
                "labels, as in a pivot table, pass --labels both. If not, put a number in its place."
            )
        if name and numbers.is_name(row.cells[index]) and index:
            cause += " Or leave the column out with --drop."
        at_edge = (first and not self.layout.header) or (index == 0 and row.cells[0])
        hint = " If its row or column holds labels, say so with --labels." if at_edge else ""
        return f"in column {index + 1}{f' ({name[:40]})' if name else ''}, {cause}{hint}"


def warn_of_totals(labels: list[str], context: ReadContext) -> None:
    if labels and _TOTAL.fullmatch(labels[-1]):
        context.warn(f"The last row, {labels[-1]!r}, was taken as data. If it holds totals, remove it.")


def _may_be_corner(row: Row) -> bool:
    corner, *names = row.cells[: row.length]
    return (
        corner[:1].isalpha()
        and numbers.is_name(corner)
        and bool(names)
        and all(map(numbers.is_number, names))
    )


def _mostly_commas(text: str, layout: Layout) -> bool:
    decimal = layout.separator == ";" or bool(_DECIMAL_COMMA.search(text))
    return decimal and text.count(",") >= max(1, text.count("."))
