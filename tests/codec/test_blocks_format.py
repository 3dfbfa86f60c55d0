"""A second decoder, in plain Python, that follows man/lrk.md. The real one must give the same pixels."""

import math
from collections import defaultdict
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from lowrank_cli.codec.fields import Fields
from lowrank_cli.codec.image import lrk
from lowrank_cli.codec.image.blocks.network import WEIGHTS_FILE
from lowrank_cli.codec.slab.trellis import NEXT
from tests.codec.test_slab_stream import Reader, sign

f32, bits, SPAN, ANY = np.float32, int.bit_length, (1, 1, 2, 4), range(1 << 41)
NEAR = [(-3, 0), *product([-2], range(-2, 2)), *product([-1], range(-2, 3)), *product([0], range(-3, 0))]
NEAR += [(1, -2), (1, -1), (2, -1)]


def lam(n):
    k = bits(1 + n) - 1
    return k + (1 + n) / 2**k - 1


def diagonals(tall, wide):
    return sorted(product(range(tall), range(wide)), key=sum)


def times(left, right):
    return sum((left[:, k, None] * right[k] for k in range(len(right))), f32(0))


class Stream(Reader):
    def __init__(self, data):
        super().__init__(data)
        self.weights = np.frombuffer(WEIGHTS_FILE.read_bytes(), "<i2").reshape(94, 32) / f32(1024)
        self.control_models = {}

    def bit(self, *name):
        return self.flag(name, (2**23, 2))

    def sums(self, row, inputs):
        a, b, c, d = (
            (f32(inputs)[:, None] * self.weights[row : row + 28]).reshape(7, 4, 32).cumsum(axis=0)[-1]
        )
        return (a + b) + (c + d)

    def ask(self, head, sums):
        h = np.maximum(sums, 0)
        z = h * self.weights[84 + head]
        for half in (16, 8, 4, 2, 1):
            z = z[:half] + z[half:]
        f = round(2**24 / (1 + math.exp(np.clip(round(32 * float(z[0])) / 32, -12, 12))))
        answer = self.choose([0, f, 2**24])
        self.weights[84 + head] += h * f32((f - 2**24 * (answer == 0)) * 2.0**-33)
        return answer

    def rows(self, tier, rows):
        self.kinds, self.controls, self.spectra = {}, {}, defaultdict(int)
        for row, column in product(rows, range(tier.grid[1])):
            blocks = list(self.blocks(tier, row, column))
            own = self.controls[row, column] = []
            own += (self.control(row, column, i, row - rows[0]) for i in range(1 + tier.planes))
            near = sum(self.controls.get(at, own)[0] for at in ((row - 1, column), (row, column - 1)))
            tier.superblocks[row, column] = blocks, own
            for plane in range(tier.planes):
                self.state = 0
                for block in blocks:
                    self.levels(tier, plane, *block, np.clip(2 * own[0] - near, -8, 8), 4 * rows[0])

    def blocks(self, tier, row, column):
        for y, x in product(range(4 * row, 4 * row + 4), range(4 * column, 4 * column + 4)):
            if not tier.inside(y, x) or (y, x) in self.kinds:
                continue
            tallest = max(k for k in (1, 2, 3) if y % SPAN[k] == 0 and tier.inside(y + SPAN[k] - 1, x))
            free = [tier.inside(y, x + j) and (y, x + j) not in self.kinds for j in range(4)]
            widest = max(k for k in (1, 2, 3) if x % SPAN[k] == 0 and all(free[: SPAN[k]]))
            left = self.kinds.get((y, x - 1), (2, 2))
            above, kinds = self.kinds.get((y - 1, x), left), ()
            for way, largest in enumerate((tallest, widest)):
                kind = largest
                while kind and self.bit("kind", kinds, kind, kind == largest, left[way] + above[way]):
                    kind -= 1
                kinds += (kind,)
            for i, j in product(range(SPAN[kinds[0]]), range(SPAN[kinds[1]])):
                self.kinds[y + i, x + j] = tier.kinds[y + i, x + j] = kinds
            yield y, x, kinds

    def control(self, row, column, i, line):
        known = {at: each[i] for at, each in self.controls.items() if at != (row, column)}
        left, role = known.get((row, column - 1), known.get((row - 1, column), 0)), min(i, 2)
        above, corner = known.get((row - 1, column), left), known.get((row - 1, column - 1), left)
        guess = left if role == 2 else sorted([left, above, left + above - corner])[1]
        spread = abs(left - above) + abs(left - corner) + abs(above - corner)
        model = role, min(bits(spread), 3), bool(line % 2 or column % 2) if role == 1 else guess == 0
        if not self.bit("differs", model):
            return guess
        if guess and not self.bit("not zero", model):
            return 0
        models, self.models = self.models, self.control_models
        m = self.magnitude(4096 if role == 1 else 256 << (spread > 3), role)
        self.models = models
        return guess + (m + 1) * (1 - 2 * self.bit("lower", role, sign(left + above - 2 * guess)))

    def levels(self, tier, plane, y, x, kinds, contrast, first):
        p, q = (max(kind - 1, 0) for kind in kinds)
        block = tier.levels[:, 8 * y : 8 * y + (8 << p), 8 * x : 8 * x + (8 << q)]
        earlier = [np.minimum(np.abs(block[i]), 255) if i < plane else 0 * block[0] for i in (0, 1)]
        lines = (
            [(plane, "row", y + i) for i in range(1 << p)],
            [(plane, "column", x + j) for j in range(1 << q)],
        )
        touching = lines[0] * (x > 0) + lines[1] * (y > first)
        prior = (
            sum((self.spectra[line] for line in touching), np.zeros((8, 8), int))
            * (256 // max(len(touching), 1))
            >> 8
        )
        shared = [1, tier.index > 0, p, q, kinds[0] == 0, kinds[1] == 0, plane > 0, plane > 1, not touching]
        shared += [lam(int(prior.sum()) >> 2), *(lam(int(each.sum())) for each in earlier), contrast]
        seen, groups, spectrum, latest, more = defaultdict(int), defaultdict(int), 0 * prior, -1, True
        for g, h in diagonals(2 << p, 2 << q):
            idle, here, significant = g + h - latest, np.s_[4 * g : 4 * g + 4, 4 * h : 4 * h + 4], False
            if more:
                under = prior[4 * g >> p : 4 * g + 4 >> p, 4 * h >> q : 4 * h + 4 >> q]
                inputs = [*shared, lam(g), lam(h), g == 0, h == 0, lam(int(under.sum()) << p + q >> 2)]
                inputs += [lam(int(each[here].sum())) for each in earlier]
                inputs += [
                    lam(groups[g + i, h + j])
                    for i, j in ((0, -1), (0, -2), (-1, 0), (-2, 0), (-1, -1), (-1, 1))
                ]
                inputs += [lam(sum(groups.values())), min(idle, 6)]
                if g + h == 0 or (idle == 2 and (g == 0 or h == (2 << q) - 1)):
                    more = self.ask(0, self.sums(0, inputs))
                significant = more and self.ask(1, self.sums(0, inputs))
            latest = g + h if significant else latest
            for j, (i, k) in enumerate(diagonals(4, 4)):
                u, v, odd, index = 4 * g + i, 4 * h + k, self.state % 2, 0
                if significant and (y % 4 or x % 4 or u or v):
                    own = [lam(u), lam(v), u == 0, v == 0, i, k, odd, lam(int(prior[u >> p, v >> q]))]
                    own += [
                        *(lam(int(each[u, v])) for each in earlier),
                        lam(groups[g, h]),
                        0 if groups[g, h] else 1 + j,
                    ]
                    own += [lam(seen[u + a, v + b]) for a, b in NEAR]
                    index = self.index(odd, self.sums(28, inputs) + self.sums(56, own), block[plane], u, v)
                if index:
                    block[plane, u, v] = (2 * index - odd) * (1 - 2 * self.raw(1))
                    seen[u, v] = min(2 * index - odd, 255)
                    groups[g, h] += seen[u, v]
                    spectrum[u >> p, v >> q] += 16 * seen[u, v] >> p + q
                self.state = int(NEXT[self.state, index % 2])
        self.spectra.update(dict.fromkeys(lines[0] + lines[1], spectrum))

    def index(self, odd, sums, levels, u, v):
        for i in range(4):
            if not self.ask(2 + 4 * odd + i, sums):
                return i
        before = [abs(int(levels[u - i, v - j])) for i, j in diagonals(3, 3)[1:6] if i <= u and j <= v]
        return 4 + self.magnitude(256 * (4 + sum(before)) // (1 + len(before)), min(u + v, 1))


def rounded(values):
    assert np.abs(values % 1 - 0.5).min() > 1e-4
    return np.rint(values)


def cosines(n, half=0.0):
    i, j = np.ogrid[:n, :n]
    return np.sqrt((2 - (i + half == 0)) / n) * np.cos(np.pi * (i + half) * (j + 0.5) / n)


def lap(n):
    taper = np.diag([0.75 if n <= 8 else 11 / 16] + [1] * (n // 2 - 1))
    O = rounded(1024 * cosines(n // 2).T @ taper @ cosines(n // 2, 0.5))
    x, y = np.eye(n)[:, : n // 2], np.eye(n)[:, ::-1][:, : n // 2]
    return np.hstack([1024 * (x + y) + (x - y) @ O, (1024 * (x + y) - (x - y) @ O)[:, ::-1]]) / 2048


def basis(kind):
    matrix = cosines(8 * SPAN[kind])
    if kind == 0:
        matrix *= 0
        matrix[::2, :4] = matrix[1::2, 4:] = cosines(4)
        matrix[:2] = cosines(2) @ matrix[:2]
        matrix[:, 2:6] = matrix[:, 2:6] @ lap(4)
    return f32(rounded(matrix * 2**20) / 2**20)


def P(n):
    return rounded(4096 * np.exp2(n % 16 / 16)) * np.exp2(n // 16 - 12)


class Tier:
    def __init__(self, index, shape, planes):
        self.index, self.shape, self.planes, self.grid = (
            index,
            shape,
            planes,
            tuple(-(-n // 32) for n in shape),
        )
        self.levels = np.zeros((planes, 32 * self.grid[0], 32 * self.grid[1]), int)
        self.superblocks, self.kinds = {}, {}

    def inside(self, y, x):
        return 8 * y < self.shape[0] and 8 * x < self.shape[1]

    def weights(self, header, plane, controls, h, w):
        step, depth, curves = header
        unit, most = 1 / step**2 * 2.0 ** (60 - 2 * depth + 10 * self.index), 4.0 ** (21 - depth)
        b = f32(min(unit * P(np.int64(controls[1])), most))
        if curves is None:
            return np.full((h, w), b)
        rate, K = curves[plane, 0], np.append(curves[plane, 1:], 0)
        r = np.add.outer((32 * np.arange(h) / h) ** 2, (32 * np.arange(w) / w) ** 2)
        r[0, 0] = 32 / max(h, w)
        k, s = np.divmod(np.minimum(rounded(88 - 8 * np.log2(r)).astype(int) + 80 * self.index, 112), 16)
        a = f32(min(unit * P(np.clip(controls[0] * rate, -256, 256)), most))
        return f32(P((K[k] * (16 - s) + K[k + 1] * s) // 16 - 64)) * a + b

    def samples(self, header, means, long_laps):
        size = np.abs(self.levels)
        planes = f32(np.sign(self.levels) * (size + 0.1875 * (size == 1) + 0.0625 * (size == 2)))
        for (row, column), (blocks, controls) in self.superblocks.items():
            views = [
                planes[:, 8 * y : 8 * (y + SPAN[a]), 8 * x : 8 * (x + SPAN[b])] for y, x, (a, b) in blocks
            ]
            for view, plane in product(views, range(self.planes)):
                view[plane] /= np.sqrt(self.weights(header, plane, controls, *view.shape[1:]))
                view[plane] += view[0] * f32(controls[1 + plane] / 16 if plane else 0)
            planes[:, 32 * row, 32 * column] = 32 * means[:, row, column]
            self.unfold(planes, row, column, blocks)
            for view, (_, _, (down, across)) in zip(views, blocks, strict=True):
                view[:] = [times(basis(down).T, times(each, basis(across))) for each in view]
        origins = {(y, x): (y - y % SPAN[a], x - x % SPAN[b]) for (y, x), (a, b) in self.kinds.items()}
        for way, (y, x) in product((0, 1), self.kinds):
            before = y - 1 + way, x - way
            if before in origins and origins[before] != origins[y, x]:
                pair = self.kinds[before], self.kinds[y, x]
                n = 32 if long_laps and pair == ((3, 3), (3, 3)) else (4, 4, 8, 16)[min(k[way] for k in pair)]
                turned, line, edge = (planes, y, x) if way else (planes.swapaxes(1, 2), x, y)
                view = turned[:, 8 * line : 8 * line + 8, 8 * edge - n // 2 : 8 * edge + n // 2]
                view[:] = [times(each, f32(lap(n))) for each in view]
        return planes[:, : self.shape[0], : self.shape[1]]

    def unfold(self, planes, row, column, blocks):
        cells, merges = list(product(range(4 * row, 4 * row + 4), range(4 * column, 4 * column + 4))), []
        pieces = {cell: (1, 1) for cell in cells if not self.inside(*cell)}
        pieces |= {(y, x): (SPAN[a], SPAN[b]) for y, x, (a, b) in blocks}
        for h, w in (1, 1), (1, 2), (2, 1), (1, 4), (2, 2), (4, 1), (2, 4), (4, 2):
            for (i, j), (y, x) in product(((0, w), (h, 0)), cells):
                if y % (h + i) == x % (w + j) == 0 and pieces.get((y, x)) == pieces.get((y + i, x + j)) == (
                    h,
                    w,
                ):
                    pieces[y, x] = h + i, w + j
                    del pieces[y + i, x + j]
                    merges.append(((y, x), (y + i, x + j)))
        for first, second in reversed(merges):
            x, y = (planes[:, 8 * i, 8 * j] for i, j in (first, second))
            x[:], y[:] = f32([x + y, x - y] if self.inside(*second) else [x, 0 * y]) * f32(0.5**0.5)


def filtered(plane, taps, d):
    def at(i, j):
        return plane[2 + i : len(plane) - 2 + i, 2 + j : plane.shape[1] - 2 + j]

    result, d = plane.copy(), d[2 : len(plane) - 2, 2 : plane.shape[1] - 2]
    terms = product(((0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0)), (f32(0.375) * d, f32(1.5) * d))
    for tap, ((i, j), limit) in zip(taps, terms, strict=True):
        both = (at(i, j) - at(0, 0)).clip(-limit, limit) + (at(-i, -j) - at(0, 0)).clip(-limit, limit)
        result[2:-2, 2:-2] += both * f32(tap / 256)
    return result


def decode(data):
    fields = Fields.of(data[4:-4])

    def numbers(count):
        return [fields.number("", ANY) for _ in range(count)]

    _, width, height, planes, depth = numbers(5)
    _ = [fields.string() for _ in range(5)], numbers(1)
    M = np.frombuffer(fields.take(planes**2), np.int8).reshape(planes, -1)
    flags, step = numbers(2)
    curves = np.array(list(fields.take(9 * planes))).reshape(-1, 9) if flags & 2 else None
    taps = {p: np.frombuffer(fields.take(12), np.int8) for p in range(planes) if flags & 4 << p}
    means = f32([(n >> 1) * (-1) ** n * 2.0 ** (depth - 21) for n in numbers(planes)]).reshape(-1, 1, 1)
    tiers = [Tier(0, (height, width), planes)]
    while tiers[-1].grid != (1, 1):
        tiers.append(Tier(len(tiers), tiers[-1].grid, planes))
    starts = [0, *numbers(numbers(1)[0] - 1)]
    streams = [*(Stream(fields.string()) for _ in starts[1:]), Stream(fields.rest())]
    for tier in tiers[:0:-1]:
        streams[0].rows(tier, range(tier.grid[0]))
    for stream, start, stop in zip(streams, starts, [*starts[1:], tiers[0].grid[0]], strict=True):
        stream.rows(tiers[0], range(start, stop))
    for tier in reversed(tiers):
        means = tier.samples((step, depth, curves), means, flags & 1)
    for p, own in taps.items():
        weights = [
            tier.weights((step, depth, curves), p, controls, 8, 8)[2, 2]
            for _, controls in tier.superblocks.values()
        ]
        means[p] = filtered(
            means[p], own, (1 / np.sqrt(weights)).reshape(tier.grid).repeat(32, 0).repeat(32, 1)
        )
    mixed = times(means.reshape(planes, -1).T, f32(M / 64)) + f32(2 ** (depth - 1) + 0.5)
    return np.floor(mixed).clip(0, 2**depth - 1).reshape(height, width, planes)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["2-default", "2-smooth", "2-deep"])
def test_the_specification_gives_the_same_pixels(name):
    data = (Path(__file__).parent / "golden" / f"{name}.lrk").read_bytes()
    assert np.array_equal(decode(data), lrk.decode(data, name).picture().pixels)
