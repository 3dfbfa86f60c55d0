"""Rows of units, or rules, between a header and its numbers."""

import itertools
import re

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.text import numbers
from lowrank_cli.formats.text.table.cells import Row
from lowrank_cli.formats.text.table.guesses import whole_share

_DASH = re.compile(r"[-–—−]+")
_CAPTION = re.compile(
    r"\W*((units?|einheit(en)?|unit[éà]s?|unidad(es)?|enhet|eenheid|uom|text|string|name|label|id)\W*)?|[(\[].*[)\]]",
    re.IGNORECASE,
)


def split_units(rows: list[Row], context: ReadContext) -> tuple[list[Row], list[Row]]:
    """The rows of units at the top of those below a header, and the rest."""
    data = list(itertools.dropwhile(lambda row: not row.has_number, rows[1:]))
    units = list(itertools.takewhile(lambda row: _is_units(row, data), rows[:-1])) if data else []
    if units:
        lines = ", ".join(str(row.line) for row in units[:8])
        context.warn(f"Passed over line {lines}, as units or other text under the header.")
    return units, rows[len(units) :]


def _is_units(row: Row, data: list[Row]) -> bool:
    """Whether the row cannot be a record whose values are missing."""
    model = next(each for each in reversed(data) if each.has_number)
    # Between spaces, the empty cell above the labels is not there.
    cells = [""] * (len(model.cells) - len(row.cells) == 1) + row.cells
    pairs = list(zip(cells, model.cells, strict=False))
    labels = [cell for cell, below in pairs if numbers.is_name(below)]
    values = [cell for cell, below in pairs if cell and numbers.is_number(below)]
    captioned = all(map(_CAPTION.fullmatch, labels))
    if figures := list(filter(numbers.is_number, cells)):  # a pure number has the unit 1
        if set(figures) != {"1"} or not captioned or len(figures) == len(list(filter(None, cells))):
            return False
        others = [cell for each in data for cell in each.cells if numbers.is_number(cell)]
        named = any(map(numbers.is_name, values))
        return bool(labels) or (named and (bool(_CAPTION.fullmatch(cells[0])) or whole_share(others) < 0.2))
    if any(map(numbers.is_name, values)):
        # A lone word is a faulty value if it has digits, or its labels are those of other rows.
        faulty = any(map(str.isdigit, values[0])) or any(set(labels) & set(each.cells) for each in data)
        return captioned or len(values) > 1 or not faulty
    if not captioned or not values:
        return False
    if labels:
        return True
    marks_gaps = any(_DASH.fullmatch(cell) for each in data for cell in each.cells)
    return any(map(_DASH.fullmatch, values)) and not marks_gaps
