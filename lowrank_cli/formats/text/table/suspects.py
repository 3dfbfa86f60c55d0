"""Rows and columns that stay data for want of good evidence, though they may be labels."""

import itertools
import shlex
from collections.abc import Sequence

from lowrank_cli.formats.choose import listing
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.text.table.cells import Row, column
from lowrank_cli.formats.text.table.guesses import (
    counts,
    integers,
    is_index_name,
    is_quoted_column,
    is_renamed_index,
    repeats,
    rises,
    whole_share,
)
from lowrank_cli.formats.text.table.scales import (
    TELLING,
    is_even,
    is_ordered,
    is_unlike_scale,
    is_wavelengths,
    may_be_axis,
    names_among_scale,
    reals,
)


def warn_of_suspects(
    body: list[Row], names: list[str] | None, values: Sequence[int], label: int | None, context: ReadContext
) -> None:
    labels = None if label is None else column(body, label)
    if len(body) > 1:
        _warn_of_first_row(body, names, values, labels, context)
    if names and (strays := names_among_scale([names[index] for index in values])):
        context.warn(
            f"Took {listing(strays)} as data, beside columns that are headed by a scale. "
            f"To leave it out, pass {_drop(*strays[:3])}."
        )
    for index in values:
        name, is_first = names[index] if names else None, index == values[0]
        named = bool(name and is_index_name(name) and integers(column(body, index)))
        if name and may_be_axis(name, column(body, index)):
            context.warn(
                f"Column {index + 1} ({name}) was taken as data. If it is an axis, pass {_drop(name)}."
            )
        elif (
            is_first
            and label is None
            and not name
            and is_unlike_scale(column(body, index), column(body, index + 1))
        ):
            context.warn("Column 1 was taken as data. If it is a scale, pass --labels rows.")
        elif is_first and is_quoted_column(body, index):
            remedy = f"pass {_drop(name)}" if name else "remove it"
            context.warn(
                f"Column {index + 1} is quoted, but was taken as data. If it holds labels, {remedy}."
            )
        elif named or (is_first and _may_be_index(body, index, name, labels)):
            flag = f"pass --labels {'both' if names else 'rows'}"
            remedy = flag if is_first and label != 0 else f"pass {_drop(name)}" if name else "remove it"
            context.warn(f"Column {index + 1} was taken as data. If it numbers the rows, {remedy}.")


def _drop(*names: str) -> str:
    return " ".join(f"--drop {shlex.quote(name)}" for name in names)


def _warn_of_first_row(
    body: list[Row],
    names: list[str] | None,
    values: Sequence[int],
    labels: list[str] | None,
    context: ReadContext,
) -> None:
    top, *below = (row.pick(values) for row in body)
    start = f"Line {body[0].line} was taken as data. If it labels the columns"
    if names is None:
        if _may_be_header(top, below, labels is not None):
            context.warn(f"{start}, pass --labels {'both' if labels else 'columns'}.")
        elif not body[0].cells[0] and all(column(body[1:], 0)):  # a gap, or the corner above an index
            context.warn(f"{start}, pass --labels both.")
        return
    groups = [names[index] for index in values]
    is_level = (
        repeats(groups) and _tells_apart(top, groups) and (repeats(top) or _may_be_header(top, below, False))
    )
    if is_ordered(reals(groups)):  # a scale, whose repeats come from rounding, and which another may follow
        is_level = len(top) >= TELLING and is_even(reals(top)) and not is_ordered(reals(below[0]))
    is_scale = is_wavelengths(body) and not is_ordered(reals(below[0]))
    if is_level or is_scale or (labels and not labels[0] and all(labels[1:])):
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
    axis, second = reals(top), reals(below[0])
    if not is_ordered(axis):
        return False
    if min(axis) > 2 * max(map(abs, reals(cells)), default=0):  # such as wavelengths above absorbances
        return len(cells) >= TELLING
    if len(axis) < TELLING:
        return False
    return (labelled and not is_ordered(second)) or (is_even(axis) and not is_even(second))


def _may_be_index(body: list[Row], index: int, name: str | None, labels: list[str] | None) -> bool:
    cells = column(body, index)
    if len(cells) > 2 and counts(cells):
        return True
    if name is None:
        return False
    if labels and (not name or (is_renamed_index(name) and rises(cells))):
        return True
    if labels and repeats(labels) and repeats(cells):  # the inner of two levels
        outer = list(itertools.accumulate(labels, _unmerged))
        return bool(integers(cells)) and _tells_apart(cells, outer)
    # Keys are sorted, alone or with the next column, as years and their months are.
    keys = list(itertools.zip_longest(integers(cells), integers(column(body, index + 1)), fillvalue=0))
    return len(integers(cells)) >= TELLING and all(left < right for left, right in itertools.pairwise(keys))


def _unmerged(above: str, cell: str) -> str:
    """A sheet names a group only in its first row."""
    return cell or above


def _tells_apart(inner: list[str], outer: list[str]) -> bool:
    return len(set(zip(inner, outer, strict=False))) == len(outer)
