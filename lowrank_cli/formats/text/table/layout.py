"""Where a table's numbers are, judged from its first rows."""

from collections.abc import Sequence
from dataclasses import dataclass

from lowrank_cli.formats.choose import listing
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.guard import unguarded
from lowrank_cli.formats.text import numbers
from lowrank_cli.formats.text.table.cells import Row, column
from lowrank_cli.formats.text.table.guesses import is_index_name, is_quoted_column, is_second_index
from lowrank_cli.formats.text.table.scales import is_spectral_axis
from lowrank_cli.formats.text.table.sections import Sections, find_sections
from lowrank_cli.formats.text.table.suspects import warn_of_suspects
from lowrank_cli.formats.text.triplets.signs import warn_of_list


@dataclass(frozen=True)
class Layout:
    separator: str
    first_line: int  # of the data
    width: int  # cells in a row, without empty ones at its end
    margin: int  # empty cells at its start
    values: Sequence[int]  # the cells that are the matrix
    label: int | None  # the cell that names the row
    header: list[str] | None  # as wide as a row
    is_complex: bool


def find_layout(sample: list[Row], separator: str, context: ReadContext) -> Layout:
    sections = find_sections(sample, separator, context)
    body = sections.body
    names = header_names(sections.header, body, sections.width, context) if sections.header else None
    width, margin = (len(names), margin_of(body, names)) if names else (sections.width, 0)
    _report_rows(sections, width, context)
    filled = [row for row in body if row.has_number] or body  # a missing row tells nothing
    values, label = find_columns(filled, names, range(margin, width), context)
    is_complex = any(numbers.is_complex(cell) for row in body for cell in row.pick(values))
    return Layout(separator, sections.first_line, width, margin, values, label, names, is_complex)


def find_columns(
    body: list[Row], names: list[str] | None, cells: range, context: ReadContext
) -> tuple[Sequence[int], int | None]:
    """The columns of numbers, and the one that labels the rows, in a table of any format."""
    kept = kept_columns(names, cells, context)
    values, label = _split_columns(body, names, kept, context)
    _report_columns(
        body, [index for index in kept if index < values[0] or index > values[-1]], label, context
    )
    if context.labels == "auto" and not warn_of_list(body, names, kept, context):
        warn_of_suspects(body, names, values, label, context)
    return values, label


def kept_columns(names: list[str] | None, cells: range, context: ReadContext) -> Sequence[int]:
    """The columns that --drop leaves."""
    context.log.used.update(("drop", "labels"))
    if not (drop := context.options.drop):
        return cells
    if names is None:
        raise context.error(
            f"--drop {drop[0]} needs a header, and none was found. If the first row is one, "
            "pass --labels columns, or --labels both if the rows have labels too."
        )
    for name in drop:
        if name not in names:
            headers = [name for name in names if numbers.is_name(name)]
            headers += [name for name in names if name and not numbers.is_name(name)]
            raise context.error(f"there is no column {name!r} for --drop. It has {listing(headers)}.")
    if not (kept := [index for index in cells if names[index] not in drop]):
        raise context.error("--drop leaves no column. Drop fewer.")
    context.note(f"Left out {listing(list(drop))}, as asked.")
    return kept


def header_names(header: Row, body: list[Row], width: int, context: ReadContext) -> list[str]:
    names = list(map(unguarded, header.cells[: max(header.length, width)]))
    if len(names) == width - 1:
        return ["", *names]
    if len(names) < width:
        raise context.error(
            f"the header has {len(names)} cells, and line {body[0].line} has {width}. Make them agree.",
            header.line,
        )
    return names


def margin_of(body: list[Row], names: list[str]) -> int:
    """How many columns are empty at the left, as when a sheet's table does not start in its corner."""
    return min(
        next((index for index, cell in enumerate(cells) if cell), 0)
        for cells in (names, *(row.cells for row in body))
    )


def _split_columns(
    body: list[Row], names: list[str] | None, cells: Sequence[int], context: ReadContext
) -> tuple[Sequence[int], int | None]:
    """Text is passed over only at the edges."""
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
    return values, next((index for index in cells if index > values[-1]), None) if label is None else label


def _is_index(body: list[Row], index: int, names: list[str] | None) -> bool:
    cells = column(body, index)
    if names and (is_index_name(names[index]) or is_spectral_axis(names[index], cells)):
        return True
    if index == 0 and is_quoted_column(body, 0):
        return True
    figures = list(filter(numbers.is_number, cells))
    return sum(map(numbers.is_name, cells)) > len(figures) and all(map(str.isdigit, figures))


def _is_text(cells: list[str]) -> bool:
    return any(map(numbers.is_name, cells)) and not any(map(numbers.is_number, cells))


def _report_rows(sections: Sections, width: int, context: ReadContext) -> None:
    above, header = sections.above, sections.header
    if above:
        lines = ", ".join(str(row.line) for row in above[:8]) + (", ..." if len(above) > 8 else "")
        harmless = all(row.length == 1 or (header and row.line < header.line) for row in above)
        (context.note if harmless else context.warn)(f"Passed over the text above the table (line {lines}).")
    if header:
        context.note(f"Took line {header.line} as column labels.")
    elif len(sections.body[0].cells) > width:
        context.note(f"Passed over the empty cells after column {width}.")


def _report_columns(body: list[Row], edges: list[int], label: int | None, context: ReadContext) -> None:
    if label is not None:
        context.note(f"Took column {label + 1} as row labels.")
    left_out = {str(index + 1): _is_text(column(body, index)) for index in edges if index != label}
    if texts := [number for number, is_text in left_out.items() if is_text]:
        context.warn(f"Left out column {', '.join(texts)}, which holds text.")
    if indexes := [number for number, is_text in left_out.items() if not is_text]:
        context.warn(
            f"Took column {', '.join(indexes)} as further row labels, and left it out. "
            "If it is data, pass --labels both."
        )
