"""The fields of a slab's bytes. Loads no Numba, so that `info` can read them."""

import math
from dataclasses import dataclass
from typing import Self

from lowrank_cli.codec.array.tiling import MOST_ENTRIES, Shape
from lowrank_cli.codec.fields import Fields, numbers, string

_MOST_AXES = 6  # that the slab codec takes
_MOST_PATCHES = 2
MIRRORS = ("none", "symmetric", "skew-symmetric", "Hermitian")


def folded(shape: Shape) -> Shape:
    """The shape in which a slab is coded: one axis at least, and any beyond six merged into the first."""
    first = max(1, len(shape) - _MOST_AXES + 1)
    return (math.prod(shape[:first]), *shape[first:])


@dataclass(frozen=True)
class Parts:
    """Of a dense slab."""

    lossy: bool
    patches: tuple[tuple[bytes, bytes], ...]  # each a mask, and the entries that belong there
    body: bytes

    def to_bytes(self) -> bytes:
        patches = (string(part) for patch in self.patches for part in patch)
        return b"".join([numbers(2 * len(self.patches) + self.lossy), *patches, self.body])

    @classmethod
    def read(cls, data: bytes) -> Self:
        fields = Fields.of(data)
        count, lossy = divmod(fields.number("a slab's kind", range(2 * _MOST_PATCHES + 2)), 2)
        return cls(
            bool(lossy), tuple((fields.string(), fields.string()) for _ in range(count)), fields.rest()
        )


@dataclass(frozen=True)
class BandParts:
    """Of a band of rows of a sparse matrix."""

    height: int
    mirror: int  # in MIRRORS: how the lower triangle gives the upper
    count: int  # of the entries
    block: Shape  # the rows and columns in use, if the entries are coded in their places, and else (0, 0)
    pattern: bytes
    entries: bytes  # a dense slab

    @property
    def shape(self) -> Shape:
        """Of the dense slab."""
        return self.block if all(self.block) else (self.count,)

    def to_bytes(self) -> bytes:
        return (
            numbers(self.height, self.mirror, self.count, *self.block) + string(self.pattern) + self.entries
        )

    @classmethod
    def read(cls, data: bytes) -> Self:
        fields, counts = Fields.of(data), range(MOST_ENTRIES + 1)
        height, mirror = fields.number("a height", counts), fields.number("a symmetry", range(len(MIRRORS)))
        count, rows = fields.number("the number of entries", counts), fields.number("a block's side", counts)
        columns = fields.number("a block's side", range(MOST_ENTRIES // max(1, rows) + 1))
        return cls(height, mirror, count, (rows, columns), fields.string(), fields.rest())
