"""The nodes of a container, and the variables that the conventions make of them."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from lowrank_cli.formats.binary.npy import NUMERIC_KINDS
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.conventions.node import Node, Unreadable, number_type, texts
from lowrank_cli.formats.metadata import Metadata


class Sparse(NamedTuple):
    """A compressed layout, and the keys of its three arrays in their group."""

    layout: str  # "csr" or "csc"
    data: str = "data"
    indices: str = "indices"
    indptr: str = "indptr"


@dataclass
class Candidate:
    """An array of the tree, or a group that stands for one, before it is chosen and read."""

    node: Node
    shape: tuple[int, ...] | None  # None if it holds no numbers
    transposed: bool = False  # its axes are stored in reverse order
    sparse: Sparse | None = None
    auxiliary: bool = False  # it serves another variable, so only --key chooses it
    objection: tuple[str, str] | None = None  # why it is refused unless --key names it, and the remedy
    variables_in_rows: bool = False
    convention: str = ""  # for the name of the format
    describe: Callable[[ReadContext], Metadata] = lambda context: Metadata()  # called only once it is chosen


class Tree:
    """Every node by its path, the root's being empty. Each array starts as a variable of that name."""

    def __init__(self, root: Node) -> None:
        self.nodes: dict[str, Node] = {}
        self.variables: dict[str, Candidate] = {}
        self._children: dict[str, list[str]] = {}
        self._add(root, "", ())

    def _add(self, node: Node, name: str, ancestors: tuple[Hashable, ...]) -> None:
        self.nodes[name], self._children[name] = node, []
        if node.is_array or isinstance(node, Unreadable):
            numeric = number_type(node.dtype).kind in NUMERIC_KINDS
            self.variables[name] = Candidate(node, node.shape if numeric else None)
        elif node.identity not in ancestors:
            for key in sorted(node.keys()):
                # MATLAB keeps the contents of cells and objects under #refs# and #subsystem#.
                if not key.startswith("#") and (child := node.child(key)):
                    self._children[name].append(join(name, child.name))
                    self._add(child, join(name, child.name), (*ancestors, node.identity))

    def groups(self) -> Iterator[tuple[str, Node]]:
        return ((name, node) for name, node in self.nodes.items() if self._children[name])

    def has(self, group: str, *keys: str) -> bool:
        return all(join(group, key) in self.nodes for key in keys)

    def below(self, group: str) -> Iterator[tuple[str, Candidate]]:
        for name in self._children[group]:
            if name in self.variables:
                yield name, self.variables[name]
            yield from self.below(name)

    def merge(self, group: str, variable: Candidate) -> None:
        """One variable takes the place of all that a group holds."""
        for name, _ in list(self.below(group)):
            del self.variables[name]
        self.variables[group] = variable

    def labels(self, group: str, keys: tuple[str, ...], count: int) -> list[str] | None:
        """The first of these arrays that has an entry for each of `count` rows."""
        nodes = (self.nodes.get(join(group, key)) for key in keys)
        return next((texts(node.read()) for node in nodes if node and node.shape == (count,)), None)


def join(group: str, key: str) -> str:
    return f"{group}/{key}" if group else key
