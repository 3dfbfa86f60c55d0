"""A dense array in a tree, read a rectangle at a time."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from lowrank_cli.engine.types import Array
from lowrank_cli.formats.conventions.variable import Variable
from lowrank_cli.formats.io.rows import SHORTEST_RUN, TiledRows
from lowrank_cli.formats.io.source import Source, translate_errors
from lowrank_cli.formats.origin import Origin

Place: TypeAlias = Path | Source
Opener: TypeAlias = Callable[[Any, Origin], Any]  # from a place to the root of its tree


class ChunkedRows(TiledRows):
    def __init__(self, opener: Opener, place: Place, name: str, variable: Variable, origin: Origin) -> None:
        super().__init__(variable.shape or (), number_type(variable.node), origin)
        self.portable = isinstance(place, Path)
        self._open, self._place, self._name = opener, place, name
        self._node, self._transposed = variable.node, variable.transposed
        height, width = self._node.chunks or (1, SHORTEST_RUN)
        self.grain = (width, height) if self._transposed else (height, width)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_node": None}

    def tile(self, rows: range, columns: range) -> Array:
        spans = slice(rows.start, rows.stop), slice(columns.start, columns.stop)
        with translate_errors(self.origin, OSError, ValueError, RuntimeError, KeyError, EOFError):
            if self._node is None:
                root = self._open(self._place, self.origin)
                self._node = root if self._name == "/" else root[self._name]
            return numbers(self._node[spans[::-1]]).T if self._transposed else numbers(self._node[spans])


def number_type(node: Any) -> np.dtype[Any]:
    dtype: np.dtype[Any] = node.dtype
    return np.result_type(dtype["real"], np.complex64) if dtype.names == ("real", "imag") else dtype


def numbers(stored: Array) -> Array:
    if stored.dtype.names != ("real", "imag"):
        return stored.astype(stored.dtype.newbyteorder("="), copy=False)
    values = np.empty(stored.shape, number_type(stored))
    values.real, values.imag = stored["real"], stored["imag"]
    return values
