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
from lowrank_cli.runtime.types import Array

# Source rows, by their steps back along the first three axes. The compass is that of a picture.
OWN, NORTH, NORTH2, NORTH3, PLANE, PLANE_NORTH, PLANE_SOUTH, PLANE2, CUBE, TYPICAL = range(10)
_STEPS = np.array(
    [(0, 0, 0), (0, 0, 1), (0, 0, 2), (0, 0, 3), (0, 1, 0), (0, 1, 1), (0, 1, -1), (0, 2, 0), (1, 0, 0)]
)
SOURCES, TAPS, RIGHT_MARGIN = 10, 15, 2
WEIGHT_BITS, MOST_WEIGHT = 12, 1 << 17

_ROW, _PICTURE = {TYPICAL: [0], OWN: [-2]}, {NORTH: [0, -1, 1], NORTH2: [0]}
_STENCILS = [  # by the number of axes; then the taps that each axis adds, from the last
    [_ROW | {OWN: list(range(-2, -16, -1))}],
    [_ROW | {OWN: [-2, -3]}, {NORTH: [0, -1, 1, -2, 2], NORTH2: [0, -1, 1, -2, 2], NORTH3: [0, -1]}],
    [
        _ROW,
        _PICTURE | {NORTH2: [0, -1], NORTH: [0, -1, 1, -2]},
        {PLANE: [0, -1, 1], PLANE_NORTH: [0, -1], PLANE_SOUTH: [0], PLANE2: [0]},
    ],
    [
        _ROW,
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


@cache
def stencil_for(axes: int) -> Stencil:
    taps, counts = list[tuple[int, int]](), []
    for added in _STENCILS[axes - 1]:
        taps += [(source, shift) for source, shifts in added.items() for shift in shifts]
        counts.append(len(taps))
    return Stencil(np.array(taps), counts, -min(shift for _, shift in taps))


def fit(stencil: Stencil, part: Part, tile: Array, points: int) -> tuple[int, list[Array]]:
    """A typical value, and weights for each of the stencil's counts, for a part that is coded in such tiles.

    Reweighted least squares approaches the fewest bits.
    """
    taps, size = len(stencil.taps), int(part.shape.prod())
    table, entries = np.empty((points, taps + 1)), np.zeros(points, np.int64)
    first = size // int(part.shape[-len(stencil.counts)]) if len(stencil.counts) > 1 else 0
    picked = first + (np.arange(1, points + 1) * _GOLDEN % 1 * (size - first)).astype(np.int64)
    found = _differences(*part, stencil.taps, np.sort(picked), np.empty(SOURCES, np.int64), table, entries)
    table, entries, weights = table[:found], entries[:found], [np.zeros(0, np.int64)] * len(stencil.counts)
    typical = int(np.sort(entries)[found // 2] if found else part.integers[0])
    if found < 2 * taps:
        return typical, weights
    table[:, 0] = typical - entries
    misses = np.abs(table[:, -1]) + np.abs(table[:, 1]) / 2
    for _ in range(2):
        gram = (table.T / (misses + 0.3 * misses.mean() + 0.5)) @ table
        misses = np.abs(table[:, -1] - table[:, :-1] @ (exact := _solve(gram, taps)))
    # Outliers can lead least squares away from a plain rule that is exact for most entries.
    plain = _plain_rules(stencil)
    costs = np.log1p(np.abs(table[:, -1] - np.vstack([exact, plain]) @ table[:, :-1].T).round()).sum(axis=1)
    costs[0] -= found / 16
    if best := int(costs.argmin()):
        return typical, [*weights[1:], plain[best - 1] << WEIGHT_BITS]
    left = max(gram[-1, -1] - exact @ gram[:-1, -1], 0) + 1
    for level, count in enumerate(stencil.counts):
        served = size // int(tile[: 3 - level].prod())
        if served > 200 * count or count == taps:
            # Finer weights would cost more bits than they save.
            fineness = math.log2(1 + gram.diagonal()[1:count].mean() / left * served / 30) / 2
            zeros = WEIGHT_BITS - min(max(math.ceil(fineness), 3), WEIGHT_BITS)
            scaled = (exact if count == taps else _solve(gram, count)) * (1 << WEIGHT_BITS)
            weights[level] = (
                np.rint(scaled.clip(-MOST_WEIGHT, MOST_WEIGHT) / (1 << zeros)).astype(np.int64) << zeros
            )
    return typical, weights


def _plain_rules(stencil: Stencil) -> Array:
    """The entry to the left; the typical value; the entry above; and the plane through three neighbours."""
    taps = (TYPICAL, 0), (NORTH, 0), (NORTH, -1)
    typical, north, corner = ((stencil.taps == tap).all(axis=1) * 1 for tap in taps)
    return np.array([0 * north, typical, north, north - corner])


def _solve(gram: Array, count: int) -> Array:
    square = gram[:count, :count]
    return np.linalg.solve(square + np.diag(1e-11 * square.diagonal() + 1e-2), gram[:count, -1])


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
        for tap in range(1, len(taps)):
            at = starts[taps[tap, 0]] + min(max(x + taps[tap, 1], 0), width - 1) * stride
            table[count, tap] = 0 if len(free) and free[at] else minus(integers[at], wests[count])
            varies |= table[count, tap] != 0
        table[count, len(taps)] = minus(integers[own], wests[count])
        count += varies
    return count
