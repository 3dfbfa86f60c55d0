"""Chroma from luma (CfL): the gain by which a superblock's first plane predicts each of the others."""

import math

import numpy as np

from lowrank_cli.codec.image.blocks.partition import GAIN
from lowrank_cli.codec.image.blocks.tier import AREA, CFL, Tier, integer
from lowrank_cli.codec.image.blocks.weights import CFL_ONE, Weights, fill_scales
from lowrank_cli.runtime.compiling import compiled, inlined
from lowrank_cli.runtime.lanes import as_bits, load, magnitude
from lowrank_cli.runtime.types import Array

_SAME_BITS, _NEW_BITS = 1.2, 4.0  # what a gain costs if it is that on the left, and if not
_LARGEST = 4.0


def choose_cfl(coefficients: Array, tier: Tier, weights: Weights) -> None:
    scales = np.zeros(AREA, np.float32)  # those beyond the picture's edge are read, and never filled
    work = scales, np.empty(AREA + 1, np.uint16), np.empty((2, AREA))
    _choose_cfl(coefficients, tier.kinds, tier.controls, weights, *work)


@compiled(allocates=False)
def _choose_cfl(
    coefficients: Array,
    kinds: Array,
    controls: Array,
    weights: Weights,
    scales: Array,
    places: Array,
    pairs: Array,
) -> None:
    """Only those `places` count at which the first plane will not be zero."""
    for row in range(coefficients.shape[0]):
        for column in range(coefficients.shape[1]):
            first, count = coefficients[row, column, 0], integer(0)
            for plane in range(coefficients.shape[2]):
                if plane and not count:
                    break
                fill_scales(
                    scales, kinds[row, column], weights.curves[plane], weights.factors[row, column, plane]
                )
                for at in range(0, 0 if plane else AREA, 16):
                    kept = as_bits(magnitude(load(first, at, 16) * load(scales, at, 16)) < 1.0) ^ 0xFFFF
                    for j in range(16 if kept else 0):
                        places[np.uint64(count)] = at + j
                        count += kept >> j & 1
                if plane:
                    for i in range(count):
                        pairs[0, i] = first[places[i]] * scales[places[i]]
                        pairs[1, i] = coefficients[row, column, plane, places[i]] * scales[places[i]]
                    left = integer(controls[row, column - 1, CFL + plane - 1]) if column else 0
                    controls[row, column, CFL + plane - 1] = _best_cfl(pairs, count, left)


@inlined
def _best_cfl(pairs: Array, count: int, left: int) -> int:
    product = energy = 1e-30
    for i in range(count):
        trusted = pairs[0, i] / (2 + abs(pairs[0, i]))  # a few strong edges must not decide alone
        product, energy = product + trusted * pairs[1, i], energy + trusted * pairs[0, i]
    fitted = int(np.rint(min(max(product / energy, -_LARGEST), _LARGEST) * CFL_ONE))
    best, least = 0, math.inf
    for cfl, price in (0, 0.0), (left, _SAME_BITS), (fitted, _NEW_BITS):
        bits, odds = price, 1.0
        for i in range(count):
            rest = pairs[1, i] - pairs[0, i] * (cfl / CFL_ONE)
            odds *= 1 + GAIN * rest * rest
            if odds > 1e200:
                bits, odds = bits + math.log2(odds) / 2, 1.0
        bits += math.log2(odds) / 2
        if bits < least:
            best, least = cfl, bits
    return best
