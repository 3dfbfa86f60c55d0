"""Batches of typed columns as a matrix, by the rules for a table of text."""

import itertools
import json
import re
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from pyarrow import BaseExtensionType, total_allocated_bytes, types

from lowrank_cli.formats.choose import listing
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.frames import arrow_columns as arrow
from lowrank_cli.formats.metadata import Axis, Metadata
from lowrank_cli.formats.text import numbers
from lowrank_cli.formats.text.table.cells import Row, as_text, sample_height
from lowrank_cli.formats.text.table.gaps import Gaps
from lowrank_cli.formats.text.table.layout import find_columns
from lowrank_cli.formats.text.table.parser import warn_of_totals
from lowrank_cli.formats.text.table.store import (
    LABEL_BYTES,
    SLACK,
    label_bytes,
    require_label_room,
    store,
)
from lowrank_cli.formats.text.triplets.matrix import Part, choose_columns, listed_matrix
from lowrank_cli.formats.variable import Format, Variable
from lowrank_cli.runtime.types import Array

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


def read_batches(
    batches: Iterator[Any], rows: int | None, format_name: str, context: ReadContext
) -> Variable:
    if (first := next(batches, None)) is None or not first.num_columns:
        raise context.error("the table is empty. Check the program that wrote it.")
    spelt_out = partial(arrow.spelt_out, coded=arrow.coded_columns(first.schema))
    frame = _Frame(spelt_out(first), map(spelt_out, batches), context)
    return frame.entries(format_name) if context.options.triplets else frame.table(rows, format_name)


