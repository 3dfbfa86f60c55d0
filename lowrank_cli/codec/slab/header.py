"""The fields that come before a slab's coded stream. This module does not load Numba."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from lowrank_cli.codec.damage import Damaged
from lowrank_cli.codec.fields import Fields, numbers, unzigzag, zigzag

FreeBasis: TypeAlias = Literal["none", "wavelet", "cosine"]
Basis: TypeAlias = FreeBasis | Literal["singular"]
Shape: TypeAlias = tuple[int, ...]

# Format constants.
FREE_BASES: tuple[FreeBasis, ...] = ("none", "wavelet", "cosine")
MOST_VECTORS = 1024
_STEPS_PER_OCTAVE = 4096
_SMALLEST_STEP = -64  # as a power of two
LARGEST_CODE = 128 * _STEPS_PER_OCTAVE


class CoreAxis(NamedTuple):
    length: int
    basis: Basis
    rank: int  # the core's length along this axis
    vector_basis: FreeBasis = "none"  # in which singular vectors are stored


Axes: TypeAlias = tuple[CoreAxis, ...]


@dataclass(frozen=True)
class SlabHeader:
    axes: Axes  # one for each length in `real_shape`
    exponent: int  # the unit of the offsets and the steps is 2^exponent
    offsets: tuple[int, ...]  # of the real part, and of the imaginary part if there is one
    step: int = 0  # a code for `step_of`, or 0 if there is no core
    correction: int = 0  # the same for the corrections

    @property
    def shape(self) -> Shape:
        return tuple(axis.length for axis in self.axes)

    def pack(self) -> bytes:
        kinds = [
            8 * axis.rank + 3 + FREE_BASES.index(axis.vector_basis)
            if axis.basis == "singular"
            else 8 * axis.rank * (axis.basis == "cosine") + FREE_BASES.index(axis.basis)
            for axis in self.axes
        ]
        return numbers(*kinds, *map(zigzag, (self.exponent, *self.offsets)), self.step, self.correction)


def real_shape(shape: Shape, dtype: np.dtype[Any]) -> Shape:
    """Without the axes of length 1, and with a last axis for the parts of a complex number."""
    return tuple(n for n in (*shape, 2 if dtype.kind == "c" else 1) if n > 1) or (1,)


def step_of(code: int) -> float:
    octave, fraction = divmod(code, _STEPS_PER_OCTAVE)
    return math.ldexp(1 + fraction / _STEPS_PER_OCTAVE, octave + _SMALLEST_STEP)


def code_of(step: float) -> int:
    """Of the largest step that is no larger than this one, or of the smallest of all."""
    mantissa, exponent = math.frexp(min(max(step, step_of(1)), step_of(LARGEST_CODE)))
    return (exponent - 2 - _SMALLEST_STEP) * _STEPS_PER_OCTAVE + int(2 * mantissa * _STEPS_PER_OCTAVE)


def unpack(data: bytes, shape: Shape, dtype: np.dtype[Any]) -> tuple[SlabHeader, bytes]:
    """The header, and the stream that follows it."""
    lengths, fields = real_shape(shape, dtype), Fields.of(data)
    number = partial(fields.number, "a number in a slab's header", range(1 << 70), most_bytes=10)
    axes = tuple(_axis(number(), length, math.prod(lengths) // length) for length in lengths)
    exponent, *offsets = (unzigzag(number()) for _ in range(3 if dtype.kind == "c" else 2))
    header = SlabHeader(axes, exponent, tuple(offsets), number(), number())
    if abs(exponent) > 1200 or max(header.step, header.correction) > LARGEST_CODE:
        raise Damaged("a slab's scale is out of range")
    if dtype.kind in "biu":
        least, most = integer_range(dtype)
        if not (0 <= exponent <= 64 and least <= offsets[0] << exponent <= most):
            raise Damaged("a slab's offset does not fit its type")
    return header, fields.rest()


def integer_range(dtype: np.dtype[Any]) -> tuple[int, int]:
    return (0, 1) if dtype.kind == "b" else (int(np.iinfo(dtype).min), int(np.iinfo(dtype).max))


def _axis(number: int, length: int, fibres: int) -> CoreAxis:
    rank, kind = divmod(number, 8)
    if kind < 2 and rank == 0:
        return CoreAxis(length, FREE_BASES[kind], length)
    if kind == 2 and 1 <= rank <= length:
        return CoreAxis(length, "cosine", rank)
    if 3 <= kind < 6 and 1 <= rank <= min(length, fibres, MOST_VECTORS):
        return CoreAxis(length, "singular", rank, FREE_BASES[kind - 3])
    raise Damaged("a slab's basis or rank is not valid")
