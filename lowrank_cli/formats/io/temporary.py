"""Named temporary files and folders. Their writer removes them, or a later run does if it was killed."""

import hashlib
import os
import platform
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path

from lowrank_cli.runtime.interruption import if_interrupted, uninterrupted

# Where a temporary folder holds the files that it is replacing. No later run removes such a folder.
REPLACED = "old"


@contextmanager
def temporary_folder(parent: Path | None = None) -> Iterator[Path]:
    """An empty folder, by default a private one in TMPDIR, that even an interruption removes."""
    with temporary_name(parent or Path(tempfile.gettempdir())) as folder:
        with uninterrupted():
            folder.mkdir(0o777 if parent else 0o700)
        yield folder


@contextmanager
def temporary_name(parent: Path) -> Iterator[Path]:
    """A fresh name that tells who wrote it. Whatever has it at the end is removed."""
    _remove_abandoned(parent.absolute())
    path = parent / f".lowrank-{_host()}-{os.getpid()}-{os.urandom(6).hex()}.tmp"
    with if_interrupted(partial(_remove, path)):
        try:
            yield path
        finally:
            _remove(path)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
    shutil.rmtree(path, ignore_errors=True)


@cache
def _remove_abandoned(folder: Path) -> None:
    """Once for each folder, since a batch may write thousands of files there."""
    ours = re.compile(rf"\.lowrank-{_host()}-([0-9]{{1,9}})-[0-9a-f]{{12}}\.tmp")
    with suppress(OSError):
        for found in filter(None, map(ours.fullmatch, os.listdir(folder))):  # noqa: PTH208 (the quickest)
            if _has_ended(int(found[1])) and not os.path.lexists(folder / found[0] / REPLACED):
                _remove(folder / found[0])


def _has_ended(process: int) -> bool:
    import psutil

    with suppress(psutil.Error):  # in doubt, it has not
        return not psutil.pid_exists(process) or psutil.Process(process).status() == psutil.STATUS_ZOMBIE
    return False


@cache
def _host() -> str:
    """Stands for where a process's number has its meaning. Other machines and containers may share a disk.

    A lock would not tell whether their writers live, since many network disks keep locks to one machine.
    """
    marks = [platform.node()]
    with suppress(OSError):
        marks.append(Path("/proc/sys/kernel/random/boot_id").read_text())
    with suppress(OSError):
        marks.append(str(Path("/proc/self/ns/pid").readlink()))
    return hashlib.sha256(ascii(marks).encode()).hexdigest()[:12]
