"""Turning the rows of a table into numbers: a chunk at once if it is regular, else row by row."""

import re

import numpy as np

from lowrank_cli.engine.types import Array
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.text import numbers
from lowrank_cli.formats.text.lines import Chunk, decode
from lowrank_cli.formats.text.plain import plain_table
from lowrank_cli.formats.text.table.cells import WHITE_SPACE, Row, split_rows, unquote
from lowrank_cli.formats.text.table.layout import Layout

# SciPy's parser is several times as fast as NumPy's, but this much text is read while it is imported.
_WORTH_IMPORTING = 8 << 20
_DECIMAL_COMMA = re.compile(r",(?!\d{3}(?!\d))|(?<![\d.,])(?:0|\d{4,})?,")  # cannot be grouping thousands


class Parser:
    def __init__(self, layout: Layout, context: ReadContext) -> None:
        self.layout, self.context = layout, context
        self.dtype = np.dtype(complex if layout.is_complex else float)
        self.labels: list[str] = []
        self._decimal_mark = ""  # settled by the first chunk that has one
        self._seen_bytes = 0
        self._first_lines: dict[str, int] = {}
        mark = re.escape(layout.separator)
        label = rf'"(?:[^"\n]|"")*"|[^"#%`/\n{mark}][^"\n{mark}]*'
        self._labelled_line = re.compile(rf"^({label}){mark}(.*\n)", re.MULTILINE)

    def parse(self, chunk: Chunk) -> Array:
        self._seen_bytes += len(chunk.text)
        values = self._regular(chunk)
        return self._row_by_row(chunk) if values is None else values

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
        if values is not None:
            self.labels += labels
        return values

    def _row_by_row(self, chunk: Chunk) -> Array:
        layout = self.layout
        lines = decode(chunk.text).split("\n")
        rows = list(
            filter(self._is_data, split_rows(lines, chunk.first_line, layout.separator, self.context))
        )
        text = "".join("\t".join(row.cells[layout.values.start : layout.values.stop]) + "\n" for row in rows)
        values = self._convert(text, len(rows), "\t") if all(map(self._has_shape, rows)) else None
        if values is None:
            raise self._first_fault(rows)
        if layout.label is not None:
            self.labels += [row.cells[layout.label] if layout.label < len(row.cells) else "" for row in rows]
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
        cells = row.cells[layout.values.start : layout.values.stop]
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
        return layout.values.stop <= len(row.cells) and row.length <= layout.width and not any(margin)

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
            if self.layout.separator == ";" and not _DECIMAL_COMMA.search(text[:9999].replace(".", ",")):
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

    def _first_fault(self, rows: list[Row]) -> Exception:
        values = self.layout.values
        sample = " ".join(" ".join(row.cells[values.start : values.stop]) for row in rows)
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
        at_edge = (first and not self.layout.header) or (index == 0 and row.cells[0])
        hint = " If its row or column holds labels, say so with --labels." if at_edge else ""
        return f"in column {index + 1}{f' ({name[:40]})' if name else ''}, {cause}{hint}"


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
