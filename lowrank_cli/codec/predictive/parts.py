"""An array of integers cut into parts, each with weights of its own, so that threads can share them."""

import math
from collections.abc import Callable
from functools import partial
from types import ModuleType

import numpy as np

from lowrank_cli.codec.fields import Fields, numbers, string, unzigzag, zigzag
from lowrank_cli.codec.predictive import adaptive, static
from lowrank_cli.codec.predictive.stencil import MOST_WEIGHT, WEIGHT_BITS, Part, Stencil, fit, stencil_for
from lowrank_cli.runtime.threads import R, T, even_slices, on_each
from lowrank_cli.runtime.types import Array

_PART, _SHORT_ROW = 1 << 20, 16


def encode(integers: Array, free: Array | None, adapts: bool) -> bytes:
    *others, last = _each(partial(_encode, adaptive if adapts else static), _parts(integers, free))
    return b"".join(map(string, others)) + last


def decode(fields: Fields, shape: tuple[int, ...], free: Array | None, adapts: bool) -> Array:
    integers = np.empty(shape, np.int64)
    parts = _parts(integers, free)
    coded = [*(fields.string() for _ in parts[1:]), fields.rest()]
    _each(lambda pair: _decode(adaptive if adapts else static, *pair), list(zip(coded, parts, strict=True)))
    return integers


def signed(*values: int) -> bytes:
    return numbers(*map(zigzag, values))


def read_signed(fields: Fields, what: str, most: int = 1 << 63) -> int:
    return unzigzag(fields.number(what, range(min(2 * most + 1, 1 << 64)), 10))


def _each(task: Callable[[T], R], items: list[T]) -> list[R]:
    return on_each(task, items) if len(items) > 1 else [task(items[0])]


def _parts(integers: Array, free: Array | None) -> list[Part]:
    """Cut across the longest axis, where the cuts are smallest. A short last axis gives way to that one."""
    flat = integers.ravel()
    gaps = np.zeros(0, bool) if free is None else np.require(free, requirements=["C", "W"]).ravel()
    sides = [side for side in integers.shape if side > 1] or [1]
    sides = [math.prod(sides[:-3]), *([1, 1, *sides][-3:])]
    strides, axis = [math.prod(sides[axis + 1 :]) for axis in range(4)], sides.index(max(sides))
    if sides[3] < _SHORT_ROW:
        sides.append(sides.pop(axis))
        strides.append(strides.pop(axis))
        axis = 3
    parts = []
    for span in even_slices(sides[axis], min(-(-flat.size // _PART), sides[axis])):
        start, sides[axis] = span.start * strides[axis], span.stop - span.start
        parts.append(Part(flat[start:], gaps[start:], np.array(sides), np.array(strides)))
    return parts


def _stencil(part: Part) -> Stencil:
    return stencil_for(4 - [*(side > 1 for side in part.shape.tolist()[:3]), True].index(True))


def _table(stencil: Stencil, weights: list[Array]) -> Array:
    """Rows without weights of their own take those for one axis fewer."""
    table = np.zeros((4, len(stencil.taps)), np.int64)
    for level, own in enumerate(weights):
        table[level:, : len(own)] = own
    return table


def _encode(coder: ModuleType, part: Part) -> bytes:
    size, stencil = math.prod(part.shape.tolist()), _stencil(part)
    points = min(size, max(size // 64, 4000) if coder is adaptive else min(max(size // 256, 1000), 2000))
    typical, weights = fit(stencil, part, coder.tile_of(part.shape), points)
    head = signed(typical)
    for own in weights:
        common = int(np.bitwise_or.reduce(own, initial=1 << WEIGHT_BITS))
        zeros = (common & -common).bit_length() - 1
        head += numbers(zeros + 1) + signed(*(own >> zeros).tolist()) if len(own) else numbers(0)
    coded: bytes = coder.encode(stencil, part, typical, _table(stencil, weights))
    return head + coded


def _decode(coder: ModuleType, data: bytes, part: Part) -> None:
    fields, stencil, weights = Fields.of(data), _stencil(part), []
    typical = read_signed(fields, "a typical value")
    for count in stencil.counts:
        zeros = fields.number("a weight's unit", range(WEIGHT_BITS + 2)) - 1
        own = [
            read_signed(fields, "a weight", MOST_WEIGHT >> zeros) << zeros
            for _ in range(count * (zeros >= 0))
        ]
        weights.append(np.array(own, np.int64))
    coder.decode(fields.rest(), stencil, part, typical, _table(stencil, weights))
