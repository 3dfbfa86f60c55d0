"""The fields of a tile's bytes. Loads no Numba, so that `info` can read them."""

import math
from dataclasses import dataclass
from enum import IntEnum
from itertools import chain
from typing import Any, Self

import numpy as np

from lowrank_cli.codec.array.tiling import MOST_ENTRIES, Shape
from lowrank_cli.codec.damage import Damaged
from lowrank_cli.codec.fields import FIRST_ARRAY_VERSION, Fields, numbers, string

VERSION = 65
_MOST_AXES = 6  # that the slab codec takes
_MOST_PATCHES = 4
MIRRORS = ("none", "symmetric", "skew-symmetric", "Hermitian")


def folded(shape: Shape) -> Shape:
    """The shape in which a tile is coded: one axis at least, and any beyond six merged into the first."""
    first = max(1, len(shape) - _MOST_AXES + 1)
    return (math.prod(shape[:first]), *shape[first:])


class Coder(IntEnum):
    EXACT = 0
    TRANSFORM = 1
    PREDICTOR = 2


class Stage(IntEnum):
    PLAIN = 0
    COLUMNS = 1
    LOGARITHM = 2


def coded_as(stage: Stage, shape: Shape, dtype: np.dtype[Any]) -> tuple[Shape, np.dtype[Any]]:
    """The shape and the type of a tile's body."""
    if stage == Stage.PLAIN:
        return shape, dtype
    return folded((*shape, 2)) if dtype.kind == "c" else shape, np.dtype(float)


@dataclass(frozen=True)
class Parts:
    """Of a dense tile, in the order in which a decoder uses them."""

    coder: Coder = Coder.EXACT
    body: bytes = b""
    stage: Stage = Stage.PLAIN
    stage_fields: bytes = b""
    bfloat16: bool = False
    low: bytes = b""  # the exact entries to clamp to, if any
    high: bytes = b""
    by_column: bool = False  # there is one of each for every column
    held: tuple[bool, bool] = (False, False)  # the ends that the coder was told of
    patches: tuple[tuple[bytes, bytes], ...] = ()  # each a mask, and the entries that belong there
    first_is_free: bool = False  # the coder was told that the first patch covers its entries

    def to_bytes(self) -> bytes:
        flags = (self.first_is_free, self.bfloat16, self.by_column, *self.held)
        kind = self.coder + 4 * self.stage + sum(16 * flag << place for place, flag in enumerate(flags))
        strings = [self.body, self.low, self.high, self.stage_fields, *chain(*self.patches)]
        while len(strings) > 1 and not strings[-1]:
            strings.pop()
        return numbers(kind) + b"".join(map(string, strings))

    @classmethod
    def read(cls, fields: Fields, version: int, head: int | None = None) -> Self:
        """With `head`, only the kind and so many bytes of the body."""
        if version == FIRST_ARRAY_VERSION:
            count, lossy = divmod(fields.number("a tile's kind", range(6)), 2)
            patches = tuple((fields.string(head and 0), fields.string(head and 0)) for _ in range(count))
            return cls(Coder(lossy), fields.rest(head), patches=patches)
        kind, strings = fields.number("a tile's kind", range(512)), [fields.string(head)]
        while head is None and not fields.at_end and len(strings) < 4 + 2 * _MOST_PATCHES:
            strings.append(fields.string())
        body, low, high, stage_fields, *rest = strings + [b""] * (4 - len(strings))
        free, bfloat16, by_column, *held = (bool(kind >> place & 1) for place in range(4, 9))
        if 3 in (kind & 3, kind >> 2 & 3) or (
            head is None and (len(rest) % 2 or len(rest) < free or not fields.at_end)
        ):
            raise Damaged("a tile's parts do not fit its kind")
        patches = tuple(zip(rest[::2], rest[1::2], strict=True))
        return cls(
            Coder(kind & 3),
            body,
            Stage(kind >> 2 & 3),
            stage_fields,
            bfloat16,
            low,
            high,
            by_column,
            (held[0], held[1]),
            patches,
            free,
        )


@dataclass(frozen=True)
class BandParts:
    """Of a band of rows of a sparse matrix."""

    height: int
    mirror: int  # in MIRRORS: how the lower triangle gives the upper
    count: int  # of the entries
    block: Shape  # the rows and columns in use, if the entries are coded in their places, and else (0, 0)
    pattern: bytes
    entries: bytes  # a dense tile

    @property
    def shape(self) -> Shape:
        """Of the dense tile."""
        return self.block if all(self.block) else (self.count,)

    def to_bytes(self) -> bytes:
        return (
            numbers(self.height, self.mirror, self.count, *self.block) + string(self.pattern) + self.entries
        )

    @classmethod
    def read(cls, fields: Fields, head: bool = False) -> Self:
        """With `head`, it skips the pattern, and leaves `fields` before the entries."""
        counts = range(MOST_ENTRIES + 1)
        height, mirror = fields.number("a height", counts), fields.number("a symmetry", range(len(MIRRORS)))
        count, rows = fields.number("the number of entries", counts), fields.number("a block's side", counts)
        columns = fields.number("a block's side", range(MOST_ENTRIES // max(1, rows) + 1))
        return cls(
            height,
            mirror,
            count,
            (rows, columns),
            fields.string(0 if head else None),
            fields.rest(0 if head else None),
        )
