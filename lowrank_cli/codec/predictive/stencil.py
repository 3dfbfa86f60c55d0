"""Which coded neighbours predict an entry, and with what weights.

A part has four axes and is coded row by row, each row with margins. Row 0 is extra, and holds a typical
value. A tap is a source row and a shift along it. It counts by its difference from the entry to the left.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from lowrank_cli.codec.predictive.symbols import i64, u64
from lowrank_cli.runtime.compiling import compiled, inlined
from lowrank_cli.runtime.lanes import load, one_by_one, store
from lowrank_cli.runtime.types import Array

# Source rows, by their steps back along the first three axes. The compass is that of a picture.
OWN, NORTH, NORTH2, NORTH3, PLANE, PLANE_NORTH, PLANE_SOUTH, PLANE2, CUBE, TYPICAL = range(10)
_STEPS = np.array(
    [(0, 0, 0), (0, 0, 1), (0, 0, 2), (0, 0, 3), (0, 1, 0), (0, 1, 1), (0, 1, -1), (0, 2, 0), (1, 0, 0)]
)
SOURCES, TAPS, RIGHT_MARGIN = 10, 15, 2
_ROW = TAPS + 1  # the taps and the entry
WEIGHT_BITS, MOST_WEIGHT = 12, 1 << 17

_LINE, _PICTURE = {TYPICAL: [0], OWN: [-2]}, {NORTH: [0, -1, 1], NORTH2: [0]}
_STENCILS = [  # by the number of axes; then the taps that each axis adds, from the last
    [_LINE | {OWN: list(range(-2, -16, -1))}],
    [_LINE | {OWN: [-2, -3]}, {NORTH: [0, -1, 1, -2, 2], NORTH2: [0, -1, 1, -2, 2], NORTH3: [0, -1]}],
    [
        _LINE,
        _PICTURE | {NORTH2: [0, -1], NORTH: [0, -1, 1, -2]},
        {PLANE: [0, -1, 1], PLANE_NORTH: [0, -1], PLANE_SOUTH: [0], PLANE2: [0]},
    ],
    [
        _LINE,
        _PICTURE,
        {PLANE: [0, -1, 1], PLANE_NORTH: [0, -1], PLANE_SOUTH: [0], PLANE2: [0]},
        {CUBE: [0, -1]},
    ],
]
_GOLDEN = (5**0.5 - 1) / 2


class Part(NamedTuple):
    """Four axes of a flat array and of its mask, which is empty if no entry is free."""

    integers: Array
    free: Array
    shape: Array
    strides: Array  # in entries

    def view(self, flat: Array) -> Array:
        return np.lib.stride_tricks.as_strided(
            flat, self.shape.tolist(), (self.strides * flat.itemsize).tolist()
        )


class Stencil(NamedTuple):
    taps: Array  # each a source and a shift
    counts: list[int]  # of the taps for a row that has rows before it along none, one, two or three axes
    margin: int  # on the left
    rules: Array  # plain weights, each row ending in −1


@cache
def stencil_for(axes: int) -> Stencil:
    taps, counts = list[tuple[int, int]](), []
    for added in _STENCILS[axes - 1]:
        taps += [(source, shift) for source, shifts in added.items() for shift in shifts]
        counts.append(len(taps))
    # The entry to the left; the typical value; the entry above; and the plane through three neighbours.
    plain: list[dict[tuple[int, int], int]] = [
        {},
        {(TYPICAL, 0): 1},
        {(NORTH, 0): 1},
        {(NORTH, 0): 1, (NORTH, -1): -1},
    ]
    rules = np.array([[*(rule.get(tap, 0) for tap in taps), -1] for rule in plain], float)
    return Stencil(np.array(taps), counts, -min(shift for _, shift in taps), rules)


def fit(stencil: Stencil, part: Part, tile: Array, points: int) -> tuple[int, list[Array]]:
    """A typical value, and weights for each of the stencil's counts, for a part that is coded in such tiles.

    Reweighted least squares approaches the fewest bits.
    """
    sides, weights = tile.tolist(), [np.zeros(0, np.int64)] * len(stencil.counts)
    size = math.prod(part.shape.tolist())
    table, wests = np.empty((points, _ROW)), np.zeros(points, np.int64)
    first = size // int(part.shape[-len(stencil.counts)]) if len(stencil.counts) > 1 else 0
    picked = first + (np.arange(1, points + 1) * _GOLDEN % 1 * (size - first)).astype(np.int64)
    found = _differences(*part, stencil.taps, np.sort(picked), np.empty(SOURCES, np.int64), table, wests)
    table, wests = table[:found], wests[:found]
    typical = int(np.sort(wests)[found // 2] if found else part.integers[0])
    if found < 2 * TAPS:
        return typical, weights
    table[:, 0], solutions = typical - wests, np.zeros((_ROW, _ROW))
    misses = np.abs(table[:, -1]) + np.abs(table[:, 1]) / 2
    for _ in range(2):
        gram = (table.T / (misses + (0.3 * misses.sum() / found + 0.5))) @ table
        squares = gram.diagonal().tolist()
        _solve(gram, solutions)
        misses = np.abs(table @ solutions[TAPS])
    # Outliers can lead least squares away from a plain rule that is exact for most entries.
    costs = np.log1p(np.abs(stencil.rules @ table.T), dtype=np.float32).sum(axis=1)
    if costs.min() < np.log1p(np.rint(misses), dtype=np.float32).sum() - found / 16:
        return typical, [*weights[1:], stencil.rules[costs.argmin(), :TAPS].astype(np.int64) << WEIGHT_BITS]
    left, scaled = max(gram[-1, -1], 0) + 1, (solutions * (1 << WEIGHT_BITS)).clip(-MOST_WEIGHT, MOST_WEIGHT)
    for level, count in enumerate(stencil.counts):
        served = size // math.prod(sides[: 3 - level])
        if served > 200 * count or count == TAPS:
            # Finer weights would cost more bits than they save.
            fineness = math.log2(1 + sum(squares[1:count]) / (count - 1) / left * served / 30) / 2
            zeros = WEIGHT_BITS - min(max(math.ceil(fineness), 3), WEIGHT_BITS)
            weights[level] = np.rint(scaled[count, :count] / (1 << zeros)).astype(np.int64) << zeros
    return typical, weights


@compiled(allocates=False)
def _solve(gram: Array, solutions: Array) -> None:
    """By Gauss-Jordan elimination. Row k of `solutions` has the weights for k taps, and ends in −1."""
    for i in range(TAPS):
        gram[i, i] += 1e-11 * gram[i, i] + 1e-2
    for i in range(TAPS):
        scaled = load(gram, i * _ROW, _ROW) * (1 / max(gram[i, i], 1e-2))
        for j in range(_ROW):
            store(gram, j * _ROW, scaled if j == i else load(gram, j * _ROW, _ROW) - scaled * gram[j, i])
            solutions[i + 1, j] = gram[j, TAPS] if j <= i and abs(gram[j, TAPS]) < MOST_WEIGHT else 0
        solutions[i + 1, TAPS] = -1


@inlined
def plus(a: int, b: int) -> int:
    """Modulo 2⁶⁴, which signed arithmetic in a kernel does not promise."""
    return i64(u64(a) + u64(b))


@inlined
def minus(a: int, b: int) -> int:
    return i64(u64(a) - u64(b))


@inlined
def position(shape: Array, row: int) -> tuple[int, int, int]:
    """Along the first three axes, of a row counted from 1."""
    planes = i64(u64(row - 1) // u64(shape[2]))
    w = i64(u64(planes) // u64(shape[1]))
    return w, planes - w * shape[1], row - 1 - planes * shape[2]


@inlined
def find_sources(shape: Array, row: int, sources: Array) -> int:
    """Fill `sources` for this row, and return which weights it takes."""
    (w, z, y), depth, height = position(shape, row), shape[1], shape[2]
    nearest = row - 1 if y else row - height if z else row - height * depth if w else 0
    for source in range(1, TYPICAL):
        plane = max(w - _STEPS[source, 0], 0) * depth + max(z - _STEPS[source, 1], 0)
        found = 1 + plane * height + min(max(y - _STEPS[source, 2], 0), height - 1)
        sources[source] = found if found < row else nearest
    sources[OWN], sources[TYPICAL] = row, 0
    return 3 if w else 2 if z else 1 if y else 0


@compiled(allocates=False)
def _differences(
    integers: Array,
    free: Array,
    shape: Array,
    strides: Array,
    taps: Array,
    picked: Array,
    starts: Array,
    table: Array,
    wests: Array,
) -> int:
    """The taps and then the entry, for those picked that tell something. A free tap counts as no change."""
    count, width, stride = 0, shape[3], strides[3]
    for point in picked:
        row = i64(u64(point) // u64(width))
        x, (w, z, y) = point - row * width, position(shape, row + 1)
        for source in range(TYPICAL):
            start = max(w - _STEPS[source, 0], 0) * strides[0] + max(z - _STEPS[source, 1], 0) * strides[1]
            starts[source] = start + min(max(y - _STEPS[source, 2], 0), shape[2] - 1) * strides[2]
        own = starts[OWN] + x * stride
        if (
            x == 0
            or (y == 0 and shape[2] > 1)
            or (z == 0 and shape[1] > 1)
            or (len(free) and free[own] | free[own - stride])
        ):
            continue
        wests[count], varies = integers[own - stride], False
        for tap in range(1, TAPS):
            one_by_one()
            at = starts[taps[tap, 0]] + min(max(x + taps[tap, 1], 0), width - 1) * stride
            table[count, tap] = 0 if len(free) and free[at] else minus(integers[at], wests[count])
            varies |= table[count, tap] != 0
        table[count, TAPS] = minus(integers[own], wests[count])
        count += varies
    return count
