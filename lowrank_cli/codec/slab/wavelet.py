"""The CDF 9/7 wavelet transform by lifting, scale by scale over several axes together."""

import math
from itertools import compress, product
from typing import NamedTuple

import numpy as np

from lowrank_cli.codec.compiled import compiled, inlined
from lowrank_cli.codec.slab.header import Shape
from lowrank_cli.engine.types import Array

# Format constants. With this gain the transform is nearly orthonormal.
_LIFTS = np.array([-1.586134342059924, -0.052980118572961, 0.882911075530934, 0.443506852043971])
_GAIN = 1.149604398860241
_SHORTEST = 5  # a shorter axis is not split

# Tuning constants: how many fibres are lifted together.
_WIDE, _NARROW = 128, 8  # if they are adjacent in memory, and if not
_LARGEST_TILE = 1 << 17  # entries


class Scale(NamedTuple):
    """One halving of an array of this shape along each of these axes."""

    shape: Shape
    axes: tuple[int, ...]

    def bands(self) -> list[tuple[tuple[int, ...], Shape]]:
        """For each band, the axes along which it is high-pass, and its shape. The low band is first."""
        highs = [tuple(compress(self.axes, flags)) for flags in product((0, 1), repeat=len(self.axes))]
        return [
            (high, tuple(self._length(axis, axis in high) for axis in range(len(self.shape))))
            for high in highs
        ]

    def _length(self, axis: int, high: bool) -> int:
        return (self.shape[axis] + 1 - high) // 2 if axis in self.axes else self.shape[axis]


def pyramid(shape: Shape, axes: tuple[int, ...]) -> tuple[Shape, list[Scale]]:
    """The shape of the last low band, and the scales from coarse to fine."""
    scales: list[Scale] = []
    while axes := tuple(axis for axis in axes if shape[axis] >= _SHORTEST):
        scales.insert(0, Scale(shape, axes))
        shape = tuple((n + 1) // 2 if axis in axes else n for axis, n in enumerate(shape))
    return shape, scales


def analyse(values: Array, axes: tuple[int, ...]) -> list[Array]:
    """The last low band, then the other bands of each scale from coarse to fine."""
    bands = [np.ascontiguousarray(values)]
    for scale in reversed(pyramid(values.shape, axes)[1]):
        parts = [bands.pop(0)]
        for axis in scale.axes:
            parts = [half for _ in range(len(parts)) for half in _split(parts.pop(0), axis)]
        bands = parts + bands
    return bands


def synthesise(bands: list[Array], shape: Shape, axes: tuple[int, ...]) -> Array:
    """The inverse of `analyse`. It empties the list, so that each band is freed once it is used."""
    for scale in pyramid(shape, axes)[1]:
        for done, axis in enumerate(reversed(scale.axes), 1):
            for i in range(2 ** (len(scale.axes) - done)):
                bands[i : i + 2] = [_merge(bands[i], bands[i + 1], axis)]
    return bands.pop()


def analyse_axis(values: Array, axis: int) -> Array:
    """The transform along one axis alone, with its bands laid end to end."""
    return np.concatenate(analyse(values, (axis,)), axis)


def synthesise_axis(coefficients: Array, axis: int) -> Array:
    return synthesise(cut(coefficients, axis), coefficients.shape, (axis,))


def cut(coefficients: Array, axis: int) -> list[Array]:
    """The bands that lie end to end along one axis."""
    starts = [(scale.shape[0] + 1) // 2 for scale in pyramid((coefficients.shape[axis],), (0,))[1]]
    return [np.ascontiguousarray(band) for band in np.split(coefficients, starts, axis)]


def _split(whole: Array, axis: int) -> tuple[Array, Array]:
    before, n, after = whole.shape[:axis], whole.shape[axis], whole.shape[axis + 1 :]
    low, high = np.empty((*before, (n + 1) // 2, *after)), np.empty((*before, n // 2, *after))
    _transform(whole, low, high, axis, forward=True)
    return low, high


def _merge(low: Array, high: Array, axis: int) -> Array:
    whole = np.empty((*low.shape[:axis], low.shape[axis] + high.shape[axis], *low.shape[axis + 1 :]))
    _transform(whole, low, high, axis, forward=False)
    return whole


def _transform(whole: Array, low: Array, high: Array, axis: int, forward: bool) -> None:
    before, n, after = math.prod(whole.shape[:axis]), whole.shape[axis], math.prod(whole.shape[axis + 1 :])
    adjacent = after >= 2 * _NARROW or after > before
    width = min(min(after, _WIDE) if adjacent else min(before, _NARROW), max(1, _LARGEST_TILE // n))
    whole, low, high = (each.reshape(before, -1, after) for each in (whole, low, high))
    _lift_tiles(whole, low, high, forward, adjacent, width, np.empty(n * width))


@compiled(allocates=False)
def _lift_tiles(
    whole: Array, low: Array, high: Array, forward: bool, adjacent: bool, width: int, work: Array
) -> None:
    """Along the middle axis. Up to `width` fibres are interleaved in `work`, so that its loops are long.

    They are neighbours along the last axis if `adjacent`, and otherwise along the first.
    """
    before, n, after = whole.shape
    for i in range(0, before, 1 if adjacent else width):
        for k in range(0, after, width if adjacent else 1):
            count = min(width, after - k if adjacent else before - i)
            even, odd = work[: (n + 1) // 2 * count], work[(n + 1) // 2 * count : n * count]
            tile = i, k, count, adjacent
            for half, band, start in ((even, low, 0), (odd, high, 1)):
                gain = 1.0 if forward else _GAIN if start else 1 / _GAIN
                _exchange(half, whole if forward else band, tile, start * forward, 1 + forward, gain, True)
            for step in range(4):
                _lift(even, odd, count, step if forward else 3 - step, 1 if forward else -1)
            for half, band, start in ((even, low, 0), (odd, high, 1)):
                gain = 1.0 if not forward else 1 / _GAIN if start else _GAIN
                _exchange(
                    half, band if forward else whole, tile, start * (not forward), 2 - forward, gain, False
                )


@inlined
def _exchange(
    work: Array,
    solid: Array,
    tile: tuple[int, int, int, bool],
    start: int,
    step: int,
    gain: float,
    fetch: bool,
) -> None:
    """Copy the samples `start::step` of a tile's fibres to `work`, or from it, times `gain`."""
    i, k, count, adjacent = tile
    if adjacent:
        for j in range(len(work) // count):
            ours, theirs = work[j * count : (j + 1) * count], solid[i, start + j * step, k : k + count]
            _copy(ours if fetch else theirs, theirs if fetch else ours, gain)
    else:
        for j in range(count):
            column, fibre = work[j::count], solid[i + j, start::step, k]
            _copy(column if fetch else fibre, fibre if fetch else column, gain)


@inlined
def _copy(target: Array, source: Array, gain: float) -> None:
    for i in range(len(target)):
        target[i] = gain * source[i]


@inlined
def _lift(even: Array, odd: Array, stride: int, step: int, sign: int) -> None:
    """Add to each odd sample, or in odd steps to each even one, its two neighbours, mirrored at the ends."""
    target, source, weight = odd, even, sign * _LIFTS[step]
    if step % 2:
        _add(even[:stride], odd, odd, weight)
        target, source = even[stride:], odd
    inside = len(source) - stride
    _add(target[:inside], source, source[stride:], weight)
    _add(target[inside:], source[inside:], source[inside:], weight)


@inlined
def _add(target: Array, left: Array, right: Array, weight: float) -> None:
    for i in range(len(target)):
        target[i] += weight * (left[i] + right[i])
