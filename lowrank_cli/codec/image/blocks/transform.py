"""Samples to coefficients and back: filters across the edges of the blocks, then cosines within them.

The matrices are rounded, and float32 sums run in the order written, so all processors agree.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from lowrank_cli.codec.image.blocks.tier import (
    AREA,
    CELL,
    CELLS,
    KINDS,
    OUTSIDE,
    SIDE,
    block_at,
    integer,
    span,
)
from lowrank_cli.codec.image.lapping import LAP_ONE, cosines, edge_filter
from lowrank_cli.runtime.compiling import compiled, inlined
from lowrank_cli.runtime.lanes import load, store
from lowrank_cli.runtime.types import Array

FORWARD, BACKWARD = map(integer, (1, 0))
FIRST, NEXT, ROW, _CELL = map(integer, (0, 1, SIDE, CELL))
_ONE = 1 << 20
_TAPER = 11 / 16  # of the longer filters
_ZEROS = np.zeros(8, np.float32)
_HALF_ROOT, _ROOT = np.float32(0.5**0.5), np.float32(2**0.5)
# The shapes that merge in pairs, in cells and by rising area, and where the second of the pair lies.
_HALVES = np.array(
    [
        (tall, wide, down, across)
        for tall, wide in ((1, 1), (1, 2), (2, 1), (1, 4), (2, 2), (4, 1), (2, 4), (4, 2))
        for down, across in ((0, wide), (tall, 0))
        if max(tall + down, wide + across) <= CELLS
    ]
)


class Matrices(NamedTuple):
    """The bases by kind and the filters by length, each in the corner of 32 × 32.

    A row of numbers is multiplied by them from the right.
    """

    bases: Array
    filters: Array


@cache
def matrices(forward: bool) -> Matrices:
    narrow = np.eye(CELL)
    narrow[2:6, 2:6] = edge_filter(4) / LAP_ONE
    # Two blocks of four, with their frequencies interleaved, and the sum and difference of their means.
    pair = np.kron(cosines(4), cosines(2)).reshape(CELL, 4, 2).swapaxes(1, 2).reshape(CELL, CELL)
    pair[2:] = np.kron(cosines(4), np.eye(2)).reshape(CELL, 4, 2).swapaxes(1, 2).reshape(CELL, CELL)[2:]
    bases = [np.rint(_ONE * basis) / _ONE for basis in (pair @ narrow, *map(cosines, (8, 16, 32)))]
    filters = [narrow, edge_filter(8) / LAP_ONE, *(edge_filter(side, _TAPER) / LAP_ONE for side in (16, 32))]
    result = np.zeros((2, 4, SIDE, SIDE), np.float32)
    for table, each in zip(result, (bases, filters), strict=True):
        for kind, matrix in enumerate(each):
            table[kind, : len(matrix), : len(matrix)] = np.linalg.inv(matrix) if forward else matrix
    return Matrices(*result.reshape(2, -1))


@compiled(allocates=False)
def multiply(
    out: Array,
    to: tuple[int, int],
    left: Array,
    scalars: tuple[int, int, int],
    right: Array,
    rows: tuple[int, int],
    shape: tuple[int, int, int],
) -> None:
    """out = left · right, for matrices in flat arrays. Each is given by its start and its strides.

    `shape` is the rows, the terms of each sum and the columns. The first and the last are multiples of 8.
    """
    for i in range(0, shape[0], 8):
        for j in range(0, shape[2], 8):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = load(_ZEROS, 0, 8)
            for k in range(shape[1]):
                row = load(right, rows[0] + k * rows[1] + j, 8)
                at = scalars[0] + k * scalars[2]
                down = scalars[1]
                at += i * down
                s0, s1 = s0 + row * left[np.uint64(at)], s1 + row * left[np.uint64(at + down)]
                s2, s3 = s2 + row * left[np.uint64(at + 2 * down)], s3 + row * left[np.uint64(at + 3 * down)]
                s4, s5 = s4 + row * left[np.uint64(at + 4 * down)], s5 + row * left[np.uint64(at + 5 * down)]
                s6, s7 = s6 + row * left[np.uint64(at + 6 * down)], s7 + row * left[np.uint64(at + 7 * down)]
            at = to[0] + i * to[1] + j
            for sums in (s0, s1, s2, s3, s4, s5, s6, s7):
                store(out, at, sums)
                at += to[1]


@inlined
def _copy(out: Array, at: int, stride: int, scratch: Array, tall: int, wide: int) -> None:
    for y in range(tall):
        for x in range(0, wide, 8):
            store(out, at + y * stride + x, load(scratch, y * SIDE + x, 8))


def lap(planes: Array, kinds: Array, forward: bool, long_laps: bool) -> None:
    scratch = np.empty(AREA, np.float32)
    for plane in planes:
        for across in (forward, not forward):
            _lap(plane, kinds, matrices(forward).filters, across, long_laps, scratch)


def analyse(planes: Array, kinds: Array, rows: slice, long_laps: bool, out: Array, means: Array) -> None:
    """The coefficients and the means of some rows of superblocks. The flat planes are used up."""
    lap(planes, kinds, True, long_laps)
    work = np.empty(AREA, np.float32), np.empty(32, np.int64)
    _to_coefficients(planes, rows.start, kinds[rows], matrices(True).bases, out, means, *work)


@compiled(allocates=False)
def _lap(plane: Array, kinds: Array, filters: Array, across: bool, long_laps: bool, scratch: Array) -> None:
    """Filter a flat plane across, over the upright edges, or down. The smaller block sets the length."""
    stride, dy, dx, shift = SIDE * kinds.shape[1], int(not across), int(across), 2 * int(not across)
    for y in range(dy, CELLS * kinds.shape[0]):
        for x in range(dx, CELLS * kinds.shape[1]):
            kind = integer(kinds[y >> 2, x >> 2, y & 3, x & 3])
            if kind == OUTSIDE or (x if across else y) & (span(kind >> shift & 3) - 1):
                continue
            before = integer(kinds[(y - dy) >> 2, (x - dx) >> 2, (y - dy) & 3, (x - dx) & 3])
            is_long = long_laps and kind == before == KINDS - 1
            kind = 3 if is_long else max(min(kind >> shift & 3, before >> shift & 3) - 1, 0)
            length, matrix = CELL * span(kind), kind * AREA
            at = (CELL * y - dy * length // 2) * stride + CELL * x - dx * length // 2
            if across:
                shape = _CELL, length, length
                multiply(scratch, (FIRST, ROW), plane, (at, stride, NEXT), filters, (matrix, ROW), shape)
            else:
                shape = length, length, _CELL
                multiply(scratch, (FIRST, ROW), filters, (matrix, NEXT, ROW), plane, (at, stride), shape)
            _copy(plane, at, stride, scratch, shape[0], shape[2])


@inlined
def transform_block(
    out: Array,
    to: tuple[int, int],
    source: Array,
    at: tuple[int, int],
    kind: int,
    used: tuple[int, int],
    bases: Array,
    scratch: Array,
) -> None:
    """Across, then down. The source is zero beyond the rows and columns that are `used`."""
    tall, wide, rows = CELL * span(kind >> 2), CELL * span(kind & 3), (used[0] + 7) & -8
    across, down = (kind & 3) * AREA, (kind >> 2) * AREA  # where the two bases start
    multiply(scratch, (FIRST, ROW), source, (at[0], at[1], NEXT), bases, (across, ROW), (rows, used[1], wide))
    multiply(out, to, bases, (down, NEXT, ROW), scratch, (FIRST, ROW), (tall, used[0], wide))


@compiled(allocates=False)
def merge_means(values: Array, kinds: Array, forward: int, work: Array) -> None:
    """Haar's transform of the blocks' first coefficients, which leaves the superblock's at the start."""
    shapes, merges, count = work[:16], work[16:], 0  # a shape is 8 · the cells down + the cells across
    for cell in range(16):
        kind, _, tall, wide = block_at(kinds, cell)
        shapes[cell] = 9 if kind == OUTSIDE else tall + wide // CELL if tall else 0
    for index in range(0 if kinds[0, 0] == KINDS - 1 else len(_HALVES)):
        tall, wide, down, across = _HALVES[index, 0], _HALVES[index, 1], _HALVES[index, 2], _HALVES[index, 3]
        for y in range(0, CELLS, tall + down):
            for x in range(0, CELLS, wide + across):
                first, second = 4 * y + x, 4 * (y + down) + x + across
                if shapes[first] == shapes[second] == 8 * tall + wide:
                    shapes[first], shapes[second] = 8 * (tall + down) + wide + across, 0
                    merges[count], count = 16 * first + second, count + 1
    for index in range(count):
        merge = merges[index if forward else count - 1 - index]
        first, second = block_at(kinds, merge >> 4)[1], block_at(kinds, merge & 15)[1]
        if kinds[merge >> 2 & 3, merge & 3] == OUTSIDE:
            values[first] *= _ROOT if forward else _HALF_ROOT
        else:
            a, b = values[first], values[second]
            values[first], values[second] = (a + b) * _HALF_ROOT, (a - b) * _HALF_ROOT


@compiled(allocates=False)
def _to_coefficients(
    planes: Array,
    first_row: int,
    kinds: Array,
    bases: Array,
    out: Array,
    means: Array,
    scratch: Array,
    work: Array,
) -> None:
    """Of the lapped planes' superblocks from `first_row` on. Their means are set apart."""
    stride = SIDE * kinds.shape[1]
    for row in range(kinds.shape[0]):
        for column in range(kinds.shape[1]):
            corner = SIDE * ((first_row + row) * stride + column)
            for plane in range(len(planes)):
                values = out[row, column, plane]
                values[:] = 0
                for cell in range(16):
                    kind, at, tall, wide = block_at(kinds[row, column], cell)
                    if tall:
                        start, size = (corner + at // SIDE * stride + at % SIDE, stride), (tall, wide)
                        transform_block(values, (at, ROW), planes[plane], start, kind, size, bases, scratch)
                merge_means(values, kinds[row, column], FORWARD, work)
                means[row, column, plane], values[0] = values[0] / SIDE, 0
