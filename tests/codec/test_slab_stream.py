"""A second reader of the coded stream, in plain Python, that follows man/slab.md."""

import math
from collections import defaultdict
from itertools import product

import numpy as np

from lowrank_cli.codec.slab import tucker
from lowrank_cli.codec.slab.header import CoreAxis
from lowrank_cli.codec.slab.stream import Stream
from lowrank_cli.codec.slab.viterbi import quantise

F, bits = 2**24 - 256, int.bit_length
TAPS = [(0, 0, 1), (0, 0, 2), (0, 0, 3), (0, 1, 0), (0, 2, 0), (1, 0, 0), (2, 0, 0)]
TAPS += [(1, 1, 0), (1, -1, 0), (0, 1, 1), (0, 1, -1), (1, 0, 1), (1, 0, -1)]
FEATURE_WEIGHTS = ["535000000110000", "214210010110120", "214002102110002", "112111012111111"]


def clip(x, limit):
    return max(-limit, min(x, limit))


def sign(x):
    return (x > 0) - (x < 0)


def bell(c, a, b):
    m, h = (9 + 2 * (c % 4)) << c // 4, [2**40]
    for s in range(15):
        h.append(h[s] * m // (m + 1024 + 32 * s))
    return [a * h[0], *(b * each for each in h[1:])], 24


class Reader:
    def __init__(self, data):
        self.words, self.models = iter(np.frombuffer(data, "<u4").tolist()), {}
        self.range, self.point = 2**64 - 1, next(self.words, 0) << 32 | next(self.words, 0)
        self.feature_weights = [[int(digit) << 16 for digit in row + "0"] for row in FEATURE_WEIGHTS]

    def take(self, start, stop):
        self.point, self.range = self.point - (self.range >> 24) * start, (self.range >> 24) * (stop - start)
        if self.range < 2**32:
            self.range, self.point = self.range << 32, self.point << 32 | next(self.words, 0)

    def choose(self, edges):
        s = sum(edge <= self.point // (self.range >> 24) for edge in edges[1:])
        self.take(edges[s], edges[s + 1])
        return s

    def raw(self, k):
        if k == 0:
            return 0
        spare = 24 - min(k, 24)
        value = self.point // (self.range >> 24) >> spare
        self.take(value << spare, value + 1 << spare)
        return value << max(k - 24, 0) | self.raw(max(k - 24, 0))

    def flag(self, name, first):
        z, count = self.models.get(name, first)
        flag = self.choose([0, z + 16, 2**24])
        self.models[name] = z + (F * (flag == 0) - z >> bits(count)), min(count + 1, 256)
        return flag

    def symbol(self, name, w, count):
        C, count = self.models.get(name) or ([F * sum(w[:i]) // sum(w) for i in range(17)], count)
        s = self.choose([C[i] + 16 * i for i in range(17)])
        self.models[name] = (
            [c + (F * (i > s) - c >> bits(count)) for i, c in enumerate(C)],
            min(count + 1, 1023),
        )
        return s

    def magnitude(self, e, g):
        o = bits(e + 4) - 3
        q = (e + 4 >> o) - 4
        if e >= 2**27:
            shift, h = 18, self.symbol("large", [1] * 16, 2)
        elif o > 8:
            shift, h = o - 8, self.symbol(q, *bell(32 + q, 1, 1))
        else:
            shift, h = 0, self.symbol((g, o, q), *bell(4 * o + q, 1, 2 + g % 2))
        if h == 15:
            k = 0
            for i in range(4):
                k += (s := self.symbol(("escape", e >= 2**27, i), [256 // (1 + s) for s in range(16)], 4))
                if s < 15:
                    break
            h = 14 + 2 ** min(k, 53) + self.raw(min(k, 53))
        return (min(h, 2 ** (53 - shift)) << shift) + self.raw(shift)


def learn(weights, entries, first_rate, least):
    weights[-1] += 1
    rate, changes = first_rate + min(bits(weights[-1] >> 3) // 2, 2), [0] * (len(weights) - 1)
    for inputs, error, floor in entries:
        b = bits(floor + dot(inputs, inputs))
        gain = clip(error << 20 >> b - b // 2, 2**22)
        changes = [change + (gain * u >> b // 2) for change, u in zip(changes, inputs, strict=True)]
    for i, change in enumerate(changes):
        weights[i] = max(least, min(weights[i] + (change + 2 ** (rate - 1) >> rate), 2**22))


def dot(a, b):
    total = 0
    for x, y in zip(a, b, strict=False):
        total = total + x * y
    return total


def read_band(reader, shape, parent, siblings, tap_weights, predicted, trellis, first_column):
    solid = (math.prod(shape[:-2]), *(1, *shape)[-2:])
    parent, siblings = parent.reshape(solid).tolist(), siblings.reshape(solid).tolist()
    values, residuals, state = np.zeros(solid), np.zeros(solid, int), 0
    V, M, busy, down, deep = (defaultdict(int) for _ in range(5))
    back = {0: 0, 1: 1, 2: shape[-3] if len(shape) > 3 else 2}

    def moved(state, index):
        return (state ^ 67 * (state % 2) ^ 20 * (index % 2)) >> 1 if trellis else 0

    for z, y in product(*map(range, solid[:2])):
        recent = slow = (
            down[0] if y else deep[0, 0] if z else parent[0][0][0] + siblings[0][0][0] >> 1 or 4096
        )
        weights, above = reader.feature_weights[(y > 0) + 2 * (z > 0)], down if y else defaultdict(int)
        for s, start in enumerate(range(0, solid[2], 16)):
            columns = range(start, min(start + 16, solid[2]))
            promised = not (busy[z, y, s - 1] or busy[z, y - 1, s] or busy[z - 1, y, s])
            H = sum(2 * parent[z][y][x] + 2 * siblings[z][y][x] + above[x] + deep[y, x] for x in columns)
            n = busy[z, y - 1, s - 1] + busy[z, y - 1, s + 1] + busy[z - 1, y, s + 1]
            model = 4 * min(bits(H >> 5), 11) + n if z + y + s else "first"
            if promised and not reader.flag(("busy", model), (2**23, 2)):
                for _ in columns:
                    state = moved(state, 0)
                recent, slow = recent >> 3, slow >> 1
            else:
                for_taps, for_features = [], []
                last = [M[z, y, start - 1], M[z, y, start - 2]] if s else [recent, recent]
                for x in columns:
                    if first_column + x < y:
                        state = moved(state, 0)
                        continue
                    taps, m = ([known[z - back[a], y - b, x - c] for a, b, c in TAPS] for known in (V, M))
                    features = [
                        *last,
                        recent,
                        *m[3:7],
                        m[9] + m[10] >> 1,
                        m[7] + m[8] + m[11] + m[12] >> 2,
                        slow,
                    ]
                    features += [
                        parent[z][y][x],
                        siblings[z][y][x],
                        above[x],
                        above[x - 1] + above[x + 1] >> 1,
                        deep[y, x],
                    ]
                    mean, spread = (
                        clip(dot(tap_weights, taps) >> 20, 2**28),
                        min(dot(weights, features) >> 20, 2**28),
                    )
                    odd = state % 2
                    centre = sign(mean) * (abs(mean) + 256 + 256 * odd >> 9) * (abs(mean) >= 256)
                    guess = 2 * centre - odd * sign(centre)
                    bias, e = mean - 256 * guess, spread + promised * (256 // (columns.stop - x))
                    index = centre + (d := reader.magnitude(e, odd + 2 * promised))
                    t = 26 + bits((bias * min(d, 64)) ** 2) - bits((min(e, 2**14) + 128) ** 4)
                    t = max(0, min(t, 15))
                    if d and reader.flag(("sign", t), (2**23 + 3 * 2**21 * t * t // (t * t + 64), 16)) != (
                        bias < 0
                    ):
                        index = centre - d
                    level, state = 2 * index - odd * sign(index), moved(state, index)
                    residual = residuals[z, y, x] = M[z, y, x] = 256 * min(abs(level - guess), 2**20)
                    V[z, y, x], last = clip(256 * level, 2**28), [residual, last[0]]
                    recent += residual - recent >> (2 if x else 1)
                    if level:
                        busy[z, y, s], promised = 1, False
                    values[z, y, x] = (
                        sign(level) * {1: 1.1875, 2: 2.0625}.get(abs(level), abs(level)) if trellis else index
                    )
                    for_taps.append((taps, V[z, y, x] - mean, 8 * spread**2 + 2**18))
                    for_features.append(
                        (
                            features,
                            min(residual - spread, 4 * spread + 1024),
                            4 * (spread + 16) * (spread + 512),
                        )
                    )
                if predicted:
                    learn(tap_weights, for_taps, 4, -(2**22))
                learn(weights, for_features, 3, 0)
                slow += sum(M[z, y, x] for x in columns) // 16 - slow >> min(bits(s), 2)
            for x in columns:
                down[x] += (M[z, y, x] - down[x] >> min(bits(y), 3)) * (y + 1 < solid[1])
                deep[y, x] += M[z, y, x] - deep[y, x] >> min(bits(z), 2)
    return values.reshape(shape), residuals.reshape(shape)


def scales(shape, axes):
    """From coarse to fine: the shape of each band, by the axes along which it is high."""
    axes = [axis for axis in axes if shape[axis] >= 9]
    highs = [
        tuple(a for a, digit in zip(axes, digits, strict=True) if digit)
        for digits in np.ndindex((2,) * len(axes))
    ]
    bands = {
        high: tuple((n + (a not in high)) // 2 if a in axes else n for a, n in enumerate(shape))
        for high in highs
    }
    return [*scales(bands[()], axes), bands] if axes else []


def read_pyramid(reader, shape, axes, triangular=False, trellis=True):
    predicted, taps, bands, parents = reader.raw(1), defaultdict(lambda: [0] * 14), [], {}
    found = scales(shape, axes)
    for scale in [{(): found[0][()] if found else shape}, *found]:
        siblings = np.zeros(scale[()], int)
        for count, (high, band) in enumerate(list(scale.items())[1:] or scale.items()):
            parent, window = parents.get(high, np.zeros(band, int)), siblings[tuple(map(slice, band))]
            places = [
                np.minimum(np.arange(n) >> (n - m > 1), m - 1)
                for n, m in zip(band, parent.shape, strict=True)
            ]
            column = sum(each.shape[-1] for each in bands) if triangular else math.inf
            values, parents[high] = read_band(
                reader, band, parent[np.ix_(*places)], window, taps[high], predicted, trellis, column
            )
            bands.append(values)
            window += parents[high] - window >> min(count, 1)
    return bands


def test_the_stream_is_as_the_manual_specifies_at_every_size_of_level():
    shape, rng = (2, 3, 12, 40), np.random.default_rng(0)
    axes = tuple(CoreAxis(n, "wavelet", n) for n in shape)
    bands = tucker.to_bands(rng.normal(size=shape), axes)
    sizes = [1e13, 3e4, 30, 0.4, 0, 2, 0.5]
    points, stream = quantise([band * sizes[i % 7] for i, band in enumerate(bands)], 1.0), Stream()
    stream.core(axes, points)
    for read, written in zip(read_pyramid(Reader(stream.finish()), shape, range(4)), points, strict=True):
        assert np.array_equal(read, written)
