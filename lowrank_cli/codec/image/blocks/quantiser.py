"""Coefficients to levels, by the trellis of the slabs, which starts afresh in each plane of a superblock."""

from typing import NamedTuple

import numpy as np

from lowrank_cli.codec.image.blocks.tier import AREA, GROUPS, SIDE, WITHIN_GROUP, Tier, block_at, integer
from lowrank_cli.codec.image.blocks.weights import Weights, fill_scales
from lowrank_cli.codec.slab import viterbi
from lowrank_cli.codec.slab.viterbi import CLASSES, STRETCH, Survivors
from lowrank_cli.runtime.compiling import compiled, inlined
from lowrank_cli.runtime.lanes import as_bits, load, magnitude, root, store, where
from lowrank_cli.runtime.types import Array

# Tuning constants. Sizes are in steps.
_PRICES = viterbi.laplace_prices(0.2 + 2.3 * (np.arange(CLASSES) / 8) ** 2, 0.2)
_DEAD_ZONE = 0.525  # a coefficient counts by its excess over this
_WORTH_CODING = 0.64  # the least sum of a group's squared excesses
_LOST_BELOW, _NOISE = np.float32(0.4), np.float32(0.35)  # the forecast's model, in squares

_WIDE = SIDE + 8  # a block with margins
_CORNER = 2 * _WIDE + 4
# The four nearest count twice.
_OFFSETS = np.array([1, _WIDE, 1, _WIDE, _WIDE - 1, _WIDE + 1, 2, 2 * _WIDE])
_NEIGHBOURS = np.outer(_OFFSETS, [1, -1]).ravel()
_ZEROS = np.zeros(_WIDE, np.float32)


class _Buffers(NamedTuple):
    scales: Array
    steps: Array  # the coefficients, in steps
    first: Array  # the first plane as the decoder will have it
    excess: Array  # of a block's coefficients over the dead zone
    around: Array  # a group's neighbours' mean excess
    values: Array  # `steps` in the order of coding
    points: Array
    places: Array  # of the groups that are on the trellis


