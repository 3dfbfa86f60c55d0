"""What coefficients would cost at any step, judged from a histogram of their magnitudes.

A coefficient below about one step becomes zero, and its square is the error. A larger one leaves a
fixed error and takes a few bits more than its logarithm.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from lowrank_cli.runtime.compiling import compiled
from lowrank_cli.runtime.types import Array

# The step that meets a bound, from a histogram of the coefficients and the energy that is truncated.
StepRule = Callable[[Array, float], float]

# Tuning constants, fitted to the real quantiser and coder.
PRICE = 0.33  # of a bit, in squared steps: the Lagrange multiplier of rate against distortion
NOISE = 0.21  # the mean squared error of a coded coefficient, in squared steps
_DEAD_ZONE, _RAMP = 0.7, 0.6  # over these steps, the chance of being coded rises from 0 to 1

# Four bins to an octave, from the first bits of a float64.
_LEAST, _MOST = -64, 32
_BINS, _FIRST = 4 * (_MOST - _LEAST), 4 * (1023 + _LEAST)
_MAGNITUDES = np.ldexp(1.125 + np.arange(_BINS) % 4 / 4, _LEAST + np.arange(_BINS) // 4)
_MAGNITUDES[0] = 0


def histogram(values: Array, weights: Array | None = None) -> Array:
    """`weights`, if given, has one for each row."""
    rows = values.reshape(1 if weights is None else len(weights), 1, -1)
    return np.asarray(_histograms(rows, weights)[0])


def joint_histogram(arrays: Iterable[Array]) -> Array:
    return sum(map(histogram, arrays), np.zeros(_BINS))


def slice_histograms(values: Array, axis: int, weights: Array | None = None) -> Array:
    """One for each index along `axis`."""
    return _histograms(values.reshape(math.prod(values.shape[:axis]), values.shape[axis], -1), weights)


def _histograms(values: Array, weights: Array | None) -> Array:
    counts = np.zeros((values.shape[1], _BINS))
    weights = np.ones(len(values)) if weights is None else weights
    _count(np.ascontiguousarray(values).view(np.int64), weights, counts)
    return counts


@compiled(allocates=False)
def _count(bits: Array, weights: Array, counts: Array) -> None:
    for i in range(bits.shape[0]):
        weight = weights[i]
        for j in range(bits.shape[1]):
            for k in range(bits.shape[2]):
                slot = min(max((bits[i, j, k] >> 50 & 0x1FFF) - _FIRST, 0), _BINS - 1)
                counts[j, np.uint64(slot)] += weight


def _coded(step: float) -> Array:
    """The share of each bin that is not quantised to zero."""
    return np.asarray(np.clip((_MAGNITUDES / step - _DEAD_ZONE) / _RAMP, 0, 1))


def error(counts: Array, step: float) -> Array:
    """The sum of squared errors."""
    coded = _coded(step)
    return np.asarray(counts @ ((1 - coded) * _MAGNITUDES**2 + coded * NOISE * step**2))


def bits(counts: Array, step: float, sign_bits: float = 1) -> Array:
    return np.asarray(counts @ (_coded(step) * (1 + sign_bits + np.log2(1 + _MAGNITUDES / step))))


def energy(counts: Array) -> Array:
    return np.asarray(counts @ _MAGNITUDES**2)


def cost(counts: Array, step: float, sign_bits: float = 1) -> Array:
    """The bits, plus the squared error at its price in bits."""
    return np.asarray(bits(counts, step, sign_bits) + error(counts, step) / (PRICE * step**2))


def saving(counts: Array, step: float) -> Array:
    """In bits, against quantising everything to zero."""
    return np.asarray(energy(counts) / (PRICE * step**2) - cost(counts, step))


def largest_step(passes: Callable[[float], Array]) -> float:
    """By bisection, among the steps that the histograms resolve."""
    low, high = float(_LEAST + 8), float(_MOST)
    for _ in range(16):
        middle = (low + high) / 2
        low, high = (middle, high) if passes(2**middle) else (low, middle)
    return float(2**low)
