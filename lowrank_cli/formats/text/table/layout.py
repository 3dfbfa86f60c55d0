"""Where a table's numbers are, judged from its first rows."""

from dataclasses import dataclass

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.text import numbers
from lowrank_cli.formats.text.table.cells import Row, column
from lowrank_cli.formats.text.table.guesses import is_index_name, is_second_index
from lowrank_cli.formats.text.table.sections import Sections, find_sections
from lowrank_cli.formats.text.table.suspects import warn_of_suspects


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


def find_layout(sample: list[Row], separator: str, context: ReadContext) -> Layout:
    sections = find_sections(sample, separator, context)
    body = sections.body
    names = _names(sections.header, body, sections.width, context) if sections.header else None
    width, margin = (len(names), _margin(body, names)) if names else (sections.width, 0)
    values, label = _split_columns(body, names, range(margin, width), context)
    cells = (cell for row in body for cell in row.cells[values.start : values.stop])
    is_complex = any(map(numbers.is_complex, cells))
    layout = Layout(separator, sections.first_line, width, margin, values, label, names, is_complex)
    _report(layout, sections, context)
    if context.labels == "auto":
        warn_of_suspects(body, names, values, label, context)
    return layout


def _names(header: Row, body: list[Row], width: int, context: ReadContext) -> list[str]:
    names = header.cells[: max(header.length, width)]
    if len(names) == width - 1:
        return ["", *names]
    if len(names) < width:
        raise context.error(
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
    body: list[Row], names: list[str] | None, cells: range, context: ReadContext
) -> tuple[range, int | None]:
    """The columns of numbers, and the one that labels the rows. Text is passed over only at the edges."""
    if context.labels in ("none", "columns") or (context.labels == "auto" and len(cells) == 1):
        return cells, None
    if len(cells) == 1:
        raise context.error("its only column was taken as labels. Choose another value for --labels.")
    label = cells[0] if context.labels != "auto" or _is_index(body, cells[0], names) else None
    values = unlabelled = cells if label is None else cells[1:]
    guessing = names if label is not None and context.labels == "auto" else None
    while values and (
        _is_text(first := column(body, values[0]))
        or (guessing and len(values) > 1 and is_second_index(guessing[values[0]], first))
    ):
        values = values[1:]
    while values and _is_text(column(body, values[-1])):
        values = values[:-1]
    texts = sum(_is_text(column(body, index)) for index in unlabelled if index not in values)
    if not values or texts > len(values) + 1:  # mostly text, which the parser will point at
        return unlabelled, label
    return values, values.stop if label is None and values.stop < cells.stop else label


def _is_index(body: list[Row], index: int, names: list[str] | None) -> bool:
    cells = column(body, index)
    if names and is_index_name(names[index]):
        return True
    alone_in_quotes = all(row.text.startswith('"') and row.text.count('"') == 2 for row in body)
    if alone_in_quotes and not any("," in cell for cell in cells):
        return True
    figures = list(filter(numbers.is_number, cells))
    return sum(map(numbers.is_name, cells)) > len(figures) and all(map(str.isdigit, figures))


def _is_text(cells: list[str]) -> bool:
    return any(map(numbers.is_name, cells)) and not any(map(numbers.is_number, cells))


def _report(layout: Layout, sections: Sections, context: ReadContext) -> None:
    above, header = sections.above, sections.header
    if above:
        lines = ", ".join(str(row.line) for row in above[:8]) + (", ..." if len(above) > 8 else "")
        harmless = all(row.length == 1 or (header and row.line < header.line) for row in above)
        (context.note if harmless else context.warn)(f"Passed over the text above the table (line {lines}).")
    if header:
        context.note(f"Took line {header.line} as column labels.")
    elif len(sections.body[0].cells) > layout.width:
        context.note(f"Passed over the empty cells after column {layout.width}.")
    if layout.label is not None:
        context.note(f"Took column {layout.label + 1} as row labels.")
    edges = (*range(layout.margin, layout.values.start), *range(layout.values.stop, layout.width))
    left_out = {
        str(index + 1): _is_text(column(sections.body, index)) for index in edges if index != layout.label
    }
    if texts := [number for number, is_text in left_out.items() if is_text]:
        context.warn(f"Left out column {', '.join(texts)}, which holds text.")
    if indexes := [number for number, is_text in left_out.items() if not is_text]:
        context.warn(
            f"Took column {', '.join(indexes)} as further row labels, and left it out. "
            "If it is data, pass --labels both."
        )
