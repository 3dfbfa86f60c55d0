"""Version 64 has no directory, but a header and then its tiles, each with a running checksum."""

import zlib
from typing import BinaryIO

from lowrank_cli.codec.array.description import (
    SUFFIXES,
    Description,
    Member,
    read_json,
    read_options,
    refusing_malformed,
)
from lowrank_cli.codec.array.directory import DTYPES, Directory, Entry, Place, read_bound, read_shape
from lowrank_cli.codec.array.parts import BandParts
from lowrank_cli.codec.damage import Damaged
from lowrank_cli.codec.fields import Fields, numbers
from lowrank_cli.formats.budget import Budget
from lowrank_cli.formats.datasets.model import LONE
from lowrank_cli.formats.metadata import Metadata
from lowrank_cli.formats.variable import Format

_SPARSE, _TILED, _DESCRIBED = 4, 8, 16  # flags, above the target's kind


def read_directory(file: BinaryIO, size: int, budget: Budget) -> Directory:
    """`file` stands after the version. Only the first tile is read, as its checksum covers the header."""
    fields = Fields(file)
    flags = fields.number("the flags", tuple(each for each in range(32) if each & 3 < 3))
    dtype = DTYPES[fields.number("the type", range(len(DTYPES)))]
    suffix = SUFFIXES[fields.number("the kind of source", range(len(SUFFIXES)))]
    target = read_bound(fields, flags & 3)
    shape, tile = read_shape(fields, dtype, bool(flags & _SPARSE), bool(flags & _TILED))
    packed, entry = fields.string() if flags & _DESCRIBED else b"", Entry(shape, dtype, target, tile)
    _find_tiles(file, size, entry)
    described = read_json(packed, budget) if packed else {}
    with refusing_malformed():
        reading, metadata = read_options(described), Metadata.from_json(described)
    directory = Directory(target, Description(Format("", suffix), {LONE: Member(metadata)}, reading), [entry])
    directory.check()
    return directory


def _find_tiles(file: BinaryIO, size: int, entry: Entry) -> None:
    start, fields, first = file.tell(), Fields(file), True
    file.seek(0)
    checksum = zlib.crc32(file.read(start))
    while first or file.tell() < size:
        length = fields.number("a tile's length", range(1 << 40))
        if (start := file.tell()) + length + 4 > size:
            raise Damaged("it ends inside a tile")
        seed = zlib.crc32(numbers(length), checksum)
        if length and entry.tile is None:
            band = BandParts.read(fields, head=True)
            entry.bands.append((band.height, band.count))
        file.seek(start if first else start + length)
        found = zlib.crc32(file.read(length), seed) if first else seed
        checksum = int.from_bytes(file.read(4), "little")
        if (first or not length) and found != checksum:
            raise Damaged("its checksum does not match")
        if length:  # an array without entries has one empty tile, to carry the checksum
            entry.places.append(Place(start, length, checksum, seed))
        first = False
    if len(entry.places) != entry.count:
        raise Damaged(f"it promises {entry.count:,} tiles, and holds {len(entry.places):,}")
