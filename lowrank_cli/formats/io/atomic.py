"""Output that is whole or absent, and that never takes the place of a file it should not."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from lowrank_cli.errors import OutputError
from lowrank_cli.results import manifest
from lowrank_cli.sizes import format_size

_MOST_LINKS = 40
_REMEDIES = {
    errno.ENOSPC: "Free some space, or choose another disk with -o.",
    errno.EDQUOT: "Free some space, or choose another disk with -o.",
    errno.ENOENT: "Create its folder first, or choose another place with -o.",
    errno.EPIPE: "The program that was reading it stopped early.",
}


def namesake(source: Path) -> Path:
    """The path that a default output is named after. A pipe has no name or folder of its own."""
    is_pipe = str(source) == "-" or source.is_fifo() or source.parent == Path("/dev")
    return Path("stdin") if is_pipe else source


def partial_name(path: Path) -> Path:
    """Where a result that missed its target goes, so that Make does not take it for done."""
    if is_device(path):
        return path
    path = path if path.name not in ("", "..") else path.resolve()
    return path.with_name(f"{path.stem}.partial{path.suffix}")


@contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    """A seekable file that takes the place of `path` only if the block ends well."""
    with _explained(path), _passed_on(path) if is_device(path) else _renamed(_target(path)) as file:
        yield file


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """An empty folder whose files take the place of the result in `path`. Other files there stay."""
    with _explained(path):
        target = _target(path)
        exists = target.is_dir()
        stage = (target if exists else target.parent) / _temporary_name()
        try:
            stage.mkdir()
            yield stage
            if exists:
                _exchange(stage, target)
            else:
                stage.rename(target)
        finally:
            shutil.rmtree(stage, ignore_errors=True)


def check_output(path: Path, *, inputs: Sequence[Path], replaceable: bool, folder: bool = False) -> None:
    """Refuse, before any work is done, an output that cannot or must not be written."""
    with _explained(path):
        if not folder and is_device(path):
            if path.is_file():  # a descriptor that the shell has pointed at a file
                _check_not_input(path, inputs)
            return
        for source in filter(os.path.isdir, inputs):
            _check_outside(path, source)
        _check_kind(path, folder)
        replaced = [path / name for name in manifest.owned_names(path)] if folder else [path]
        for old in filter(Path.exists, replaced):
            _check_replacement(old, inputs, replaceable)
        if folder:
            _check_foreign(path, manifest.RESERVED_NAMES)
        target = _target(path)
        with tempfile.TemporaryFile(dir=target if target.is_dir() else target.parent):
            pass


def check_room(path: Path, size: int) -> None:
    """Refuse an output of at least `size` bytes that its disk cannot hold."""
    with _explained(path):
        free = shutil.disk_usage(tempfile.gettempdir() if is_device(path) else _target(path).parent).free
    if size > free:
        raise OutputError(
            f"Cannot write {path}: it needs at least {format_size(size)}, and its disk has "
            f"{format_size(free)} free. {_REMEDIES[errno.ENOSPC]}"
        )


def _check_kind(path: Path, folder: bool) -> None:
    if path.exists() and path.is_dir() != folder:
        found, wanted = ("file", "folder") if folder else ("folder", "file")
        raise OutputError(f"Cannot write {path}: it is a {found}. Name a {wanted} with -o.")
    if not _target(path).parent.is_dir():
        raise OutputError(f"Cannot write {path}: there is no folder {path.parent}. {_REMEDIES[errno.ENOENT]}")


def _check_outside(path: Path, source: Path) -> None:
    """An input folder stays as it is. Only a result may get new files beside its own."""
    home, owned = _target(source), manifest.owned_names(source)
    for place in (_target(path), Path(os.path.normpath(_target(path.parent) / path.name))):
        if place in [home / name for name in owned] if owned else place.is_relative_to(home):
            raise OutputError(
                f"{path} is inside {source}, which is the input and is never changed. "
                "Choose a place outside it."
            )


def _check_not_input(old: Path, inputs: Sequence[Path]) -> None:
    for source in inputs:
        with suppress(OSError):  # a missing input is the reader's to report
            if os.path.samestat(old.stat(), os.fstat(0) if source == Path("-") else source.stat()):
                raise OutputError(
                    f"{old} is the input, which is never replaced. Choose another name with -o."
                )


def _check_replacement(old: Path, inputs: Sequence[Path], replaceable: bool) -> None:
    _check_not_input(old, inputs)
    if not replaceable:
        raise OutputError(
            f"{old} exists, and lowrank did not write it. Choose another name with -o, "
            "or replace it with --force."
        )
    if not os.access(old, os.W_OK):
        raise OutputError(f"{old} is write-protected. Make it writable, or choose another name with -o.")


def _check_foreign(folder: Path, names: Sequence[str]) -> None:
    owned = manifest.owned_names(folder)
    for name in names:
        if name not in owned and os.path.lexists(folder / name):
            raise OutputError(
                f"{folder} holds {name}, which lowrank did not write and will not replace. "
                "Move it away, or choose another folder with -o."
            )


def _exchange(stage: Path, folder: Path) -> None:
    """Move every old file out before any new one moves in, and undo it all on failure."""
    # The manifest leaves first and arrives last, so that even a power cut leaves no readable mix.
    new = sorted((file.name for file in stage.iterdir()), key=lambda name: name == manifest.NAME)
    _check_foreign(folder, new)
    attic = stage / "old"
    attic.mkdir()
    moves = [(folder / name, attic / name) for name in manifest.owned_names(folder)]
    moves += [(stage / name, folder / name) for name in new]
    try:
        for origin, destination in moves:
            origin.rename(destination)
    except BaseException:
        for origin, destination in reversed(moves):
            if not os.path.lexists(origin):
                destination.rename(origin)
        raise


@contextmanager
def _renamed(target: Path) -> Iterator[BinaryIO]:
    temporary = target.with_name(_temporary_name())
    try:
        with temporary.open("x+b") as file:
            with suppress(OSError):  # there is no older file, or the disk knows no permissions
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        with suppress(OSError):
            temporary.unlink()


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
def _explained(path: Path) -> Iterator[None]:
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
        if path.name.isdecimal() and _target(path.parent) == _target(Path("/dev/fd")):
            return int(path.name)
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


def _target(path: Path) -> Path:
    """A symbolic link stays, and what it points to is replaced."""
    return Path(os.path.realpath(path))


def _temporary_name() -> str:
    return f".lowrank-{os.urandom(6).hex()}.tmp"
