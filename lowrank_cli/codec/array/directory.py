"""The directory at the end of a file: each coded array, with the places and checksums of its tiles."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, Context, Decimal
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from lowrank_cli.codec.array.description import SUFFIXES, Description, Member, refusing_malformed
from lowrank_cli.codec.array.tiling import MOST_ENTRIES, Box, Shape, boxes, tile_count
from lowrank_cli.codec.bounds import BOUNDS, EXACT, Bound
from lowrank_cli.codec.damage import Damaged
from lowrank_cli.codec.fields import Fields, numbers, string, unzigzag, zigzag
from lowrank_cli.errors import UsageError
from lowrank_cli.formats.budget import Budget

MOST_AXES, MOST_VARIABLES, MOST_TILES = 32, 1 << 20, 1 << 22
LARGEST_ARRAY = 1 << 56  # entries
LARGEST_DIRECTORY = 1 << 28  # bytes
INLINE = 16  # a tile of up to so many bytes lies in the directory, and needs no checksum of its own
DTYPES = tuple(
    map(np.dtype, ("?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f2", "f4", "f8", "c8", "c16"))
)
_SPARSE, _TILED, _EXACT, _OWN_BOUND, _LOSSY, _BY_COLUMN = (1 << place for place in range(6))
_ROUNDED_UP = Context(7, ROUND_CEILING)


class Place(NamedTuple):
    start: int
    length: int
    checksum: int = 0
    seed: int = 0  # of the checksum, which in version 64 continues the one before
    inline: bytes | None = None


class Loss(NamedTuple):
    largest: float = 0
    relative: float = 0

    def rounded_up(self) -> "Loss":
        return Loss(*(float(_ROUNDED_UP.create_decimal(min(each, 1.797692e308))) for each in self))


@dataclass
class Entry:
    """Numbers of one type under one kind of bound: a variable, or some columns of a table."""

    shape: Shape
    dtype: np.dtype[Any]
    bound: Bound
    tile: Shape | None  # None if it is sparse
    by_column: bool = False
    bands: list[tuple[int, int]] = field(default_factory=list)  # if sparse: each one's rows and entries
    places: list[Place] = field(default_factory=list)
    loss: Loss | None = None  # None in version 64

    @property
    def count(self) -> int:
        return len(self.bands) if self.tile is None else tile_count(self.shape, self.tile)

    @property
    def size(self) -> int:
        return sum(place.length for place in self.places)

    def boxes(self) -> Iterator[Box]:
        if self.tile is not None:
            return boxes(self.shape, self.tile)
        starts = itertools.accumulate((height for height, _ in self.bands), initial=0)
        return ((slice(*rows), slice(0, self.shape[1])) for rows in itertools.pairwise(starts))

    def to_bytes(self, target: Bound) -> bytes:
        tile = self.tile if self.tile and self.tile != self.shape else ()
        own, loss = self.bound not in (target, EXACT), self.loss if self.loss and any(self.loss) else ()
        flags = _SPARSE * (self.tile is None) | _TILED * bool(tile) | _EXACT * (self.bound == EXACT)
        flags |= _OWN_BOUND * own | _LOSSY * bool(loss) | _BY_COLUMN * self.by_column
        fields = [flags, DTYPES.index(self.dtype), *(_bound_fields(self.bound) if own else ())]
        fields += [len(self.shape), *self.shape, *tile, *itertools.chain(*map(_decimal, loss))]
        fields += [len(self.bands), *itertools.chain(*self.bands)] if self.tile is None else []
        places = (
            numbers(each.length) + (each.inline or each.checksum.to_bytes(4, "little"))
            for each in self.places
        )
        return numbers(*fields) + b"".join(places)

    @classmethod
    def read(cls, fields: Fields, target: Bound, most_tiles: int) -> Self:
        flags = fields.number("an entry's flags", range(2 * _BY_COLUMN))
        dtype = DTYPES[fields.number("the type", range(len(DTYPES)))]
        bound = EXACT if flags & _EXACT else read_bound(fields) if flags & _OWN_BOUND else target
        shape, tile = read_shape(fields, dtype, bool(flags & _SPARSE), bool(flags & _TILED))
        loss = Loss(_read_decimal(fields), _read_decimal(fields)) if flags & _LOSSY else Loss()
        entry, counts = (
            cls(shape, dtype, bound, tile, bool(flags & _BY_COLUMN), loss=loss),
            range(MOST_ENTRIES + 1),
        )
        count = fields.number("a count", range(1 << 62)) if tile is None else entry.count
        if count > most_tiles:
            raise Damaged(f"it promises more than the limit of {MOST_TILES:,} tiles")
        if tile is None:
            entry.bands = [
                (fields.number("a height", counts[1:]), fields.number("a count", counts))
                for _ in range(count)
            ]
        for _ in range(count):
            if (length := fields.number("a tile's length", range(1, 1 << 40))) <= INLINE:
                entry.places.append(Place(0, length, inline=fields.take(length)))
            else:
                entry.places.append(Place(0, length, int.from_bytes(fields.take(4), "little")))
        return entry


@dataclass
class Directory:
    target: Bound  # for all that no other bound names
    description: Description
    entries: list[Entry]  # those of each variable in turn

    @cached_property
    def members(self) -> dict[str, tuple[Member, list[Entry]]]:
        entries, members = iter(self.entries), self.description.members
        return {
            name: (each, list(itertools.islice(entries, each.entry_count))) for name, each in members.items()
        }

    def in_file_order(self) -> list[Entry]:
        """Exact entries come first, since what they leave of a size must be known before the others."""
        return sorted(self.entries, key=lambda entry: entry.bound != EXACT)

    def to_bytes(self) -> bytes:
        flags = 2 * SUFFIXES.index(self.description.suffix) + bool(self._described)
        head = numbers(flags, *_bound_fields(self.target)) + (self._described and string(self._described))
        return head + b"".join(entry.to_bytes(self.target) for entry in self.entries)

    @cached_property
    def _described(self) -> bytes:
        return self.description.to_bytes()

    @classmethod
    def read(cls, fields: Fields, start: int, stop: int, budget: Budget) -> Self:
        """Its tiles must fill the file from `start` to `stop`."""
        suffix, described = divmod(fields.number("the kind of source", range(2 * len(SUFFIXES))), 2)
        target = read_bound(fields)
        description = Description.read(SUFFIXES[suffix], fields.string() if described else b"", budget)
        if (count := sum(member.entry_count for member in description.members.values())) > MOST_VARIABLES:
            raise Damaged(f"it promises more than the limit of {MOST_VARIABLES:,} variables")
        directory, tiles = cls(target, description, []), 0
        for _ in range(count):
            directory.entries.append(entry := Entry.read(fields, target, MOST_TILES - tiles))
            tiles += len(entry.places)
        for entry in directory.in_file_order():
            for index, place in enumerate(entry.places):
                if place.inline is None:
                    entry.places[index], start = place._replace(start=start), start + place.length
        if start != stop or not fields.at_end:
            raise Damaged("its tiles do not fill it")
        directory.check()
        return directory

    def check(self) -> None:
        with refusing_malformed():
            for member, entries in self.members.values():
                shape, _ = shape_and_type(member, entries)
                for axis, side in zip(member.metadata.axes, shape, strict=bool(member.metadata.axes)):
                    if axis.labels is not None and len(axis.labels) != side:
                        raise ValueError("the labels do not fit the array")
        for entry in self.entries:
            if entry.tile is None and (found := sum(height for height, _ in entry.bands)) != entry.shape[0]:
                raise Damaged(f"it promises {entry.shape[0]:,} rows, and holds {found:,}")


def shape_and_type(member: Member, entries: list[Entry]) -> tuple[Shape, np.dtype[Any]]:
    """Of a variable. Raises ValueError if its entries cannot make it up."""
    first, dtype = entries[0], member.dtype or entries[0].dtype
    if member.columns is not None:
        shapes = [(first.shape[0], count) for count in np.bincount(member.columns).tolist()]
        fits = shapes == [entry.shape for entry in entries] and dtype in DTYPES
        fits &= all(entry.dtype in (dtype, np.int64) for entry in entries)
        shape: Shape = first.shape[0], len(member.columns)
    elif member.shape is not None:
        shape, fits = member.shape, dtype.kind == "O" and first.dtype == np.uint8 and len(first.shape) == 1
        fits &= len(shape) <= MOST_AXES and math.prod(filter(None, shape)) <= LARGEST_ARRAY
    else:
        bytewise = dtype.itemsize != first.dtype.itemsize
        shape = first.shape[: -1 if bytewise else None]
        fits = not (dtype.hasobject or dtype.subdtype) and (dtype == first.dtype or first.dtype.kind in "iub")
        fits &= not bytewise or (first.shape[-1:] == (dtype.itemsize,) and first.dtype == np.uint8)
    if not fits or (
        (member.dtype or member.columns) is not None and any(entry.tile is None for entry in entries)
    ):
        raise ValueError("a variable does not fit its entries")
    return shape, dtype


def read_shape(fields: Fields, dtype: np.dtype[Any], sparse: bool, tiled: bool) -> tuple[Shape, Shape | None]:
    """Of an array, and of its tiles."""
    axes = fields.number("the number of axes", (2,) if sparse else range(MOST_AXES + 2))
    shape = tuple(fields.number("a side", range(LARGEST_ARRAY + 1)) for _ in range(axes))
    if sparse:
        if tiled or dtype == np.float16:
            raise Damaged("a sparse matrix has neither tiles nor half precision")
        return shape, None
    if math.prod(filter(None, shape)) > LARGEST_ARRAY:
        raise Damaged(f"it promises more than the limit of {LARGEST_ARRAY:,} entries")
    tile = tuple(fields.number("a tile's side", range(1, side + 1)) for side in shape) if tiled else shape
    if math.prod(tile) > MOST_ENTRIES:
        raise Damaged(f"it promises a tile of {math.prod(tile):,} entries, and the limit is {MOST_ENTRIES:,}")
    return shape, tile


def read_bound(fields: Fields, kind: int | None = None) -> Bound:
    kind = fields.number("the kind of target", range(len(BOUNDS))) if kind is None else kind
    try:
        return BOUNDS[kind](_read_decimal(fields))
    except UsageError as error:
        raise Damaged("its target is not valid") from error


def _bound_fields(bound: Bound) -> tuple[int, ...]:
    return BOUNDS.index(type(bound)), *_decimal(bound.value)


def _decimal(value: float) -> tuple[int, int]:
    """Digits, and a power of ten folded to be positive: two bytes for a target as people write it."""
    digits, _, exponent = f"{Decimal(repr(abs(value))):e}".partition("e")
    digits = digits.replace(".", "").rstrip("0") or "0"
    return int(digits), zigzag(int(exponent) - len(digits) + 1)


def _read_decimal(fields: Fields) -> float:
    digits, folded = fields.number("a figure", range(10**17)), fields.number("a figure", range(800))
    return float(f"{digits}e{unzigzag(folded)}")
