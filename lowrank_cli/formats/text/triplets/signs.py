"""The signs that a table read without --triplets is a list of entries."""

import itertools
import re
from collections.abc import Sequence

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.text import numbers
from lowrank_cli.formats.text.table.cells import Row, column
from lowrank_cli.formats.text.table.guesses import integers, repeats

_ID_NAME = re.compile(
    r"(user|item|movie|book|song|artist|customer|product|doc|document|word|term|gene|cell|barcode|protein"
    r"|row|col|column|[ijuv]|source|target|src|dst|from|to|node|vertex|id|isbn)"
    r"([-_. ]?node)?[-_. ]?(id|idx|index)?[-_. ]?[12ab]?",
    re.IGNORECASE,
)
_FEWEST_ROWS = 8


def are_id_names(names: Sequence[str]) -> bool:
    return all(map(_ID_NAME.fullmatch, names))


def warn_of_list(
    body: list[Row], names: list[str] | None, cells: Sequence[int], context: ReadContext
) -> bool:
    """Whether the table looks like a list. Where its header says so too, it is refused."""
    cells = cells[1:] if names and not names[cells[0]] else cells
    rows = [row for row in body if len(row.cells) > cells[-1]] if 2 <= len(cells) <= 4 else []
    if not rows:
        return False
    left, right, *others = (column(rows, index) for index in cells)
    if not all(integers(ids) or any(map(numbers.is_name, ids)) for ids in (left, right)):
        return False
    named = names is not None and are_id_names([names[index] for index in cells[:2]])
    distinct = len(set(zip(left, right, strict=True))) / len(rows)
    if names and named and len(others) == 1 and distinct == 1 and repeats(left) and repeats(right):
        raise context.error(
            f"its columns ({', '.join(names[index] for index in cells)}) look like a list of entries. Pass "
            "--triplets to read the matrix that they list, or --labels columns to take them as they stand."
        )
    if likely := (named and (repeats(left) or repeats(right) or len(rows) >= _FEWEST_ROWS)) or (
        distinct > 0.97 and len(rows) >= _FEWEST_ROWS and _are_keys(left, right, others, bool(names))
    ):
        kind = "entries (row, column, value)" if others else "a graph's edges"
        context.warn(f"The table was taken as it stands, but looks like a list of {kind}. See --triplets.")
    return likely


def _are_keys(left: list[str], right: list[str], others: list[list[str]], headed: bool) -> bool:
    """Whether two columns whose pairs are distinct behave as ids do, and not as measurements."""
    count, kinds = len(left), (len(set(left)), len(set(right)))
    if not integers(left) and not integers(right):
        return max(kinds) < count and len(others) == 1
    # Under names of their own, a full grid is a design or a calendar, and ids start at 0 or 1.
    if headed and (count > 0.8 * kinds[0] * kinds[1] or min(integers(left) or integers(right)) > 1):
        return False
    if max(kinds) == count and not (integers(left) and integers(right) and kinds[0] < count):
        return False  # a column that never repeats labels the rows, unless it follows a node's number
    grouped = any(
        len(list(itertools.groupby(ids))) == kind <= count / 2
        for ids, kind in zip((left, right), kinds, strict=True)
    )
    # Measurements with so few values would repeat a pair.
    crowded = max(kinds) < 0.8 * count and count * (count - 1) / 2 >= 3 * kinds[0] * kinds[1]
    rated = bool(others) and not headed and len(set(others[0])) <= 10 and min(kinds) >= 50
    return grouped or crowded or rated
