"""Labels that look like numbers. A guess is made only on good evidence, and any doubt is voiced."""

import itertools
import re

from lowrank_cli.formats import numbers
from lowrank_cli.formats.job import Job
from lowrank_cli.formats.table.cells import Row

_INDEX_NAME = re.compile(r"|#|id|idx|index|row|rownames?|row\.names|unnamed: 0|.*[ _.]id", re.IGNORECASE)
_YEARS = range(1800, 2201)


def is_index_name(name: str) -> bool:
    return bool(_INDEX_NAME.fullmatch(name))


def is_numeric_header(rows: list[Row], job: Job) -> bool:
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
        return bool(names) and (labelled or _is_unnamed_index(names, index))
    if numbers.is_name(corner) and is_index_name(corner):
        return bool(names)
    if likely := _stands_out(first, below, skip=int(labelled and numbers.is_name(corner))):
        job.warn(f"Line {first.line} was taken as column labels. If it is data, say so with --labels.")
    return likely


def warn_of_doubts(body: list[Row], has_header: bool, has_labels: bool, job: Job) -> None:
    """Point out a first row or column that was kept as data, yet counts as labels would."""
    top = [row.cells[has_labels : row.length] for row in body[:2]]
    rises = _ascends if has_labels else _rises  # such as wavelengths beside the name of the label column
    telling = len(top) > 1 and len(top[0]) + has_labels > 2
    if not has_header and telling and rises(top[0]) and not rises(top[1]):
        flag = "both" if has_labels else "columns"
        job.warn(f"Line {body[0].line} was taken as data. If it labels the columns, pass --labels {flag}.")
    if not has_labels and len(body) > 2 and counts([row.cells[0] for row in body]):
        flag = "both" if has_header else "rows"
        job.warn(f"Column 1 was taken as data. If it numbers the rows, pass --labels {flag}.")


def _is_unnamed_index(names: list[str], index: list[str]) -> bool:
    """Whether an empty corner is that of a pandas table, and not a missing first value."""
    if counts(names) and names[0] == "0":
        return len(names) > 1 or counts(index)
    telling = counts(names) or _are_years(names) or (index[0] == "0" and len(index) > 2)
    return len(names) > 1 and counts(index) and telling


def _stands_out(first: Row, below: list[Row], skip: int) -> bool:
    names = first.cells[skip : first.length]
    if len(names) < 2 or not _rises(names):
        return False
    cells = [cell for row in below for cell in row.cells[skip : row.length]]
    if _are_years(names):
        return not any(
            cell.isdecimal() and len(cell) == 4 and int(cell) in _YEARS for cell in cells[: len(names)]
        )
    whole = sum(cell.lstrip("-").isdecimal() for cell in cells)
    if counts(names) and names[0] == "0":  # pandas, which writes every float with a point
        return not whole or (len(names) > 3 and 2 * whole < len(cells))
    return bool(skip) and len(names) > 2 and 5 * whole < len(cells)


def _is_quoted(row: Row) -> bool:
    return row.text.count('"') >= 2 * max(1, row.length - 1) and row.text.rstrip(" \t;,").endswith('"')


def _integers(cells: list[str]) -> list[int]:
    whole = all(cell.isdecimal() and len(cell) < 19 for cell in cells)
    return [int(cell) for cell in cells] if whole else []


def _rises(cells: list[str]) -> bool:
    values = _integers(cells)
    return bool(values) and all(left < right for left, right in itertools.pairwise(values))


def _ascends(cells: list[str]) -> bool:
    if len(cells) < 5 or not all(cell.replace(".", "", 1).isdecimal() for cell in cells):
        return _rises(cells)
    return all(float(left) < float(right) for left, right in itertools.pairwise(cells))


def counts(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    return bool(cells) and _integers(cells) in (list(range(len(cells))), list(range(1, len(cells) + 1)))


def _are_years(cells: list[str]) -> bool:
    return _rises(cells) and all(value in _YEARS for value in _integers(cells))
