"""How long a NetCDF 3 file must be. The library does not say, and reads zeros beyond the end."""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from lowrank_cli.formats.origin import Origin

_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))


def checked_length(path: Path, origin: Origin) -> int:
    """Where the last value ends. A shorter file is refused."""
    with path.open("rb") as file:
        header = _Header(file)
        try:
            length = header.end_of_values()
        except (KeyError, IndexError) as error:
            raise origin.damaged("its header names a type or a dimension that does not exist") from error
    if header.size < length:
        raise origin.damaged(f"it has {header.size} bytes, and its header promises {length}")
    return length


class _Header:
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.size = file, file.seek(0, os.SEEK_END)
        file.seek(3)
        version = self._number(1)
        self._count_bytes, self._offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def end_of_values(self) -> int:
        records = self._count()
        lengths = [self._count() for _ in self._named_entries()]  # 0 for the dimension of the records
        self._skip_attributes()
        ends, in_records = [0], []
        for _ in self._named_entries():
            shape = [lengths[self._count()] for _ in self._counted()]
            self._skip_attributes()
            size = _TYPE_BYTES[self._number(4)] * math.prod(filter(None, shape))
            self._count()  # the size again, too narrow for a large variable
            end = self._number(self._offset_bytes) + size
            if shape[:1] == [0]:
                in_records.append((end, size))
            else:
                ends.append(end)
        # The parts of a record are padded, unless there is only one.
        stride = sum(size if len(in_records) == 1 else _padded(size) for _, size in in_records)
        return max(ends + [end + (records - 1) * stride for end, _ in in_records if records])

    def _named_entries(self) -> Iterator[None]:
        self._number(4)  # the kind of list
        for _ in self._counted():
            if not (length := self._count()):
                raise EOFError("its header has an empty name")
            self._skip(length)
            yield

    def _skip_attributes(self) -> None:
        for _ in self._named_entries():
            self._skip(_TYPE_BYTES[self._number(4)] * self._count())

    def _counted(self) -> range:
        self._require(4 * (count := self._count()))
        return range(count)

    def _count(self) -> int:
        return self._number(self._count_bytes)

    def _number(self, size: int) -> int:
        self._require(size)
        return int.from_bytes(self._file.read(size))

    def _skip(self, size: int) -> None:
        self._require(size)
        self._file.seek(_padded(size), os.SEEK_CUR)

    def _require(self, size: int) -> None:
        if self._file.tell() + size > self.size:
            raise EOFError("it ends within its header")


def _padded(size: int) -> int:
    return size + -size % 4
