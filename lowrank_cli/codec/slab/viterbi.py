"""Entropy-coded trellis quantisation: the levels with the least squared error plus price of bits.

The price of a level depends on the class of its coefficient, which is set by the size of its neighbours.
The quantiser therefore needs nothing from the entropy coder, and is quick to run at several steps.
"""

from typing import NamedTuple

import numpy as np

from lowrank_cli.codec.slab.trellis import AFTER_ZEROS, FIRST_POINTS, NEXT, PERIOD, STATES, point
from lowrank_cli.runtime.compiling import compiled, inlined
from lowrank_cli.runtime.lanes import as_bits, load, permutation, store, where
from lowrank_cli.runtime.types import Array

# Tuning constants. Sizes are in steps.
_PRICE = 0.3  # of a bit, in squared steps
_DEAD_ZONE = 0.625  # a neighbour counts by its excess over this, in eighths
_NEGLIGIBLE = 3  # a stretch is all zeros if each excess in it is below this
STRETCH = 16
_RUN = 256  # stretches between tracebacks
CLASSES = 32

# The candidates for a value are eight consecutive *slots*. Slot 0 is the zero of the odd states, and slot t
# is the level t − 1. Slots that are four apart lie on the same branches of the trellis.
_SLOTS = 24
_LEVELS = np.maximum(0, np.arange(_SLOTS) - 1)
_POINTS = np.concatenate([[0], FIRST_POINTS, _LEVELS[5:]]).astype(np.float32)
_BEFORE = np.argsort(NEXT, axis=0).T.astype(np.int8, order="C")  # by parity, the state that leads to each
_INFINITE = 1e30
_other_half = permutation([4, 5, 6, 7, 0, 1, 2, 3])
_before_even, _before_odd = (permutation(states) for states in _BEFORE.tolist())
_even_branches, _odd_branches = (permutation((2 * p + 1 - _BEFORE[p] % 2).tolist()) for p in (0, 1))


class Survivors(NamedTuple):
    """The survivor paths, as far back as the last traceback."""

    starts: Array  # of the stretches that are not negligible. The next three have an entry for each value.
    classes: Array
    parities: Array  # a bit for each state: the parity on the best path to it
    higher: Array  # a bit for each branch: whether the higher of its two candidates won
    costs: Array  # of the best path to each state, and a spare row
    prices: Array  # by class and slot


def new_survivors(stretches: int, prices: Array) -> Survivors:
    size = stretches * STRETCH
    records = np.empty(size, np.int16), np.empty(size, np.int64), np.empty(size, np.uint8)
    return Survivors(np.empty(stretches, np.int64), *records, np.empty((2, STATES), np.float32), prices)


def quantise(bands: list[Array], step: float) -> list[Array]:
    """The point that stands for each coefficient, in steps. A coefficient of exactly 0 stays 0."""
    points = [np.zeros(band.shape) for band in bands]
    run = new_survivors(_RUN, _PRICES)
    for band, result in zip(bands, points, strict=True):
        strides = np.cumprod(band.shape[::-1])[:-1][:2]
        offsets = np.array([1, 2, 3, *strides, *(2 * strides)], np.int64)
        excess = np.zeros(band.size + 2 * (offsets.max() + STRETCH), np.int16)
        _quantise(band.reshape(-1), 1 / step, result.reshape(-1), offsets, excess, run)
    return points


def laplace_prices(means: Array, price: float) -> Array:
    """By class and slot, if the coefficients of each class have a Laplace distribution with its mean."""
    mean = means[:, None]
    chances = (mean / (1 + np.sqrt(1 + mean**2))) ** _LEVELS
    chances[:, :3] *= [0.5, 1, 0.7]  # the cells of the odd states' 0 and 1 are narrow
    for odd in (0, 1):
        chances[:, odd::2] /= chances[:, [odd]] + 2 * chances[:, 2 + odd :: 2].sum(axis=1, keepdims=True)
    chances[:, _SLOTS - 8 :] = chances[:, [_SLOTS - 8]]  # larger levels are simply rounded
    return np.asarray(-price * np.log2(chances), np.float32, order="C")


_PRICES = laplace_prices(0.2 + 1.5 * (np.arange(CLASSES) / 8) ** 2, _PRICE)


