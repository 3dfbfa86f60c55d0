"""An array of 64-bit integers, in the layout that suits it. Free entries decode to anything."""

import math
from enum import IntEnum

import numpy as np

from lowrank_cli.codec.array.sampling import crop, scattered
from lowrank_cli.codec.damage import Damaged
from lowrank_cli.codec.fields import Fields, numbers, string
from lowrank_cli.codec.predictive import palette, parts
from lowrank_cli.codec.predictive.parts import read_signed, signed
from lowrank_cli.runtime.types import Array

FEW = 48  # so many entries are listed, which needs no kernel
_LISTABLE = 600
_SPARSE = 400  # of the entries, one in so many differs from the rest
_DEEPEST = 5  # of layouts within layouts
_SAMPLE = 2048
_LARGE, _TRIAL, _LEAST_GAIN = 3 << 17, 1 << 15, 1.03  # of the trial of the two predicted layouts


class _Layout(IntEnum):
    CONSTANT, RAMP, LISTED, SPARSE, PALETTE, MASKED, STEPS, HALVES, STATIC, ADAPTIVE = range(10)


def encode(integers: Array, free: Array | None, adaptive: bool) -> bytes:
    """The steps from entry to entry are tried too, if a sample of them would take fewer bits."""
    data = _laid_out(integers, free, adaptive)
    if integers.size <= _LISTABLE or 8 * len(data) < integers.size:
        return data
    runs = scattered(integers.ravel()[: integers.size & -32], 32, 32).reshape(-1, 32)
    if _bits_each(np.diff(runs).ravel()) > 0.85 * 8 * len(data) / integers.size:
        return data
    known, steps = np.ones(integers.shape, bool) if free is None else ~free, np.zeros_like(integers)
    steps[known] = np.diff(integers[known], prepend=0)
    tried = [_laid_out(steps, free, adaptive)]
    if found := palette.by_frequency(steps.ravel(), ~known.ravel()):
        tried.append(_from_palette(found[0], found[1].reshape(steps.shape), free, adaptive))
    return min(data, numbers(_Layout.STEPS) + min(tried, key=len), key=len)


def _from_palette(distinct: Array, ranks: Array, free: Array | None, adaptive: bool) -> bytes:
    head = numbers(_Layout.PALETTE, len(distinct)) + string(_predicted(distinct, None, adaptive))
    return head + _predicted(ranks, free, adaptive)


def _bits_each(steps: Array) -> float:
    """Roughly, without any prediction: by their frequencies if they are few, or else by their spread."""
    counts = np.unique(steps, return_counts=True)[1]
    spread = np.log2(1 + np.abs(steps.astype(float) - _middle(steps)))
    novel = np.count_nonzero(counts == 1) / len(steps) * spread.max()
    return float(min(counts @ np.log2(len(steps) / counts) / len(steps) + novel, spread.mean() + 2.5))


