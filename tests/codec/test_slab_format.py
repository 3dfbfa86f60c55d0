"""A second decoder, in plain Python, that follows man/slab.md. The real one must give the same bits."""

import math

import numpy as np
import pytest

from lowrank_cli.codec.slab import tucker
from lowrank_cli.codec.slab.decode import decode
from lowrank_cli.codec.slab.header import CoreAxis, SlabHeader, code_of
from lowrank_cli.codec.slab.stream import Stream
from lowrank_cli.codec.slab.viterbi import quantise
from tests.codec.slabs import KINDS, encode
from tests.codec.test_slab_stream import Reader, dot, read_pyramid, scales


def undo_wavelets(bands, shape, axes):
    def merge(low, high, axis):
        x = np.moveaxis(np.concatenate([low, high], axis), axis, 0)
        x[::2], x[1::2] = np.moveaxis(low, axis, 0) * (1 / K), np.moveaxis(high, axis, 0) * K
        for step, w in enumerate(
            [-0.443506852043971, -0.882911075530934, 0.052980118572961, 1.586134342059924]
        ):
            mirrored = np.concatenate([x[1:2], x, x[-2:-1]])
            x[step % 2 :: 2] += (w * (mirrored[:-2] + mirrored[2:]))[step % 2 :: 2]
        return np.moveaxis(x, 0, axis)

    K = 1.149604398860241
    for scale in scales(shape, axes):
        parts, bands = bands[: len(scale)], bands[len(scale) :]
        for axis in reversed(list(scale)[-1]):
            parts = [merge(low, high, axis) for low, high in zip(parts[::2], parts[1::2], strict=True)]
        bands = parts + bands
    return bands[0]


