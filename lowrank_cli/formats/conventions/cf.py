"""The CF conventions of NetCDF: named axes, and the variables that place an array on its grid."""

import math
import posixpath
import re
from collections.abc import Iterator
from functools import partial

import numpy as np

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.conventions.node import Node, numbers, texts
from lowrank_cli.formats.conventions.packing import without_coding
from lowrank_cli.formats.conventions.tree import Tree
from lowrank_cli.formats.metadata import Attributes, Axis, Coordinate, Metadata

# Attributes that name other variables. The first kind goes with the array; the second is only passed over.
PLACING = ("coordinates", "bounds", "climatology", "grid_mapping", "formula_terms")
ACCOMPANYING = ("ancillary_variables", "cell_measures")
_COORDINATE_SHARE = 4  # they may take this fraction of the budget,
_COORDINATE_BYTES = 16 << 20  # and this much in any case


def interpret(tree: Tree) -> None:
    served = {
        other
        for name in tree.nodes
        for other in referred(tree, name, PLACING + ACCOMPANYING)
        if other != name
    }
    for name, variable in tree.variables.items():
        node = variable.node
        bounds = node.shape[1:] == (2,) and node.name.endswith(("_bnds", "_bounds")) and any(node.dimensions)
        variable.auxiliary = name in served or node.is_axis or bounds
        variable.describe = partial(_describe, tree, name)


def named_in(attributes: Attributes, attribute: str) -> list[str]:
    """The variables that an attribute names. A word before a colon is a role, or else a grid mapping."""
    text = attributes.get(attribute, "")
    words = re.findall(r"[^\s,:]+:?", text if isinstance(text, str) else "")
    return [word.rstrip(":") for word in words if attribute == "grid_mapping" or not word.endswith(":")]


def on_axes(tree: Tree, name: str) -> list[str]:
    """The variables that have the names of its dimensions."""
    found = (_find(tree, posixpath.dirname(name), each) for each in tree.nodes[name].dimensions if each)
    return list(filter(None, found))


def referred(tree: Tree, name: str, attributes: tuple[str, ...]) -> Iterator[str]:
    node = tree.nodes[name]
    group = posixpath.dirname(name) if node.is_array else name
    words = (word for attribute in attributes for word in named_in(node.attributes, attribute))
    return filter(None, (_find(tree, group, word) for word in words))


def _find(tree: Tree, group: str, word: str) -> str | None:
    """A name is looked up in the group, and then in those around it."""
    name = posixpath.normpath(posixpath.join("/", group, word)).lstrip("/")
    if name in tree.nodes and tree.nodes[name].is_array:
        return name
    return _find(tree, posixpath.dirname(group), word) if group else None


def _describe(tree: Tree, name: str, context: ReadContext) -> Metadata:
    node = tree.nodes[name]
    dimensions, coordinates = node.dimensions, _coordinates(tree, name, context)
    axes = tuple(Axis(dimension, _labels(dimension, coordinates)) for dimension in dimensions)
    for axis in axes:  # text that is named after its axis is the labels, and no more
        own = coordinates.get(axis.name or "")
        if own and own.values.dtype.kind == "U" and own.values.ndim == 1 and not own.attributes:
            del coordinates[axis.name or ""]
    file_attributes = tree.nodes[""].attributes if name else {}
    return Metadata(axes, node.name or None, without_coding(node.attributes), file_attributes, coordinates)


def _labels(dimension: str | None, coordinates: dict[str, Coordinate]) -> list[str] | None:
    along = (each.values for each in coordinates.values() if each.dimensions == (dimension,))
    return next((values.tolist() for values in along if values.dtype.kind == "U"), None)


def _coordinates(tree: Tree, name: str, context: ReadContext) -> dict[str, Coordinate]:
    node, memory = tree.nodes[name], context.budget.memory
    lengths = dict(zip(node.dimensions, node.shape, strict=True))
    room = max(memory // _COORDINATE_SHARE, _COORDINATE_BYTES) if memory else 64 * _COORDINATE_BYTES
    queue = [*on_axes(tree, name), *referred(tree, name, PLACING)]
    coordinates = {}
    for other in queue:  # grows by the bounds of those that are kept
        each = tree.nodes[other]
        if other == name or each.name in coordinates or not _fits(each, lengths):
            continue
        if (size := math.prod(each.shape) * each.dtype.itemsize) > room:
            context.warn(
                f"The coordinate {other} was left out, for lack of memory. Raise --memory to keep it."
            )
            continue
        room -= size
        coordinates[each.name] = _coordinate(each)
        queue += referred(tree, other, PLACING)
    return coordinates


def _is_characters(node: Node) -> bool:
    """NetCDF 3 has no strings, only a last axis of characters."""
    return node.dtype == "S1" and bool(node.shape) and not node.is_axis


def _fits(node: Node, lengths: dict[str | None, int]) -> bool:
    axes = list(zip(node.dimensions, node.shape, strict=True))[: -1 if _is_characters(node) else None]
    return node.dtype.kind in "biufSUOT" and all(
        dimension and lengths.get(dimension, length) == length for dimension, length in axes
    )


def _coordinate(node: Node) -> Coordinate:
    values, attributes = node.read(), node.attributes
    if _is_characters(node):
        values = np.ascontiguousarray(values).view(f"S{node.shape[-1]}")[..., 0]
    if values.dtype.kind in "SUOT":
        values, attributes = np.array(texts(values), str).reshape(values.shape), without_coding(attributes)
    return Coordinate(tuple(map(str, node.dimensions[: values.ndim])), numbers(values), attributes)
