"""The encoder's choice of blocks: the cut of each superblock whose first plane should take the fewest bits.

A kind of block is tried over the whole superblock, as if its neighbours were of that kind too.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from lowrank_cli.codec.image.blocks.tier import AREA, CELL, CELLS, KINDS, OUTSIDE, SIDE, SIDES, integer, span
from lowrank_cli.codec.image.blocks.transform import NEXT, ROW, matrices, multiply
from lowrank_cli.codec.image.blocks.weights import Weights
from lowrank_cli.runtime.compiling import compiled, inlined
from lowrank_cli.runtime.lanes import load, store, where
from lowrank_cli.runtime.types import Array

# Tuning constants. A coefficient of x steps is taken to cost ½ log₂(1 + gain · x²) bits.
GAIN = 9.6
_BLOCK_BITS = 6.0
_QUIET = 7.0  # bits, below which a superblock is not cut
_PROMISING = 3.0  # the bits that halving a block must save somewhere, for smaller ones to be tried

MARGIN = 8  # the samples on each side that bear on a block
_WINDOW = SIDE + 2 * MARGIN
_LINE = integer(_WINDOW)
_SPLIT_DOWN, _SPLIT_ACROSS = -1, -2
_MOST_ODDS = 6e4  # on 1 + gain · x², so that the product of eight fits in float32
_ONES = np.ones(SIDE, np.float32)


class _Search(NamedTuple):
    half_way: Array
    coefficients: Array
    odds: Array
    odds_bits: Array  # the same memory, as integers
    costs: Array  # by kind and cell
    best: Array  # by the kind that names a node's shape, and its first cell
    choices: Array  # a kind, or a split


def choose(plane: Array, kinds: Array, weights: Weights) -> None:
    """Fill in the `kinds` of the superblocks of a plane, which has margins on all sides."""
    half_way, coefficients, odds = (np.zeros(size, np.float32) for size in (_WINDOW * SIDE, AREA, 4 * SIDE))
    tables = np.zeros((KINDS, 16)), np.zeros((KINDS, 16)), np.zeros((KINDS, 16), np.int64)
    work = _Search(half_way, coefficients, odds, odds.view(np.int32), *tables)
    _choose(plane.ravel(), kinds, weights.curves[0], weights.factors, _windows(), work)


@cache
def _windows() -> Array:
    """By kind, from the samples of a block and of a quarter of it on either side to its coefficients."""
    bases, filters = (table.reshape(4, SIDE, SIDE) for table in matrices(True))
    result = np.zeros((4, 2 * SIDE, SIDE), np.float32)
    for kind, side in enumerate(SIDES):
        lap = max(kind - 1, 0)
        change = filters[lap, : SIDES[lap], : SIDES[lap]] - np.eye(SIDES[lap])
        edges = np.kron(np.eye(2), np.eye(side) + np.pad(change, (side - len(change)) // 2))
        lapping = edges[side // 4 : -side // 4, side // 2 : -side // 2]
        result[kind, : len(lapping), :side] = lapping @ bases[kind, :side, :side]
    return result.ravel()


@compiled(allocates=False)
def _choose(plane: Array, kinds: Array, curves: Array, factors: Array, windows: Array, work: _Search) -> None:
    stride = SIDE * kinds.shape[1] + 2 * MARGIN
    for row in range(kinds.shape[0]):
        for column in range(kinds.shape[1]):
            corner, done = SIDE * (row * stride + column) + MARGIN, -1
            at_edge = kinds[row, column, CELLS - 1, CELLS - 1] == OUTSIDE
            worth_trying = (1 << KINDS) - 1 if at_edge else 1 << KINDS - 1
            for index in range(KINDS - 1, -1, -1):  # the large before the small
                down, across = index & 3, index >> 2
                kind, tall, wide = 4 * down + across, CELL * span(down), CELL * span(across)
                if not worth_trying >> kind & 1:
                    for cell in range(16):
                        work.costs[kind, cell] = math.inf
                    continue
                for x in range(0, 0 if done == across else SIDE, wide):
                    samples, matrix = (corner + x - wide // 4, stride, NEXT), (2 * AREA * across, ROW)
                    shape = _LINE, 3 * wide // 2, wide
                    multiply(work.half_way, (x, ROW), plane, samples, windows, matrix, shape)
                done = across
                for y in range(0, SIDE, tall):
                    window, lines = (2 * AREA * down, NEXT, ROW), ((MARGIN + y - tall // 4) * SIDE, ROW)
                    shape = tall, 3 * tall // 2, ROW
                    multiply(work.coefficients, (y * SIDE, ROW), windows, window, work.half_way, lines, shape)
                _count_bits(work, kind, tall, wide, curves, factors[row, column, 0])
                if _is_promising(work.costs, down, across):
                    worth_trying |= (1 << kind) >> 4 | (1 << kind) >> 1 & 0x7777
            _find_best(work, kinds[row, column])


@inlined
def _count_bits(work: _Search, kind: int, tall: int, wide: int, curves: Array, factors: Array) -> None:
    """Roughly what each cell's coefficients cost, in bits and in error together."""
    values, mean = work.coefficients, np.float32(0)
    for y in range(0, SIDE * SIDE, tall * SIDE):
        for x in range(y, y + SIDE, wide):
            mean += values[np.uint64(x)] * np.float32(tall * wide / AREA)
    for y in range(0, SIDE * SIDE, tall * SIDE):
        for x in range(y, y + SIDE, wide):
            values[np.uint64(x)] -= mean
    curved, flat = factors[0] * np.float32(GAIN), factors[1] * np.float32(GAIN)
    for cell in range(16):
        y, x = CELL * (cell >> 2), CELL * (cell & 3)
        own, product = kind * AREA + (y & (tall - 1)) * SIDE + (x & (wide - 1)), load(_ONES, 0, 8)
        for line in range(0, CELL * SIDE, SIDE):
            part = load(values, y * SIDE + x + line, 8)
            odds = part * part * (load(curves, own + line, 8) * curved + flat) + 1.0
            product = product * where(odds < _MOST_ODDS, odds, _MOST_ODDS)
        store(work.odds, 8 * cell, product)
    for cell in range(16):
        total = 0
        for lane in range(8):  # the bits of a float are near enough its logarithm
            total += work.odds_bits[8 * cell + lane] - (127 << 23)
        work.costs[kind, cell] = total / 2**24


