"""The frame of a file: its mark and version, the tiles, the directory, and that one's checksum and length."""

import io
import os
import weakref
import zlib
from pathlib import Path
from threading import Lock
from typing import Any, BinaryIO, cast

from lowrank_cli.codec.array import version64
from lowrank_cli.codec.array.directory import INLINE, LARGEST_DIRECTORY, Directory, Place
from lowrank_cli.codec.array.parts import VERSION
from lowrank_cli.codec.damage import Damaged, refusing_damage
from lowrank_cli.codec.fields import FIRST_ARRAY_VERSION, Fields, check_version, holds_array, numbers
from lowrank_cli.errors import InputError
from lowrank_cli.formats.budget import Budget
from lowrank_cli.formats.signatures import LRK_MAGIC

_START = LRK_MAGIC + bytes([VERSION])
_GLIMPSE = 256  # bytes that are read at a time where only a few fields are wanted


class FileWriter:
    """Never seeks."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.size = file, file.write(_START)

    def add(self, tile: bytes) -> Place:
        if len(tile) <= INLINE:
            return Place(0, len(tile), inline=tile)
        place = Place(self.size, len(tile), zlib.crc32(tile))
        self.size += self._file.write(tile)
        return place

    def finish(self, directory: Directory) -> None:
        self.size += self._file.write(ending(directory))


def ending(directory: Directory) -> bytes:
    if len(data := directory.to_bytes()) > LARGEST_DIRECTORY:
        raise InputError(
            f"Its labels and attributes take more than the limit of {LARGEST_DIRECTORY:,} bytes. "
            "Take fewer variables with --key."
        )
    return data + zlib.crc32(_START + data).to_bytes(4, "little") + numbers(len(data))[::-1]


class FileReader:
    """Opening reads the directory alone. Threads may share a reader."""

    def __init__(self, source: Path | bytes | BinaryIO, name: str, memory: int | None = None) -> None:
        self.name, self._lock = name, Lock()
        own = (
            io.BytesIO(source)
            if isinstance(source, bytes)
            else io.FileIO(source)
            if isinstance(source, Path)
            else None
        )
        self._file = cast(BinaryIO, own or source)
        self.close = weakref.finalize(self, own.close if own else lambda: None)
        try:
            self.size = self._file.seek(0, io.SEEK_END)
            if not holds_array(head := self.read(0, 8)):
                raise InputError(f"{name} is not a compressed array. Give what `lowrank compress` wrote.")
            check_version(head, VERSION, name)
            self.version = head[len(LRK_MAGIC)]
            with refusing_damage(name):
                self.directory = self._read_directory(Budget(name, memory))
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> "FileReader":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def read(self, start: int, length: int) -> bytes:
        if isinstance(self._file, io.FileIO) and hasattr(os, "pread"):  # which a forked process can share too
            return os.pread(self._file.fileno(), length, start)
        with self._lock:
            self._file.seek(start)
            return self._file.read(length)

    def tile(self, place: Place) -> bytes:
        if place.inline is not None:
            return place.inline
        if zlib.crc32(data := self.read(place.start, place.length), place.seed) != place.checksum:
            raise Damaged("its checksum does not match")
        return data

    def glimpse(self, place: Place) -> Fields:
        """For the first fields of a tile, without reading it all. Only a short tile is checked."""
        if place.length <= _GLIMPSE:
            return Fields.of(self.tile(place))
        return Fields(self._window(place.start, place.length))

    def _window(self, start: int, length: int) -> BinaryIO:
        return io.BufferedReader(_Window(self, start, length), _GLIMPSE)

    def _read_directory(self, budget: Budget) -> Directory:
        if self.version == FIRST_ARRAY_VERSION:
            (file := self._window(0, self.size)).seek(len(_START))
            return version64.read_directory(file, self.size, budget)
        last = Fields.of(self.read(max(0, self.size - 9), 9)[::-1])
        length = last.number("its directory's length", range(LARGEST_DIRECTORY + 1))
        if (start := self.size - len(numbers(length)) - 4 - length) < len(_START):
            raise Damaged("its directory is missing")
        budget.require(length, "That is for its directory alone.")
        data = self.read(start, length + 4)
        if zlib.crc32(_START + data[:-4]).to_bytes(4, "little") != data[-4:]:
            raise Damaged("its directory's checksum does not match")
        return Directory.read(Fields.of(data[:-4]), len(_START), start, budget)


class _Window(io.RawIOBase):
    """A run of a reader's bytes, as a file of its own."""

    def __init__(self, reader: FileReader, start: int, length: int) -> None:
        self._reader, self._start, self._length, self._position = reader, start, length, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._length)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = self._reader.read(
            self._start + self._position, max(0, min(len(buffer), self._length - self._position))
        )
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
