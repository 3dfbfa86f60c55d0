"""One level of the pyramid: superblocks of 32 × 32 samples, each cut into blocks along a grid of 8 × 8 cells.

A block's *kind* is 4 · (its kind down) + (its kind across). Those are 0 for a pair of fours, and 1 to 3 for
a side of 8, 16 or 32. A block lies on a multiple of its own size, and its coefficients take its place.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from lowrank_cli.runtime.chunks import slices_of
from lowrank_cli.runtime.compiling import inlined
from lowrank_cli.runtime.types import Array

# Numba compiles a function anew for each plain constant, and each narrower type, that it is called with.
integer = cast(Callable[[Any], int], np.int64)
Shape: TypeAlias = tuple[int, int]
SIDE, CELL = 32, 8
AREA, CELLS = SIDE * SIDE, SIDE // CELL
KINDS = 16
OUTSIDE = KINDS  # the kind of a cell that holds none of the picture
# A superblock's controls. There is a chroma-from-luma (CfL) gain for each plane but the first.
MASKING, FLOOR, CFL = 0, 1, 2
LARGEST_CONTROL = 1023
COLOUR_ONE = 64
TOP_BITS = 21  # of the range of the samples, in the means of the last tier
_BAND_ROWS, _BAND_SUPERBLOCKS = 8, 128  # at least


class Tier(NamedTuple):
    """What a file holds of a tier. Each array is by the row and the column of the superblock."""

    kinds: Array  # of the block that covers each of its 4 × 4 cells
    controls: Array
    levels: Array  # by plane, 32 × 32

    def rows(self, rows: slice) -> "Tier":
        return Tier(self.kinds[rows], self.controls[rows], self.levels[rows])


def shapes(shape: Shape) -> Iterator[Shape]:
    """From the picture upwards. The means of a tier's superblocks are the samples of the next."""
    yield shape
    while (shape := grid(shape)) != (1, 1):
        yield shape


def grid(shape: Shape, side: int = SIDE) -> Shape:
    return -(-shape[0] // side), -(-shape[1] // side)


def bands(rows: int, columns: int) -> list[slice]:
    """Rows of superblocks, in whole tiles, for a thread each. They are the same for any number of threads."""
    return list(slices_of(rows, max(_BAND_ROWS, _BAND_SUPERBLOCKS // columns & -2)))


def with_margins(band: slice, rows: int) -> slice:
    """The rows that bear on a band's samples."""
    return slice(max(band.start - 1, 0), min(band.stop + 1, rows))


def empty_tier(shape: Shape, planes: int) -> Tier:
    """With a block for each cell."""
    rows, columns = grid(shape)
    kinds = np.full((rows, columns, CELLS, CELLS), 5, np.uint8)
    kinds[-1, :, (shape[0] - 1) % SIDE // CELL + 1 :] = OUTSIDE
    kinds[:, -1, :, (shape[1] - 1) % SIDE // CELL + 1 :] = OUTSIDE
    controls = np.zeros((rows, columns, CFL + planes - 1), np.int16)
    return Tier(kinds, controls, np.zeros((rows, columns, planes, AREA), np.int32))


@inlined
def span(kind: int) -> int:
    """The cells along a side of this kind."""
    return max(1, (1 << kind) >> 1)


@inlined
def block_at(kinds: Array, cell: int) -> tuple[int, int, int, int]:
    """The kind, place, height and width of the block that starts at a cell. The height is 0 if none does."""
    y, x = cell >> 2, cell & 3
    kind = integer(kinds[y, x])
    tall, wide = span(kind >> 2), span(kind & 3)
    if kind == OUTSIDE or y & (tall - 1) or x & (wide - 1):
        tall = 0
    return kind, CELL * (y * SIDE + x), CELL * tall, CELL * wide


def _diagonals(tall: int, wide: int, step: int) -> list[int]:
    places = sorted((u + v, u, v) for u in range(tall) for v in range(wide))
    return [step * (u * SIDE + v) for _, u, v in places]


# Coefficients go in groups of 4 × 4, by rising diagonals both of the groups and within each.
SIDES = (8, 8, 16, 32)
WITHIN_GROUP = np.array(_diagonals(4, 4, 1), np.int16)
GROUPS = np.array([(_diagonals(h // 4, w // 4, 4) + [0] * 64)[:64] for h in SIDES for w in SIDES], np.int16)
