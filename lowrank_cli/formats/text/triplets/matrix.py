"""From a list of entries, in whatever container, to a sparse matrix with labels."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from lowrank_cli.formats.choose import listing
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io.spool import Spool
from lowrank_cli.formats.metadata import Axis, Metadata
from lowrank_cli.formats.text.table.cells import Row, column
from lowrank_cli.formats.text.table.guesses import counts, is_quoted_column, is_unnamed, repeats
from lowrank_cli.formats.text.table.layout import kept_columns
from lowrank_cli.formats.text.table.parser import warn_of_totals
from lowrank_cli.formats.text.triplets.ids import Ids
from lowrank_cli.formats.text.triplets.signs import are_id_names
from lowrank_cli.formats.variable import Format, Variable
from lowrank_cli.runtime.chunks import spans
from lowrank_cli.runtime.types import Array

_FRACTION = re.compile(r"[-+]?\d*[.,]\d*[1-9]0*")
IdColumn: TypeAlias = Array | Sequence[str]
Part: TypeAlias = tuple[IdColumn, IdColumn, Array | None]  # edges have no values


def choose_columns(body: list[Row], names: list[str] | None, cells: range, context: ReadContext) -> list[int]:
    """The columns of row ids, of column ids and, unless the list is of edges, of values."""
    context.log.used.add("triplets")
    kept = list(kept_columns(names, cells, context))
    numbered = context.labels in ("rows", "both")
    if not names and context.labels == "auto" and len(kept) > 2 and _has_row_names(body, len(kept)):
        context.warn("Column 1 was taken as R's row names. If it holds ids, pass --labels none.")
        numbered = True
    while len(kept) > 2 and (numbered or (names and is_unnamed(names[kept[0]]))):
        context.note(f"Left out column {kept.pop(0) + 1}, which numbers the entries.")
        numbered = False
    if len(kept) < 2:
        raise context.error(
            "--triplets needs columns of row, column and value, or two of edges, and the table has one. "
            "Check its separator."
        )
    titles = [names[index] if names and names[index] else f"column {index + 1}" for index in kept]
    if len(kept) == 2:
        context.note(f"Took each row as an edge from {titles[0]} to {titles[1]}.")
        left, right = (any(map(_FRACTION.fullmatch, column(body, index))) for index in kept)
        if right and not left:
            context.warn(f"Took {titles[1]} as ids. If it holds values, a column of ids is missing.")
    else:
        context.note(
            f"Took {titles[0]} as the rows, {titles[1]} as the columns and {titles[2]} as the values."
        )
    if len(kept) > 2 and names and are_id_names(titles[1:3]) and not are_id_names(titles[:1]):
        context.warn(f"The values were taken from {titles[2]}. If it holds ids, reorder or --drop columns.")
    if len(kept) > 3:
        context.note(f"Left out {listing(titles[3:])}.")
        if len(body) > 3 and counts(column(body, kept[0])):
            context.warn(f"If {titles[0]} only numbers the entries, leave it out with --labels rows.")
    return kept[:3]


def _has_row_names(body: list[Row], width: int) -> bool:
    first = column(body, 0)
    return (
        len(first) > 1 and is_quoted_column(body, 0) and (counts(first) or (width > 3 and not repeats(first)))
    )


def listed_matrix(
    parts: Iterable[Part], edges: bool, dtype: np.dtype[Any], container: str, context: ReadContext
) -> Variable:
    from lowrank_cli.formats.text.market.coordinate import summed  # SciPy is slow to import

    row_ids = Ids(context)
    column_ids = row_ids if edges else Ids(context)
    # The list gets a third of the budget, since the matrix is built while it is still held.
    rows, columns, values = (
        Spool(kind, context, lambda size: context.budget.fits_while_parsing(9 * size))
        for kind in (np.int64, np.int64, dtype)
    )
    for left, right, listed in parts:
        rows.append(row_ids.keys_of(left))
        columns.append(column_ids.keys_of(right))
        if listed is not None:
            values.append(listed)
    if not len(rows):
        raise context.error("the list of entries is empty. Check the program that wrote it.")

    def pieces(*spools: Spool) -> Iterator[Array]:
        for spool in spools:
            for span in spans(range(len(rows)), context.budget.work_bytes // 8):
                yield spool.read(span.start, len(span))

    if edges:
        row_labels, row_of = column_labels, column_of = row_ids.order(lambda: pieces(rows, columns))
    else:
        row_labels, row_of = row_ids.order(lambda: pieces(rows))
        column_labels, column_of = column_ids.order(lambda: pieces(columns))
    warn_of_totals([row_labels[row_of(rows.read(len(rows) - 1, 1))[0]]], context)
    weights = (np.ones(len(piece)) for piece in pieces(rows)) if edges else pieces(values)
    triplets = zip(map(row_of, pieces(rows)), map(column_of, pieces(columns)), weights, strict=True)
    matrix, repeated = summed(triplets, (len(row_labels), len(column_labels)), len(rows), dtype, context)
    if repeated:
        context.note(f"Summed the entries that are listed more than once ({repeated} repeated).")
    axes = (Axis(labels=row_labels), Axis(labels=column_labels))
    return Variable(
        matrix,
        Format(f"list of {'edges' if edges else 'entries'}, {container}", ".npz", "table"),
        Metadata(axes),
    )
