"""Norms and errors at any scale. Sums of squares are fractions, which neither overflow nor vanish."""

import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from lowrank_cli.codec.array.target import Target
from lowrank_cli.engine.types import Array

_PIECE = 1 << 16  # entries, which stay in the cache
MARGIN = 1 - Fraction(1, 10**9)  # for the rounding of whoever checks a norm


@dataclass(frozen=True)
class Distance:
    """The distance of a copy from its original, over the entries that are not gaps."""

    squares: Fraction = Fraction(0)
    energy: Fraction = Fraction(0)  # the original's sum of squares
    largest: float = 0
    same_gaps: bool = True

    def __add__(self, other: "Distance") -> "Distance":
        sums = self.squares + other.squares, self.energy + other.energy
        return Distance(*sums, max(self.largest, other.largest), self.same_gaps and other.same_gaps)

    @property
    def relative(self) -> float:
        return root(self.squares / self.energy) if self.energy else math.inf if self.squares else 0.0

    def meets(self, target: Target, size: int) -> bool:
        if target.kind == "tol":
            return self.same_gaps and self.squares <= Fraction(target.value) ** 2 * self.energy
        return self.same_gaps and (size if target.kind == "size" else self.largest) <= target.value


def root(squares: Fraction) -> float:
    """The square root, or the largest double if it is larger."""
    shift = (squares.numerator.bit_length() - squares.denominator.bit_length()) // 2
    try:
        return math.ldexp(math.sqrt(squares / Fraction(4) ** shift), shift)
    except OverflowError:
        return sys.float_info.max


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