def _buffers() -> _Buffers:
    scales, steps, first, around = np.zeros((4, AREA), np.float32)
    excess, (values, points) = np.zeros((SIDE + 4) * _WIDE + 8, np.float32), np.zeros((2, AREA))
    return _Buffers(scales, steps, first, excess, around, values, points, np.zeros(AREA // STRETCH, np.int64))


def quantise(coefficients: Array, tier: Tier, weights: Weights, chosen: Array) -> None:
    """Set the levels of the `chosen` superblocks."""
    _quantise(
        coefficients, tier, weights, chosen, _buffers(), viterbi.new_survivors(AREA // STRETCH, _PRICES)
    )


@compiled(allocates=False)
def _quantise(
    coefficients: Array, tier: Tier, weights: Weights, chosen: Array, work: _Buffers, run: Survivors
) -> None:
    for row in range(chosen.shape[0]):
        for column in range(chosen.shape[1]):
            for plane in range(coefficients.shape[2] if chosen[row, column] else 0):
                kinds, factors = tier.kinds[row, column], weights.factors[row, column, plane]
                fill_scales(work.scales, kinds, weights.curves[plane], factors)
                for at in range(0, AREA, 16):
                    own = (
                        load(coefficients[row, column, plane], at, 16) - load(work.first, at, 16) * factors[2]
                    )
                    store(work.steps, at, own * load(work.scales, at, 16))
                live = _find_points(kinds, work, run)
                levels = tier.levels[row, column, plane]
                levels[:] = 0
                if not plane:
                    work.first[:] = 0
                for group in range(live):
                    for j in range(STRETCH):
                        place = np.uint64(work.places[group] + WITHIN_GROUP[j])
                        found = work.points[np.uint64(run.starts[group] + j)]
                        levels[place] = np.int32(np.rint(found))
                        if not plane:
                            work.first[place] = np.float32(found) / work.scales[place]


@inlined
def _find_points(kinds: Array, work: _Buffers, run: Survivors) -> int:
    """Returns the number of groups that were put on the trellis. The others are all zeros."""
    viterbi.start_paths(run.costs, 0)
    live = start = end = integer(0)
    for cell in range(16):
        kind, at, tall, wide = block_at(kinds, cell)
        groups = tall * wide // STRETCH
        if groups and _find_excess(work, at, tall, wide):
            for group in range(groups):
                place, here = GROUPS[kind, group], start + STRETCH * group
                corner = _CORNER + place // SIDE * _WIDE + place % SIDE
                if _classify(work, corner, run.classes[live * STRETCH :]):
                    for j in range(STRETCH):
                        work.values[np.uint64(here + j)] = work.steps[np.uint64(at + place + WITHIN_GROUP[j])]
                    viterbi.pass_zeros(run.costs, here - end)
                    run.starts[live], work.places[live], end = here, at + place, here + STRETCH
                    viterbi.extend_paths(work.values[here:end], 1.0, run, live * STRETCH)
                    live += 1
        start += tall * wide
    if live:
        viterbi.trace_back(work.values, 1.0, work.points, run, live, viterbi.best_state(run.costs, 0))
    return live


@inlined
def _find_excess(work: _Buffers, at: int, tall: int, wide: int) -> bool:
    found = 0
    for y in range(tall):
        for x in range(0, wide, 8):
            excess = magnitude(load(work.steps, at + y * SIDE + x, 8)) - _DEAD_ZONE
            found |= as_bits(excess < 0.0) ^ 255
            clipped = where(excess < 0.0, 0.0, where(excess < 32.0, excess, 32.0))
            store(work.excess, _CORNER + y * _WIDE + x, clipped)
        store(work.excess, _CORNER + y * _WIDE + wide, load(_ZEROS, 0, 4))
    for y in range(tall, tall + 2):
        store(work.excess, _CORNER - 4 + y * _WIDE, load(_ZEROS, 0, _WIDE))
    return found != 0


@inlined
def _classify(work: _Buffers, at: int, classes: Array) -> bool:
    """Class a group's coefficients by the excess around them, if it has enough to be worth coding."""
    e, own = work.excess, load(_ZEROS, 0, 4)
    for y in range(at, at + 4 * _WIDE, _WIDE):
        own = own + load(e, y, 4) * load(e, y, 4)
    store(work.around, 0, own)
    if work.around[0] + work.around[1] + work.around[2] + work.around[3] < _WORTH_CODING:
        return False
    for line in range(4):
        y = at + line * _WIDE
        total = load(e, y, 4)
        for i in range(len(_NEIGHBOURS)):
            total = total + load(e, y + _NEIGHBOURS[i], 4)
        store(work.around, line * SIDE, root(total * 4.0) + 0.5)  # eight times the root of the mean
    for j in range(STRETCH):
        classes[j] = min(int(work.around[np.uint64(WITHIN_GROUP[j])]), CLASSES - 1)
    return True


def forecast(coefficients: Array, kinds: Array, weights: Weights, chosen: Array) -> Array:
    """The squared error that each superblock would have, by a rough model of the quantiser."""
    errors = np.empty(kinds.shape[:2])
    _forecast(coefficients, kinds, weights, chosen, errors, _buffers())
    return errors


@compiled(allocates=False)
def _forecast(
    coefficients: Array, kinds: Array, weights: Weights, chosen: Array, errors: Array, work: _Buffers
) -> None:
    for row in range(errors.shape[0]):
        for column in range(errors.shape[1]):
            sums = load(_ZEROS, 0, 8)
            for plane in range(coefficients.shape[2] if chosen[row, column] else 0):
                factors = weights.factors[row, column, plane]
                curves = weights.curves[plane]
                values = coefficients[row, column]
                for cell in range(16):
                    kind, at, tall, wide = block_at(kinds[row, column], cell)
                    for y in range(0, SIDE * tall, SIDE):
                        for x in range(y, y + wide, 8):
                            own = (
                                load(values, plane * AREA + at + x, 8) - load(values, at + x, 8) * factors[2]
                            )
                            noise = (load(_ZEROS, 0, 8) + 1.0) / (
                                load(curves, kind * AREA + x, 8) * factors[0] + factors[1]
                            )
                            sums = sums + where(own * own < noise * _LOST_BELOW, own * own, noise * _NOISE)
            store(work.around, 0, sums)
            errors[row, column] = 0
            for lane in range(8):
                errors[row, column] += work.around[lane]
