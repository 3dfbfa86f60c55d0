"""Levels and rows whose errors are as large as they are themselves, as a norm over all of them allows."""

import math
from typing import NamedTuple

import numpy as np

from lowrank_cli.codec.array.part import Part
from lowrank_cli.codec.array.tile import Tile
from lowrank_cli.codec.array.tiling import Box
from lowrank_cli.codec.bounds import root
from lowrank_cli.runtime.chunks import slices_of
from lowrank_cli.runtime.types import Array

_LONGEST_AXIS, _FEWEST_ENTRIES = 1 << 20, 8  # of an axis that is looked at, and of each of its levels
_PIECE = 1 << 15  # entries, which stay in the cache
_LOST, _FAR_ABOVE = 0.5, 10  # a level's relative error, and that over the whole array's


class LostLevels(NamedTuple):
    axis: int
    levels: int
    worst: int  # its place
    error: float  # relative to its own norm


class Levels:
    """For each axis of a part, the sums of the squares of the errors and of the entries at each place."""

    def __init__(self, part: Part) -> None:
        shape, own = part.entry.shape, part.statistics[0]
        self._unit = root(own.energy / max(1, own.entries)) or 1
        self._sums = {
            axis: np.zeros((2, side))
            for axis, side in enumerate(shape)
            if 1 < side <= _LONGEST_AXIS and math.prod(shape) >= _FEWEST_ENTRIES * side
        }

    def of_tile(self, tile: Tile, copy: Array) -> dict[int, Array]:
        if not self._sums:
            return {}
        sums = [np.zeros((2, side)) for side in copy.shape]
        for rows in slices_of(len(copy), max(1, _PIECE * len(copy) // copy.size)):
            for which, squares in enumerate(self._squares(tile, copy, rows)):
                for axis, own in enumerate(_marginals(squares)):
                    sums[axis][which, slice(None) if axis else rows] += own
        return {axis: sums[axis] for axis in self._sums}

    def _squares(self, tile: Tile, copy: Array, rows: slice) -> list[Array]:
        """Of the errors and of the entries."""
        with np.errstate(all="ignore"):
            pair = [
                tile.coding.unpack(x) if tile.coding and tile.coding.packed else x
                for x in (copy[rows], tile.values[rows])
            ]
            errors, values = (np.divide(x, self._unit, dtype=np.result_type(x, float)) for x in pair)
            errors -= values
            both = [np.square(np.abs(x) if x.dtype.kind == "c" else x) for x in (errors, values)]
        return both if tile.free is None else [np.where(tile.free[rows], 0, each) for each in both]

    def add(self, box: Box, sums: dict[int, Array]) -> None:
        for axis, own in sums.items():
            self._sums[axis][:, box[axis]] += own

    def lost(self, overall: float) -> LostLevels | None:
        """Along the axis on which their share is largest."""
        found = []
        for axis, (errors, energies) in self._sums.items():
            relative = np.sqrt(np.divide(errors, energies, out=np.zeros(len(errors)), where=energies > 0))
            if count := int(np.count_nonzero(relative > max(_LOST, _FAR_ABOVE * overall))):
                worst = int(relative.argmax())
                found.append((count / len(errors), LostLevels(axis, count, worst, float(relative[worst]))))
        return max(found)[1] if found else None


def _marginals(squares: Array) -> list[Array]:
    if squares.ndim == 1:
        return [squares]
    return [squares.reshape(len(squares), -1).sum(1), *_marginals(squares.sum(0))]
