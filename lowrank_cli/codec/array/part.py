"""A variable, or some columns of a table, as numbers that are read tile by tile."""

import json
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from lowrank_cli.codec.array.description import Member
from lowrank_cli.codec.array.directory import MOST_AXES, Entry, Loss
from lowrank_cli.codec.array.tile import Tile
from lowrank_cli.codec.array.tiling import MOST_ENTRIES, SPARSE_COST, Box, Shape, Workspace, choose_tile
from lowrank_cli.codec.bounds import EXACT, Bound, Distance, Statistics
from lowrank_cli.errors import InputError
from lowrank_cli.formats.conventions.packing import Coding
from lowrank_cli.formats.datasets.roles import is_numeric
from lowrank_cli.formats.io.rows import cuts
from lowrank_cli.formats.variable import Variable
from lowrank_cli.runtime.chunks import CHUNK_BYTES, slices_of
from lowrank_cli.runtime.types import Array

WHOLE_GAP = np.int64(-(2**63))  # stands for NaN where a table's whole numbers are coded as integers


@dataclass(eq=False)
class Part:
    name: str  # its variable's
    entry: Entry
    read: Callable[[Box], Any]
    rules: Tile  # without values
    bounds: list[Bound]  # one, or one for each column
    columns: Array | None = None  # its places in a table
    kept: Callable[[Box], Array] | None = None  # more gaps, which no value marks
    both_ends: bool = False  # are kept, however few entries hold them
    # Found by the survey, and then by coding or comparing:
    markers: tuple[Any, ...] = ()
    statistics: list[Statistics] = field(default_factory=list)  # one for each bound
    tile_statistics: list[Statistics] = field(default_factory=list)
    errors: list[Distance] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.statistics, self.errors = [Statistics()] * len(self.bounds), [Distance()] * len(self.bounds)

    def span(self, box: Box) -> slice:
        """Which of the bounds apply in this box."""
        return box[1] if self.entry.by_column else slice(0, 1)

    def rules_in(self, box: Box) -> Tile:
        extent = self.rules.extent
        return (
            replace(self.rules, extent=extent.of_columns(box[1]))
            if extent and self.entry.by_column
            else self.rules
        )

    def tile(self, box: Box, values: Any, kept: Array | None) -> Tile:
        """Of what was read. For a band of a sparse matrix, it holds the stored entries."""
        return self.rules_in(box).holding(values if self.entry.tile is not None else values.data, kept)

    def add_errors(self, box: Box, errors: Sequence[Distance]) -> None:
        self.errors[self.span(box)] = map(Distance.joined, self.errors[self.span(box)], errors)

    def verdicts(self) -> Iterator[tuple[Bound, Distance]]:
        for bound, error, original in zip(self.bounds, self.errors, self.statistics, strict=True):
            yield bound, error._replace(original=original)


def joined_error(parts: Sequence[Part]) -> Distance:
    error = Distance()
    for part in parts:
        for _, own in part.verdicts():
            error = error.joined(own)
    return error


def loss_of(parts: Sequence[Part]) -> Loss:
    return Loss((error := joined_error(parts)).largest, error.relative).rounded_up()


def whole_part(
    name: str, variable: Variable, coding: Coding, bound: Bound, workspace: Workspace
) -> tuple[Part, Member]:
    """A variable of any type. What is not numbers is coded as its bytes."""
    shape, dtype, member = variable.shape, variable.dtype, Member(variable.metadata)
    if len(shape) > MOST_AXES:
        raise InputError(f"The array has {len(shape)} axes, and the limit is {MOST_AXES}. Reshape it.")
    read: Callable[[Box], Any] = variable.read
    if variable.sparse:
        return _sparse_part(name, variable, bound, workspace), member
    if dtype.hasobject or dtype.kind == "T":
        text = _text_bytes(name, variable)
        member, shape, read = (
            replace(member, dtype=np.dtype(object), shape=shape),
            text.shape,
            text.__getitem__,
        )
        coding = Coding(text.dtype)
    elif not is_numeric(variable):
        member, coding = (
            replace(member, dtype=dtype),
            Coding(np.dtype(np.int64 if dtype.kind in "mM" else np.uint8)),
        )
        shape = shape if dtype.kind in "mM" else (*shape, dtype.itemsize)
        read = lambda box: _as_bytes(variable, box, coding.stored)  # noqa: E731
    elif coding.stored != dtype and coding.stored.kind != "b":  # it is declared to have another sign
        member, read = replace(member, dtype=dtype), lambda box: variable.read(box).view(coding.stored)
    else:
        coding = replace(coding, stored=dtype)
    if shape[-1:] == (1,) and dtype.itemsize == 1 and len(shape) > len(variable.shape):  # single characters
        shape, read = shape[:-1], lambda box: variable.read(box).view(np.uint8)
    entry = Entry(shape, coding.stored, bound, _tile(shape, coding.stored, workspace))
    rules = Tile(np.empty(0), coding=coding, bfloat16=variable.metadata.bfloat16)
    return Part(name, entry, read, rules, [bound]), member


