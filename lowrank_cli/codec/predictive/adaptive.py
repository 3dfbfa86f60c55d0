"""The thorough coder: it learns both the prediction and the distribution of its error as it goes.

Weighted least squares over the entries nearby corrects the fixed weights. The symbols' probabilities are
those of a Student distribution, times the exponential of a sum of vectors, one from each of several
contexts. These learn by gradient descent, as in multinomial logistic regression.
"""

import numpy as np

from lowrank_cli.codec import range_coder
from lowrank_cli.codec.predictive.stencil import (
    CUBE,
    NORTH,
    NORTH2,
    PLANE,
    PLANE_NORTH,
    PLANE_SOUTH,
    SOURCES,
    WEIGHT_BITS,
    Stencil,
    between,
    fill_margins,
    find_sources,
    minus,
    plus,
)
from lowrank_cli.codec.predictive.symbols import (
    ESCAPE,
    FIRSTS,
    MOST_SHIFT,
    SYMBOLS,
    WIDTHS,
    f32,
    fold,
    i64,
    join,
    split,
    u64,
    unfold,
)
from lowrank_cli.codec.range_coder import TOTAL, code_bit, code_uniform, peek, put, take
from lowrank_cli.runtime.compiling import compiled, inlined
from lowrank_cli.runtime.lanes import Lanes, as_bits, bit_length, load, magnitude, permutation, store, where
from lowrank_cli.runtime.types import Array

