"""Norms and errors at any scale. Sums of squares are fractions, which neither overflow nor vanish."""

import math
import sys
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from lowrank_cli.codec.bounds import Distance, Moments
from lowrank_cli.runtime.types import Array

_PIECE = 1 << 16  # entries, which stay in the cache
_ABOVE_SPREAD = Fraction(11, 10)  # what it takes to code a slab as little more than its mean


def present(values: Array, gaps: Array | None) -> Array:
    return values.reshape(-1) if gaps is None else values[~gaps]


def squares(values: Array) -> Fraction:
    """Of a vector of finite entries."""
    return sum((_squares(_doubles(values[piece])) for piece in _pieces(values)), Fraction(0))


def centre(values: Array) -> Array:
    """About the mean of a vector of finite entries, in their own dtype."""
    if not len(values):
        return np.zeros((), values.dtype)
    with np.errstate(all="ignore"):
        mean = values.mean(dtype=complex if values.dtype.kind == "c" else float)
        typed = np.asarray(mean if values.dtype.kind in "fc" else np.rint(mean)).astype(values.dtype)
    return typed if np.isfinite(typed) else np.zeros((), values.dtype)


def moments(values: Array, sparse: bool) -> Moments:
    """Of a vector of finite entries."""
    spread = measure(values, np.broadcast_to(centre(values), values.shape), None)
    most = spread.energy if sparse else min(spread.energy, spread.squares)
    return Moments(len(values), spread.energy, _ABOVE_SPREAD * most)


def measure(original: Array, copy: Array, gaps: Array | None, unused: Array | None = None) -> Distance:
    kept = gaps is None or np.array_equal(original[gaps], copy[gaps], equal_nan=True)
    if unused is not None:
        gaps = unused if gaps is None else gaps | unused
    first, second = present(original, gaps), present(copy, gaps)
    return sum((_distance(first[piece], second[piece]) for piece in _pieces(first)), Distance(same_gaps=kept))


def _distance(original: Array, copy: Array) -> Distance:
    first = _doubles(original)
    if np.result_type(original, copy).kind in "iu":  # doubles would round the widest integers
        apart = np.maximum(original, copy).astype(np.uint64) - np.minimum(original, copy).astype(np.uint64)
        return Distance(_squares(_doubles(apart)), _squares(first), int(apart.max()))
    with np.errstate(all="ignore"):
        apart = first - copy
        if math.isfinite(largest := float(np.abs(apart).max())):
            if apart.dtype.kind == "c" and 0 < largest < sys.float_info.min:
                largest = math.nextafter(largest, 1)  # so small a modulus is rounded coarsely
            return Distance(_squares(apart), _squares(first), largest)
        # Either the difference has overflowed, or the copy has a gap of its own.
        finite = np.isfinite(copy)
        quarters = first[finite] / 4 - copy[finite] / 4
    return Distance(16 * _squares(quarters), _squares(first), math.inf, bool(finite.all()))


def _pieces(values: Array) -> Iterator[slice]:
    return (slice(start, start + _PIECE) for start in range(0, len(values), _PIECE))


def _doubles(values: Array) -> Array:
    return np.ascontiguousarray(values, complex if values.dtype.kind == "c" else float)


def _squares(doubles: Array) -> Fraction:
    reals = doubles.view(float)
    with np.errstate(all="ignore"):
        if 1e-200 < (total := float(reals @ reals)) < 1e200:
            return Fraction(total)
        exponent = math.frexp(np.abs(reals).max(initial=0))[1]
        scaled = np.ldexp(reals, -exponent)
        return Fraction(float(scaled @ scaled)) * Fraction(4) ** exponent
