"""Labels that look like numbers. A guess is made only on good evidence."""

import itertools
import re

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.text import numbers
from lowrank_cli.formats.text.table.cells import Row
from lowrank_cli.formats.text.table.scales import is_spectral_axis, is_wavelengths

_INDEX_NAME = re.compile(
    r"|#|id|idx|index|row|rownames?|row\.names|unnamed: 0(\.\d+)?|level_\d|.*[-_. ]id"
    r"|(?-i:.*[a-z\d]I[dD])"  # userId and SampleID, but not acid or GRID
    r"|(case|cell|customer|gene|item|movie|object|patient|product|record|row|sample|subject|user)id",
    re.IGNORECASE,
)
_UNNAMED = re.compile(r"|#|Unnamed: 0(\.\d+)?|\.\.\.1")
_RENAMED_INDEX = re.compile(r"X(\.\d+)?|\.\.\.1|V1")  # what R calls a first column that had no name
_YEARS = range(1800, 2201)


def is_index_name(name: str) -> bool:
    return bool(_INDEX_NAME.fullmatch(name))


def is_unnamed(name: str) -> bool:
    return bool(_UNNAMED.fullmatch(name))


def is_numeric_header(rows: list[Row], context: ReadContext) -> bool:
    """Whether the first row, though made of numbers, names the columns."""
    if len(rows) < 2:
        return False
    first, below = rows[0], rows[1:]
    corner, names = first.cells[0], first.cells[1 : first.length]
    if not all(names):
        return False
    if _is_quoted(first) and not any(map(_is_quoted, below)) and "," not in "".join(names):
        return True
    index = [row.cells[0] for row in below]
    labelled = all(map(numbers.is_name, index))
    if not corner:
        return bool(names) and (labelled or _is_unnamed_index(names, index) or is_wavelengths(rows))
    if numbers.is_name(corner) and is_index_name(corner):
        return bool(names)
    wavelengths = is_wavelengths(rows)
    exact = not repeats(list(filter(numbers.is_number, names)))  # a rounded scale is weaker evidence
    if wavelengths and exact and any(map(numbers.is_name, first.cells)) and not _are_years(names):
        return True
    if likely := wavelengths or _stands_out(first, below, skip=int(labelled and numbers.is_name(corner))):
        context.warn(f"Line {first.line} was taken as column labels. If it is data, say so with --labels.")
    return likely


def is_second_level(header: Row, body: list[Row], context: ReadContext) -> bool:
    """Whether the first row of numbers tells apart columns that the header gives one name, as in pandas."""
    first, below = body[0], body[1:]
    unlabelled = not first.cells[0] and bool(below) and all(row.cells[0] for row in below)
    if (
        likely := unlabelled
        and repeats(header.cells[1 : first.length])
        and all(first.cells[1 : first.length])
    ):
        context.warn(f"Line {first.line} was taken as more column labels. If it is data, pass --labels both.")
    return likely


def is_second_index(name: str, cells: list[str]) -> bool:
    """Whether a column beside the row labels is more of them, as when a table is read and saved again."""
    if is_spectral_axis(name, cells):
        return True
    return bool(integers(cells)) and (is_index_name(name) or (is_renamed_index(name) and counts(cells)))


def is_quoted_column(body: list[Row], index: int) -> bool:
    """Whether a column's numbers are written as text, as R writes row names and factors."""
    if not all(row.text.lstrip().startswith('"') if index == 0 else '"' in row.text for row in body):
        return False
    rows = [row for row in body if index < len(row.cells) and sum(map(numbers.is_number, row.cells)) > 1]
    return bool(rows) and all(row.cells[index] in row.quoted_numbers for row in rows)


def is_renamed_index(name: str) -> bool:
    return bool(_RENAMED_INDEX.fullmatch(name))


def _is_unnamed_index(names: list[str], index: list[str]) -> bool:
    """Whether an empty corner is that of a pandas table, and not a missing first value."""
    if counts(names) and names[0] == "0":
        return len(names) > 1 or counts(index)
    telling = counts(names) or _are_years(names) or (index[0] == "0" and len(index) > 2)
    return len(names) > 1 and counts(index) and telling


def _stands_out(first: Row, below: list[Row], skip: int) -> bool:
    names = first.cells[skip : first.length]
    if len(names) < 2 or not _is_ordered(names):
        return False
    cells = [cell for row in below for cell in row.cells[skip : row.length]]
    if _are_years(names):
        return not any(
            cell.isdecimal() and len(cell) == 4 and int(cell) in _YEARS for cell in cells[: len(names)]
        )
    if counts(names) and names[0] == "0":  # pandas, which writes every float with a point
        return whole_share(cells) == 0 or (len(names) > 3 and whole_share(cells) < 0.5)
    return bool(skip) and len(names) > 2 and whole_share(cells) < 0.2


def _is_quoted(row: Row) -> bool:
    return row.text.count('"') >= 2 * max(1, row.length - 1) and row.text.rstrip(" \t;,").endswith('"')


def integers(cells: list[str]) -> list[int]:
    whole = all(cell.isdecimal() and len(cell) < 19 for cell in cells)
    return [int(cell) for cell in cells] if whole else []


def rises(cells: list[str]) -> bool:
    values = integers(cells)
    return bool(values) and all(left < right for left, right in itertools.pairwise(values))


def _is_ordered(cells: list[str]) -> bool:
    return rises(cells) or rises(cells[::-1])


def repeats(cells: list[str]) -> bool:
    return len(set(cells)) < len(cells)


def whole_share(cells: list[str]) -> float:
    return sum(cell.lstrip("-").isdecimal() for cell in cells) / max(1, len(cells))


def counts(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    return bool(cells) and integers(cells) in (list(range(len(cells))), list(range(1, len(cells) + 1)))


def _are_years(cells: list[str]) -> bool:
    return _is_ordered(cells) and all(value in _YEARS for value in integers(cells))
