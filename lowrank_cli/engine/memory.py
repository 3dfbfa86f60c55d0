"""How much memory there is, and tall arrays that live on disk when it runs short."""

import math
import mmap
import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike

from lowrank_cli.engine.types import Array
from lowrank_cli.errors import OutputError

CHUNK_BYTES = 8 << 20
LEAST_BUDGET = 110_000_000
_INTERPRETER_BYTES = 70_000_000  # Python with NumPy and SciPy loaded
_LEAST_WORKSPACE = 16_000_000
_SLAB_ENTRIES = 1 << 21
_CGROUP_FILES = (("", "memory.max"), ("memory", "memory.limit_in_bytes"))  # versions 2 and 1


def available_memory() -> int:
    """Bytes that this process can count on, container limits included."""
    available, held = _available_and_held()
    return min([available, *(limit - held for limit in _container_limits())])


def _available_and_held() -> tuple[int, int]:
    with suppress(OSError, KeyError):  # Linux answers sooner than psutil can be imported
        text = "".join(Path("/proc", name).read_text("latin-1") for name in ("meminfo", "self/status"))
        kilobytes = dict(re.findall(r"^(\w+):\s+(\d+) kB", text, re.MULTILINE))
        return 1024 * int(kilobytes["MemAvailable"]), 1024 * int(kilobytes["VmRSS"])
    import psutil

    return psutil.virtual_memory().available, psutil.Process().memory_info().rss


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


def working_memory(budget: int | None, held: int = 0) -> int:
    """What a budget for the whole process leaves for data, besides `held` bytes that are loaded already."""
    left = budget - held if budget else int(0.8 * available_memory())  # what is held is not available
    return max(left - _INTERPRETER_BYTES, _LEAST_WORKSPACE)


@contextmanager
def _scratch_file() -> Iterator[IO[bytes]]:
    """A nameless temporary file, which no kind of exit can leave behind."""
    try:
        with tempfile.TemporaryFile() as file:
            yield file
    except OSError as error:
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


def row_chunks(*arrays: Array, max_bytes: int = CHUNK_BYTES) -> Iterator[slice]:
    """Slices that walk down arrays of one height, keeping only a chunk of a mapped one resident."""
    height = len(arrays[0])
    step = max(1, max_bytes // max(1, *(array[:1].nbytes for array in arrays)))
    for start in range(0, height, step):
        yield slice(start, min(start + step, height))
        for array in arrays:
            release(array)


def spans(length: int, breadth: int, least: int = 1) -> Iterator[slice]:
    """Cut `length` rows of `breadth` entries into pieces of modest size."""
    step = max(least, _SLAB_ENTRIES // max(1, breadth))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def release(array: Any) -> None:
    """Hand a mapped array's pages back to the system. Their contents stay in the file."""
    shared = False
    while isinstance(array, np.ndarray):
        shared = shared or getattr(array, "mode", "c") in ("r", "r+", "w+")
        array = array.base
    if shared and isinstance(array, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        array.madvise(mmap.MADV_DONTNEED)
