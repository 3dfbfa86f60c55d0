"""The ways in which integers stand for real values. Each maps values to indices, and indices back.

A scale need not give every value back: what it misses is corrected afterwards. The caller silences
NumPy's warnings.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np

from lowrank_cli.codec.damage import Damaged
from lowrank_cli.codec.fields import Fields, numbers
from lowrank_cli.codec.predictive.parts import read_signed, signed
from lowrank_cli.runtime.compiling import compiled, inlined
from lowrank_cli.runtime.types import Array

DType = np.dtype[Any]
MOST_POWER = 22  # higher powers of ten are not doubles
TENS = np.array([float(10**power) for power in range(MOST_POWER + 1)])
_BLOCK = 1 << 14  # entries whose temporaries stay in the cache
_MOST_INDEX = 2.0**53
_Terms = tuple[
    float, float, float, float, float, bool
]  # a grid's three, a type's range, and whether it is whole


class Grid(NamedTuple):
    """(offset + index × step) / 10 ** places."""

    offset: float
    step: float
    places: int = 0

    def indices(self, values: Array) -> Array:
        scaled = values * TENS[self.places] if self.places else values
        scaled = np.subtract(scaled, self.offset, dtype=float)
        np.rint(np.divide(scaled, self.step, out=scaled), out=scaled)
        return _integers(scaled)

    def values(self, indices: Array, dtype: DType, base: Array | None = None) -> Array:
        values = np.empty(len(indices), dtype if is_compiled(dtype) else float)
        _evaluate(indices, base, self._terms(dtype), values)
        return values.astype(dtype, copy=False)

    def round(
        self, values: Array, base: Array | None, ends: tuple[float, float], limit: float
    ) -> tuple[Array, Array] | None:
        """The indices of flat values and what they decode to; None if any is off by more than `limit`."""
        indices, decoded = np.empty(len(values), np.int64), np.empty_like(values)
        values = values.view()
        values.flags.writeable = False  # or else the kernel is compiled for either kind
        missed = _round(values, base, self._terms(values.dtype), *ends, limit, indices, decoded)
        return None if missed else (indices, decoded)

    def _terms(self, dtype: DType) -> _Terms:
        return (
            float(self.offset),
            float(self.step),
            float(TENS[self.places]),
            *_range(dtype),
            dtype.kind != "f",
        )

    def __bytes__(self) -> bytes:
        return real(self.offset) + real(self.step) + numbers(self.places)

    @classmethod
    def read(cls, fields: Fields, dtype: DType) -> Self:
        return cls(read_real(fields), read_real(fields), fields.number("a power", range(MOST_POWER + 1)))


class Whole(NamedTuple):
    """The ordinal low + index × step, but at most low + span."""

    low: int = 0
    step: int = 1
    span: int = 0  # unused if the step is 1

    def indices(self, values: Array) -> Array:
        above = ordinals(values) - self.low
        if self.step == 1:
            return above
        steps = above.view(np.uint64) // self.step
        steps += above.view(np.uint64) - steps * self.step > self.step // 2
        return steps.view(np.int64)

    def values(self, indices: Array, dtype: DType, base: None = None) -> Array:
        if self.step > 1:
            steps = indices.view(np.uint64)
            indices = np.where(steps > self.span // self.step, np.uint64(self.span), steps * self.step).view(
                np.int64
            )
        return from_ordinals(indices + self.low, dtype)

    def __bytes__(self) -> bytes:
        return signed(self.low) + numbers(self.step) + numbers(self.span) * (self.step > 1)

    @classmethod
    def read(cls, fields: Fields, dtype: DType) -> Self:
        low, step = read_signed(fields, "an offset"), fields.number("a step", range(1, 1 << 64), 10)
        return cls(low, step, fields.number("a span", range(1 << 64), 10) if step > 1 else 0)


class Significant(NamedTuple):
    """Decimals of so many significant digits, counted up from 10 ** power, and down from its negative."""

    digits: int
    power: int

    def indices(self, values: Array) -> Array:
        sizes, first = np.abs(values.astype(float)), 10 ** (self.digits - 1)
        powers = _integers(np.floor(np.log10(sizes)))
        leading = _integers(np.rint(_times_ten(sizes, self.digits - 1 - powers)))
        counted = np.maximum((powers - self.power) * 9 * first + leading - first + 1, 0) * (sizes > 0)
        indices: Array = np.where(np.signbit(values), ~counted, counted)
        return indices

    def values(self, indices: Array, dtype: DType, base: None = None) -> Array:
        counted, first = indices ^ indices >> 63, 10 ** (self.digits - 1)
        decades, leading = np.divmod(counted - 1, 9 * first)
        sizes = _times_ten((leading + first) * (counted > 0), decades + (self.power + 1 - self.digits))
        return np.where(indices < 0, -sizes, sizes).clip(*_range(dtype)).astype(dtype)

    def __bytes__(self) -> bytes:
        return numbers(self.digits) + signed(self.power)

    @classmethod
    def read(cls, fields: Fields, dtype: DType) -> Self:
        return cls(fields.number("a count of digits", range(1, 16)), read_signed(fields, "a power", 400))


Scale = Grid | Whole | Significant
SCALES: list[type[Scale]] = [Grid, Whole, Significant]


def is_compiled(dtype: DType) -> bool:
    return dtype.isnative and dtype.char not in "?e"


def blocks(size: int) -> Iterator[slice]:
    return (slice(start, start + _BLOCK) for start in range(0, size, _BLOCK))


def ordinals(values: Array) -> Array:
    """Integers in the order of the values. Unsigned ones of 64 bits wrap around."""
    if values.dtype.kind != "f":
        return values.astype(np.int64)
    return _reflected(bits(values)).astype(np.int64, copy=False)


def from_ordinals(integers: Array, dtype: DType) -> Array:
    if dtype.kind != "f":
        return integers.astype(dtype, copy=False)
    return _reflected(integers.astype(f"i{dtype.itemsize}", copy=False)).view(dtype)


def bits(values: Array) -> Array:
    return values.view(f"i{values.itemsize}")


def real(value: float) -> bytes:
    """As an odd number and a power of two."""
    odd, denominator = float(value).as_integer_ratio()
    zeros = max((odd & -odd).bit_length() - 1, 0)
    return signed(odd >> zeros, zeros + 1 - denominator.bit_length())


def read_real(fields: Fields) -> float:
    try:
        return math.ldexp(read_signed(fields, "a number", 1 << 53), read_signed(fields, "a power", 1074))
    except OverflowError:
        raise Damaged("a number is too large") from None


def shortened(value: float, kept: int) -> float:
    """Rounded down to so many bits, which `real` writes in few bytes."""
    fraction, exponent = math.frexp(value)
    return math.ldexp(math.floor(math.ldexp(fraction, kept)), exponent - kept)


def _reflected(signs_and_sizes: Array) -> Array:
    negative = signs_and_sizes >> 8 * signs_and_sizes.itemsize - 1
    reflected: Array = signs_and_sizes ^ negative & np.iinfo(negative.dtype).max
    return reflected


def _integers(whole: Array) -> Array:
    """With 0 for what is too large or no number."""
    if not (whole.min(initial=0) > -_MOST_INDEX and whole.max(initial=0) < _MOST_INDEX):
        whole = np.where(np.abs(whole) < _MOST_INDEX, whole, 0)
    return whole.astype(np.int64)


@cache
def _range(dtype: DType) -> tuple[float, float]:
    if dtype.kind == "f":
        return float(np.finfo(dtype).min), float(np.finfo(dtype).max)
    least, most = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return float(max(least, -_MOST_INDEX)), float(min(most, _MOST_INDEX))


@inlined
def _point(index: float, base: Array | None, at: int, terms: _Terms) -> float:
    """No NaN may come of it, since processors differ on its sign."""
    offset, step, ten, least, most, whole = terms
    value = index * step + offset
    value = value / ten
    value = min(max(value if base is None else value + base[at], least), most)
    return np.rint(value) if whole else value


@compiled(allocates=False)
def _evaluate(indices: Array, base: Array | None, terms: _Terms, values: Array) -> None:
    for at in range(len(indices)):
        values[at] = _point(float(indices[at]), base, at, terms)


@compiled(allocates=False)
def _round(
    values: Array,
    base: Array | None,
    terms: _Terms,
    low: float,
    high: float,
    limit: float,
    indices: Array,
    decoded: Array,
) -> int:
    """Counts the misses, on a grid without decimal places. An entry at an end may pass it."""
    offset, step, missed = terms[0], terms[1], 0
    terms = offset, step, 1.0, terms[3], terms[4], terms[5]
    for at in range(len(values)):
        value = np.float64(values[at])
        index = np.rint(((value if base is None else value - base[at]) - offset) / step)
        index = index if abs(index) < _MOST_INDEX else 0.0
        near = values.dtype.type(_point(index, base, at, terms))
        index += 1.0 if (value == high) & (near < high) else -1.0 if (value == low) & (near > low) else 0.0
        near = values.dtype.type(_point(index, base, at, terms))
        indices[at], decoded[at] = index, near
        missed += ((near - value > limit) & (value != high)) | ((value - near > limit) & (value != low))
    return missed


def _times_ten(values: Array, powers: Array) -> Array:
    """One correctly rounded operation, so the same double as a parser makes of the text."""
    scaled: Array = values * TENS.take(powers, mode="clip") / TENS.take(-powers, mode="clip")
    return scaled
