"""Rows and columns that stay data for want of good evidence, though they may be labels."""

import itertools

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.text.table.cells import Row, column
from lowrank_cli.formats.text.table.guesses import (
    counts,
    integers,
    is_index_name,
    is_renamed_index,
    repeats,
    rises,
    whole_share,
)

_TELLING = 5  # fewer numbers than this are often in order by chance


def warn_of_suspects(
    body: list[Row], names: list[str] | None, values: range, label: int | None, context: ReadContext
) -> None:
    labels = None if label is None else column(body, label)
    if len(body) > 1:
        _warn_of_first_row(body, names, values, labels, context)
    for index in values:
        name, is_first = names[index] if names else None, index == values.start
        named = bool(name and is_index_name(name) and integers(column(body, index)))
        if named or (is_first and _may_be_index(body, index, name, labels)):
            flag = f"pass --labels {'both' if names else 'rows'}"
            remedy = flag if is_first and label != 0 else "remove it"
            context.warn(f"Column {index + 1} was taken as data. If it numbers the rows, {remedy}.")


def _warn_of_first_row(
    body: list[Row], names: list[str] | None, values: range, labels: list[str] | None, context: ReadContext
) -> None:
    top, *below = (row.cells[values.start : values.stop] for row in body)
    start = f"Line {body[0].line} was taken as data. If it labels the columns"
    if names is None:
        if _may_be_header(top, below, labels is not None):
            context.warn(f"{start}, pass --labels {'both' if labels else 'columns'}.")
        return
    groups = names[values.start : values.stop]
    is_level = (
        repeats(groups) and _tells_apart(top, groups) and (repeats(top) or _may_be_header(top, below, False))
    )
    if is_level or (labels and not labels[0] and all(labels[1:])):
        context.warn(f"{start} too, remove it.")


def _may_be_header(top: list[str], below: list[list[str]], labelled: bool) -> bool:
    if len(top) + labelled < 3:
        return False
    if rises(top) and not rises(below[0]):
        return True
    if len(top) < 3:
        return False
    cells = list(itertools.chain(*below))
    if integers(top) and not repeats(top) and whole_share(cells) < 0.2:
        return True
    axis, second = _reals(top), _reals(below[0])
    if not _is_monotonic(axis):
        return False
    if min(axis) > 2 * max(map(abs, _reals(cells)), default=0):  # such as wavelengths above absorbances
        return len(cells) >= _TELLING
    if len(axis) < _TELLING:
        return False
    return (labelled and not _is_monotonic(second)) or (_is_even(axis) and not _is_even(second))


def _may_be_index(body: list[Row], index: int, name: str | None, labels: list[str] | None) -> bool:
    cells = column(body, index)
    if len(cells) > 2 and counts(cells):
        return True
    if name is None:
        return False
    if labels and (not name or (is_renamed_index(name) and rises(cells))):
        return True
    if labels and repeats(labels) and repeats(cells):  # the inner of two levels
        return bool(integers(cells)) and _tells_apart(cells, labels)
    # Keys are sorted, alone or with the next column, as years and their months are.
    keys = list(itertools.zip_longest(integers(cells), integers(column(body, index + 1)), fillvalue=0))
    return len(integers(cells)) >= _TELLING and all(left < right for left, right in itertools.pairwise(keys))


def _tells_apart(inner: list[str], outer: list[str]) -> bool:
    return len(set(zip(inner, outer, strict=False))) == len(outer)


def _reals(cells: list[str]) -> list[float]:
    try:
        return [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return []


def _steps(values: list[float]) -> list[float]:
    return [right - left for left, right in itertools.pairwise(values)]


def _is_monotonic(values: list[float]) -> bool:
    steps = _steps(values)
    return bool(steps) and (min(steps) > 0 or max(steps) < 0)


def _is_even(values: list[float]) -> bool:
    """Whether the values are spaced as an instrument's scale is: evenly, but for rounding and drift."""
    sizes = list(map(abs, _steps(values)))
    return _is_monotonic(values) and max(sizes) <= 1.5 * min(sizes)
