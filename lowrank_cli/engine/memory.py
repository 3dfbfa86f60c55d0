"""How much memory there is, and tall arrays that live on disk when it runs short."""

import mmap
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from lowrank_cli.engine.types import Array

CHUNK_BYTES = 8 << 20
_CGROUP_FILES = (("", "memory.max"), ("memory", "memory.limit_in_bytes"))  # versions 2 and 1


def available_memory() -> int:
    """Bytes that this process can count on, container limits included."""
    import psutil

    return min([int(psutil.virtual_memory().available), *_container_limits()])


def _container_limits(
    membership: Path = Path("/proc/self/cgroup"), mount: Path = Path("/sys/fs/cgroup")
) -> Iterator[int]:
    lines = membership.read_text().splitlines() if membership.exists() else []
    groups = {Path(line.split(":", 2)[2].lstrip("/")) for line in lines}
    for group in {ancestor for leaf in groups for ancestor in (leaf, *leaf.parents)}:
        for controller, name in _CGROUP_FILES:
            limit = mount / controller / group / name
            if limit.is_file() and (text := limit.read_text().strip()).isdigit():
                yield int(text)


def on_disk(shape: tuple[int, int], dtype: DTypeLike) -> Array:
    """A zeroed array in a nameless temporary file, which no kind of exit can leave behind."""
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, dtype, "w+", shape=shape)


def row_chunks(*arrays: Array, max_bytes: int = CHUNK_BYTES) -> Iterator[slice]:
    """Slices that walk down arrays of one height, keeping only a chunk of a mapped one resident."""
    height = len(arrays[0])
    step = max(1, max_bytes // max(1, *(array[:1].nbytes for array in arrays)))
    for start in range(0, height, step):
        yield slice(start, min(start + step, height))
        for array in arrays:
            release(array)


def release(array: Any) -> None:
    """Hand a mapped array's pages back to the system. Their contents stay in the file."""
    shared = False
    while isinstance(array, np.ndarray):
        shared = shared or getattr(array, "mode", "c") in ("r", "r+", "w+")
        array = array.base
    if shared and isinstance(array, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        array.madvise(mmap.MADV_DONTNEED)
