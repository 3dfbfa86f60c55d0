"""Output that is whole or absent."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from io import RawIOBase
from pathlib import Path
from typing import BinaryIO

from lowrank_cli.errors import OutputError
from lowrank_cli.formats.io.temporary import temporary_name
from lowrank_cli.runtime.interruption import if_interrupted, uninterrupted
from lowrank_cli.runtime.wording import format_size

NO_FOLDER_REMEDY = "Create its folder first, or choose another place with -o."
_MOST_LINKS = 40
_REMEDIES = {
    errno.ENOSPC: "Free some space, or choose another disk with -o.",
    errno.EDQUOT: "Free some space, or choose another disk with -o.",
    errno.ENOENT: NO_FOLDER_REMEDY,
    errno.EPIPE: "The program that was reading it stopped early.",
}


@contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    """A seekable file that takes the place of `path` only if the block ends well."""
    with (
        translate_write_errors(path),
        _passed_on(path) if is_device(path) else _renamed(link_target(path)) as file,
    ):
        yield file


def write_bytes(path: Path, data: bytes) -> None:
    with atomic_file(path) as file:
        file.write(data)


def check_room(path: Path, size: int) -> None:
    """Refuse an output of at least `size` bytes that its disk cannot hold."""
    with translate_write_errors(path):
        free = shutil.disk_usage(tempfile.gettempdir() if is_device(path) else link_target(path).parent).free
    if size > free:
        raise OutputError(
            f"Cannot write {path}: it needs at least {format_size(size)}, and its disk has "
            f"{format_size(free)} free. {_REMEDIES[errno.ENOSPC]}"
        )


@contextmanager
def _renamed(target: Path) -> Iterator[BinaryIO]:
    with temporary_name(target.parent) as temporary:
        with uninterrupted():
            file = temporary.open("x+b")
        with file, if_interrupted(partial(_let_go, temporary, file.raw)):
            with suppress(OSError):  # there is no older file, or the disk knows no permissions
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)


def _let_go(path: Path, file: RawIOBase) -> None:
    """Windows removes no file that is open. Elsewhere it stays open, as another thread may be writing."""
    try:
        path.unlink()
    except PermissionError:
        file.close()


@contextmanager
def _passed_on(device: Path) -> Iterator[BinaryIO]:
    with tempfile.TemporaryFile() as file:
        yield file
        file.seek(0)
        # Opening a descriptor's name anew would empty the file that the shell appends to.
        number = _descriptor(device)
        with device.open("wb") if number is None else open(number, "wb", closefd=False) as sink:
            shutil.copyfileobj(file, sink)


@contextmanager
def translate_write_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0, "Choose another place with -o.")
        raise OutputError(
            f"Cannot write {path}: {(error.strerror or str(error)).lower()}. {remedy}"
        ) from error


def is_device(path: Path) -> bool:
    """Whether the name is written through, and has no place in a folder to rename a file to."""
    return _descriptor(path) is not None or (path.exists() and not path.is_file() and not path.is_dir())


def _descriptor(path: Path) -> int | None:
    """The open file that a name such as /dev/stdout or /proc/self/fd/1 stands for."""
    for _ in range(_MOST_LINKS):
        if path.name.isdecimal() and link_target(path.parent) == link_target(Path("/dev/fd")):
            return int(path.name)
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


def link_target(path: Path) -> Path:
    """A symbolic link stays, and what it points to is replaced."""
    return Path(os.path.realpath(path))
