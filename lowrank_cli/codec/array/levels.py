"""Levels and rows whose errors are as large as they are themselves, as a norm over all of them allows."""

import math
from typing import NamedTuple

import numpy as np

from lowrank_cli.codec.array.part import Part
from lowrank_cli.codec.array.tile import Tile
from lowrank_cli.codec.array.tiling import Box
from lowrank_cli.codec.bounds import root
from lowrank_cli.runtime.types import Array

_LONGEST_AXIS, _FEWEST_ENTRIES = 1 << 20, 8  # of an axis that is looked at, and of each of its levels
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
        with np.errstate(all="ignore"):
            pair = [
                tile.coding.unpack(x) if tile.coding and tile.coding.packed else x
                for x in (copy, tile.values)
            ]
            errors, values = (np.divide(x, self._unit, dtype=np.result_type(x, float)) for x in pair)
            errors -= values
            sums = []
            for each in (errors, values):
                squares = np.square(np.abs(each)) if each.dtype.kind == "c" else np.square(each, out=each)
                if tile.free is not None:
                    np.putmask(squares, tile.free, 0)
                sums.append(_marginals(squares))
        return {axis: np.array([each[axis] for each in sums]) for axis in self._sums}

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
