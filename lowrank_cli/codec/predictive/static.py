"""The quick coder: fixed weights, and rANS (Duda, 2013) with a stored table for each size of nearby errors.

A part is cut into 16 tiles, which are coded in step, one in each lane of a vector. Only the last few rows
are held, with the lanes side by side.
"""

import numpy as np

from lowrank_cli.codec.damage import Damaged
from lowrank_cli.codec.fields import Fields, string
from lowrank_cli.codec.predictive.stencil import (
    NORTH,
    NORTH2,
    OWN,
    PLANE,
    PLANE_SOUTH,
    RIGHT_MARGIN,
    SOURCES,
    TYPICAL,
    WEIGHT_BITS,
    Part,
    Stencil,
    find_sources,
    position,
)
from lowrank_cli.codec.predictive.symbols import (
    DIRECT,
    END,
    ESCAPE,
    MOST_SHIFT,
    SYMBOLS,
    aligned,
    as_bytes,
    as_words,
    code_bits,
    fold,
    i64,
    u64,
    unfold,
)
from lowrank_cli.runtime.compiling import compiled, inlined
from lowrank_cli.runtime.lanes import (
    Lanes,
    as_bits,
    bit_length,
    gather,
    load,
    permutation,
    quotient,
    store,
    total,
    where,
    widen,
)
from lowrank_cli.runtime.types import Array

