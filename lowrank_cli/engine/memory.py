"""How much memory there is, and tall arrays that live on disk when it runs short."""

import errno
import math
import mmap
import os
import re
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike

from lowrank_cli.engine.threads import thread_count
from lowrank_cli.engine.types import Array
from lowrank_cli.errors import OutputError

CHUNK_BYTES = 8 << 20
LEAST_BUDGET = 110_000_000
_INTERPRETER_BYTES = 70_000_000  # Python with NumPy and SciPy loaded
# What other libraries keep resident once they are at work. Numba's figure is without its llvmlite.
_LIBRARY_MEGABYTES = {"llvmlite": 80, "numba": 40, "pyarrow": 50, "distributed": 35, "zarr": 35}
_LEAST_WORKSPACE = 16_000_000
_SLAB_ENTRIES = 1 << 21
# In versions 2 and 1 of cgroups: the folder, the limits, the use, and the prefix of a whole group's counts.
_CGROUP_FILES = (
    ("", ("memory.max", "memory.high"), "memory.current", ""),
    ("memory", ("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_"),
)
_NO_LIMIT = 1 << 60  # version 1 writes a huge number
_ADDRESSES_PER_THREAD = 50_000_000  # a stack and a buffer of BLAS's, of which little is ever resident
_largest_chunk: ContextVar[int] = ContextVar("bytes of a chunk", default=sys.maxsize)


def available_memory() -> int:
    """Bytes that this process can still take, within the limits of its container and of `ulimit`."""
    available, _ = _available_and_held()
    return max(0, min([available, *_container_limits(), *_address_limits()]))


def _available_and_held() -> tuple[int, int]:
    with suppress(OSError, KeyError):  # Linux answers sooner than psutil can be imported
        return _from_proc("meminfo", "MemAvailable"), _from_proc("self/status", "VmRSS")
    import psutil

    return psutil.virtual_memory().available, psutil.Process().memory_info().rss


def _from_proc(file: str, name: str) -> int:
    if not (found := re.search(rf"{name}:\s+(\d+) kB", Path("/proc", file).read_text("latin-1"))):
        raise KeyError(name)
    return 1024 * int(found[1])


def _container_limits(
    membership: Path = Path("/proc/self/cgroup"), mount: Path = Path("/sys/fs/cgroup")
) -> Iterator[int]:
    """What is left under each limit. The cache of files counts as free, since the kernel gives it up."""
    for folder, limit_names, use_name, prefix in _memory_groups(membership, mount):
        if limits := [
            size for name in limit_names if (size := _number(folder / name, _NO_LIMIT)) < _NO_LIMIT
        ]:
            cached = 0
            with suppress(OSError):
                counts = (folder / "memory.stat").read_text()
                cached = sum(
                    map(int, re.findall(rf"^{prefix}(?:in)?active_file (\d+)", counts, re.MULTILINE))
                )
            yield min(limits) - max(0, _number(folder / use_name, 0) - cached)


@cache
def _memory_groups(membership: Path, mount: Path) -> list[tuple[Path, tuple[str, ...], str, str]]:
    """This process's groups and all above them, each with the names of its files."""
    lines = membership.read_text().splitlines() if membership.exists() else []
    return [
        (mount / controller / group, limits, use, prefix)
        for _, controllers, path in (line.split(":", 2) for line in lines)
        for controller, limits, use, prefix in _CGROUP_FILES
        if controller in controllers.split(",")
        for group in (Path(path.lstrip("/")), *Path(path.lstrip("/")).parents)
    ]


def _number(file: Path, default: int) -> int:
    with suppress(OSError, ValueError):
        return int(file.read_bytes())
    return default


def _address_limits() -> Iterator[int]:
    """What `ulimit -v` and `ulimit -d` leave, after what threads have yet to reserve."""
    if sys.platform != "linux":
        return
    import resource

    for kind, name in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with suppress(OSError, KeyError):
                left = limit - _from_proc("self/status", name)
                further = max(0, thread_count() - 2)  # the margins of `working_memory` cover two
                yield max(left - further * _ADDRESSES_PER_THREAD, left // 3)


def working_memory(budget: int | None, held: int = 0, coming: int = 0) -> int:
    """What a budget for the whole process leaves for data, or the machine if that is less.

    `held` bytes are loaded already, and so are not among those available. `coming` bytes will be.
    """
    left = min(budget - held, available_memory()) if budget else int(0.8 * available_memory())
    return max(left - coming - _INTERPRETER_BYTES, _LEAST_WORKSPACE)


def library_bytes(besides: Iterable[str] = ()) -> int:
    """What the heavy libraries that are loaded take of a budget."""
    return 10**6 * sum(
        size for name, size in _LIBRARY_MEGABYTES.items() if name in sys.modules and name not in besides
    )


@contextmanager
def chunks_within(workspace_bytes: int) -> Iterator[None]:
    """Each thread has several chunks in hand, so a small workspace needs smaller ones than are quickest."""
    share = workspace_bytes // (16 * min(max(thread_count(), 2), 16))
    # A power of two, so that results seldom depend on how much memory happens to be free.
    token = _largest_chunk.set(1 << max(20, share.bit_length() - 1))
    try:
        yield
    finally:
        _largest_chunk.reset(token)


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


def row_chunks(*arrays: Array, max_bytes: int = CHUNK_BYTES) -> Iterator[slice]:
    """Slices that walk down arrays of one height, keeping only a chunk of a mapped one resident."""
    height = len(arrays[0])
    step = max(1, min(max_bytes, _largest_chunk.get()) // max(1, *map(_row_bytes, arrays)))
    for start in range(0, height, step):
        yield slice(start, min(start + step, height))
        for array in arrays:
            release(array)


def _row_bytes(array: Array) -> int:
    """A few columns of a mapped array bring their whole rows into memory."""
    return max(array[:1].nbytes, array.strides[0] if isinstance(array, np.memmap) else 0)


def sums_that_fit(size: int) -> int:
    """How many threads may each keep a sum of this many bytes."""
    return max(1, 8 * min(thread_count(), 16) * _largest_chunk.get() // max(1, size))


def spans(length: int, breadth: int, least: int = 1) -> Iterator[slice]:
    """Cut `length` rows of `breadth` entries into pieces of modest size."""
    step = max(least, min(_SLAB_ENTRIES, _largest_chunk.get() // 8) // max(1, breadth))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def release(array: Any) -> None:
    """Hand a mapped array's pages back to the system. Their contents stay in the file."""
    shared = False
    while isinstance(array, np.ndarray):
        shared = shared or getattr(array, "mode", "c") in ("r", "r+", "w+")
        array = array.base
    if shared and isinstance(array, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        array.madvise(mmap.MADV_DONTNEED)
