"""Which coded neighbours predict an entry, and with what weights.

A part has four axes and is held row by row, each row with margins. Row 0 is extra, and holds a typical
value. A tap is a source row and a shift along it. It counts by its difference from the entry to the left.
"""

import math
from typing import NamedTuple

import numpy as np

from lowrank_cli.codec.predictive.symbols import i64, u64
from lowrank_cli.runtime.compiling import compiled, inlined
from lowrank_cli.runtime.types import Array

# Source rows, by their steps back along the first three axes. The compass is that of a picture.
_STEPS = np.array(
    [
        *[(0, 0, 0), (0, 0, 1), (0, 0, 2), (0, 0, 3)],
        *[(0, 1, 0), (0, 1, 1), (0, 1, -1), (0, 2, 0)],
        *[(1, 0, 0), (1, 0, 1), (1, 1, 0)],
    ]
)
OWN, NORTH, NORTH2, NORTH3, PLANE, PLANE_NORTH, PLANE_SOUTH, PLANE2, CUBE, CUBE_NORTH, CUBE_PLANE = range(11)
TYPICAL, SOURCES = 11, 12
WEIGHT_BITS, MOST_WEIGHT = 12, 1 << 17
RIGHT_MARGIN = 12  # the furthest tap, and a vector's overhang

_ROW = {TYPICAL: [0], OWN: [-2, -3, -4]}
_PICTURE = {NORTH: [0, -1, 1, -2, 2], NORTH2: [0, -1, 1]}
_VOLUME = {PLANE: [0, -1, 1], PLANE_NORTH: [0, -1, 1], PLANE_SOUTH: [0, -1, 1], PLANE2: [0]}
_STENCILS = [  # by the number of axes; then the taps that each axis adds, from the last
    [_ROW | {OWN: list(range(-2, -25, -1))}],
    [_ROW, {NORTH: [0, -1, 1, -2, 2, -3, 3], NORTH2: [0, -1, 1, -2, 2], NORTH3: [0, -1, 1]}],
    [_ROW, _PICTURE, _VOLUME],
    [_ROW, _PICTURE, _VOLUME, {CUBE: [0, -1, 1], CUBE_NORTH: [0], CUBE_PLANE: [0]}],
]
ROW_TAPS = 4  # all that the static coder takes from a row alone
_GOLDEN = (5**0.5 - 1) / 2


class Stencil(NamedTuple):
    shape: Array  # of four axes
    taps: Array  # each a source and a shift
    counts: list[int]  # of the taps for a row that has rows before it along none, one, two or three axes
    margin: int  # on the left

    @classmethod
    def of(cls, shape: tuple[int, ...], adaptive: bool) -> "Stencil":
        taps, counts = list[tuple[int, int]](), []
        for added in _STENCILS[len(shape) - 1] if adaptive or len(shape) > 1 else [_ROW]:
            taps += [(source, shift) for source, shifts in added.items() for shift in shifts]
            counts.append(len(taps))
        margin = -min(shift for _, shift in taps)
        return cls(np.array((1, 1, 1, *shape)[-4:]), np.array(taps), counts, margin)

    def blank(self, typical: int) -> tuple[Array, Array]:
        """The rows with their margins, and a view of the part itself in them."""
        *outer, width = self.shape
        rows = np.empty((1 + math.prod(outer), self.margin + width + RIGHT_MARGIN), np.int64)
        rows[0] = typical
        return rows, rows[1:, self.margin : -RIGHT_MARGIN]

    def fit(self, rows: Array, free: Array, points: int) -> list[Array]:
        """Weights for each of `counts`, by reweighted least squares, which approaches the fewest bits."""
        size, (_, _, _, width) = int(self.shape.prod()), self.shape
        first = size // int(self.shape[-len(self.counts)]) if len(self.counts) > 1 else 0
        picked = first + (np.arange(1, points + 1) * _GOLDEN % 1 * (size - first)).astype(np.int64)
        table = np.empty((points, len(self.taps) + 1))
        table = table[: _differences(rows, free, self.shape, self.taps, self.margin, picked, table)]
        weights = [np.zeros(0, np.int64)] * len(self.counts)
        if len(table) < 2 * len(self.taps):
            return weights
        taps, wanted = table[:, :-1], table[:, -1]
        misses = np.minimum(np.abs(wanted), np.abs(table[:, 1:]).mean(axis=1)) + np.abs(wanted)
        for _ in range(3):
            trust = 1 / (misses + 0.3 * misses.mean() + 0.5)
            gram = (table.T * trust) @ table
            misses = np.abs(wanted - taps @ _solve(gram, len(self.taps)))
        for level, count in enumerate(self.counts):
            entries = width * int(self.shape[3 - level : 3].prod())
            if entries > 64 * count or count == len(self.taps):
                weights[level] = _rounded(gram, count, entries)
        return weights