def columns_part(
    name: str,
    table: Variable,
    columns: Array,
    dtype: np.dtype[Any],
    bounds: list[Bound],
    by_column: bool,
    workspace: Workspace,
) -> Part:
    def read(box: Box) -> Array:
        wanted, rows = columns[box[1]], box[0]
        values, across = (
            np.empty((rows.stop - rows.start, len(wanted)), dtype),
            slice(wanted[0], wanted[-1] + 1),
        )
        for own in slices_of(len(values), max(1, CHUNK_BYTES // (8 * (across.stop - across.start)))):
            block = table.read((slice(rows.start + own.start, rows.start + own.stop), across))[
                :, wanted - wanted[0]
            ]
            values[own] = block if block.dtype == dtype else np.where(np.isnan(block), WHOLE_GAP, block)
        return values

    shape = table.shape[0], len(columns)
    entry = Entry(shape, dtype, bounds[0], _tile(shape, dtype, workspace), by_column)
    rules = Tile(
        np.empty(0), coding=Coding(dtype, () if dtype == table.dtype else (WHOLE_GAP,)), by_column=by_column
    )
    return Part(name, entry, read, rules, bounds if by_column else bounds[:1], columns)


def _tile(shape: Shape, dtype: np.dtype[Any], workspace: Workspace) -> Shape:
    return choose_tile(shape, workspace.tile_entries(shape, dtype))


def _as_bytes(variable: Variable, box: Box, dtype: np.dtype[Any]) -> Array:
    values: Array = variable.read(box[: len(variable.shape)])
    if values.dtype.kind in "mM":
        return values.view(dtype)
    return np.frombuffer(values.tobytes(), dtype).reshape(*values.shape, -1)[..., box[-1]]


def _text_bytes(name: str, variable: Variable) -> Array:
    texts = [text for block in variable.blocks() for text in block.ravel().tolist()]
    if not set(map(type, texts)) <= {str, np.str_}:
        raise InputError(
            f"{name} holds Python objects, which are not compressed. Convert it to numbers or text."
        )
    return np.frombuffer(json.dumps(texts, separators=(",", ":")).encode(), np.uint8)


def _sparse_part(name: str, matrix: Variable, bound: Bound, workspace: Workspace) -> Part:
    """Its bands have about equally many entries, with each row counted as one more."""
    count = (matrix.nonzeros or 0) + matrix.shape[0]
    entries = workspace.tile_entries((2, 2), matrix.dtype, SPARSE_COST * count) // SPARSE_COST
    entry = Entry(matrix.shape, matrix.dtype, bound, None)
    for block in matrix.values.blocks(16 * entries) if matrix.streamed else [matrix.values]:
        loads = block.indptr + np.arange(block.shape[0] + 1)
        for first, last in pairwise(cuts(loads, entries)):
            if loads[last] - loads[first] > MOST_ENTRIES:
                raise InputError(f"A row has more than the limit of {MOST_ENTRIES:,} entries. Transpose it.")
            entry.bands.append((last - first, int(block.indptr[last] - block.indptr[first])))
    return Part(name, entry, matrix.read, Tile(np.empty(0), coding=Coding(matrix.dtype)), [bound])


def largest_tile(entry: Entry) -> int:
    """In entries of a dense array."""
    if entry.tile is None:
        return SPARSE_COST * max(map(sum, entry.bands), default=0)
    return math.prod(entry.tile)


def is_lossy(part: Part) -> bool:
    return part.entry.bound != EXACT