class _Frame:
    """The columns are numbered as in a CSV from pandas, which puts the index first."""

    def __init__(self, first: Any, rest: Iterator[Any], context: ReadContext) -> None:
        self.context, stored = context, first.schema.names
        index, self.index_range = _pandas_index(first.schema)
        self.order = [stored.index(name) for name in index]
        self.order += [place for place, name in enumerate(stored) if name not in index]
        self.names = [
            "" if _UNNAMED_INDEX.fullmatch(stored[place]) else stored[place] for place in self.order
        ]
        self.types = list(map(first.schema.types.__getitem__, self.order))
        self.levels = len(index)
        # Only these rows are judged, however small the batches are.
        head, height = [first], sample_height(len(stored))
        while sum(map(len, head)) < height and (batch := next(rest, None)) is not None:
            head.append(batch)
        self.body = [row for batch in head for row in self._sample(batch.slice(0, height))][:height]
        self._list_lengths = {
            index: arrow.first_length(first.column(place))
            for index, place in enumerate(self.order)
            if arrow.is_list(getattr(self.types[index], "storage_type", self.types[index]))
        }
        self._batches = itertools.chain(head, rest)
        self.rows = 0

    def table(self, promised: int | None, format_name: str) -> Variable:
        context = self.context
        values, label = find_columns(self.body, self.names, range(len(self.names)), context)
        self._require_numbers(values)
        width = self._list_width(values)
        count = width or len(values)
        narrow = (types.is_float32, types.is_float16)
        single = all(any(test(arrow.plain_type(self.types[index])) for test in narrow) for index in values)
        dtype, labels = np.dtype(np.float32 if single else float), list[str]()

        def beside() -> int:
            return LABEL_BYTES * len(labels) + int(total_allocated_bytes())

        def blocks(whole: Array | None) -> Iterator[Array]:
            gaps, held = Gaps(context), 0
            for start, columns in self._columns():
                block = empty(self.rows - start) if whole is None else whole[start : self.rows]
                if width:
                    block[:] = self._lists(columns[values[0]], width, values[0], start)
                else:
                    for target, index in zip(block.T, values, strict=True):
                        target[:] = arrow.as_numbers(columns[index])
                gaps.check(block, partial(self._gap, block, start, [values[0]] * width or values))
                if label is not None:
                    labels.extend(texts := arrow.as_texts(columns[label]))
                    require_label_room(held := held + label_bytes(texts), context)
                yield block
            gaps.finish()
            warn_of_totals(labels, context)

        def empty(rows: int) -> Array:
            return np.empty((rows, count), dtype, "C" if width else "F")  # as the values lie in the file

        row_bytes = context.budget.dense_bytes(count, dtype) + LABEL_BYTES * (label is not None)
        if (
            promised
            and not context.one_pass
            and context.budget.fits_while_parsing(promised * row_bytes + beside())
        ):
            deque(blocks(matrix := empty(promised)), maxlen=0)
        else:
            matrix = store(blocks(None), count, dtype, None if promised else beside, context)
        rows = Axis(labels=self._range_labels() if label is None else labels)
        columns = Axis(labels=None if width else [self.names[index] for index in values])
        return Variable(matrix, Format(format_name, family="table"), Metadata((rows, columns)))

    def entries(self, format_name: str) -> Variable:
        chosen = choose_columns(self.body, self.names, range(len(self.names)), self.context)
        self._require_numbers(chosen[2:])
        for index in chosen:
            if self.types[index].num_fields:
                raise self._error(index, "each cell holds several values. Leave it out with --drop.")
        parts = (self._part(start, columns, chosen) for start, columns in self._columns())
        return listed_matrix(parts, len(chosen) == 2, np.dtype(float), format_name, self.context)

    def _range_labels(self) -> list[str] | None:
        index, context = self.index_range, self.context
        # Other tools keep pandas' record of the index when they add or remove rows.
        if not index or len(index) != self.rows or context.labels != "auto":
            return None
        if (size := LABEL_BYTES * len(index)) > SLACK and not context.budget.fits(4 * size):
            context.note("Left out the row numbers of pandas' index, to keep within --memory.")
            return None
        return [f"{number}" for number in index]

    def _part(self, start: int, columns: list[Any], chosen: list[int]) -> Part:
        left, right = (arrow.as_ids(columns[index]) for index in chosen[:2])
        for index, ids in zip(chosen, (left, right), strict=False):
            if isinstance(ids, list) and "" in ids:
                raise self._error(
                    index, "an id is missing. Fill it in, or remove its row.", start + ids.index("")
                )
        if len(chosen) == 2:
            return left, right, None
        values = arrow.as_numbers(columns[chosen[2]])
        if not (finite := np.isfinite(values)).all():
            raise self._gap(values[:, None], start, chosen[2:], int(finite.argmin()), 0)
        return left, right, values

    def _columns(self) -> Iterator[tuple[int, list[Any]]]:
        for batch in self._batches:
            start, self.rows = self.rows, self.rows + len(batch)
            yield start, list(map(batch.column, self.order))

    def _sample(self, batch: Any) -> list[Row]:
        """The rows as text. Whatever is not to be data is made to look like a name."""
        levels = self.levels if self.context.labels == "auto" and not self.context.options.triplets else 0
        columns = []
        for index, (place, kind) in enumerate(zip(self.order, self.types, strict=True)):
            if kind.num_fields or isinstance(kind, BaseExtensionType):
                columns.append(["0.5" if arrow.is_numeric(kind) and index >= levels else "text"] * len(batch))
            elif index < levels or not arrow.is_numeric(kind):
                columns.append([f"text {cell}" for cell in arrow.as_texts(batch.column(place))])
            else:
                columns.append(list(map(as_text, arrow.as_numbers(batch.column(place)).tolist())))
        return [Row(line, list(cells), "") for line, cells in enumerate(zip(*columns, strict=True), 1)]

    def _require_numbers(self, columns: Sequence[int]) -> None:
        for index in columns:
            if not arrow.is_numeric(kind := self.types[index]):
                raise self._error(
                    index, f"the type is {kind}. Convert it to numbers, or leave it out with --drop."
                )

    def _list_width(self, values: Sequence[int]) -> int:
        """The length of the lists, if the matrix is one column of them. Else 0."""
        lists = [index for index in values if index in self._list_lengths]
        if not lists:
            return 0
        if len(values) > 1:
            others = listing([self.names[index] for index in values if index != lists[0]])
            raise self._error(lists[0], f"each cell is a list. Leave out either it or {others} with --drop.")
        if not (width := self._list_lengths[lists[0]]):
            raise self._error(lists[0], "the first lists are empty. Remove their rows.")
        return width

    def _lists(self, column: Any, width: int, index: int, start: int) -> Array:
        column = arrow.unwrapped(column)
        lengths = arrow.as_numbers(column.value_lengths())
        if (odd := (present := ~np.isnan(lengths)) & (lengths != width)).any():
            cause = f"the list has {lengths[odd][0]:.0f} numbers, and the first has {width}. Make them agree."
            raise self._error(index, cause, start + int(odd.argmax()))
        rows = arrow.as_numbers(column.flatten()).reshape(-1, width)
        if not column.null_count:
            return rows
        block = np.full((len(column), width), np.nan)
        block[present] = rows
        return block

    def _gap(self, block: Array, start: int, columns: Sequence[int], row: int, place: int) -> Exception:
        word = "" if np.isnan(block[row, place]) else str(block[row, place])
        return self._error(columns[place], str(numbers.fault(word)), start + row)

    def _error(self, index: int, cause: str, row: int | None = None) -> Exception:
        place = "" if row is None else f"row {row + 1}, "
        return self.context.error(f"in {place}column {index + 1} ({self.names[index][:40]}), {cause}")


def _pandas_index(schema: Any) -> tuple[list[str], range | None]:
    """The columns that hold the index, or the range that stands for it."""
    stored, index_range = schema.names, None
    levels = list(filter(_UNNAMED_INDEX.fullmatch, stored))
    with suppress(KeyError, TypeError, ValueError):
        listed = json.loads(schema.metadata[b"pandas"])["index_columns"]
        levels = [level for level in listed if level in stored] or levels
        for level in listed:
            if isinstance(level, dict):
                index_range = range(level["start"], level["stop"], level["step"])
    # 0, 1, 2, ... says no more than the rows' order, and spelling it out can take longer than the reading.
    return levels, None if index_range and index_range == range(len(index_range)) else index_range
