"""From levels to samples, a band of superblocks at a time."""

from typing import NamedTuple

import numpy as np

from lowrank_cli.codec.image.blocks.tier import AREA, SIDE, Tier, block_at, integer
from lowrank_cli.codec.image.blocks.transform import BACKWARD, lap, matrices, merge_means, transform_block
from lowrank_cli.codec.image.blocks.weights import Weights
from lowrank_cli.codec.slab.trellis import point
from lowrank_cli.runtime.compiling import compiled, inlined
from lowrank_cli.runtime.lanes import as_bits, bit_length, load, store
from lowrank_cli.runtime.types import Array


class _State(NamedTuple):
    first: Array  # the first plane's coefficients
    values: Array
    scratch: Array
    used: Array  # for the first plane and this, by cell: the rows and columns of its block that are in use
    merges: Array


def synthesise(tier: Tier, weights: Weights, means: Array, long_laps: bool) -> Array:
    """The planes, padded to whole superblocks."""
    rows, columns, count, _ = tier.levels.shape
    planes = np.empty((count, rows * columns * AREA), np.float32)
    first, values, scratch = np.zeros((3, AREA), np.float32)
    work = _State(first, values, scratch, np.zeros((2, 16, 2), np.int64), np.zeros(32, np.int64))
    _to_blocks(tier, weights, means, matrices(False).bases, planes, work)
    lap(planes, tier.kinds, False, long_laps)
    return planes.reshape(count, rows * SIDE, -1)


@compiled(allocates=False)
def _to_blocks(tier: Tier, weights: Weights, means: Array, bases: Array, planes: Array, work: _State) -> None:
    stride = SIDE * means.shape[1]
    for row in range(means.shape[0]):
        for column in range(means.shape[1]):
            kinds, corner = tier.kinds[row, column], SIDE * (row * stride + column)
            for plane in range(len(planes)):
                factors = weights.factors[row, column, plane]
                _dequantise(
                    tier.levels[row, column, plane], kinds, weights.curves[plane], factors, plane, work
                )
                work.values[0] = means[row, column, plane] * np.float32(SIDE)
                merge_means(work.values, kinds, BACKWARD, work.merges)
                for cell in range(16):
                    kind, at, tall, _ = block_at(kinds, cell)
                    if tall:
                        to = (corner + at // SIDE * stride + at % SIDE, stride)
                        used = (work.used[1, cell, 0], work.used[1, cell, 1])
                        transform_block(
                            planes[plane], to, work.values, (at, SIDE), kind, used, bases, work.scratch
                        )


@inlined
def _dequantise(levels: Array, kinds: Array, curves: Array, factors: Array, plane: int, work: _State) -> None:
    from_luma = factors[2] != 0
    for at in range(0, AREA, 16):
        store(work.values, at, load(work.first, at, 16) * factors[2])
    for cell in range(16):
        kind, at, tall, wide = block_at(kinds, cell)
        rows, columns = (work.used[0, cell, 0], work.used[0, cell, 1]) if from_luma else (1, 1)
        for y in range(tall):
            for x in range(0, wide, 8):
                eight = load(levels, at + y * SIDE + x, 8)
                pending = as_bits(eight < 0) | as_bits(eight < 1) ^ 255
                if pending:
                    rows, columns = max(rows, y + 1), max(columns, x + bit_length(pending))
                while pending:
                    lane = bit_length(pending) - 1
                    place, pending = y * SIDE + x + lane, pending ^ 1 << lane
                    scale = np.sqrt(curves[kind, np.uint64(place)] * factors[0] + factors[1])
                    work.values[np.uint64(at + place)] += (
                        np.float32(point(integer(levels[np.uint64(at + place)]))) / scale
                    )
        work.used[1, cell, 0], work.used[1, cell, 1] = rows, columns
    if not plane:
        for at in range(0, AREA, 16):
            store(work.first, at, load(work.values, at, 16))
        store(work.used, 0, load(work.used, 32, 32))
