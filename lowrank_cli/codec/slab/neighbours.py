"""What is known around a segment of a band when its turn comes. Every constant is part of the format.

A band is coded as planes of rows, and a row as segments. A level's *residual* is its distance from the
level that was predicted. Nearby levels are the *taps* that predict a level, and nearby residuals are the
context *features* that predict a residual. Both are kept in 256ths.
"""

from typing import NamedTuple

import numpy as np

from lowrank_cli.codec.slab.predictor import SEGMENT
from lowrank_cli.runtime.compiling import inlined
from lowrank_cli.runtime.lanes import Lanes, bit_length, load, store, where
from lowrank_cli.runtime.types import Array

IN_ROW = 3  # the first taps and features come from the segment's own row, so they are known one by one
MARGIN = 3  # zeros before each row

# The other taps: so many planes, rows and columns back.
_BACK = np.array(
    [
        (0, 1, 0),
        (0, 2, 0),
        (1, 0, 0),
        (2, 0, 0),
        (1, 1, 0),
        (1, -1, 0),
        (0, 1, 1),
        (0, 1, -1),
        (1, 0, 1),
        (1, 0, -1),
    ]
)
TAPS, FEATURES = IN_ROW + len(_BACK), IN_ROW + 12


class BandContext(NamedTuple):
    """Flat arrays, with room for a segment to reach past the last row."""

    levels: Array  # rows with margins, and then a row of zeros that stands for any row outside the band
    residuals: Array  # in the same layout
    parent: Array  # without margins: the residuals at each place in the next coarser band
    siblings: Array  # and in the earlier bands of this scale
    down: Array  # for each column, a running mean of the residuals over the rows
    deep: Array  # for each row and column, one over the planes
    origins: Array  # where the row of each tap starts
    taps: Array  # a row for each, and a column for each place in the segment
    features: Array


def new_context(
    planes: int, rows: int, columns: int, parent: Array | None, siblings: Array | None
) -> BandContext:
    def zeros(size: int) -> Array:
        return np.zeros(size + 2 * SEGMENT, np.int32)

    def guide(residuals: Array | None) -> Array:
        result = zeros(planes * rows * columns)
        if residuals is not None:
            result[: residuals.size].reshape(residuals.shape)[:] = residuals
        return result

    padded = (planes * rows + 1) * (MARGIN + columns)
    return BandContext(
        zeros(padded),
        zeros(padded),
        guide(parent),
        guide(siblings),
        zeros(columns),
        zeros(rows * columns),
        np.zeros(len(_BACK), np.int64),
        np.zeros((TAPS, SEGMENT), np.int32),
        np.zeros((FEATURES, SEGMENT), np.int32),
    )


@inlined
def find_rows(origins: Array, shape: tuple[int, ...], z: int, y: int, period: int) -> None:
    """For a band with more than three axes, the second plane back is the neighbour along the fourth."""
    planes, rows, columns = shape
    for i in range(len(_BACK)):
        plane, row = z - (period if _BACK[i, 0] == 2 else _BACK[i, 0]), y - _BACK[i, 1]
        line = plane * rows + row if plane >= 0 and 0 <= row < rows else planes * rows
        origins[i] = MARGIN + line * (MARGIN + columns) - _BACK[i, 2]


@inlined
def gather_wide(around: BandContext, place: int, y: int, x: int, columns: int) -> Lanes:
    """Set the features that reach beyond the nearest segments, and return a weighted sum of them."""
    parent, siblings = load(around.parent, place, SEGMENT), load(around.siblings, place, SEGMENT)
    down, deep = load(around.down, x + 1, SEGMENT) * (y > 0), load(around.deep, y * columns + x, SEGMENT)
    beside = (load(around.down, x, SEGMENT) + load(around.down, x + 2, SEGMENT)) >> 1
    for i, feature in enumerate((parent, siblings, down, beside * (y > 0), deep)):
        store(around.features, (IN_ROW + 7 + i) * SEGMENT, feature)
    return (parent + siblings) * 2 + down + deep


@inlined
def gather_near(around: BandContext, x: int, slow_mean: int) -> None:
    """Set the other taps and features of the segment that starts at column x."""
    origins, residuals = around.origins, around.residuals
    for i in range(len(_BACK)):
        store(around.taps, (IN_ROW + i) * SEGMENT, load(around.levels, origins[i] + x, SEGMENT))
    for i in range(4):
        store(around.features, (IN_ROW + i) * SEGMENT, load(residuals, origins[i] + x, SEGMENT))
    diagonal = _pair(residuals, origins[6] + x, origins[7] + x)
    cross = _pair(residuals, origins[4] + x, origins[5] + x) + _pair(
        residuals, origins[8] + x, origins[9] + x
    )
    for i, feature in enumerate((diagonal >> 1, cross >> 2, cross * 0 + slow_mean)):
        store(around.features, (IN_ROW + 4 + i) * SEGMENT, feature)


@inlined
def update_means(
    around: BandContext, shape: tuple[int, ...], z: int, y: int, x: int, residuals: Lanes, inside: Lanes
) -> None:
    """Bring the running means up to date. Where nothing will read them, their memory stays untouched."""
    planes, rows, columns = shape
    if y + 1 < rows:
        _blend(around.down, x + 1, residuals, inside, min(bit_length(y), 3))
    if z + 1 < planes:
        _blend(around.deep, y * columns + x, residuals, inside, min(bit_length(z), 2))


@inlined
def _pair(values: Array, first: int, second: int) -> Lanes:
    return load(values, first, SEGMENT) + load(values, second, SEGMENT)


@inlined
def _blend(means: Array, start: int, new: Lanes, inside: Lanes, rate: int) -> None:
    old = load(means, start, SEGMENT)
    store(means, start, where(inside, old + ((new - old) >> rate), old))
