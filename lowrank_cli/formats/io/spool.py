"""A flat array that grows at its end: in memory while it may, then in a nameless temporary file."""

import io
import os
import tempfile
import threading
import weakref
from collections.abc import Callable
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike

from lowrank_cli.formats.origin import Origin
from lowrank_cli.runtime.types import Array


class Spool:
    """`may_hold` says whether so many bytes may stay in memory. Without it, none do."""

    def __init__(
        self, dtype: DTypeLike, origin: Origin, may_hold: Callable[[int], bool] | None = None
    ) -> None:
        self.dtype = np.dtype(dtype)
        self._origin, self._may_hold = Origin(origin.name), may_hold
        self._length = 0
        self._memory = bytearray()  # grows by reallocation, where joining blocks would double the peak
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return self._length

    @property
    def in_memory(self) -> bool:
        return self._file is None

    def append(self, values: Array) -> None:
        size = (self._length + values.size) * self.dtype.itemsize
        if self._may_hold and self._may_hold(size):
            self._memory += self._bytes(values)
            self._length += values.size
        else:
            self.write(self._length, values)

    def write(self, start: int, values: Array) -> None:
        try:
            file = self._file or self._move_to_disk()
            file.seek(start * self.dtype.itemsize)
            _write_all(file, self._bytes(values))
        except OSError as error:
            raise self._origin.error(
                f"cannot write a temporary copy in {tempfile.gettempdir()}: {str(error.strerror).lower()}. "
                "Set TMPDIR to a folder on a disk with more room."
            ) from error
        self._length = max(self._length, start + values.size)

    def read(self, start: int, count: int) -> Array:
        values = np.empty(count, self.dtype)
        self.read_into(start, values)
        return values

    def read_into(self, start: int, values: Array) -> None:
        if self._file is None:
            values[:] = self.array()[start : start + len(values)]
            return
        with self._lock:
            read_exactly(self._file, start * self.dtype.itemsize, values, self._origin)

    def array(self) -> Array:
        """All of a spool that is in memory, without a copy."""
        return np.frombuffer(self._memory, self.dtype)

    def as_file(self) -> io.FileIO:
        file = io.FileIO(os.dup((self._file or self._move_to_disk()).fileno()))
        file.seek(0)
        return file

    def _move_to_disk(self) -> IO[bytes]:
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (it lives as long as the spool)
        weakref.finalize(self, self._file.close)
        _write_all(self._file, memoryview(self._memory))
        self._memory, self._may_hold = bytearray(), None
        return self._file

    def _bytes(self, values: Array) -> memoryview:
        return np.ascontiguousarray(values, self.dtype).reshape(-1).view(np.uint8).data


def read_exactly(file: Any, position: int | None, values: Array, origin: Origin) -> None:
    """Fill a contiguous array from `position`, or from where the file stands."""
    if position is not None:
        file.seek(position)
    view = values.reshape(-1).view(np.uint8).data
    while view:
        if not (count := file.readinto(view)):
            raise origin.damaged("it ends before the last of the values that its header promises")
        view = view[count:]


def _write_all(file: IO[bytes], view: memoryview) -> None:
    while view:
        view = view[file.write(view) :]
