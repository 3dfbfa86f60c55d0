"""The frame of an array's file: the header, then each slab with its length and a running checksum."""

import io
import zlib
from collections.abc import Iterator
from typing import BinaryIO

from lowrank_cli.codec.array.header import VERSION, Header
from lowrank_cli.codec.array.tiling import MOST_ENTRIES, slab_count
from lowrank_cli.codec.damage import Damaged, refusing_damage
from lowrank_cli.codec.fields import Fields, check_version, holds_array, numbers
from lowrank_cli.errors import InputError
from lowrank_cli.formats.budget import Budget

FRAME_BYTES = 4  # of each slab, besides the number that gives its length
_PIECE = 1 << 22


class FileWriter:
    def __init__(self, file: BinaryIO, header: Header) -> None:
        self._file, self._checksum = file, 0
        self._write(header.to_bytes())

    def add(self, slab: bytes) -> None:
        self._write(numbers(len(slab)))
        self._write(slab)
        self._file.write(self._checksum.to_bytes(FRAME_BYTES, "little"))

    def _write(self, data: bytes) -> None:
        self._checksum = zlib.crc32(data, self._checksum)
        self._file.write(data)


class FileReader:
    """Checks every checksum at once, so that a damaged file is refused before anything is decoded."""

    def __init__(self, file: BinaryIO, name: str, memory: int | None = None) -> None:
        self.name, self._file = name, file
        self.size = file.seek(0, io.SEEK_END)
        file.seek(0)
        if not holds_array(head := file.read(8)):
            raise InputError(f"{name} is not a compressed array. Give what `lowrank compress` wrote.")
        check_version(head, VERSION, name)
        file.seek(0)
        with refusing_damage(name):
            self.header = Header.read(Fields(file), Budget(name, memory))
            self._places = list(self._checked_places())
            self._check_count()

    def __len__(self) -> int:
        return len(self._places)

    def slabs(self, most: int | None = None) -> Iterator[bytes]:
        """The bytes of each slab, or the first of them."""
        for start, length in self._places:
            self._file.seek(start)
            yield self._file.read(min(length, most or length))

    def _checked_places(self) -> Iterator[tuple[int, int]]:
        file, checksum, checked = self._file, 0, 0
        while not checked or checked < self.size:
            length = Fields(file).number("a slab's length", range(1 << 40))
            if (end := (start := file.tell()) + length) + FRAME_BYTES > self.size:
                raise Damaged("it ends inside a slab")
            file.seek(checked)
            for position in range(checked, end, _PIECE):
                checksum = zlib.crc32(file.read(min(_PIECE, end - position)), checksum)
            if file.read(FRAME_BYTES) != checksum.to_bytes(FRAME_BYTES, "little"):
                raise Damaged("its checksum does not match")
            checked = end + FRAME_BYTES
            if length:  # an array without entries has one empty slab, to carry the checksum
                yield start, length

    def _check_count(self) -> None:
        shape, tile = self.header.shape, self.header.tile
        if tile is not None:
            promised, found, what = slab_count(shape, tile), len(self), "slabs"
        else:
            heights = (
                Fields.of(slab).number("a height", range(1, MOST_ENTRIES + 1)) for slab in self.slabs(9)
            )
            promised, found, what = shape[0], sum(heights), "rows"
        if found != promised:
            raise Damaged(f"it promises {promised:,} {what}, and holds {found:,}")
