"""A data set as a tree, so that the conventions apply to it as they do to its file."""

import math
import posixpath
from collections.abc import Iterable
from functools import cached_property

from lowrank_cli.formats.conventions.node import Node
from lowrank_cli.formats.conventions.table import CONVENTIONS
from lowrank_cli.formats.conventions.tree import Tree
from lowrank_cli.formats.datasets.model import DataSet
from lowrank_cli.formats.metadata import Attributes
from lowrank_cli.formats.variable import Variable
from lowrank_cli.runtime.types import Array


class VariableNode(Node):
    is_array = True

    def __init__(self, data_set: DataSet, name: str) -> None:
        super().__init__(tuple(name.split("/")))
        self._variable: Variable = data_set.variables[name]
        self.dtype, self.is_netcdf = self._variable.dtype, bool(data_set.storage.get("default_fill"))

    @cached_property
    def attributes(self) -> Attributes:
        return self._variable.metadata.attributes

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return self._variable.shape

    @property
    def dimensions(self) -> tuple[str | None, ...]:
        return tuple(axis.name for axis in self._variable.metadata.axes) or super().dimensions

    def read(self, box: tuple[slice, ...] = ()) -> Array:
        values: Array = self._variable.read(box or tuple(slice(0, side) for side in self.shape))
        return values.copy() if math.prod(self.shape) and self._variable.held_bytes else values


class GroupNode(Node):
    def __init__(
        self, data_set: DataSet, path: tuple[str, ...] = (), index: dict[str, set[str]] | None = None
    ) -> None:
        super().__init__(path)
        self._data_set, self._index = data_set, _index(data_set) if index is None else index
        self.format = data_set.format

    @cached_property
    def attributes(self) -> Attributes:
        return self._data_set.groups.get("/".join(self.path), {})

    def keys(self) -> Iterable[str]:
        return self._index.get("/".join(self.path), ())

    def child(self, key: str) -> Node:
        if (name := "/".join((*self.path, key))) in self._data_set.variables:
            return VariableNode(self._data_set, name)
        return GroupNode(self._data_set, (*self.path, key), self._index)


def tree_of(data_set: DataSet) -> Tree:
    tree = Tree(GroupNode(data_set))
    for interpret in CONVENTIONS:
        interpret(tree)
    return tree


def _index(data_set: DataSet) -> dict[str, set[str]]:
    """The keys in each group."""
    index: dict[str, set[str]] = {}
    for path in (*data_set.groups, *data_set.variables):
        while key := posixpath.basename(path):
            index.setdefault(path := posixpath.dirname(path), set()).add(key)
    return index
