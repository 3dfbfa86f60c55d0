"""The header of a NetCDF 3 file, which tells how long it must be. The library reads zeros past the end."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from lowrank_cli.formats.origin import Origin
from lowrank_cli.runtime.types import Array

_NAMES = ("i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8")
_TYPES = dict(enumerate(map(np.dtype, _NAMES), start=1))
_CODES = {dtype: code for code, dtype in _TYPES.items()}
_WIDTHS = {1: (4, 4), 2: (4, 8), 5: (8, 8)}  # of a count and of an offset, by version
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12  # the tags of the lists


@dataclass
class Entry:
    dimensions: list[str]
    attributes: dict[str, Array]
    dtype: np.dtype[Any]
    start: int = 0


@dataclass
class Header:
    version: int
    records: int
    dimensions: dict[str, int]  # 0 for that of the records
    attributes: dict[str, Array]
    variables: dict[str, Entry]

    def has_records(self, entry: Entry) -> bool:
        return bool(entry.dimensions) and not self.dimensions[entry.dimensions[0]]

    def bytes_of(self, entry: Entry) -> int:
        """In all, or in one record."""
        return entry.dtype.itemsize * math.prod(self.dimensions[name] or 1 for name in entry.dimensions)

    @property
    def record_bytes(self) -> int:
        """The parts of a record are padded, unless there is only one."""
        sizes = [self.bytes_of(each) for each in self.variables.values() if self.has_records(each)]
        return sum(sizes if len(sizes) == 1 else map(_padded, sizes))

    @property
    def end_of_values(self) -> int:
        earlier = (self.records - 1) * self.record_bytes
        ends = (
            each.start + self.bytes_of(each) + earlier * self.has_records(each)
            for each in self.variables.values()
            if self.records or not self.has_records(each)
        )
        return max(ends, default=0)


def checked_header(path: Path, origin: Origin) -> Header:
    """A file that is shorter than it says is refused."""
    with path.open("rb") as file:
        parser = _Parser(file)
        try:
            header = parser.header()
        except (KeyError, IndexError) as error:
            raise origin.damaged("its header names a type or a dimension that does not exist") from error
    if parser.size < (length := header.end_of_values):
        raise origin.damaged(f"it has {parser.size} bytes, and its header promises {length}")
    return header


def lay_out(header: Header) -> int:
    """Give each variable its start, and return the length of the file."""
    end = records = len(encode_header(header))
    for entry in sorted(header.variables.values(), key=header.has_records):
        entry.start, end = end, end + _padded(header.bytes_of(entry))
        records = records if header.has_records(entry) else end
    return records + header.records * header.record_bytes


def encode_header(header: Header) -> bytes:
    width, offset_width = _WIDTHS[header.version]
    ids = {name: at for at, name in enumerate(header.dimensions)}

    def counted(count: int, content: bytes = b"") -> bytes:
        return count.to_bytes(width) + content.ljust(_padded(len(content)), b"\0")

    def listed(tag: int, entries: dict[str, bytes]) -> bytes:
        names = (name.encode(errors="surrogateescape") for name in entries)
        parts = (counted(len(name), name) + rest for name, rest in zip(names, entries.values(), strict=True))
        return (tag if entries else 0).to_bytes(4) + counted(len(entries), b"".join(parts))

    def attribute(values: Array) -> bytes:
        dtype = values.dtype.newbyteorder(">")
        return _CODES[dtype].to_bytes(4) + counted(values.size, values.astype(dtype).tobytes())

    def attributes(table: dict[str, Array]) -> bytes:
        return listed(_ATTRIBUTES, {name: attribute(values) for name, values in table.items()})

    def variable(entry: Entry) -> bytes:
        axes = counted(len(entry.dimensions), b"".join(counted(ids[name]) for name in entry.dimensions))
        size = counted(min(_padded(header.bytes_of(entry)), 256**width - 1))
        code, start = _CODES[entry.dtype].to_bytes(4), entry.start.to_bytes(offset_width)
        return axes + attributes(entry.attributes) + code + size + start

    return (
        b"CDF%c" % header.version
        + counted(header.records)
        + listed(_DIMENSIONS, {name: counted(length) for name, length in header.dimensions.items()})
        + attributes(header.attributes)
        + listed(_VARIABLES, {name: variable(entry) for name, entry in header.variables.items()})
    )


class _Parser:
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.size = file, file.seek(0, os.SEEK_END)
        file.seek(3)
        self._version = self._number(1)
        self._count_bytes, self._offset_bytes = _WIDTHS[self._version]

    def header(self) -> Header:
        records = self._count()
        dimensions = {name: self._count() for name in self._names()}
        header, names = Header(self._version, records, dimensions, self._attributes(), {}), list(dimensions)
        for name in self._names():
            axes = [names[self._count()] for _ in self._counted()]
            header.variables[name] = entry = Entry(axes, self._attributes(), _TYPES[self._number(4)])
            self._count()  # its size, too narrow for a large variable
            entry.start = self._number(self._offset_bytes)
        return header

    def _names(self) -> Iterator[str]:
        self._number(4)  # the kind of list
        for _ in self._counted():
            if not (length := self._count()):
                raise EOFError("its header has an empty name")
            yield self._bytes(length).decode(errors="surrogateescape")

    def _attributes(self) -> dict[str, Array]:
        return {name: self._values(_TYPES[self._number(4)]) for name in self._names()}

    def _values(self, dtype: np.dtype[Any]) -> Array:
        return np.frombuffer(self._bytes(dtype.itemsize * self._count()), dtype)

    def _counted(self) -> range:
        self._require(4 * (count := self._count()))
        return range(count)

    def _count(self) -> int:
        return self._number(self._count_bytes)

    def _number(self, size: int) -> int:
        self._require(size)
        return int.from_bytes(self._file.read(size))

    def _bytes(self, size: int) -> bytes:
        self._require(size)
        return self._file.read(_padded(size))[:size]

    def _require(self, size: int) -> None:
        if self._file.tell() + size > self.size:
            raise EOFError("it ends within its header")


def _padded(size: int) -> int:
    return size + -size % 4
