"""The thorough coder: it learns both the prediction and the distribution of its error as it goes.

Weighted least squares over the entries nearby corrects the fixed weights. The symbols' probabilities are
those of Student's distribution, times the exponential of a sum of vectors, one from each of four contexts.
These learn by gradient descent, as in multinomial logistic regression. The value that a plateau or an edge
would repeat has a learnt probability of its own. All floats are float32, and summed in a fixed order.
"""

import numpy as np

from lowrank_cli.codec import range_coder
from lowrank_cli.codec.predictive.stencil import (
    NORTH,
    NORTH2,
    PLANE,
    PLANE_NORTH,
    PLANE_SOUTH,
    RIGHT_MARGIN,
    SOURCES,
    TAPS,
    WEIGHT_BITS,
    Part,
    Stencil,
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
    aligned,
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
from lowrank_cli.runtime.lanes import (
    Lanes,
    as_bits,
    bit_count,
    bit_length,
    convert,
    gather,
    load,
    magnitude,
    permutation,
    store,
    where,
)
from lowrank_cli.runtime.types import Array

_ROW = TAPS + 1  # of the normal equations, with the right-hand side
_RUN, _MOST_RUNS = 32, 512  # entries that share a correction; and runs of a row that learn apart
_MODELS, _BOOSTS, _SLOTS = 4, 2, 4096
_INDICES = np.arange(SYMBOLS, dtype=np.float32)
_SIZES = (1 << WIDTHS).astype(np.float32)
_HALVED = 0.5 ** np.arange(64, dtype=np.float32)
_CENTRES = np.where(WIDTHS, FIRSTS / 2 + _SIZES / 4, (FIRSTS + 1) // 2 * (-1) ** FIRSTS).astype(np.float32)
_GAIN, _CORRECTION, _SPARE, _ENDS, _MATRIX = 0, 16, 32, 64, 96  # the places of vectors in `work`
# A correction that gains less than _LEAST_GAIN of the error uses up its credit, and then rests.
_CREDIT, _LEAST_GAIN, _RECOVERY = 32, 0.02, 0.001
_SLACK = 16  # added to each frequency, and more than rounding can take from it
_TINY = 1e-6  # keeps what decays from becoming subnormal

_swap8, _swap4, _swap2, _swap1 = (permutation([lane ^ step for lane in range(16)]) for step in (8, 4, 2, 1))
_back1, _back2, _back4, _back8, _back16 = (
    permutation([(lane - step) % SYMBOLS for lane in range(SYMBOLS)]) for step in (1, 2, 4, 8, 16)
)


def tile_of(shape: Array) -> Array:
    return shape


def encode(stencil: Stencil, part: Part, typical: int, weights: Array) -> bytes:
    coder = range_coder.writer(4 * int(part.shape.prod()) + 8)
    _run(stencil, part, typical, weights, True, coder)
    return range_coder.finish(coder)


def decode(data: bytes, stencil: Stencil, part: Part, typical: int, weights: Array) -> None:
    coder = range_coder.reader(data)
    _run(stencil, part, typical, weights, False, coder)
    range_coder.check(coder)


def _run(stencil: Stencil, part: Part, typical: int, weights: Array, writing: bool, coder: Array) -> None:
    width = int(part.shape[3])
    rows = np.zeros((1 + part.shape[:3].prod(), stencil.margin + width + RIGHT_MARGIN), np.int64)
    rows[0], inside = typical, rows[1:, stencil.margin : -RIGHT_MARGIN].reshape(part.shape)
    if writing:
        inside[...] = part.view(part.integers)
    free, runs = part.view(part.free).flatten() if len(part.free) else part.free, -(-width // _RUN)
    equations = aligned((runs if len(rows) > 8 and runs <= _MOST_RUNS else 1) * _ROW**2, np.float32)
    fixed = np.pad(weights / (1 << WEIGHT_BITS), [(0, 0), (0, 1)]).astype(np.float32)
    logits, tallies = (
        aligned(_MODELS * _SLOTS * SYMBOLS, np.float32),
        np.zeros(((_MODELS + _BOOSTS + 1) * _SLOTS, 2), np.float32),
    )
    scratch = (
        np.empty(rows.shape[1], np.float32),
        aligned(_MATRIX + _ROW**2, np.float32),
        np.zeros(SOURCES + _ROW, np.int64),
    )
    geometry = free, part.shape, stencil.taps, stencil.margin
    _code(
        rows,
        rows.ravel(),
        np.zeros(rows.shape, np.float32),
        *geometry,
        fixed,
        equations.reshape(-1, _ROW**2),
        logits,
        tallies,
        *scratch,
        writing,
        coder,
    )
    if not writing:
        part.view(part.integers)[...] = inside


@inlined
def _fill_margins(row: Array, margin: int, first: float, last: float) -> None:
    for i in range(margin):
        row[i] = first
    for i in range(len(row) - RIGHT_MARGIN, len(row)):
        row[i] = last


@inlined
def _sum(lanes: Lanes, work: Array) -> float:
    """Of 16 lanes, by halves."""
    lanes = lanes + _swap8(lanes)
    lanes = lanes + _swap4(lanes)
    lanes = lanes + _swap2(lanes)
    store(work, _SPARE, lanes + _swap1(lanes))
    return work[_SPARE]  # type: ignore[no-any-return]


@inlined
def _only(symbol: int, value: float, others: Lanes) -> Lanes:
    return where(magnitude(load(_INDICES, 0, SYMBOLS) - f32(symbol)) < 0.5, value, others)


@inlined
def _exp(x: Lanes) -> Lanes:
    """Roughly, as (1 + x/32)³², and in the same bits everywhere."""
    x = x * f32(1 / 32) + f32(1)
    for _ in range(5):
        x = x * x
    return x


@inlined
def _grade(x: float, most: int) -> int:
    """About 2 log₂ x, from 0 to `most`."""
    return min(max((i64(np.float32(x).view(np.int32)) >> 22) - 254, 0), most)


@inlined
def _signed_grade(x: float) -> int:
    """From 0 to 14."""
    grade = _grade(abs(x) + f32(1), 7)
    return 7 + (grade if x > 0 else -grade)


@inlined
def _residual(value: int, guess: int, flip: int) -> int:
    return minus(minus(value, guess) ^ flip, flip)


@inlined
def _nearby_errors(errors: Array, sources: Array, start: int, width: int, nearby: Array) -> None:
    """The part of the expected error that comes from other rows."""
    north, north2 = errors[sources[NORTH], start - 2 :], errors[sources[NORTH2], start - 1 :]
    plane, before, after = (
        errors[sources[PLANE], start - 1 :],
        errors[sources[PLANE_NORTH], start:],
        errors[sources[PLANE_SOUTH], start:],
    )
    for x in range(width):
        near = abs(north[x + 1]) + abs(north[x + 3]) + abs(north2[x + 1]) + abs(plane[x + 1])
        far = abs(north[x]) + abs(north[x + 4]) + abs(north2[x]) + abs(north2[x + 2])
        behind = abs(plane[x]) + abs(plane[x + 2]) + abs(before[x]) + abs(after[x])
        nearby[x] = (
            abs(north[x + 2]) * f32(0.135) + near * f32(0.0625) + far * f32(0.0325) + behind * f32(0.037)
        )


@inlined
def _solve(equations: Array, run: int, work: Array) -> None:
    """The correction to the weights, from this run's equations and its neighbours', by elimination."""
    left, own, right = equations[max(run - 1, 0)], equations[run], equations[min(run + 1, len(equations) - 1)]
    matrix, memory = work[_MATRIX:], f32(0.7 if len(equations) > 1 else 0.99)
    for at in range(0, TAPS * _ROW, _ROW):
        mine = load(own, at, _ROW)
        store(matrix, at, mine + (load(left, at, _ROW) + load(right, at, _ROW)) * f32(0.25))
        store(own, at, mine * memory + f32(_TINY))
    for i in range(TAPS):
        inverse = f32(1) / (matrix[i * (_ROW + 1)] + f32(20))
        scaled = load(matrix, i * _ROW, _ROW) * inverse
        for j in range(i + 1, TAPS):
            store(matrix, j * _ROW, load(matrix, j * _ROW, _ROW) - scaled * matrix[i * _ROW + j])
        store(matrix, i * _ROW, scaled)
    work[_GAIN] = 0
    for i in range(TAPS - 1, -1, -1):
        weight = matrix[i * _ROW + TAPS]
        for j in range(TAPS - 1, i, -1):
            weight -= matrix[i * _ROW + j] * work[_CORRECTION + j]
        work[_CORRECTION + i] = weight if abs(weight) < 16 else 0
        work[_GAIN] += work[_CORRECTION + i]


@inlined
def _code_plain(coder: Array, writing: bool, value: int, count: int) -> int:
    found = 0
    for done in range(0, count, 16):
        found |= code_uniform(coder, writing, value >> done, min(count - done, 16)) << done
    return found


@inlined
def _code_flag(coder: Array, writing: bool, flag: bool, chance: float) -> bool:
    return (
        code_bit(coder, writing, i64(flag), TOTAL - min(max(i64(chance * f32(TOTAL)), 16), TOTAL - 16)) == 1
    )


@inlined
def _code_symbol(coder: Array, writing: bool, symbol: int, masses: Lanes, work: Array) -> tuple[int, Lanes]:
    """Also returns the chances."""
    index, sums = load(_INDICES, 0, SYMBOLS), masses
    sums = sums + where(index < 1, f32(0), _back1(sums))
    sums = sums + where(index < 2, f32(0), _back2(sums))
    sums = sums + where(index < 4, f32(0), _back4(sums))
    sums = sums + where(index < 8, f32(0), _back8(sums))
    sums = sums + where(index < 16, f32(0), _back16(sums))
    store(work, _SPARE, sums)
    scale = f32(TOTAL - 2 * SYMBOLS * _SLACK) / work[_SPARE + SYMBOLS - 1]
    ends = sums * scale + (index + f32(1)) * f32(_SLACK)
    store(work, _ENDS, ends)
    if not writing:
        symbol = min(bit_count(as_bits(ends < f32(peek(coder) + 1))), ESCAPE)
    start = i64(work[u64(_ENDS + symbol - 1)]) if symbol else 0
    if writing:
        put(coder, start, i64(work[u64(_ENDS + symbol)]) - start)
    else:
        take(coder, start, i64(work[u64(_ENDS + symbol)]) - start)
    return symbol, masses * (scale * f32(1 / TOTAL))


@inlined
def _code_change(coder: Array, writing: bool, changes: bool, tally: Array) -> bool:
    """Whether an entry differs from neighbours that are all equal."""
    changes = _code_flag(coder, writing, changes, (tally[0] + f32(0.3)) / (tally[1] + f32(1)))
    tally[0] = tally[0] * f32(0.9999) + f32(changes) + f32(_TINY)
    tally[1] = tally[1] * f32(0.9999) + f32(1)
    return changes


@inlined
def _masses(logits: Array, slots: tuple[int, ...], lean: float, spread: float) -> Lanes:
    total = load(logits, slots[0] * SYMBOLS, SYMBOLS)
    for slot in slots[1:]:
        total = total + load(logits, slot * SYMBOLS, SYMBOLS)
    z = (load(_CENTRES, 0, SYMBOLS) + lean) * (f32(1) / (spread + f32(0.15)))
    tail = z * z * f32(0.16) + f32(1)
    prior = load(_SIZES, 0, SYMBOLS) / (tail * tail * tail) + f32(4e-05)
    return _exp(where(total < 16, where(total < -16, f32(-16), total), f32(16))) * prior


@inlined
def _slowed(tally: Array, first: float, weight: float) -> float:
    """A rate that falls from `first` as 0.5 / √(the sum of the weights so far). The tally holds its fall."""
    rate = first - tally[1]
    tally[1] += rate * rate * rate * (weight + weight)
    return rate  # type: ignore[no-any-return]


@inlined
def _descend(logits: Array, tallies: Array, slots: tuple[int, ...], gradient: Lanes) -> None:
    for slot in slots:
        rate = _slowed(tallies[u64(slot)], f32(0.1), f32(1)) + f32(0.01)
        store(logits, slot * SYMBOLS, load(logits, slot * SYMBOLS, SYMBOLS) + gradient * rate)


@inlined
def _observe(square: Array, features: Lanes, wanted: float, doubt: float, work: Array) -> None:
    """Add an entry to the normal equations."""
    row = where(load(_INDICES, 0, _ROW) < TAPS, features, wanted) * (f32(1) / doubt)
    store(work, _SPARE, row)
    for tap in range(TAPS):
        store(square, tap * _ROW, load(square, tap * _ROW, _ROW) + row * work[_SPARE + tap])


@compiled(allocates=False)
def _code(
    rows: Array,
    flat: Array,
    errors: Array,
    free: Array,
    shape: Array,
    taps: Array,
    margin: int,
    fixed: Array,
    equations: Array,
    logits: Array,
    tallies: Array,
    nearby: Array,
    work: Array,
    sources: Array,
    writing: bool,
    coder: Array,
) -> None:
    width, places, recent = shape[3], sources[SOURCES:], f32(0)
    typical, corrects, credit = flat[0], True, f32(_CREDIT)
    for row in range(1, len(rows)):
        weights = load(fixed, _ROW * find_sources(shape, row, sources), _ROW)
        _nearby_errors(errors, sources, margin, width, nearby)
        for tap in range(TAPS):
            places[tap] = sources[taps[tap, 0]] * rows.shape[1] + margin + taps[tap, 1]
        # These start one entry to the left of the row.
        values, above, plane = (
            rows[row, margin - 1 :],
            rows[sources[NORTH], margin - 1 :],
            rows[sources[PLANE], margin - 1 :],
        )
        own, north = errors[row, margin:], errors[sources[NORTH], margin:]
        _fill_margins(rows[row], margin, above[1], 0)
        solved, error, before = -1, north[0], north[0]
        for x in range(width):
            west, corner, up, under = values[x], above[x], above[x + 1], plane[x + 1]
            if len(free) and free[u64((row - 1) * width + x)]:
                values[x + 1] = plus(west, minus(up, west) >> 1) if row > 1 else west
                own[x] = error = before = (abs(error) + abs(north[x])) * f32(0.5) + f32(_TINY)
                continue
            varies = flat[u64(places[1] + x)] ^ west | flat[u64(places[2] + x)] ^ west
            if not varies:
                for tap in range(3, TAPS):
                    varies |= flat[u64(places[tap] + x)] ^ west
            if not varies:
                context = 32 * _grade(nearby[x] * f32(512), 15) + _grade(recent * f32(4096), 31)
                tally = tallies[(_MODELS + _BOOSTS) * _SLOTS + 2 * context + (west == typical)]
                if not _code_change(coder, writing, values[x + 1] != west, tally):
                    values[x + 1], recent = west, recent * f32(0.9) + f32(_TINY)
                    own[x] = error = before = f32(0)
                    continue

            # The prediction, and the size of its error.
            run, correction = min(x // _RUN, len(equations) - 1), f32(0)
            if x // _RUN != solved:
                solved, corrects = x // _RUN, credit > (0 if corrects else _CREDIT)
                if corrects:
                    _solve(equations, run, work)
            features = convert(gather(flat, load(places, 0, _ROW) + x) - west, np.float32)
            first = _sum(features * weights, work)
            if corrects:  # of the features less `first`, without waiting for that
                correction = _sum(features * load(work, _CORRECTION, _ROW), work) - first * work[_GAIN]
            change = min(max(first + correction, f32(-(2.0**62))), f32(2.0**62))
            whole = np.rint(change)
            guess, flip = plus(west, i64(whole)), -i64(change > whole)
            sign, lean = f32(1 + 2 * flip), abs(change - whole)
            spread = nearby[x] if row > 1 else recent * f32(0.67)
            spread += abs(error) * f32(0.135) + abs(before) * f32(0.0625) + recent * f32(0.13) + f32(0.02)
            grade = _grade(spread * f32(64), 127)
            shift = min(max((grade >> 1) - 7, 0), MOST_SHIFT)
            level = min(grade, 16 + (grade & 1))
            unit, scale = _HALVED[u64(shift)], sign * f32(2) / (spread + f32(0.25))

            # The contexts.
            to_west = _signed_grade(-change * scale)
            to_north = _signed_grade((f32(minus(up, west)) - change) * scale)
            misses = _signed_grade(error * scale) * 15 + _signed_grade(north[x] * scale)
            ahead, beyond, texture = above[x + 2], plane[x + 2], 0
            for neighbour in (west, up, ahead, under, beyond):
                texture = texture * 5 + min(max(_residual(neighbour, guess, flip) >> shift, -2), 2) + 2
            slots = (
                (level * 15 + to_west) * 15 + to_north,
                _SLOTS + (level >> 1) * 225 + misses,
                2 * _SLOTS + ((guess >> shift + 2 * (level > 13) & 127) * 9 + (level >> 1)) * 2 - flip,
                3 * _SLOTS + texture,
            )
            likely = up if west == corner else under if plane[x] == west and up != west else west
            pattern = (west == up) + 2 * (west == corner) + 4 * (up == corner) + 8 * (likely == ahead)
            wider = pattern + 16 * ((likely == under) + 2 * (likely == beyond) + 4 * (likely == typical))
            by_value = (_MODELS + 1) * _SLOTS + (likely & 255) * 16 + pattern
            boosts = u64(_MODELS * _SLOTS + wider * 32 + min(grade >> 1, 31)), u64(by_value)

            # The distribution.
            masses = _masses(logits, slots, lean * unit, spread * unit)
            likely_residual = _residual(likely, guess, flip)
            likely_symbol = split(likely_residual, shift)[0]
            length = WIDTHS[u64(likely_symbol)] + shift
            boost = tallies[boosts[0], 0] + tallies[boosts[1], 0]
            boost += f32(length * (pattern & 7 != 0)) * f32(0.7)
            share = _HALVED[u64(length)] if likely_symbol != ESCAPE else f32(0)
            repeat = share * _exp(min(max(boost, f32(-16)), f32(48))) if varies else f32(0)
            enlarged = f32(1) - share + repeat + f32(_TINY)
            masses = masses * _only(likely_symbol, enlarged, load(_SIZES, 0, SYMBOLS) * f32(0) + f32(1))

            residual = _residual(values[x + 1], guess, flip)
            symbol, low = split(residual, shift)
            symbol, chances = _code_symbol(coder, writing, symbol, masses, work)
            store(work, _SPARE, chances)
            repeats = symbol == likely_symbol and symbol != ESCAPE
            if repeats and length:
                repeats = _code_flag(coder, writing, residual == likely_residual, repeat / enlarged)
            if symbol == ESCAPE:
                length = code_uniform(coder, writing, bit_length(fold(residual)) - 1, 6)
                found = unfold(_code_plain(coder, writing, fold(residual), length) | 1 << length)
            elif repeats and length:
                found = likely_residual
            else:
                found = join(symbol, _code_plain(coder, writing, low, WIDTHS[u64(symbol)] + shift), shift)
            if not writing:
                residual, values[x + 1] = found, plus(guess, minus(found ^ flip, flip))
            error, before = (f32(residual) + lean) * sign, error
            own[x], recent = error, recent + (abs(error) - recent) * f32(0.25) + f32(_TINY)

            # Learning.
            _descend(logits, tallies, slots, _only(symbol, f32(1), chances * f32(0)) - chances)
            surprise = f32(repeats) - work[u64(_SPARE + likely_symbol)] * (repeat / enlarged)
            for each in boosts:
                tallies[each, 0] += surprise * _slowed(tallies[each], f32(0.25), surprise * surprise)
            if not corrects:
                credit += f32(_RECOVERY)
                continue
            gain = (abs(error + correction) - abs(error)) / (spread + abs(error) + abs(correction) + f32(0.1))
            credit = min(credit + gain - f32(_LEAST_GAIN), f32(8 * _CREDIT))
            features = where(load(_INDICES, 0, _ROW) < TAPS, features - first, f32(0))
            doubt = spread + abs(error) * f32(0.15) + _sum(magnitude(features), work) * f32(0.001) + f32(0.4)
            _observe(equations[run], features, error + correction, doubt, work)
        _fill_margins(rows[row], margin, values[1], values[width])
        _fill_margins(errors[row], margin, own[0], own[width - 1])
