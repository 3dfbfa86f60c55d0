"""A linear predictor in integers that learns by normalised least mean squares, a segment at a time.

`inputs` has a row for each weight and a column for each place in the segment. Weights are in units of
2⁻²⁰, and the entry after them counts the segments seen. Every constant is part of the format.
"""

import numpy as np

from lowrank_cli.runtime.compiling import inlined
from lowrank_cli.runtime.lanes import Lanes, bit_length, load, total, where, widen
from lowrank_cli.runtime.types import Array

SEGMENT = 16
WEIGHT_BITS = 20
LARGEST_WEIGHT = 4 << WEIGHT_BITS


@inlined
def weighted_sum(weights: Array, inputs: Array, first: int) -> Lanes:
    """Of the inputs from `first` on."""
    result = widen(load(inputs, first * SEGMENT, SEGMENT)) * np.int32(weights[first])
    for i in range(first + 1, len(inputs)):
        result = result + widen(load(inputs, i * SEGMENT, SEGMENT)) * np.int32(weights[i])
    return result


@inlined
def learn(weights: Array, inputs: Array, errors: Lanes, energy: Lanes, first_rate: int, least: int) -> None:
    """Add error · input / energy to each weight, where `energy` grows by the squares of the inputs.

    The division is by the next power of two, in two halves so that nothing overflows.
    """
    weights[len(inputs)] += 1
    rate = first_rate + min(bit_length(weights[len(inputs)] >> 3) // 2, 2)
    for i in range(len(inputs)):
        row = widen(load(inputs, i * SEGMENT, SEGMENT))
        energy = energy + row * row
    bits = bit_length(energy)
    half = bits >> 1
    gain = (errors << WEIGHT_BITS) >> (bits - half)
    gain = where(gain < LARGEST_WEIGHT, where(gain < -LARGEST_WEIGHT, -LARGEST_WEIGHT, gain), LARGEST_WEIGHT)
    for i in range(len(inputs)):
        change = total((gain * widen(load(inputs, i * SEGMENT, SEGMENT))) >> half)
        weights[i] = min(max(weights[i] + ((change + (1 << (rate - 1))) >> rate), least), LARGEST_WEIGHT)