@compiled(allocates=False)
def _quantise(
    values: Array, scale: float, points: Array, offsets: Array, excess: Array, run: Survivors
) -> None:
    margin = (len(excess) - len(values)) // 2
    own = excess[margin:]
    for i in range(len(values)):
        own[i] = np.int16(min(max(8 * (abs(values[i]) * scale - _DEAD_ZONE), 0.0), 255.0))
    start = end = state = 0  # the paths reach as far as `end`
    while start < len(values):
        start_paths(run.costs, state)
        live = 0
        while start < len(values) and live < _RUN:
            if as_bits(load(own, start, STRETCH) < _NEGLIGIBLE) != (1 << STRETCH) - 1:
                pass_zeros(run.costs, start - end)
                run.starts[live], end = start, start + STRETCH
                _classify(excess, margin + start, offsets, run.classes[live * STRETCH :])
                extend_paths(values[start:end], scale, run, live * STRETCH)
                live += 1
            start += STRETCH
        state = best_state(run.costs, state)
        trace_back(values, scale, points, run, live, state)


@inlined
def start_paths(costs: Array, state: int) -> None:
    for other in range(STATES):
        costs[0, other] = 0 if other == state else _INFINITE


@inlined
def best_state(costs: Array, state: int) -> int:
    """`state` wins a tie."""
    for other in range(STATES):
        state = other if costs[0, other] < costs[0, state] else state
    return state


@inlined
def pass_zeros(costs: Array, count: int) -> None:
    if count:
        for state in range(STATES):
            costs[1, AFTER_ZEROS[count % PERIOD, state]] = costs[0, state]
        store(costs, 0, load(costs, STATES, STATES))


@inlined
def _classify(excess: Array, start: int, offsets: Array, classes: Array) -> None:
    """Eight times the root of the neighbours' mean excess in steps."""
    around = load(excess, start, STRETCH) * 0
    for offset in offsets:
        around = around + load(excess, start - offset, STRETCH) + load(excess, start + offset, STRETCH)
    store(classes, 0, around)
    weight = np.float32(4 / len(offsets))
    for i in range(STRETCH):
        classes[i] = min(int(np.sqrt(np.float32(classes[i]) * weight) + np.float32(0.5)), CLASSES - 1)


@inlined
def _first_slot(size: float) -> int:
    return 4 * int((size - 1) * 0.25)


@inlined
def extend_paths(values: Array, scale: float, run: Survivors, at: int) -> None:
    """Add, compare and select, for all states at once."""
    paths = load(run.costs, 0, STATES)
    for j in range(len(values)):
        i, size = np.uint64(at + j), abs(values[j]) * scale
        slot = min(_first_slot(size), _SLOTS - 8)  # beyond the table, only the distances matter
        errors = load(_POINTS, slot, 8) - (size - (_first_slot(size) - slot))
        candidates = errors * errors + load(run.prices, run.classes[i] * _SLOTS + slot, 8)
        higher = _other_half(candidates) < candidates
        branches = where(higher, _other_half(candidates), candidates)
        by_even = _before_even(paths) + _even_branches(branches)
        by_odd = _before_odd(paths) + _odd_branches(branches) + (0.0 if size else _INFINITE)
        run.higher[i], run.parities[i] = as_bits(higher), as_bits(by_odd < by_even)
        paths = where(by_odd < by_even, by_odd, by_even)
    store(run.costs, 0, paths)


@inlined
def trace_back(values: Array, scale: float, points: Array, run: Survivors, live: int, state: int) -> None:
    for k in range(live - 1, -1, -1):
        start = run.starts[k]
        for j in range(min(STRETCH, len(values) - start) - 1, -1, -1):
            i, place = np.uint64(k * STRETCH + j), np.uint64(start + j)
            parity = run.parities[i] >> state & 1
            state = _BEFORE[np.uint64(parity), np.uint64(state)]
            branch = 2 * parity + 1 - (state & 1)
            slot = _first_slot(abs(values[place]) * scale) + branch + 4 * (run.higher[i] >> branch & 1)
            points[place] = point(max(0, slot - 1) * (1 - 2 * (values[place] < 0)))
        if k:
            state = AFTER_ZEROS[(run.starts[k - 1] + STRETCH - start) % PERIOD, state]
