"""How an array is cut into tiles, and how large these may be within a memory budget."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from lowrank_cli.formats.io.rows import Box as Box
from lowrank_cli.runtime.memory import LEAST_CODEC_BUDGET, codec_memory
from lowrank_cli.runtime.threads import thread_count

Shape: TypeAlias = tuple[int, ...]

MOST_ENTRIES = 1 << 26  # of a tile, in any valid file
_WHOLE_ENTRIES = 1 << 23  # up to this, an array decodes so quickly that it is not cut for slicing
_MATRIX_ENTRIES = 1 << 24  # of a matrix's tile, whose singular vectors need long rows and columns to pay
_BOX_ENTRIES = 1 << 21  # of any other tile
_BANDS = 16  # along the first axis, so that one step costs a small share of the whole; and their least height
_FEW_ENTRIES = 1 << 20  # below this, a cut loses more than another thread gains
_LEAST_ENTRIES = 1 << 16
LEAST_BUDGET = LEAST_CODEC_BUDGET
# Bytes for each real number of a tile: the transform's doubles, the tile itself, its copy and its masks.
ENCODING_BYTES, DECODING_BYTES = 96, 48
SPARSE_COST = 3  # an entry of a sparse matrix, with its indices, against one of a dense array


@dataclass(frozen=True)
class Workspace:
    """The bytes that are left for the tiles in hand."""

    size: int

    @classmethod
    def within(cls, budget: int | None, held: int = 0) -> "Workspace":
        return cls(codec_memory(budget, held))

    def entries(self, dtype: np.dtype[Any], cost: int = ENCODING_BYTES) -> int:
        return max(_LEAST_ENTRIES, self.size // (cost * (2 if dtype.kind == "c" else 1)))

    def tile_entries(self, shape: Shape, dtype: np.dtype[Any], count: int | None = None) -> int:
        """The most for a tile of this array: all its entries if that can be, and else a thread's share."""
        count, fitting = math.prod(shape) if count is None else count, self.entries(dtype)
        is_matrix = sum(side > 1 for side in shape) == 2
        usual = _MATRIX_ENTRIES if is_matrix else _WHOLE_ENTRIES if count <= _WHOLE_ENTRIES else _BOX_ENTRIES
        if count > min(fitting, usual):
            fitting = max(fitting // thread_count(), min(fitting, _FEW_ENTRIES))
        return min(fitting, usual)

    def workers(self, entries: int, dtype: np.dtype[Any], cost: int = ENCODING_BYTES) -> int:
        return max(1, min(thread_count(), self.entries(dtype, cost) // max(1, entries)))


def choose_tile(shape: Shape, entries: int) -> Shape:
    """The shape of a tile: a band of rows, and of each row one run, so that it is read in few pieces.

    Long rows are cut before the band gets thin, since much of the gain lies along the first axis.
    """
    if math.prod(shape) <= entries:
        return shape
    height = int(entries ** (1 / min(len(shape), 3)))
    height = min(height, max(_BANDS, -(-shape[0] // _BANDS))) if len(shape) > 2 else height
    tile = [_even(shape[0], max(entries // math.prod(shape[1:]), height))]
    for axis in range(1, len(shape)):
        tile.append(_even(shape[axis], entries // (math.prod(tile) * math.prod(shape[axis + 1 :]))))
        if tile[-1] > 1:
            return (*tile, *shape[axis + 1 :])
    return tuple(tile)


def _even(length: int, most: int) -> int:
    """The step that cuts a length into as few pieces as `most` does, without a sliver at the end."""
    return -(-length // -(-length // max(1, most)))


def tile_count(shape: Shape, tile: Shape) -> int:
    return 0 if 0 in shape else math.prod(-(-side // step) for side, step in zip(shape, tile, strict=True))


def boxes(shape: Shape, tile: Shape) -> Iterator[Box]:
    if 0 in shape:
        return iter(())
    cuts = (
        [slice(start, min(start + step, side)) for start in range(0, side, step)]
        for side, step in zip(shape, tile, strict=True)
    )
    return itertools.product(*cuts)


def shape_of(box: Box) -> Shape:
    return tuple(side.stop - side.start for side in box)
