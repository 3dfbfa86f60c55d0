"""How much of an input may be held in memory or on disk, and the refusals when that is too little."""

import math
import shutil
import tempfile
from dataclasses import dataclass
from typing import Any

import numpy as np

from lowrank_cli.formats.origin import Origin
from lowrank_cli.runtime.chunks import CHUNK_BYTES
from lowrank_cli.runtime.machine import available_memory
from lowrank_cli.runtime.wording import format_size

WORK_BYTES = (1 << 20, CHUNK_BYTES)
_TIGHT = 500_000_000
_ALWAYS_AVAILABLE = 32 << 20  # below this, asking the system takes longer than loading


def unfolded(shape: tuple[int, ...]) -> tuple[int, int]:
    """The shape of the matrix of the first axis against all the others."""
    return shape[0], math.prod(shape[1:])


@dataclass(frozen=True)
class Budget(Origin):
    memory: int | None  # None where the values must be held whole

    @property
    def work_bytes(self) -> int:
        """How much to take on at a time, given that work on it needs ten times as much."""
        least, most = WORK_BYTES
        return most if self.memory is None else min(max(self.memory // 24, least), most)

    @property
    def is_tight(self) -> bool:
        """Whether a library's own buffers are worth saving."""
        return self.memory is not None and self.memory < _TIGHT

    def fits(self, size: int) -> bool:
        """Whether `size` bytes may be held. If not, and streaming was not asked for, refuse."""
        if self.memory is None:
            self.require(size, "The lowrank command can stream it from disk; see --memory.")
            return True
        return size <= self._limit(size)

    def fits_while_parsing(self, size: int) -> bool:
        return self.fits(size + min(10 * self.work_bytes, (self.memory or 0) // 2))

    def require(self, size: int, remedy: str) -> None:
        """Refuse what has to be held whole and cannot be."""
        if size > (limit := self._limit(size)):
            flag = " Or raise --memory." if limit == self.memory else ""
            raise self.error(
                f"too large: it needs {format_size(size)} of memory, and {format_size(limit)} "
                f"is available for it. {remedy}{flag}"
            )

    def require_shape(self, shape: tuple[int, ...]) -> None:
        """Refuse an array without entries, or one so large that not even a factor of rank 1 fits."""
        if not shape:
            raise self.error(
                "it holds a single number, where an array belongs. Check the program that wrote it."
            )
        if min(shape) <= 0:
            raise self.error(
                f"the matrix is empty ({'×'.join(map(str, shape))}). Check the program that wrote it."
            )
        shape = unfolded(shape)
        if (size := 8 * sum(shape)) > _ALWAYS_AVAILABLE and size > (limit := available_memory()):
            raise self.error(
                f"a {shape[0]}×{shape[1]} matrix is too large: rank 1 alone needs {format_size(size)} of "
                f"memory, and {format_size(limit)} is available. Check the size, or drop what is empty."
            )

    def require_disk(self, size: int) -> None:
        folder = tempfile.gettempdir()
        if size > (free := shutil.disk_usage(folder).free):
            raise self.error(
                f"too large: it needs {format_size(size)} of temporary space, and {folder} has "
                f"{format_size(free)} free. Set TMPDIR to a folder on a larger disk."
            )

    def fits_dense(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> bool:
        return self.fits(self.dense_bytes(math.prod(shape), dtype))

    def dense_bytes(self, count: int, dtype: np.dtype[Any]) -> int:
        """What `count` numbers take as stored, and under a budget also as the engine's doubles."""
        double = np.dtype(complex if dtype.kind == "c" else float)
        converted = self.memory is not None and dtype.newbyteorder("=") != double
        return count * (dtype.itemsize + (double.itemsize if converted else 0))

    def _limit(self, size: int) -> int:
        machine = available_memory() if size > _ALWAYS_AVAILABLE else _ALWAYS_AVAILABLE
        return machine if self.memory is None else min(self.memory, machine)