_LANES = 16
_PRECISION, _LEAST_STATE = 12, 1 << 16
_SLOTS, _HALF = 1 << _PRECISION, 1 << WEIGHT_BITS - 1
_CONTEXTS, _FREE = 73, 72  # the last has one symbol, which costs nothing
_INDICES = np.arange(_LANES)
_COUNTS = np.append(0, np.cumsum(1 << np.arange(255) // 8))  # that a byte stands for
_back1, _back2, _back4, _back8 = (
    permutation([(lane - step) % _LANES for lane in range(_LANES)]) for step in (1, 2, 4, 8)
)


def tile_of(shape: Array) -> Array:
    """The longest side is halved, four times."""
    tile = shape.tolist()
    for _ in range(4):
        axis = tile.index(max(tile))
        tile[axis] = (tile[axis] + 1) // 2
    return np.array(tile)


def encode(stencil: Stencil, part: Part, typical: int, weights: Array) -> bytes:
    count = int(tile_of(part.shape).prod()) * _LANES
    codes, plain = np.empty(count, np.uint16), np.empty(count * 9 // 8 + 4, np.uint64)
    counts, states, plain[0] = np.zeros((_CONTEXTS, SYMBOLS), np.int32), np.full(_LANES, _LEAST_STATE), 0
    bits = _run(stencil, part, typical, weights, True, counts.ravel(), codes, plain, states)
    marks = np.searchsorted(_COUNTS, counts[:_FREE]).astype(np.uint8)
    rows = [row.tobytes().rstrip(b"\0") for row in marks]
    tables = string(b"".join(map(string, rows)).rstrip(b"\0"))
    start = _push(codes, _intervals(marks)[0].ravel(), states, np.empty(_LANES, np.uint16))
    words = states.astype("<u4").tobytes() + codes[start:].astype("<u2", copy=False).tobytes()
    return tables + string(as_bytes(plain, bits)) + words


def decode(data: bytes, stencil: Stencil, part: Part, typical: int, weights: Array) -> None:
    fields, marks = Fields.of(data), np.zeros((_FREE, SYMBOLS), np.uint8)
    tables = Fields.of(fields.string() + bytes(_FREE))
    for row in marks:
        if count := tables.number("a count of symbols", range(SYMBOLS + 1)):
            row[:count] = np.frombuffer(tables.take(count), np.uint8)
    intervals, frequencies = _intervals(marks)
    slots, used = np.zeros((_CONTEXTS, _SLOTS), np.int32), frequencies.any(axis=1)
    slots[used] = np.repeat(intervals.ravel(), frequencies.ravel()).reshape(-1, _SLOTS)
    plain, states = fields.string(), np.frombuffer(fields.take(4 * _LANES), "<u4").astype(np.int64)
    coded = fields.rest()
    words = np.frombuffer(coded + bytes(2 * _LANES + len(coded) % 2), "<u2").astype(np.uint16)
    bits = _run(stencil, part, typical, weights, False, slots.ravel(), words, as_words(plain), states)
    if (states != _LEAST_STATE).any() or (bits + 7) // 8 != len(plain):
        raise Damaged("the coded stream is not valid")


def _intervals(marks: Array) -> tuple[Array, Array]:
    """Each symbol's frequency, start and number, packed in 13, 12 and 5 bits; and the frequencies."""
    counts = np.vstack([_COUNTS[marks], np.arange(SYMBOLS) == 0])
    frequencies = np.maximum(counts * _SLOTS // np.maximum(counts.sum(axis=1, keepdims=True), 1), counts > 0)
    frequencies[np.arange(_CONTEXTS), counts.argmax(axis=1)] += (
        _SLOTS - frequencies.sum(axis=1)
    ) * counts.any(axis=1)
    starts = (frequencies.cumsum(axis=1) - frequencies) % _SLOTS
    return (frequencies << 17 | starts << 5 | np.arange(SYMBOLS)).astype(np.int32), frequencies


def _run(
    stencil: Stencil,
    part: Part,
    typical: int,
    weights: Array,
    writing: bool,
    table: Array,
    words: Array,
    plain: Array,
    states: Array,
) -> int:
    tile = tile_of(part.shape)
    cubes, depth, height, width = tile.tolist()
    corners = np.tile(part.shape, (_LANES, 1))  # a lane without a tile lies outside the part
    found = np.indices((-(-part.shape // tile)).tolist()).reshape(4, -1).T * tile
    corners[: len(found)] = found
    reach = max(depth, 2) * height if cubes > 1 else 2 * height if depth > 1 else 3
    pitch = (stencil.margin + width + RIGHT_MARGIN) * _LANES
    rows, errors = (aligned((2 + min(reach, cubes * depth * height - 1)) * pitch, np.int64) for _ in range(2))
    rows[:pitch], gaps = typical, np.empty(width * _LANES, np.int8)
    scratch = np.empty(SOURCES + 2 * _LANES + 2 * len(stencil.taps), np.int64)
    return _code(
        *part,
        tile,
        corners,
        stencil.taps,
        stencil.margin,
        weights,
        rows,
        errors,
        gaps,
        scratch,
        writing,
        table,
        words,
        plain.view(np.int64),
        states,
    )


@compiled(allocates=False)
def _push(codes: Array, intervals: Array, states: Array, spare: Array) -> int:
    """Code the symbols, last first, into the places that they leave. Returns the first of those."""
    state, word = load(states, 0, _LANES), len(codes)
    for at in range(word - _LANES, -1, -_LANES):
        interval = widen(gather(intervals, widen(load(codes, at, _LANES))))
        frequency = interval >> 17
        full = (frequency << 32 - _PRECISION) - 1 < state
        store(spare, 0, state)
        waiting = as_bits(full)
        while waiting:
            lane, word = bit_length(waiting) - 1, word - 1
            codes[u64(word)], waiting = spare[u64(lane)], waiting ^ 1 << lane
        state = where(full, state >> 16, state)
        state = state - quotient(state, frequency) * (frequency - _SLOTS) + (interval >> 5 & _SLOTS - 1)
    store(states, 0, state)
    return word


@inlined
def _before(lanes: Lanes) -> Lanes:
    """The sum of the lanes before each."""
    index = load(_INDICES, 0, _LANES)
    sums = lanes + where(index < 1, 0, _back1(lanes))
    sums = sums + where(index < 2, 0, _back2(sums))
    sums = sums + where(index < 4, 0, _back4(sums))
    return sums + where(index < 8, 0, _back8(sums)) - lanes


@inlined
def _negated(lanes: Lanes, flip: Lanes) -> Lanes:
    """Where `flip` is −1 rather than 0."""
    return (lanes ^ flip) - flip


@inlined
def _at_most(lanes: Lanes, most: int) -> Lanes:
    return where(lanes < most, lanes, most)


@inlined
def _ones(count: Lanes) -> Lanes:
    return ((count * 0 + 1) << count) - 1


@inlined
def _read(plain: Array, bits: int, lengths: Lanes) -> Lanes:
    places = _before(lengths) + bits
    words, used = _at_most(places >> 6, len(plain) - 2), places & 63
    return (
        gather(plain, words) >> used & _ones(used ^ 63) * 2 + 1 | gather(plain, words + 1) << 1 << (used ^ 63)
    ) & _ones(lengths)


@inlined
def _escapes(plain: Array, writing: bool, bits: int, lanes: int, residuals: Array) -> int:
    for lane in range(_LANES):
        if lanes >> lane & 1:
            folded = fold(residuals[lane])
            length = code_bits(plain, writing, bits, bit_length(folded) - 1, 6)
            folded = code_bits(plain, writing, bits + 6, folded & ~(-1 << length), length)
            residuals[lane], bits = unfold(folded | 1 << length), bits + 6 + length
    return bits


@compiled(allocates=False)
def _code(
    integers: Array,
    free: Array,
    shape: Array,
    strides: Array,
    tile: Array,
    corners: Array,
    taps: Array,
    margin: int,
    weights: Array,
    rows: Array,
    errors: Array,
    gaps: Array,
    scratch: Array,
    writing: bool,
    table: Array,
    words: Array,
    plain: Array,
    states: Array,
) -> int:
    """Returns the count of plain bits. A writer lists its symbols in `words`, and counts them in `table`."""
    width, stride, word, bits = tile[3], u64(strides[3]), 0, 0
    sources, spare, terms = scratch, scratch[SOURCES:], scratch[SOURCES + 2 * _LANES :]
    state, pitch = load(states, 0, _LANES), (margin + width + RIGHT_MARGIN) * _LANES
    recent = zero = state * 0
    for row in range(1, tile[0] * tile[1] * tile[2] + 1):
        own, count, all_weights = weights[find_sources(tile, row, sources)], 0, 0
        for source in range(TYPICAL):
            held = i64(u64(sources[source]) % u64(len(rows) // pitch - 1)) + 1 if sources[source] else 0
            sources[source] = held * pitch + margin * _LANES
        sources[TYPICAL] = margin * _LANES
        for tap in range(len(taps)):
            terms[count], terms[count + 1] = sources[taps[tap, 0]] + taps[tap, 1] * _LANES, own[tap]
            count, all_weights = count + 2 * (own[tap] != 0), all_weights + own[tap]
        here, north, north2 = sources[OWN], sources[NORTH], sources[NORTH2]
        plane, south, values = sources[PLANE], sources[PLANE_SOUTH], rows[here:]

        for x in range(width * _LANES):
            gaps[x] = 0
        for lane in range(_LANES):
            start, length = _span(shape, strides, tile, corners[lane], row)
            for x in range(length if writing else 0):
                values[u64(x * _LANES + lane)] = integers[u64(start) + u64(x) * stride]
            for x in range(length if len(free) else 0):
                gaps[u64(x * _LANES + lane)] = free[u64(start) + u64(x) * stride]
            for x in range(length, width):
                gaps[u64(x * _LANES + lane)] = 1

        west, error = load(rows, north, _LANES), load(errors, north, _LANES)
        for x in range(1, margin + 1):
            store(rows, here - x * _LANES, west)
        for at in range(0, width * _LANES, _LANES):
            change = zero + _HALF
            for term in range(0, count, 2):
                change = change + load(rows, terms[u64(term)] + at, _LANES) * terms[u64(term + 1)]
            change = change - west * all_weights
            guess, fraction = west + (change >> WEIGHT_BITS), (change & 2 * _HALF - 1) - _HALF
            flip = fraction >> 63 ^ -1
            lean = _negated(fraction, fraction >> 63) >> WEIGHT_BITS - 4

            near = (
                load(errors, north + at, _LANES)
                + load(errors, north + at + _LANES, _LANES)
                + load(errors, plane + at, _LANES)
            )
            near = near + near + load(errors, north + at - _LANES, _LANES) + load(errors, north2 + at, _LANES)
            near = near + load(errors, plane + at + _LANES, _LANES) + load(errors, south + at, _LANES)
            spread = (near if row > 1 else recent) + (recent >> 1) + error + error + error + 4
            octave = bit_length(spread)
            shift = _at_most(where(octave < 10, 0, octave - 10), MOST_SHIFT)
            level = (_at_most(octave, 11) - 3 << 1) + (spread >> octave - 2 & 1)
            known = widen(load(gaps, at, _LANES)) < 1
            context = where(known, (level << 2) + where(octave < 9, _at_most(lean >> 1, 3), 0), _FREE)
            shift = where(known, shift, 0)

            if writing:
                residual = where(known, _negated(load(rows, here + at, _LANES) - guess, flip), 0)
                centred = residual + (_ones(shift) + 1 >> 1)
                folded = centred >> shift << 1 ^ centred >> 63
                symbol = where(folded < DIRECT, folded, bit_length(folded - (DIRECT - 4)) + (DIRECT - 3))
                symbol = where(folded < 0, ESCAPE, where(folded < END, symbol, ESCAPE))
                store(words, word, (context << 5) + symbol)
                for lane in range(_LANES):
                    table[words[u64(word + lane)]] += 1
                word += _LANES
            else:
                slot = state & _SLOTS - 1
                interval = widen(gather(table, (context << _PRECISION) + slot))
                state = (interval >> 17) * (state >> _PRECISION) + slot - (interval >> 5 & _SLOTS - 1)
                empty = where(state < _LEAST_STATE, 1, zero)
                fresh = widen(gather(words, _before(empty) + word)) & 0xFFFF
                state = where(state < _LEAST_STATE, state << 16 | fresh, state)
                word = min(word + total(empty), len(words) - _LANES)
                symbol, centred, folded, residual = interval & SYMBOLS - 1, zero, zero, zero
            widths = where(symbol < DIRECT, 0, symbol - (DIRECT - 2))
            first = where(symbol < DIRECT, symbol, _ones(widths) + (DIRECT - 3))
            lengths, low = where(symbol < ESCAPE, widths + shift, 0), zero
            if as_bits(zero < lengths):
                if writing:
                    store(spare, 0, (folded - first << shift | centred & _ones(shift)) & _ones(lengths))
                    store(spare, _LANES, lengths)
                    bits = _write(plain, bits, spare)
                else:
                    low, bits = _read(plain, bits, lengths), bits + total(lengths)
            if not writing:
                folded = first + (low >> shift)
                residual = (_negated(folded + 1 >> 1, zero - (folded & 1)) << shift | low & _ones(shift)) - (
                    _ones(shift) + 1 >> 1
                )
            escaping = as_bits(symbol < ESCAPE) ^ (1 << _LANES) - 1
            if escaping:
                store(spare, 0, residual)
                bits = _escapes(plain, writing, bits, escaping, spare)
                residual = load(spare, 0, _LANES)

            filled = west + (load(rows, north + at, _LANES) - west >> 1) if row > 1 else west
            west = where(known, guess + _negated(residual, flip), filled)
            miss = (where(residual < -(1 << 52), -(1 << 52), _at_most(residual, 1 << 52)) << 4) + lean
            error = where(known, _negated(miss, miss >> 63), near + error * 6 >> 4)
            recent = where(known, recent + error - (recent + 7 >> 3), recent)
            store(rows, here + at, west)
            store(errors, here + at, error)

        for x in range(1, margin + 1):
            store(rows, here - x * _LANES, load(rows, here, _LANES))
            store(errors, here - x * _LANES, load(errors, here, _LANES))
        for x in range(width, width + RIGHT_MARGIN):
            store(rows, here + x * _LANES, west)
            store(errors, here + x * _LANES, error)
        for lane in range(0 if writing else _LANES):
            start, length = _span(shape, strides, tile, corners[lane], row)
            for x in range(length):
                integers[u64(start) + u64(x) * stride] = values[u64(x * _LANES + lane)]
    store(states, 0, state)
    return bits


@inlined
def _write(plain: Array, bits: int, spare: Array) -> int:
    """The values in `spare`, with their lengths after them."""
    for lane in range(_LANES):
        code_bits(plain, True, bits, spare[lane], 0)
        bits += spare[_LANES + lane]
    return bits


@inlined
def _span(shape: Array, strides: Array, tile: Array, corner: Array, row: int) -> tuple[int, int]:
    """Where a tile's row starts in the part, and how much of it lies inside."""
    w, z, y = position(tile, row)
    w, z, y, x = w + corner[0], z + corner[1], y + corner[2], corner[3]
    inside = w < shape[0] and z < shape[1] and y < shape[2]
    return w * strides[0] + z * strides[1] + y * strides[2] + x * strides[3], min(
        tile[3], shape[3] - x
    ) * inside
