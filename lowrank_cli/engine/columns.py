"""A matrix that grows by blocks of columns without being copied."""

import numpy as np

from lowrank_cli.engine.kernels import copy
from lowrank_cli.engine.memory import on_disk
from lowrank_cli.engine.types import Array


class Columns:
    """Reserves address space for `most` columns, which costs no memory until they are written.

    Past `max_bytes` it moves to disk.
    """

    def __init__(self, empty: Array, most: int, max_bytes: int) -> None:
        capacity = min(most, max_bytes // (len(empty) * empty.itemsize))
        while True:
            try:
                self._store = np.empty((len(empty), capacity), empty.dtype, order="F")
                break
            except MemoryError:  # address space is limited, as by ulimit -v
                capacity //= 4
        self._most, self._count = most, 0

    @property
    def filled(self) -> Array:
        return self._store[:, : self._count]

    def append(self, block: Array) -> None:
        end = self._count + block.shape[1]
        if end > self._store.shape[1]:
            larger = on_disk((len(block), max(end, min(self._most, 2 * end))), self._store.dtype)
            copy(self.filled, out=larger[:, : self._count])
            self._store = larger
        copy(block, out=self._store[:, self._count : end])
        self._count = end