@inlined
def _sum(costs: Array, kind: int, y: int, x: int, tall: int, wide: int) -> float:
    total = 0.0
    for i in range(y, y + tall):
        for j in range(x, x + wide):
            total += costs[kind, np.uint64(4 * i + j)]
    return total


@inlined
def _is_promising(costs: Array, down: int, across: int) -> bool:
    """Whether this kind beats one of twice the size anywhere."""
    kind = 4 * down + across
    if kind == KINDS - 1:
        return _sum(costs, kind, down - 3, across - 3, span(down), span(across)) > _QUIET
    for a, b in (min(down + 1, 3), across), (down, min(across + 1, 3)):
        for y in range(0, CELLS, span(a)):
            for x in range(0, CELLS, span(b)):
                larger = _sum(costs, 4 * a + b, y, x, span(a), span(b))
                if _sum(costs, kind, y, x, span(a), span(b)) + _PROMISING < larger < math.inf:
                    return True
    return False


@inlined
def _find_best(work: _Search, kinds: Array) -> None:
    """From the small nodes to the large, each a block or two halves. A block must lie inside the picture."""
    for kind in range(KINDS):
        down, across = max(kind >> 2, 1), max(kind & 3, 1)
        node, tall, wide = 4 * down + across, span(down), span(across)
        price = _BLOCK_BITS + (kind >> 2 == 0) * wide + (kind & 3 == 0) * tall
        for y in range(0, CELLS, tall):
            for x in range(0, CELLS, wide):
                cell, best, choice = 4 * y + x, math.inf, kind
                if kinds[y + tall - 1, x + wide - 1] != OUTSIDE:
                    best = price + _sum(work.costs, kind, y, x, tall, wide)
                elif node == 5:
                    best = 0.0
                # A node meets its pairs of fours before the kind that names it.
                if (kind >> 2 == 1 or kind & 3 == 1) and work.best[node, cell] < best:
                    best, choice = work.best[node, cell], work.choices[node, cell]
                splits = (_SPLIT_DOWN, node - 4, 2 * tall), (_SPLIT_ACROSS, node - 1, wide // 2)
                for split, half, other in splits:
                    if kind == node and half > 4 and half & 3:
                        both = work.best[half, cell] + work.best[half, cell + other]
                        if both < best:
                            best, choice = both, split
                work.best[node, cell], work.choices[node, cell] = best, choice
    for y in range(CELLS):
        for x in range(CELLS):
            node, choice = KINDS - 1, work.choices[KINDS - 1, 0]
            while choice < 0:
                node -= 4 if choice == _SPLIT_DOWN else 1
                choice = work.choices[node, 4 * (y & -span(node >> 2)) + (x & -span(node & 3))]
            if kinds[y, x] != OUTSIDE:
                kinds[y, x] = choice
