"""How much memory the machine, the container and `ulimit` leave to this process."""

import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from lowrank_cli.runtime.threads import thread_count

# In versions 2 and 1 of cgroups: the folder, the limits, the use, and the prefix of a whole group's counts.
_CGROUP_FILES = (
    ("", ("memory.max", "memory.high"), "memory.current", ""),
    ("memory", ("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_"),
)
_NO_LIMIT = 1 << 60  # version 1 writes a huge number
_ADDRESSES_PER_THREAD = 50_000_000  # a stack and a buffer of BLAS's, of which little is ever resident


def available_memory() -> int:
    """Bytes that this process can still take, within the limits of its container and of `ulimit`."""
    return max(0, min([_physical_memory(), *_container_limits(), *_address_limits()]))


def _physical_memory() -> int:
    with suppress(OSError, KeyError):  # Linux answers sooner than psutil can be imported
        return _from_proc("meminfo", "MemAvailable")
    import psutil

    return int(psutil.virtual_memory().available)


def _from_proc(file: str, name: str) -> int:
    if not (found := re.search(rf"{name}:\s+(\d+) kB", Path("/proc", file).read_text("latin-1"))):
        raise KeyError(name)
    return 1024 * int(found[1])


def _container_limits(
    membership: Path = Path("/proc/self/cgroup"), mount: Path = Path("/sys/fs/cgroup")
) -> Iterator[int]:
    """What is left under each limit. The cache of files counts as free, since the kernel gives it up."""
    for folder, limit_names, use_name, prefix in _memory_groups(membership, mount):
        if (limit := min(_number(folder / name, _NO_LIMIT) for name in limit_names)) < _NO_LIMIT:
            cached, pattern = 0, rf"(?m)^{prefix}(?:in)?active_file (\d+)"
            with suppress(OSError):
                cached = sum(map(int, re.findall(pattern, (folder / "memory.stat").read_text())))
            yield limit - max(0, _number(folder / use_name, 0) - cached)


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
