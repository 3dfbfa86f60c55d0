"""Small neural networks that predict the coded bits. Their weights and constants are part of the format.

Each has one hidden layer, which is fixed, and a head for each binary decision, which goes on learning from
the picture. float32 sums run in the order written, so every processor finds the same probabilities.
"""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lowrank_cli.codec.image.blocks.tier import integer
from lowrank_cli.codec.range_coder import TOTAL, code_bit
from lowrank_cli.runtime.compiling import inlined
from lowrank_cli.runtime.lanes import Lanes, load, permutation, store, where
from lowrank_cli.runtime.types import Array

HIDDEN = 32
GROUP_INPUTS, LEVEL_INPUTS = 28, 28
INPUTS = GROUP_INPUTS + LEVEL_INPUTS
# The heads. The first two belong to the network of flags, and the rest to that of levels.
MORE, SIGNIFICANT, ABOVE = map(integer, range(3))
STEPS = 4  # an index is coded in unary up to here, by other heads in the odd states
HEADS = ABOVE + 2 * STEPS
# The rows of the weights: the flags' network, the levels' network, and the heads.
FLAG_ROWS, LEVEL_ROWS, HEAD_ROWS = 0, GROUP_INPUTS, GROUP_INPUTS + INPUTS
WEIGHTS_FILE, WEIGHT_ONE = Path(__file__).with_name("network.bin"), 1024

_RATE = np.float32(1 / 512)
_FINE, _REACH = 32, 384  # logits are rounded to 32nds, up to 12
_ZERO_FREQUENCIES = np.rint(TOTAL / (1 + np.exp(np.arange(-_REACH, _REACH + 1) / _FINE))).astype(np.int32)
_NOTHING = np.zeros(HIDDEN, np.float32)
_low16, _high16, _low8, _high8, _low4, _high4 = (
    permutation(list(range(start, start + count))) for count in (16, 8, 4) for start in (0, count)
)


class Network(NamedTuple):
    weights: Array
    inputs: Array  # a group's, then a level's, then four spare
    examples: Array  # room to record each decision's inputs, head and outcome, for training
    filled: Array  # how many examples there are


@cache
def _first_weights() -> Array:
    weights: Array = np.frombuffer(WEIGHTS_FILE.read_bytes(), "<i2") / np.float32(WEIGHT_ONE)
    return weights


def new_network(examples: int = 0) -> Network:
    room = np.zeros((examples, INPUTS + 2), np.float32)
    return Network(_first_weights().copy(), np.zeros(INPUTS + 4, np.float32), room, np.zeros(1, np.int64))


@inlined
def rough_log(count: int) -> np.float32:
    """log₂(1 + count), straight between the powers of two."""
    return np.float32(np.float32(1 + count).view(np.int32) - (127 << 23)) * np.float32(2.0**-23)


@inlined
def hidden_sums(network: Network, row: int, first: int, count: int) -> Lanes:
    """The sum of so many inputs times their rows of weights. Four partial sums keep the adders busy."""
    weights, x, at = network.weights, network.inputs, row * HIDDEN
    a = b = c = d = load(_NOTHING, 0, HIDDEN)
    for i in range(first, first + count, 4):
        a = a + load(weights, at, HIDDEN) * x[np.uint64(i)]
        b = b + load(weights, at + HIDDEN, HIDDEN) * x[np.uint64(i + 1)]
        c = c + load(weights, at + 2 * HIDDEN, HIDDEN) * x[np.uint64(i + 2)]
        d = d + load(weights, at + 3 * HIDDEN, HIDDEN) * x[np.uint64(i + 3)]
        at += 4 * HIDDEN
    return (a + b) + (c + d)


@inlined
def code_decision(
    coder: Array, writing: bool, decision: bool, network: Network, head: int, sums: Lanes
) -> int:
    """Write the decision, or read it, and take a gradient step on the head."""
    hidden, at, x = where(sums < 0.0, 0.0, sums), (HEAD_ROWS + head) * HIDDEN, network.inputs
    weights = load(network.weights, at, HIDDEN)
    terms = hidden * weights
    sixteen = _low16(terms) + _high16(terms)
    eight = _low8(sixteen) + _high8(sixteen)
    store(x, INPUTS, _low4(eight) + _high4(eight))
    logit = (x[INPUTS] + x[INPUTS + 2]) + (x[INPUTS + 1] + x[INPUTS + 3])
    place = min(max(integer(np.rint(logit * np.float32(_FINE))), -_REACH), _REACH) + _REACH
    zero = integer(_ZERO_FREQUENCIES[np.uint64(place)])
    bit = code_bit(coder, writing, int(decision), zero)
    descent = np.float32(zero - (1 - bit) * TOTAL) * np.float32(_RATE / TOTAL)
    store(network.weights, at, weights + hidden * descent)
    if network.filled[0] < len(network.examples):
        store(network.examples, network.filled[0] * (INPUTS + 2), load(x, 0, INPUTS))
        example = network.examples[network.filled[0]]
        example[INPUTS], example[INPUTS + 1] = head, bit
        network.filled[0] += 1
    return bit
