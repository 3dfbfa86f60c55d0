"""Bytes from a file, a pipe or an archive, with their start in view and their failures explained."""

import errno
import io
import lzma
import os
import stat
import sys
import tarfile
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from lowrank_cli.errors import FileError, LowrankError
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io.spool import Spool
from lowrank_cli.formats.io.temporary import temporary_folder
from lowrank_cli.formats.origin import Origin

Progress: TypeAlias = Callable[[int, int | None], None]
HEAD_BYTES = 4096
_DESCRIPTORS = Path("/dev/fd")
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)


class Source(io.RawIOBase):
    """A stream whose `head` can be looked at before it is read. Reads are short only at its end.

    It closes `file` when it is itself closed or dropped, so a lazy reader need only hold on to it.
    """

    def __init__(
        self,
        file: Any,
        context: ReadContext,
        *,
        size: int | None = None,
        path: Path | None = None,
        rewinds: bool = False,
        progress: Callable[[int], None] | None = None,
    ) -> None:
        self._close = weakref.finalize(self, file.close)
        self.context = context
        self.size = size
        self.path = path  # set where these are the bytes of a regular file,
        self.offset = 0  # from this position on
        self.rewinds = rewinds
        self._file, self._progress = file, progress
        self._position, self._unread = 0, b""
        self.head = self.read(HEAD_BYTES)
        self._position, self._unread = 0, self.head

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        done = min(len(view), len(self._unread))
        view[:done], self._unread = self._unread[:done], self._unread[done:]
        self._position += done
        with translate_errors(self.context):
            while done < len(view) and (
                count := self._file.readinto(view[done : done + self.context.budget.work_bytes])
            ):
                done += count
                self._advance(count)
        return done

    def read(self, size: int = -1) -> bytes:
        size = sys.maxsize if size < 0 else size
        parts, self._unread = [self._unread[:size]], self._unread[size:]
        self._position += (done := len(parts[0]))
        with translate_errors(self.context):
            while done < size and (part := self._file.read(min(size - done, self.context.budget.work_bytes))):
                parts.append(part)
                done += len(part)
                self._advance(len(part))
        return b"".join(filter(None, parts))

    def _advance(self, count: int) -> None:
        self._position += count
        if self._progress:
            self._progress(self._position)

    def pieces(self) -> Iterator[bytes]:
        while piece := self.read(self.context.budget.work_bytes):
            yield piece

    def drain(self) -> int:
        """Read to the end, where a compressed stream has its checksum. Returns the bytes that were left."""
        return sum(map(len, self.pieces()))

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_CUR:
            offset, whence = self._position + offset, os.SEEK_SET
        if (offset, whence) != (self._position, os.SEEK_SET):
            self._position, self._unread = self._file.seek(offset, whence), b""
        return self._position

    def tell(self) -> int:
        return self._position

    def fileno(self) -> int:
        return int(self._file.fileno())

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return self.rewinds

    def close(self) -> None:
        self._close()
        super().close()

    def with_random_access(self) -> "Source":
        """These bytes in a regular file, where a container's reader can jump about cheaply."""
        if self.path and not self.offset:
            return self
        self.context.budget.require_disk(self.size or 0)
        copy = Spool(np.uint8, self.context)
        for piece in self.pieces():
            copy.append(np.frombuffer(piece, np.uint8))
        return Source(copy.as_file(), self.context, size=len(copy), rewinds=True)

    @cached_property
    def file_name(self) -> Path:
        """Of a source with random access, for a library that opens files only by name."""
        if self.path:
            return self.path
        if (descriptor := _DESCRIPTORS / str(self.fileno())).exists():
            return descriptor
        weakref.finalize(self, (kept := ExitStack()).close)  # Windows has no names for descriptors
        self.context.budget.require_disk(self.size or 0)
        with (kept.enter_context(temporary_folder()) / "input").open("wb") as copy:
            self.seek(0)
            copy.writelines(self.pieces())
        return Path(copy.name)


def open_source(path: Path, context: ReadContext, progress: Progress | None = None) -> Source:
    with translate_errors(context):
        file = _standard_input(context) if path == Path("-") else io.FileIO(path)
        status = os.fstat(file.fileno())
        regular = stat.S_ISREG(status.st_mode) and file.tell() == 0
        size = status.st_size if regular else None
        named = path.resolve() if regular and path != Path("-") and path.resolve().exists() else None

    def count(done: int) -> None:
        context.log.input_bytes = size or done
        if progress:
            progress(done, size)

    return Source(file, context, size=size, path=named, rewinds=regular, progress=count)


def peek(path: Path) -> bytes:
    """The first bytes of a regular file. Nothing of a pipe, which reading would use up."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(HEAD_BYTES)
    return b""


def _standard_input(context: ReadContext) -> io.FileIO:
    if sys.stdin is None or sys.stdin.isatty():
        raise context.error("nothing is piped in. Name a file, or pipe a matrix into the command.")
    if os.name == "posix":
        os.set_blocking(sys.stdin.fileno(), True)  # else a pause of the producer would look like the end
    return io.FileIO(sys.stdin.fileno(), closefd=False)


@contextmanager
def translate_errors(origin: Origin, *damage: type[Exception]) -> Iterator[None]:
    """Turn the failures of the system, of decompressors, and any listed as `damage` into one message."""
    try:
        yield
    except LowrankError:
        raise
    except OSError as error:
        if error.errno is None:  # how gzip, bzip2 and HDF5 report bad data
            raise origin.damaged(error) from error
        raise origin.error(f"{os.strerror(error.errno).lower()}. {_remedy(error)}") from error
    except _DAMAGE + damage as error:
        raise origin.damaged(error) from error


def _remedy(error: OSError) -> str:
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        return "Check the name and the folder."
    if isinstance(error, PermissionError):
        return "Check who may read it."
    return "Check the file and its disk."


def require_in_place(path: Path) -> Path:
    if not path.exists():
        raise unreachable(path, FileNotFoundError(errno.ENOENT, ""))
    return path


def unreachable(path: Path, error: OSError) -> FileError:
    """The failure of a file that was there when it was loaded, and is now read again, here or elsewhere."""
    return FileError(
        f"{path}: {os.strerror(error.errno or errno.ENOENT).lower()}. It must stay in place during the run, "
        "and on a cluster every worker must see it under this path."
    )