def _solve(gram: Array, count: int) -> Array:
    square = gram[:count, :count]
    return np.linalg.solve(square + np.diag(1e-11 * square.diagonal() + 1e-2), gram[:count, -1])


def _rounded(gram: Array, count: int, entries: int) -> Array:
    """As coarsely as so many entries allow. Later weights make up for the rounding of earlier ones."""
    square, exact = gram[:count, :count], _solve(gram, count)
    left = max(gram[-1, -1] - exact @ gram[:count, -1], 1e-9 * gram[-1, -1]) + 1
    factor = np.linalg.cholesky(square + np.diag(1e-9 * square.diagonal() + 1e-2)).T
    fine = math.sqrt(np.mean(factor.diagonal()[1:] ** 2) / left * entries / 30)
    unit = 1 << WEIGHT_BITS - min(max(math.ceil(math.log2(fine + 1)), 3), WEIGHT_BITS)
    exact, weights = exact * (1 << WEIGHT_BITS), np.zeros(count)
    for tap in reversed(range(count)):
        aim = factor[tap] @ (exact - weights) / factor[tap, tap]
        weights[tap] = min(max(round(aim / unit) * unit, -MOST_WEIGHT), MOST_WEIGHT)
    return weights.astype(np.int64)


@inlined
def plus(a: int, b: int) -> int:
    """Modulo 2⁶⁴, which signed arithmetic in a kernel does not promise."""
    return i64(u64(a) + u64(b))


@inlined
def minus(a: int, b: int) -> int:
    return i64(u64(a) - u64(b))


@inlined
def times(a: int, b: int) -> int:
    return i64(u64(a) * u64(b))


@inlined
def find_sources(shape: Array, row: int, sources: Array) -> int:
    """Fill `sources` for this row, counted from 1, and return which weights it takes."""
    depth, height = shape[1], shape[2]
    planes = i64(u64(row - 1) // u64(height))
    w = i64(u64(planes) // u64(depth))
    z, y = planes - w * depth, row - 1 - planes * height
    nearest = row - 1 if y else row - height if z else row - height * depth if w else 0
    for source in range(1, TYPICAL):
        plane = max(w - _STEPS[source, 0], 0) * depth + max(z - _STEPS[source, 1], 0)
        found = 1 + plane * height + min(max(y - _STEPS[source, 2], 0), height - 1)
        sources[source] = found if found < row else nearest
    sources[OWN], sources[TYPICAL] = row, 0
    return 3 if w else 2 if z else 1 if y else 0


@inlined
def fill_margins(rows: Array, row: int, margin: int, first: int, last: int) -> None:
    for i in range(margin):
        rows[row, i] = first
    for i in range(rows.shape[1] - RIGHT_MARGIN, rows.shape[1]):
        rows[row, i] = last


@inlined
def between(west: int, north: int) -> int:
    """What a free entry holds. Unlike the prediction, it cannot run away across a wide gap."""
    return plus(west, minus(north, west) >> 1)


@compiled(allocates=False)
def _differences(
    rows: Array, free: Array, shape: Array, taps: Array, margin: int, picked: Array, table: Array
) -> int:
    """The taps and then the entry, for those picked that tell something. A free tap counts as no change."""
    count, width, sources = 0, shape[3], picked[:SOURCES]
    for point in range(SOURCES, len(picked)):
        row = i64(u64(picked[point]) // u64(width))
        x = picked[point] - row * width
        if x == 0 or (len(free) and free[picked[point]] | free[picked[point] - 1]):
            continue
        find_sources(shape, row + 1, sources)
        west, varies = rows[row + 1, margin + x - 1], False
        for tap in range(len(taps)):
            source, column = sources[taps[tap, 0]], min(max(x + taps[tap, 1], 0), width - 1)
            known = source == 0 or len(free) == 0 or not free[(source - 1) * width + column]
            table[count, tap] = minus(rows[source, margin + column], west) * known
            varies |= tap > 0 and table[count, tap] != 0
        table[count, len(taps)] = minus(rows[row + 1, margin + x], west)
        count += varies
    return count
