"""An array of integers cut into parts, each with weights of its own, so that threads can share them."""

from collections.abc import Callable
from functools import partial
from types import ModuleType

import numpy as np

from lowrank_cli.codec.array.sampling import scattered
from lowrank_cli.codec.fields import Fields, numbers, string, unzigzag, zigzag
from lowrank_cli.codec.predictive import adaptive, static
from lowrank_cli.codec.predictive.stencil import MOST_WEIGHT, SOURCES, WEIGHT_BITS, Stencil
from lowrank_cli.runtime.threads import R, T, even_slices, on_each
from lowrank_cli.runtime.types import Array

_PART, _SHORT_ROW = 1 << 20, 16
_NONE_FREE = np.zeros(0, np.bool_)
Part = tuple[Array, Array | None]  # views of the integers and of their mask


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

    def cut(array: Array) -> list[Array]:
        array = np.atleast_1d(array.squeeze())
        array = array.reshape(-1, *array.shape[1:][-3:])
        axis = int(np.argmax(array.shape))
        if array.shape[-1] < _SHORT_ROW:
            array, axis = np.moveaxis(array, axis, -1), array.ndim - 1
        spans = even_slices(array.shape[axis], min(-(-array.size // _PART), array.shape[axis]))
        return [array[(slice(None),) * axis + (span,)] for span in spans]

    views = cut(integers)
    return list(zip(views, [None] * len(views) if free is None else cut(free), strict=True))


def _mask(free: Array | None) -> Array:
    return _NONE_FREE if free is None else free.flatten()


def _table(stencil: Stencil, weights: list[Array]) -> Array:
    """Rows without weights of their own take those for one axis fewer."""
    table = np.zeros((4, len(stencil.taps)), np.int64)
    for level, own in enumerate(weights):
        if len(own):
            table[level:] = np.pad(own, (0, table.shape[1] - len(own)))
    return table


def _encode(coder: ModuleType, part: Part) -> bytes:
    integers, free = part[0], _mask(part[1])
    stencil = Stencil.of(integers.shape, coder is adaptive)
    rows, inside = stencil.blank(0)
    inside.reshape(integers.shape)[...] = integers
    picked = scattered(np.arange(0, integers.size, 1 + integers.size // 1021), 63)
    sample = np.sort(inside[np.divmod(picked[~free[picked]] if len(free) else picked, inside.shape[1])])
    rows[0] = typical = int(sample[len(sample) // 2]) if len(sample) else 0
    points = min(integers.size, 20000) if coder is adaptive else min(max(integers.size // 128, 1000), 4000)
    weights = stencil.fit(rows, free, SOURCES + points)
    head = signed(typical)
    for own in weights:
        common = int(np.bitwise_or.reduce(own, initial=1 << WEIGHT_BITS))
        zeros = (common & -common).bit_length() - 1
        head += numbers(zeros + 1) + signed(*(own >> zeros).tolist()) if own.any() else numbers(0)
    weights = [own if own.any() else own[:0] for own in weights]
    return head + coder.encode(stencil, rows, free, _table(stencil, weights))  # type: ignore[no-any-return]


def _decode(coder: ModuleType, data: bytes, part: Part) -> None:
    fields, stencil, weights = Fields.of(data), Stencil.of(part[0].shape, coder is adaptive), []
    rows, inside = stencil.blank(read_signed(fields, "a typical value"))
    for count in stencil.counts:
        zeros = fields.number("a weight's unit", range(WEIGHT_BITS + 2)) - 1
        own = [
            read_signed(fields, "a weight", MOST_WEIGHT >> zeros) << zeros
            for _ in range(count * (zeros >= 0))
        ]
        weights.append(np.array(own, np.int64))
    coder.decode(fields.rest(), stencil, rows, _mask(part[1]), _table(stencil, weights))
    part[0][...] = inside.reshape(part[0].shape)
