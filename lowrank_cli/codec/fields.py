"""The numbers and strings that every .lrk file is made of, and the version that tells its kind."""

import io
from typing import BinaryIO, Self, TypeVar

from lowrank_cli.codec.damage import Damaged
from lowrank_cli.errors import InputError
from lowrank_cli.formats.signatures import LRK_MAGIC
from lowrank_cli.runtime.types import Array

Integers = TypeVar("Integers", int, Array)
FIRST_ARRAY_VERSION = 64  # the versions below it are for pictures


def holds_array(head: bytes) -> bool:
    return head.startswith(LRK_MAGIC) and _version(head) >= FIRST_ARRAY_VERSION


def check_version(head: bytes, newest: int, name: str) -> None:
    if (version := _version(head)) > newest:
        raise InputError(
            f"{name} is in format version {version}, and this lowrank reads up to {newest}. Upgrade lowrank."
        )


def _version(head: bytes) -> int:
    return int.from_bytes(head[len(LRK_MAGIC) : len(LRK_MAGIC) + 1])


def numbers(*values: int) -> bytes:
    """Seven bits a byte, low ones first; the top bit says that more follow."""
    coded = bytearray()
    for number in values:
        while number > 127:
            coded.append(128 | number & 127)
            number >>= 7
        coded.append(number)
    return bytes(coded)


def zigzag(signed: Integers) -> Integers:
    """0, −1, 1, −2, … as 0, 1, 2, 3, …, so that a small number of either sign is short."""
    return 2 * abs(signed) - (signed < 0)


def unzigzag(folded: Integers) -> Integers:
    return (folded >> 1) ^ -(folded & 1)


def string(data: bytes) -> bytes:
    return numbers(len(data)) + data


class Fields:
    """Reads from where a file stands, and never asks it for more than it holds."""

    def __init__(self, file: BinaryIO) -> None:
        start = file.tell()
        self._file, self._end = file, file.seek(0, io.SEEK_END)
        file.seek(start)

    @classmethod
    def of(cls, data: bytes) -> Self:
        return cls(io.BytesIO(data))

    @property
    def at_end(self) -> bool:
        return self._file.tell() >= self._end

    def rest(self, most: int | None = None) -> bytes:
        return self._file.read(-1 if most is None else most)

    def take(self, count: int) -> bytes:
        if count > self._end - self._file.tell():
            raise Damaged("it ends inside a field")
        return self._file.read(count)

    def number(self, what: str, allowed: range | tuple[int, ...], most_bytes: int = 9) -> int:
        number = 0
        for shift in range(0, 7 * most_bytes, 7):
            (byte,) = self.take(1)
            number |= (byte & 127) << shift
            if byte < 128:
                break
        if byte > 127 or number not in allowed:
            raise Damaged(f"{what} cannot be {number:,}")
        return number

    def string(self, most: int | None = None) -> bytes:
        """With `most`, it reads no more than so many bytes, and skips the others."""
        length = self.number("a length", range(1 << 40))
        data = self.take(length if most is None else min(length, most))
        self._file.seek(length - len(data), io.SEEK_CUR)
        return data
