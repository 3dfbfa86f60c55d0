"""One variable of a data set as the readers of one array give it: unpacked, and with its coordinates."""

import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np

from lowrank_cli.formats.context import ReadLog
from lowrank_cli.formats.conventions.packing import Coding, without_coding
from lowrank_cli.formats.datasets.chunks import whole_chunks
from lowrank_cli.formats.datasets.model import LONE, DataSet
from lowrank_cli.formats.datasets.nodes import GroupNode
from lowrank_cli.formats.datasets.roles import Roles, is_numeric
from lowrank_cli.formats.io.rows import Box
from lowrank_cli.formats.metadata import Axis, Metadata
from lowrank_cli.formats.options import ReadOptions
from lowrank_cli.formats.trees.container import Container
from lowrank_cli.formats.trees.read import read_tree
from lowrank_cli.formats.variable import LazyArray, Variable
from lowrank_cli.formats.writers.layout import lay_out
from lowrank_cli.runtime.chunks import CHUNK_BYTES, row_chunks
from lowrank_cli.runtime.scratch import on_disk, release
from lowrank_cli.runtime.types import Array


def single_variable(data_set: DataSet, name: str, roles: Roles | None = None) -> Variable:
    """Gaps hold NaN, or in integers the fill value. `name` is a variable's, or a sparse matrix's group's."""
    roles, context = roles or Roles(data_set), data_set.context
    candidate = roles.candidates.get(name)
    if candidate and candidate.sparse:
        container = Container(lambda *_: nullcontext(GroupNode(data_set)), Path(), context)
        context = replace(context, options=ReadOptions(key=name), log=ReadLog(watcher=context.log.watcher))
        return read_tree(container, context)
    if (name := roles.values_of(name)) not in data_set.variables:
        raise context.error(f"{name} is a group. Choose one variable in it with --key.")
    variable = data_set.variables[name]
    if not data_set.kind or variable.sparse or not is_numeric(variable):
        return variable
    coding = replace(roles.coding(name, strict=True), marks_integers=True)
    metadata = Metadata(variable.metadata.axes, attributes=without_coding(variable.metadata.attributes))
    if candidate and roles.tree:
        with warnings.catch_warnings(action="ignore"):
            metadata = candidate.describe(context)
        lost = {key: each for key, each in variable.metadata.attributes.items() if key.startswith("lowrank_")}
        metadata = replace(metadata, attributes=metadata.attributes | lost)
    mask = data_set.variables.get(variable.metadata.masked_by or "")
    values = _Unpacked(variable, coding, mask, bool(candidate and candidate.transposed))
    gaps = {"fill_value": coding.fill_value(values.dtype), "integer_type": coding.integer_type(values.dtype)}
    return Variable(values, data_set.format, replace(metadata, **gaps), context=context)  # type: ignore[arg-type]


def unpacked(data_set: DataSet) -> DataSet:
    """Each of its variables as `single_variable` gives it."""
    roles = Roles(data_set)
    variables = {name: single_variable(data_set, name, roles) for name in data_set.variables}
    return replace(data_set, variables=variables, stream=None)


def with_coordinates(lone: DataSet) -> DataSet:
    """A lone array under its own name, beside its coordinates and labels, as NetCDF would have them."""
    variable = lone.variables[LONE]
    layout = lay_out(variable.shape, replace(variable.metadata, name=variable.metadata.name or LONE))
    gaps = {"_FillValue": variable.fill} if variable.dtype.kind in "iu" and variable.fill is not None else {}
    axes = tuple(map(Axis, layout.dimensions))
    variable = replace(
        variable, metadata=replace(variable.metadata, axes=axes, attributes=gaps | layout.attributes)
    )
    variables = {layout.name: variable} | {
        name: each for name, each in lone.variables.items() if name != LONE
    }
    for name, each in layout.coordinates.items():
        metadata = Metadata(tuple(map(Axis, each.dimensions)), name, each.attributes)
        variables[name] = Variable(each.values, metadata=metadata, context=lone.context)
    return replace(lone, variables=variables, groups={"": layout.file_attributes}, stream=None)


def masked(mask: Variable, box: Box) -> Array:
    """Where a mask marks gaps in this box of the variable that it serves."""
    own = tuple(side if length > 1 else slice(0, 1) for side, length in zip(box, mask.shape, strict=True))
    return np.broadcast_to(mask.read(own) == 0, [len(range(each.stop)[each]) for each in box])


class _Unpacked(LazyArray):
    def __init__(self, stored: Variable, coding: Coding, mask: Variable | None, transposed: bool) -> None:
        self._stored, self._coding, self._order = stored, coding, -1 if transposed else 1
        self._mask = mask if coding.dtype.kind == "f" else None
        self.shape, self.dtype = stored.shape[:: self._order], coding.dtype
        self.chunks = (chunks := getattr(stored.values, "chunks", None)) and chunks[:: self._order]

    def read(self, box: Box) -> Array:
        values = self._coding.decode(np.array(self._stored.read(box[:: self._order])))
        values = np.where(masked(self._mask, box), np.nan, values) if self._mask else values
        return values.T if self._order < 0 else values

    def blocks(self) -> Iterator[Array]:
        if self._order < 0 or self._mask or not self.shape:
            return super().blocks()
        return (self._unpacked(block[rows]) for block in self._stored.blocks() for rows in row_chunks(block))

    def _unpacked(self, rows: Array) -> Array:
        if rows.nbytes <= CHUNK_BYTES:
            return self._coding.decode(np.array(rows))
        values = on_disk((rows.size, 1), self.dtype).reshape(rows.shape)  # one row may not fit in memory
        for box, part in whole_chunks([rows], rows.shape, None, self._stored.context.budget):
            values[box] = self._coding.decode(part)
            release(values)
        return values