def cosines(n):
    B, matrix, start = -(-n // 256), np.zeros((n, n)), 0
    for b in range(B):
        m = n // B + (b < n % B)
        a, q = np.arange(m + 1) * (math.pi / (2 * m)), 1
        for t in range(12, 0, -1):
            q = 1 - q * (a * a) / (2 * t * (2 * t - 1))
        c = np.array([q[i] if i < m else -q[2 * m - i] for i in range(2 * m)])
        for k in range(m):
            wave = np.concatenate([c, -c])[k * (2 * np.arange(m) + 1) % (4 * m)] * math.sqrt(2 / m)
            matrix[start : start + m, k * B + b] = wave if k else math.sqrt(1 / m)
        start += m
    return matrix


def multiply(matrix, x, axis):
    return np.moveaxis(sum(map(np.multiply.outer, matrix.T, np.moveaxis(x, axis, 0))), 0, axis)


def read_vectors(reader, n, rank, kind):
    bands, Q = read_pyramid(reader, (rank, n), [1] * (kind == 4), triangular=True), np.eye(n, rank)
    for j in reversed(range(rank)):
        v = np.hstack(bands)[j, j:]
        if s := math.sqrt(dot(v, v)):
            v[0] = abs(v[0]) + s
            Q[j:, j:] -= np.outer(v / (s * v[0]), dot(v, Q[j:, j:]))
    if kind == 4:
        Q = undo_wavelets(
            np.split(Q, np.cumsum([band.shape[1] for band in bands[:-1]], dtype=int)), Q.shape, [0]
        )
        for j, v in enumerate(Q.T):
            v /= math.sqrt(dot(v, v))
            Q[:, j + 1 :] -= np.outer(v, dot(v, Q[:, j + 1 :]))
    return multiply(cosines(n), Q, 0) if kind == 5 else Q


def reference(data, shape, dtype):
    """The array, and the kinds of its axes."""

    def number():
        byte = next(rest)
        return byte if byte < 128 else byte - 128 + 128 * number()

    rest, lengths = iter(data), [n for n in (*shape, 1 + (dtype.kind == "c")) if n > 1]
    ranks, kinds = zip(*(divmod(number(), 8) for _ in lengths), strict=True)
    ranks, axes = [rank or n for rank, n in zip(ranks, lengths, strict=True)], range(len(lengths))
    exponent, *offsets = (x // 2 ^ -(x % 2) for x in [number() for _ in range(2 + (dtype.kind == "c"))])
    step, correction = (c and (1 + c % 4096 / 4096) * 2.0 ** (c // 4096 - 64) for c in (number(), number()))
    reader, y = Reader(bytes(rest)), np.zeros(lengths)
    if step:
        matrices = {i: read_vectors(reader, lengths[i], ranks[i], kinds[i]) for i in axes if kinds[i] > 2}
        matrices |= {i: cosines(lengths[i]) for i in axes if kinds[i] == 2}
        order = sorted(axes, key=lambda i: (min(ranks[i], 64), kinds[i] < 3))
        layout = tuple(ranks[i] for i in order), [place for place, i in enumerate(order) if kinds[i] == 1]
        y = undo_wavelets(read_pyramid(reader, *layout), *layout).transpose(np.argsort(order))
        for i in sorted(sorted(matrices), key=lambda i: 256 * lengths[i] // ranks[i]):
            y = multiply(matrices[i], y, i)
        y = y * step
    if correction:
        order = sorted(axes, key=lambda i: min(lengths[i], 64))
        (k,) = read_pyramid(reader, tuple(lengths[i] for i in order), [], trellis=False)
        y = y + k.transpose(np.argsort(order)) * correction
    if dtype.kind in "fc":
        y = np.ascontiguousarray((y + offsets) * 2.0**exponent).view(complex if dtype.kind == "c" else float)
    else:
        y = np.clip(
            np.rint(y * 2.0**exponent) + offsets[0] * 2**exponent, np.iinfo(dtype).min, np.iinfo(dtype).max
        )
    return y.astype(dtype).reshape(shape), kinds


def cases():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 601)

    def normal(*shape):
        return rng.normal(size=shape)

    def planted(columns):
        return columns @ normal(columns.shape[1], 150)

    x, y, z = np.ogrid[:18, :21, :70]
    ball = (np.hypot(np.hypot(x - 8, y - 9), z - 20) < 7) * 200.0 + np.sin(x * y * z / 999) * (z > 50) * 9
    steps = np.sign(np.sin(np.outer(t[::6], [7, 19, 31]))) + t[::6, None] ** 2
    return {
        "wavelets": (ball.clip(0).astype("u1"), "max", 12, None),
        "long cosines": ((300 + np.sin(900 * t) + np.sin(333 * t)).astype("f4"), "norm", 0.5, 2),
        "rough vectors": (planted(normal(60, 4) * (normal(60, 1) > 0.5)), "norm", 1e-9, 3),
        "vectors with jumps": (planted(steps), "norm", 1, 4),
        "vectors of tones": (planted(np.cos(np.outer(t[::6], [40, 90, 170]))), "norm", 3, 5),
        "four axes": (normal(3, 4, 1, 5, 20).cumsum(0).cumsum(-1) * (1 + 2j), "norm", 9, None),
        "a walk": (normal(900).cumsum() * (np.arange(900) % 300 > 150), "norm", 2, 1),
        "positive entries": (rng.exponential(size=3000), "max", 0.01, 0),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", cases())
def test_the_decoder_gives_the_bits_that_the_manual_specifies(name):
    values, kind, limit, expected_kind = cases()[name]
    data = encode(values, KINDS[kind](limit)).data
    expected, kinds = reference(data, values.shape, values.dtype)
    assert expected_kind in (None, *kinds)  # so that the cases cover every kind of axis
    assert np.array_equal(decode(data, values.shape, values.dtype), expected)


def test_wavelets_over_several_axes_decode_as_specified():
    shape, dtype = (10, 19, 41), np.dtype("f8")
    axes = tuple(CoreAxis(n, "wavelet", n) for n in shape)
    x, y, z = np.indices(shape)
    stream = Stream()
    stream.core(axes, quantise(tucker.to_bands(50 * np.sin(x * y * z / 200) * (z < 17), axes), 1.0))
    data = SlabHeader(axes, 3, (5,), code_of(0.7)).pack() + stream.finish()
    assert np.array_equal(decode(data, shape, dtype), reference(data, shape, dtype)[0])
