"""The CDF 9/7 wavelet transform by lifting, scale by scale over several axes together."""

import math
from collections.abc import Callable
from itertools import compress, product
from typing import NamedTuple

import numpy as np

from lowrank_cli.codec.slab.header import Shape
from lowrank_cli.runtime.compiling import compiled, inlined
from lowrank_cli.runtime.lanes import load, store
from lowrank_cli.runtime.types import Array

# Format constants. With this gain the transform is nearly orthonormal.
_LIFTS = np.array([-1.586134342059924, -0.052980118572961, 0.882911075530934, 0.443506852043971])
_GAIN = 1.149604398860241
_SHORTEST = 9  # a shorter axis is not split

_WIDTH = 16  # fibres in a group of lanes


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
    low, result = np.ascontiguousarray(values), np.empty(values.shape)
    while low.shape[axis] >= _SHORTEST:
        whole, low = low, _resized(low, axis, (low.shape[axis] + 1) // 2)
        _transform(whole, low, result, axis, forward=True, high_start=low.shape[axis])
    result[(slice(None),) * axis + (slice(low.shape[axis]),)] = low
    return result


def synthesise_axis(coefficients: Array, axis: int) -> Array:
    coefficients = np.ascontiguousarray(coefficients)
    (length,), scales = pyramid((coefficients.shape[axis],), (0,))
    whole = coefficients.take(range(length), axis)
    for scale in scales:
        low, whole = whole, _resized(whole, axis, scale.shape[0])
        _transform(whole, low, coefficients, axis, forward=False, high_start=low.shape[axis])
    return whole


def cut(coefficients: Array, axis: int) -> list[Array]:
    """The bands that lie end to end along one axis."""
    starts = [(scale.shape[0] + 1) // 2 for scale in pyramid((coefficients.shape[axis],), (0,))[1]]
    return [np.ascontiguousarray(band) for band in np.split(coefficients, starts, axis)]


def _resized(values: Array, axis: int, length: int) -> Array:
    return np.empty((*values.shape[:axis], length, *values.shape[axis + 1 :]))


def _split(whole: Array, axis: int) -> tuple[Array, Array]:
    low, high = (_resized(whole, axis, (whole.shape[axis] + odd) // 2) for odd in (1, 0))
    _transform(whole, low, high, axis, forward=True)
    return low, high


def _merge(low: Array, high: Array, axis: int) -> Array:
    whole = _resized(low, axis, low.shape[axis] + high.shape[axis])
    _transform(whole, low, high, axis, forward=False)
    return whole


def _transform(whole: Array, low: Array, high: Array, axis: int, forward: bool, high_start: int = 0) -> None:
    before, n, after = math.prod(whole.shape[:axis]), whole.shape[axis], math.prod(whole.shape[axis + 1 :])

    def samples(array: Array, start: int, every: int, gain: float) -> _Samples:
        return _Samples(array.reshape(-1)[start * after :], array.shape[axis] * after, every * after, gain)

    even, odd = samples(whole, 0, 2, 1.0), samples(whole, 1, 2, 1.0)
    lows = samples(low, 0, 1, _GAIN if forward else 1 / _GAIN)
    highs = samples(high, high_start, 1, 1 / _GAIN if forward else _GAIN)
    lift = _lift_many if after >= _WIDTH else _lift_singly
    if forward:
        lift(odd, even, highs, lows, 1, _LIFTS, before, n, after)
    else:
        lift(lows, highs, even, odd, 0, -_LIFTS[::-1], before, n, after)


class _Samples(NamedTuple):
    """The even samples, or the odd ones. Fibre (i, k) has its j-th at i · pitch + j · stride + k."""

    flat: Array
    pitch: int
    stride: int
    gain: float  # applied on the way in or out


def _lifter(width: int) -> Callable[..., None]:
    """A kernel that takes `width` adjacent fibres at a time through all four lifting steps in one pass."""

    def lift(
        first: _Samples,
        second: _Samples,
        first_out: _Samples,
        second_out: _Samples,
        parity: int,
        weights: Array,
        before: int,
        n: int,
        after: int,
    ) -> None:
        """The first step changes the samples of `first`, which have this parity."""
        w0, w1, w2, w3 = weights[0], weights[1], weights[2], weights[3]
        for i in range(before):
            for start in range(0, after, width):
                k = min(start, after - width)  # the last group overlaps the one before it
                x = a = b = c = load(second.flat, _place(second, i, 3 + parity, k), width) * second.gain
                for t in range(-2 - parity, n + 3, 2):
                    here, after_it = (t, t + 1) if 0 <= t < n - 1 else (_mirrored(t, n), _mirrored(t + 1, n))
                    middle = load(first.flat, _place(first, i, here, k), width) * first.gain
                    ahead = load(second.flat, _place(second, i, after_it, k), width) * second.gain
                    # Each step lags one sample behind the step before it.
                    next_a = middle + (x + ahead) * w0
                    next_b = x + (a + next_a) * w1
                    next_c = a + (b + next_b) * w2
                    d = b + (c + next_c) * w3
                    x, a, b, c = ahead, next_a, next_b, next_c
                    if 2 <= t < n + 2:
                        store(first_out.flat, _place(first_out, i, t - 2, k), c * first_out.gain)
                    if t >= 3:
                        store(second_out.flat, _place(second_out, i, t - 3, k), d * second_out.gain)

    return compiled(allocates=False)(lift)


@inlined
def _place(samples: _Samples, i: int, t: int, k: int) -> int:
    return i * samples.pitch + (t >> 1) * samples.stride + k


@inlined
def _mirrored(t: int, n: int) -> int:
    """About the end samples."""
    return min(abs(t), 2 * n - 2 - t)


_lift_singly, _lift_many = _lifter(1), _lifter(_WIDTH)
