"""A variable made cheap to read more than once, in boxes that cut across its chunks."""

import itertools
import math
from dataclasses import replace

import numpy as np

from lowrank_cli.formats.budget import Budget
from lowrank_cli.formats.io.rows import Box
from lowrank_cli.formats.variable import LazyArray, Variable
from lowrank_cli.runtime.chunks import slices_of
from lowrank_cli.runtime.scratch import on_disk, release
from lowrank_cli.runtime.types import Array

_MOST_WASTE = 2.5  # entries that are inflated for each one that is wanted


def in_memory(variable: Variable) -> Variable:
    return replace(variable, values=variable.read(tuple(slice(0, side) for side in variable.shape)))


def suited_to(variable: Variable, box: tuple[int, ...], budget: Budget) -> Variable:
    """Itself, or a copy on disk if boxes of this shape would inflate each chunk many times."""
    if not isinstance(lazy := variable.values, LazyArray) or not lazy.chunks or not all(lazy.shape):
        return variable
    touched = (
        min(side, step if step % chunk == 0 else step + chunk)
        for side, step, chunk in zip(lazy.shape, box, lazy.chunks, strict=False)
    )
    if math.prod(touched) <= _MOST_WASTE * math.prod(box[: len(lazy.shape)]):
        return variable
    return replace(variable, values=_OnDisk(variable, lazy.chunks, budget))


class _OnDisk(LazyArray):
    def __init__(self, variable: Variable, chunks: tuple[int, ...], budget: Budget) -> None:
        self.shape, self.dtype = variable.shape, variable.dtype
        budget.require_disk(math.prod(self.shape) * self.dtype.itemsize)
        self._values, sides = (
            on_disk((1, math.prod(self.shape)), self.dtype).reshape(self.shape),
            list(chunks),
        )
        for axis in reversed(range(len(sides))):
            fitting = budget.work_bytes // (self.dtype.itemsize * math.prod(sides))
            sides[axis] = min(self.shape[axis], chunks[axis] * max(1, fitting))
        for box in itertools.product(*map(slices_of, self.shape, sides)):
            self._copy(variable.read(box), self._values[box])

    def read(self, box: Box) -> Array:
        return self._copy(self._values[box], np.empty(self._values[box].shape, self.dtype))

    def _copy(self, source: Array, target: Array) -> Array:
        """A few rows at a time, since the pages around each short run are mapped with it."""
        for rows in slices_of(len(source), max(1, (1 << 22) // self._values[0].nbytes)):
            target[rows] = source[rows]
            release(self._values)
        return target