TUNE = np.array(
    [0.85, 1.0, 0.05, 1.0, 0.1, 0.003, 0.1, 0.5, 1.0, 0.5, 0.15, 0.02, 0.5, 0.5, 1, 1, 1, 1, 1, 1], f32
)
_LANES, _TARGET = 32, 31  # of a row of the normal equations, and where its right-hand side is
_SQUARE = _LANES * _LANES
_RUN, _MOST_RUNS = 16, 512  # entries that share a correction; and runs of a row that learn apart
_MODELS, _SLOTS = 8, 4096
_INDICES = np.arange(_LANES, dtype=f32)
_SIZES = (1 << WIDTHS).astype(f32)
_CENTRES = np.where(WIDTHS, (FIRSTS + _SIZES / 2) / 2, (FIRSTS + 1) // 2 * (-1) ** FIRSTS).astype(f32)
# The vectors of `work`.
_TAPS, _CORRECTION, _SPARE, _STARTS, _MATRIX = (_LANES * place for place in range(5))

_swap16, _swap8, _swap4, _swap2, _swap1 = (
    permutation([lane ^ step for lane in range(_LANES)]) for step in (16, 8, 4, 2, 1)
)
_back1, _back2, _back4, _back8, _back16 = (
    permutation([(lane - step) % _LANES for lane in range(_LANES)]) for step in (1, 2, 4, 8, 16)
)


def encode(stencil: Stencil, rows: Array, free: Array, weights: Array) -> bytes:
    coder = range_coder.writer(4 * int(stencil.shape.prod()) + 8)
    _run(stencil, rows, free, weights, True, coder)
    return range_coder.finish(coder)


def decode(data: bytes, stencil: Stencil, rows: Array, free: Array, weights: Array) -> None:
    coder = range_coder.reader(data)
    _run(stencil, rows, free, weights, False, coder)
    range_coder.check(coder)


def _run(stencil: Stencil, rows: Array, free: Array, weights: Array, writing: bool, coder: Array) -> None:
    runs = -(-int(stencil.shape[3]) // _RUN)
    equations = np.zeros((runs if len(rows) > 8 and runs <= _MOST_RUNS else 1, _SQUARE), f32)
    fixed = np.zeros((len(weights), _LANES), f32)
    fixed[:, : weights.shape[1]] = weights / (1 << WEIGHT_BITS)
    learnt = np.zeros(_MODELS * _SLOTS * SYMBOLS, f32), np.zeros((_MODELS + 4) * _SLOTS * 2, f32)
    scratch = np.zeros(_MATRIX + _SQUARE, f32), np.zeros(SOURCES + _LANES + _MODELS + 4, np.int64)
    part = rows, np.zeros(rows.shape, f32), free, stencil.shape, stencil.taps, stencil.margin
    _code(*part, fixed, equations, *learnt, *scratch, writing, coder, TUNE)


@inlined
def _sum(lanes: Lanes, work: Array) -> float:
    lanes = lanes + _swap16(lanes)
    lanes = lanes + _swap8(lanes)
    lanes = lanes + _swap4(lanes)
    lanes = lanes + _swap2(lanes)
    store(work, _SPARE, lanes + _swap1(lanes))
    return work[_SPARE]  # type: ignore[no-any-return]


@inlined
def _running_sums(lanes: Lanes) -> Lanes:
    index = load(_INDICES, 0, _LANES)
    lanes = lanes + where(index < 1, f32(0), _back1(lanes))
    lanes = lanes + where(index < 2, f32(0), _back2(lanes))
    lanes = lanes + where(index < 4, f32(0), _back4(lanes))
    lanes = lanes + where(index < 8, f32(0), _back8(lanes))
    return lanes + where(index < 16, f32(0), _back16(lanes))


@inlined
def _only(lane: int, value: float, others: Lanes) -> Lanes:
    return where(magnitude(load(_INDICES, 0, _LANES) - f32(lane)) < 0.5, value, others)


@inlined
def _exp(x: Lanes) -> Lanes:
    """Roughly, as (1 + x/32)³², and in the same bits everywhere. The caller keeps x within ±16."""
    x = x * f32(1 / 32) + f32(1)
    for _ in range(5):
        x = x * x
    return x


@inlined
def _grade(x: float, most: int) -> int:
    """About 2 log₂ x, from 0 to `most`."""
    return min(max((i64(f32(x).view(np.int32)) >> 22) - 254, 0), most)


@inlined
def _signed_grade(x: float) -> int:
    """From 0 to 14."""
    grade = _grade(abs(x) + f32(1), 7)
    return 7 + (grade if x > 0 else -grade)


@inlined
def _near(difference: int) -> int:
    return min(max(difference, -2), 2) + 2


@inlined
def _solve(equations: Array, run: int, count: int, work: Array, tune: Array) -> None:
    """The correction to the weights, from this run's equations and its neighbours', by elimination."""
    left, own, right = equations[max(run - 1, 0)], equations[run], equations[min(run + 1, len(equations) - 1)]
    for i in range(count):
        at = i * _LANES
        mine = load(own, at, _LANES)
        store(work, _MATRIX + at, mine + (load(left, at, _LANES) + load(right, at, _LANES)) * tune[7])
        store(own, at, mine * (tune[0] if len(equations) > 1 else f32(0.99)) + f32(1e-12))
    for i in range(count):
        diagonal = _MATRIX + i * (_LANES + 1)
        work[diagonal] += work[diagonal] * tune[11] * f32(0.01) + tune[1] * f32(10)
    for i in range(count):
        pivot = load(work, _MATRIX + i * _LANES, _LANES)
        scaled = pivot * (f32(1) / work[_MATRIX + i * (_LANES + 1)])
        for j in range(i + 1, count):
            at = _MATRIX + j * _LANES
            store(work, at, load(work, at, _LANES) - scaled * work[_MATRIX + i * _LANES + j])
        store(work, _MATRIX + i * _LANES, scaled)
    for i in range(count - 1, -1, -1):
        row = work[_MATRIX + i * _LANES :]
        weight = row[_TARGET]
        for j in range(count - 1, i, -1):
            weight -= row[j] * work[_CORRECTION + j]
        work[_CORRECTION + i] = weight if abs(weight) < 16 else 0


@inlined
def _code_plain(coder: Array, writing: bool, value: int, count: int) -> int:
    found = 0
    for done in range(0, count, 16):
        found |= code_uniform(coder, writing, value >> done, min(count - done, 16)) << done
    return found


@inlined
def _code_flag(coder: Array, writing: bool, flag: bool, chance: float) -> int:
    return code_bit(coder, writing, i64(flag), TOTAL - min(max(i64(chance * f32(TOTAL)), 16), TOTAL - 16))


@inlined
def _code_symbol(coder: Array, writing: bool, symbol: int, chances: Lanes, work: Array) -> int:
    # Adding 2²³ rounds to whole numbers, whose sums are exact.
    frequencies = chances * f32(TOTAL - 256) + f32(1 << 23) - f32((1 << 23) - 2)
    starts = _running_sums(frequencies) - frequencies
    store(work, _STARTS, starts)
    store(work, _SPARE, frequencies)
    if writing:
        put(coder, i64(work[_STARTS + symbol]), i64(work[_SPARE + symbol]))
    else:
        symbol = bit_length(as_bits(starts < f32(peek(coder) + 1)) | 1) - 1
        take(coder, i64(work[_STARTS + symbol]), i64(work[_SPARE + symbol]))
    return symbol


@compiled(allocates=False)
def _code(
    rows: Array,
    errors: Array,
    free: Array,
    shape: Array,
    taps: Array,
    margin: int,
    fixed: Array,
    equations: Array,
    logits: Array,
    scalars: Array,
    work: Array,
    scratch: Array,
    writing: bool,
    coder: Array,
    tune: Array,
) -> None:
    width, count = shape[3], len(taps)
    sources, places, slots = scratch, scratch[SOURCES:], scratch[SOURCES + _LANES :]
    recent = f32(0)
    for row in range(1, len(rows)):
        weights = load(fixed, _LANES * find_sources(shape, row, sources), _LANES)
        values, above, plane = rows[row], rows[sources[NORTH]], rows[sources[PLANE]]
        own, north, north2 = errors[row], errors[sources[NORTH]], errors[sources[NORTH2]]
        back, back_north = errors[sources[PLANE]], errors[sources[PLANE_NORTH]]
        back_south, cube = errors[sources[PLANE_SOUTH]], errors[sources[CUBE]]
        fill_margins(rows, row, margin, above[margin], 0)
        fill_margins(errors, row, margin, north[margin], 0)
        for tap in range(count):
            places[tap] = sources[taps[tap, 0]] * rows.shape[1] + taps[tap, 1]
        solved = -1
        for x in range(width):
            i = max(x + margin, 2)
            west = values[i - 1]
            if len(free) and free[(row - 1) * width + x]:
                values[i] = between(west, above[i]) if row > 1 else west
                own[i] = (abs(own[i - 1]) + abs(north[i])) * f32(0.5) + f32(1e-6)
                continue
            for tap in range(count):
                work[u64(tap)] = minus(rows[0, u64(places[tap] + i)], west)
            differences = load(work, _TAPS, _LANES)
            equal = as_bits(magnitude(differences) < 0.5)

            flat = equal | 1 == (1 << _LANES) - 1
            if flat:
                at = 2 * ((_MODELS + 3) * _SLOTS + 2 * _grade(recent * f32(4096), 31) + (equal & 1))
                at += 128 * _grade(
                    (abs(north[i + 3]) + abs(north2[i + 2]) + abs(back_south[i + 1]) + abs(back[i + 2]))
                    * f32(32),
                    15,
                )
                chance = (scalars[at] + f32(0.3)) / (scalars[at + 1] + f32(1))
                changes = _code_flag(coder, writing, values[i] != west, chance)
                scalars[at] = scalars[at] * f32(0.9999) + f32(changes) + f32(1e-9)
                scalars[at + 1] = scalars[at + 1] * f32(0.9999) + f32(1)
                if not changes:
                    values[i], own[i], recent = west, 0, recent * f32(0.9) + f32(1e-6)
                    continue

            # The prediction.
            run = min(x // _RUN, len(equations) - 1)
            if x // _RUN != solved:
                solved = x // _RUN
                _solve(equations, run, count, work, tune)
            first = _sum(differences * weights, work)
            features = where(
                load(_INDICES, 0, _LANES) < f32(count),
                _only(0, -first * f32(0) + first + first, differences) - first,
                f32(0),
            )
            correction = _sum(features * load(work, _CORRECTION, _LANES), work)
            change = min(max(first + correction, f32(-(2.0**62))), f32(2.0**62))
            whole = np.rint(change)
            guess, flip = plus(west, i64(whole)), -i64(change > whole)
            sign, lean = f32(1 + 2 * flip), abs(change - whole)

            # The size of its error.
            closest = (abs(own[i - 1]) + abs(north[i])) * f32(0.5)
            around = (abs(north[i - 1]) + abs(north[i + 1]) + abs(own[i - 2]) + abs(north2[i])) * f32(0.25)
            further = (abs(north[i - 2]) + abs(north[i + 2]) + abs(north2[i - 1]) + abs(north2[i + 1])) * f32(
                0.25
            )
            behind = (
                abs(back[i]) * f32(2)
                + abs(back[i - 1])
                + abs(back[i + 1])
                + abs(back_north[i])
                + abs(back_south[i])
            )
            behind = (behind + abs(cube[i]) * f32(2)) * f32(0.125)
            if row == 1:
                closest, around, further, behind = closest + recent * f32(0.5), recent, recent, recent
            spread = (
                closest * f32(0.27)
                + around * f32(0.25)
                + further * f32(0.13)
                + behind * f32(0.22)
                + recent * f32(0.13)
                + f32(0.02)
            )
            grade = _grade(spread * f32(64), 160)
            shift = min(max((grade >> 1) - 7, 0), MOST_SHIFT)
            level, unit = min(grade - 2 * shift + 2 * (shift > 0), 17), f32(1) / f32(1 << shift)
            inverse = f32(1) / spread
            scale = sign / (spread + f32(0.25)) * f32(2)

            # The value that a plateau or an edge would repeat.
            corner, up, under = above[i - 1], above[i], plane[i]
            likely = up if west == corner else under if plane[i - 1] == west and up != west else west
            pattern = (west == up) + 2 * (west == corner) + 4 * (up == corner) + 8 * (likely == above[i + 1])
            pattern += 16 * (likely == under) + 32 * (likely == values[i - 2]) + 64 * (likely == plane[i + 1])
            likely_residual = minus(minus(likely, guess) ^ flip, flip)
            likely_symbol, _ = split(likely_residual, shift)

            to_west, to_north = (
                _signed_grade(-change * scale),
                _signed_grade((f32(minus(up, west)) - change) * scale),
            )
            coarse = level >> 1
            slots[0] = (level * 8 + (i64(lean * f32(15.9)) if shift == 0 else 0)) * 2 + flat
            slots[1] = (level * 12 + _grade(closest * inverse * f32(16), 11)) * 12 + _grade(
                behind * inverse * f32(16), 11
            )
            slots[2] = (coarse * 15 + to_west) * 15 + to_north
            slots[3] = (coarse * 15 + _signed_grade(correction * scale * f32(4))) * 15 + _signed_grade(
                (f32(minus(under, west)) - change) * scale
            )
            slots[4] = (coarse * 15 + _signed_grade(own[i - 1] * scale)) * 15 + _signed_grade(
                north[i] * scale
            )
            slots[5] = ((guess >> shift + 2 * (level > 13) & 127) * 9 + coarse) * 2 - flip
            activity = _sum(magnitude(features), work) / f32(count)
            slots[6] = (level * 16 + _grade(activity * inverse * f32(4), 15)) * 12 + _grade(
                recent * inverse * f32(16), 11
            )
            texture = 0
            for neighbour in (west, up, above[i + 1], under, plane[i + 1]):
                texture = texture * 5 + _near(minus(minus(neighbour, guess) ^ flip, flip) >> shift)
            slots[7] = texture
            slots[_MODELS] = pattern * 32 + min(grade, 62) // 2
            slots[_MODELS + 1] = (likely & 255) * 16 + (pattern & 15)
            slots[_MODELS + 2] = (likely_symbol * 16 + min(shift, 15)) * 8 + (pattern & 7)

            # The distribution.
            total = load(logits, slots[0] * SYMBOLS, SYMBOLS)
            for model in range(1, _MODELS):
                total = total + load(logits, (model * _SLOTS + slots[model]) * SYMBOLS, SYMBOLS)
            total = where(total < 16, where(total < -16, f32(-16), total), f32(16))
            z = (load(_CENTRES, 0, SYMBOLS) + lean * unit) * (f32(1) / (spread * unit * tune[8] + tune[10]))
            tail = z * z * f32(0.16) + f32(1)
            sizes = load(_SIZES, 0, SYMBOLS)
            masses = _exp(total) * (sizes / (tail * tail * tail + f32(0)) + f32(2e-5))
            boost = f32(0)
            for model in range(_MODELS, _MODELS + 3):
                boost += scalars[2 * (model * _SLOTS + slots[model])]
            length = WIDTHS[likely_symbol] + shift
            share = f32(1) / f32(1 << length) if likely_symbol != ESCAPE else f32(0)
            boost = f32(1) + min(
                max(boost + f32(length) * f32(0.7) * f32(pattern & 7 != 0), f32(-16)), f32(48)
            ) * f32(1 / 32)
            for _ in range(5):
                boost *= boost
            repeat = f32(0) if flat else share * boost
            store(work, _SPARE, masses)
            enlarged = f32(1) - share + repeat + f32(1e-6)
            masses = _only(likely_symbol, work[_SPARE + likely_symbol] * enlarged, masses)
            chances = masses * (f32(1) / _sum(masses, work))

            residual = minus(minus(values[i], guess) ^ flip, flip)
            symbol, low = split(residual, shift)
            symbol = _code_symbol(coder, writing, symbol, chances, work)
            repeats = symbol == likely_symbol and symbol != ESCAPE
            if repeats and length:
                repeats = _code_flag(coder, writing, residual == likely_residual, repeat / enlarged) == 1
            if repeats:
                residual = likely_residual
            elif symbol == ESCAPE:
                length = code_uniform(coder, writing, bit_length(fold(residual)) - 1, 6)
                residual = unfold(_code_plain(coder, writing, fold(residual), length) | 1 << length)
            else:
                residual = join(symbol, _code_plain(coder, writing, low, WIDTHS[symbol] + shift), shift)
            values[i] = plus(guess, minus(residual ^ flip, flip))
            own[i] = error = (f32(residual) + lean) * sign
            recent += (abs(error) - recent) * tune[4] + f32(1e-6)

            # Learning.
            gradient = _only(symbol, f32(1), chances * f32(0)) - chances
            for model in range(_MODELS):
                slot = model * _SLOTS + slots[model]
                scalars[2 * slot] += f32(1)
                rate = tune[12] / np.sqrt(scalars[2 * slot] + tune[13] * f32(100)) + tune[5]
                store(logits, slot * SYMBOLS, load(logits, slot * SYMBOLS, SYMBOLS) + gradient * rate)
            surprise = f32(repeats) - work[_SPARE + likely_symbol] * f32(1 / TOTAL) * repeat / enlarged
            for model in range(_MODELS, _MODELS + 3):
                at = 2 * (model * _SLOTS + slots[model])
                scalars[at + 1] += surprise * surprise
                scalars[at] += surprise * (tune[9] / np.sqrt(scalars[at + 1] + f32(4)))
            features = _only(_TARGET, error + correction, features)
            trust = f32(1) / (spread + abs(error) * tune[14] * f32(0.3) + activity * tune[2] + tune[6])
            features = features * trust
            store(work, _SPARE, features)
            square = equations[run]
            for tap in range(count):
                store(
                    square, tap * _LANES, load(square, tap * _LANES, _LANES) + features * work[_SPARE + tap]
                )
        fill_margins(rows, row, margin, values[margin], values[margin + width - 1])
        fill_margins(errors, row, margin, own[margin], own[margin + width - 1])
