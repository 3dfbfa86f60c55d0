"""A file or a folder that holds a tree, opened where and when it is read."""

import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Any, TypeAlias

from lowrank_cli.formats.conventions.node import Node
from lowrank_cli.formats.io.source import Source, require_in_place, translate_errors
from lowrank_cli.formats.origin import Origin

Place: TypeAlias = Path | Source
Opener: TypeAlias = Callable[[Any, Origin], AbstractContextManager[Node]]  # from a place to its root


class Container:
    """One that has a path can be pickled, and opens the file anew where it arrives."""

    def __init__(self, opener: Opener, place: Place, origin: Origin) -> None:
        self._opener, self._place, self.origin = opener, place, Origin(origin.name)
        self.portable = isinstance(place, Path)
        self._nodes: dict[tuple[str, ...], Node | None] = {}
        self._stack = ExitStack()
        # h5py crashes at exit if a file object of Python's is still open in it.
        self.close = weakref.finalize(self, self._stack.close)

    def __reduce__(self) -> tuple[Any, ...]:
        return Container, (self._opener, self._place, self.origin)

    def node(self, path: tuple[str, ...] = ()) -> Node:
        if path not in self._nodes:
            self._nodes[path] = self.node(path[:-1]).child(path[-1]) if path else self._root()
        if (node := self._nodes[path]) is None:
            raise KeyError("/".join(path))
        return node

    def keep(self, node: Node) -> None:
        """Use this node, which is open already, for its path."""
        self._nodes[node.path] = node

    def reading(self) -> AbstractContextManager[None]:
        """None of the libraries lists the errors that damage can cause."""
        return translate_errors(self.origin, Exception)

    def _root(self) -> Node:
        place = require_in_place(self._place) if isinstance(self._place, Path) else self._place
        return self._stack.enter_context(self._opener(place, self.origin))


def place_of(source: Source) -> Place:
    return source.path if source.path and not source.offset else source.with_random_access()