def _laid_out(integers: Array, free: Array | None, adaptive: bool) -> bytes:
    flat, gaps = integers.ravel(), None if free is None else free.ravel()
    sample = scattered(flat, _SAMPLE // 16, 16)
    if gaps is not None:
        sample = sample[~scattered(gaps, _SAMPLE // 16, 16)]
        if len(sample) < FEW:
            sample = scattered(flat[~gaps], _SAMPLE)
    distinct, counts = np.unique(sample if len(sample) else [0], return_counts=True)
    common, share = int(distinct[counts.argmax()]), counts.max() / counts.sum()
    if share > 0.9:
        places = np.flatnonzero(flat != common if gaps is None else (flat != common) & ~gaps)
        if not len(places):
            return numbers(_Layout.CONSTANT) + signed(common)
        if len(places) <= min(4 + flat.size // _SPARSE, _LISTABLE // 4):
            head = numbers(_Layout.SPARSE, len(places)) + signed(common)
            return (
                head + string(_predicted(places, None, adaptive)) + _predicted(flat[places], None, adaptive)
            )
    if ramp := _ramp(integers):
        return ramp
    if flat.size > FEW and palette.may_pay(distinct, counts) and (found := palette.split(flat, gaps)):
        return _from_palette(found[0], found[1].reshape(integers.shape), free, adaptive)
    if flat.size > _LISTABLE and share > 0.005 and _stands_apart(sample, common, adaptive):
        mask = integers == common
        head = (
            numbers(_Layout.MASKED)
            + signed(common)
            + string(_laid_out(mask.astype(np.int64), free, adaptive))
        )
        return head + _predicted(integers, mask if free is None else mask | free, adaptive)
    return _predicted(integers, free, adaptive)


def decode(data: bytes, shape: tuple[int, ...], free: Array | None, depth: int = 0) -> Array:
    fields, size = Fields.of(data), math.prod(shape)
    layout = fields.number("a layout", range(len(_Layout) * (depth < _DEEPEST)))
    if layout >= _Layout.STATIC:
        return parts.decode(fields, shape, free, layout == _Layout.ADAPTIVE)
    if layout == _Layout.LISTED:
        steps = [read_signed(fields, "an entry") for _ in range(size - (0 if free is None else free.sum()))]
        integers = np.zeros(shape, np.int64)
        integers[np.ones(shape, bool) if free is None else ~free] = np.array(steps, np.int64).cumsum()
        return integers
    if layout == _Layout.STEPS:
        integers = decode(fields.rest(), shape, free, depth + 1)
        return (integers if free is None else integers * ~free).cumsum().reshape(shape)
    if layout == _Layout.HALVES:
        integers = decode(fields.string(), shape, free, depth + 1) << 32
        return np.add(integers, decode(fields.rest(), shape, free, depth + 1), out=integers)
    if layout in (_Layout.SPARSE, _Layout.PALETTE):
        count = fields.number("a count", range(1, size + 1))
    if layout == _Layout.PALETTE:
        distinct = decode(fields.string(), (count,), None, depth + 1)
        return distinct.take(decode(fields.rest(), shape, free, depth + 1), mode="clip")
    common = read_signed(fields, "an entry")
    if layout == _Layout.RAMP:
        return _sloped(common, [read_signed(fields, "a slope") for _ in shape], shape)
    if layout == _Layout.MASKED:
        mask = decode(fields.string(), shape, free, depth + 1) != 0
        integers = decode(fields.rest(), shape, mask if free is None else mask | free, depth + 1)
        np.copyto(integers, common, where=mask)
        return integers
    integers = np.full(shape, common, np.int64)
    if layout == _Layout.SPARSE:
        places = decode(fields.string(), (count,), None, depth + 1)
        if places.min() < 0 or places.max() >= size:
            raise Damaged("an entry lies outside its array")
        integers.put(places, decode(fields.rest(), (count,), None, depth + 1))
    return integers


def _predicted(integers: Array, free: Array | None, adaptive: bool) -> bytes:
    count, tried = integers.size - (0 if free is None else int(np.count_nonzero(free))), []
    if count <= _LISTABLE:
        steps = np.diff(integers.ravel() if free is None else integers[~free], prepend=0)
        tried.append(numbers(_Layout.LISTED) + signed(*steps.tolist()))
    if adaptive and count > _LARGE and (quick := _if_as_good(integers, free, count)):
        return quick
    if count > FEW and not adaptive and not -(2**31) <= integers.min() <= integers.max() < 2**31:
        tried.append(_in_halves(integers, free))
    elif count > FEW:
        layout = _Layout.ADAPTIVE if adaptive else _Layout.STATIC
        tried.append(numbers(layout) + parts.encode(integers, free, adaptive))
    return min(tried, key=len)


def _if_as_good(integers: Array, free: Array | None, count: int) -> bytes | None:
    """The static coder's bytes, if a typical crop shows that adapting gains little, as on noise."""
    box = crop(integers.shape, max(_TRIAL, integers.size // 64), 0.5)
    own, gaps = np.ascontiguousarray(integers[box]), None if free is None else free[box]
    known = own.size - (0 if gaps is None else np.count_nonzero(gaps))
    if not _TRIAL / 2 < known <= _LARGE:
        return None
    quick, thorough = (len(_predicted(own, gaps, adaptive)) for adaptive in (False, True))
    if quick > _LEAST_GAIN * thorough:
        return None
    data = _predicted(integers, free, False)
    return data if 0.75 < len(data) / count * known / quick < 1.33 else None


def _in_halves(integers: Array, free: Array | None) -> bytes:
    """The static coder takes 32 bits."""
    low = integers.astype(np.int32).astype(np.int64)
    high = integers - low >> 32
    known = high if free is None else high[~free]
    same = known.min() == known.max()
    coded = numbers(_Layout.CONSTANT) + signed(int(known.flat[0])) if same else _predicted(high, free, False)
    return numbers(_Layout.HALVES) + string(coded) + _predicted(low, free, False)


def _ramp(integers: Array) -> bytes | None:
    first, slopes = int(integers.flat[0]), []
    for axis in range(integers.ndim):
        steps = np.diff(integers[(0,) * axis + (slice(64),) + (0,) * (integers.ndim - 1 - axis)])
        if (steps != steps[:1]).any():
            return None
        slopes.append(int(steps[0]) if len(steps) else 0)
    last = first + sum(slope * (side - 1) for slope, side in zip(slopes, integers.shape, strict=True))
    if not any(slopes) or last != int(integers.flat[-1]):
        return None
    fits = np.array_equal(integers, _sloped(first, slopes, integers.shape))
    return numbers(_Layout.RAMP) + signed(first, *slopes) if fits else None


def _sloped(first: int, slopes: list[int], shape: tuple[int, ...]) -> Array:
    integers: Array = np.array(first, np.int64)
    for slope, side in zip(slopes, shape, strict=True):
        integers = np.add.outer(integers, np.arange(side) * slope)
    return integers


def _stands_apart(sample: Array, common: int, adaptive: bool) -> bool:
    """Whether the common value, such as a fill, is so far from its neighbours that it would mislead them.

    A mask doubles the time, so the static coder takes one only for a value that is far from all others.
    """
    steps, held = np.abs(np.subtract(sample[1:], sample[:-1], dtype=float)), sample == common
    edges, others = steps[held[1:] != held[:-1]], steps[~(held[1:] | held[:-1])]
    if not adaptive and len(edges):
        edges = np.abs(sample[~held] - float(common)).min(keepdims=True)
    return bool(len(edges) and len(others) and _middle(edges) > 32 + 4 * _middle(others))


def _middle(values: Array) -> float:
    return float(np.sort(values)[len(values) // 2])
