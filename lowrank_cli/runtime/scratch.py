"""Arrays that are mapped from temporary files, for when memory runs short."""

import errno
import math
import mmap
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike

from lowrank_cli.errors import OutputError
from lowrank_cli.runtime.types import Array


@contextmanager
def _scratch_file() -> Iterator[IO[bytes]]:
    """A nameless temporary file, which no kind of exit can leave behind."""
    try:
        with tempfile.TemporaryFile() as file:
            yield file
    except OSError as error:
        if error.errno == errno.ENOMEM:
            raise OutputError(
                "There is no address space left for the working data, which needs it even on disk. "
                "Raise `ulimit -v`, or ask for a lower rank."
            ) from error
        raise OutputError(
            f"Cannot keep working data in {tempfile.gettempdir()}: {error.strerror}. "
            "Free some space, set TMPDIR to a larger disk, or raise --memory."
        ) from error


def on_disk(shape: tuple[int, int], dtype: DTypeLike) -> Array:
    """A zeroed array in a temporary file."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if not size:
        return np.zeros(shape, dtype)
    with _scratch_file() as file:
        if hasattr(os, "posix_fallocate"):  # a full disk is then an error now, not a crash later
            os.posix_fallocate(file.fileno(), 0, size)
        return np.memmap(file, dtype, "w+", shape=shape)


def tall_array(shape: tuple[int, int], dtype: DTypeLike, workspace_bytes: int) -> Array:
    """An unset array, in memory if it takes at most a quarter of the workspace."""
    fits = math.prod(shape) * np.dtype(dtype).itemsize <= workspace_bytes // 4
    return np.empty(shape, dtype, order="F") if fits else on_disk(shape, dtype)


def stack_on_disk(blocks: Iterable[Array], width: int, dtype: DTypeLike) -> Array:
    """Blocks of rows, however many come, as one array in a temporary file."""
    with _scratch_file() as file:
        for block in blocks:
            file.write(np.ascontiguousarray(block, dtype).data)
        file.flush()
        return np.memmap(file, dtype, "r+").reshape(-1, width) if file.tell() else np.empty((0, width), dtype)


def release(array: Any) -> None:
    """Hand a mapped array's pages back to the system. Their contents stay in the file."""
    shared = False
    while isinstance(array, np.ndarray):
        shared = shared or getattr(array, "mode", "c") in ("r", "r+", "w+")
        array = array.base
    if shared and isinstance(array, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        array.madvise(mmap.MADV_DONTNEED)
