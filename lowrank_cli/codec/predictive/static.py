"""The quick coder: fixed weights, and rANS (Duda, 2013) with a stored table for each size of nearby errors.

A part is cut into 32 tiles, which are coded in step, one in each lane of a vector. Only the last few rows
are held, with the lanes side by side. Entries have 32 bits, and their arithmetic wraps.
"""

import math
from itertools import product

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
    TAPS,
    WEIGHT_BITS,
    Part,
    Stencil,
    find_sources,
    position,
)
from lowrank_cli.codec.predictive.symbols import DIRECT, END, ESCAPE, SYMBOLS, aligned, f32, u64
from lowrank_cli.runtime.compiling import compiled, inlined
from lowrank_cli.runtime.lanes import (
    Lanes,
    as_bits,
    bit_count,
    bit_length,
    compress,
    convert,
    expand,
    gather,
    load,
    magnitude,
    nearest,
    one_by_one,
    patterns,
    prefetch,
    quotient,
    store,
    where,
)
from lowrank_cli.runtime.types import Array

_LANES = 32  # two or more registers, so that one works while another waits for its table
_ALL = (1 << _LANES) - 1
_PRECISION, _STATE_BITS = 10, 15  # a state is at least 2¹⁵, and gives or takes 16 bits at a time
_SLOTS, _LEAST_STATE = 1 << _PRECISION, 1 << _STATE_BITS
_CONTEXTS, _FREE = 55, 54  # the last has one symbol, which costs nothing
_CODES, _TALLIES = 1 << 11, 4  # a run of one symbol is counted in several places, so that no count waits
_MOST_SHIFT, _MOST_CHANGE = 29, 2.0**30
_TINY = 1e-4  # keeps what decays from becoming subnormal
_COUNTS = np.append(0, np.cumsum(1 << np.arange(255) // 8))  # that a byte stands for
_SYMBOLS = np.arange(SYMBOLS)


def tile_of(shape: Array) -> Array:
    """The longest side is halved, five times. Each row has a cost, so the last side counts half."""
    tile = shape.tolist()
    for _ in range(5):
        sides = [*tile[:-1], tile[-1] / 2 + 0.75]
        axis = sides.index(max(sides))
        tile[axis] = (tile[axis] + 1) // 2
    return np.array(tile)


def encode(stencil: Stencil, part: Part, typical: int, weights: Array) -> bytes:
    count = math.prod(tile_of(part.shape).tolist()) * _LANES
    codes, plain = np.empty(count, np.uint16), np.empty(count, np.int32)
    counts, states = np.zeros(_TALLIES * _CODES, np.int32), np.full(_LANES, _LEAST_STATE, np.int32)
    _run(stencil, part, typical, weights, counts, codes, plain, states)
    counts = counts.reshape(_TALLIES, -1, SYMBOLS)[:, :_FREE].sum(axis=0)
    marks, lengths = (
        _COUNTS.searchsorted(counts).astype(np.uint8),
        ((counts > 0) * (_SYMBOLS + 1)).max(axis=1),
    )
    tables = (
        string(lengths.astype(np.uint8).tobytes().rstrip(b"\0"))
        + marks[lengths[:, None] > _SYMBOLS].tobytes()
    )
    words = np.empty(3 * count + 4 * _LANES, np.uint16)
    start = _push(codes, plain, _intervals(marks, 0)[0], states, words)
    data: bytes = (
        tables + states.astype("<i4").tobytes() + words[start:-_LANES].astype("<u2", copy=False).tobytes()
    )
    return data


def decode(data: bytes, stencil: Stencil, part: Part, typical: int, weights: Array) -> None:
    fields, marks = Fields.of(data), np.zeros((_FREE, SYMBOLS), np.uint8)
    listed = np.frombuffer(fields.string(_FREE).ljust(_FREE, b"\0"), np.uint8)[:, None] > _SYMBOLS
    marks[listed] = np.frombuffer(fields.take(int(np.count_nonzero(listed))), np.uint8)
    states, coded = np.frombuffer(fields.take(4 * _LANES), "<i4").astype(np.int32), fields.rest()
    words = np.frombuffer(coded + bytes(2 * _LANES + 2 + len(coded) % 2), "<u2").astype(np.uint16)
    slots = _intervals(marks, _CONTEXTS * _SLOTS)[1]
    used = _run(stencil, part, typical, weights, slots, words, np.empty(0, np.int32), states)
    if 2 * used != len(coded) or states.tolist() != [_LEAST_STATE] * _LANES:
        raise Damaged("the coded stream is not valid")


def _intervals(marks: Array, slots: int) -> tuple[Array, Array]:
    tables = np.empty(_CONTEXTS * SYMBOLS, np.int32), np.empty(slots, np.int32)
    _tabulate(marks, *tables)
    return tables


@compiled(allocates=False)
def _tabulate(marks: Array, by_symbol: Array, by_slot: Array) -> None:
    """Each symbol's frequency, start and number, packed in 12, 12 and 5 bits. `by_slot` may be empty."""
    for context in range(_CONTEXTS):
        own, total, largest, start = by_symbol[context * SYMBOLS :], 0, 0, 0
        for symbol in range(SYMBOLS if context < _FREE else 0):
            total += _COUNTS[marks[context, symbol]]
            largest = symbol if marks[context, symbol] > marks[context, largest] else largest
        left = _SLOTS
        for symbol in range(SYMBOLS):
            count = _COUNTS[marks[context, symbol]] if total else 0
            own[symbol] = max(count * _SLOTS // total, 1) if count else 0
            left -= own[symbol]
        own[largest] += left
        for symbol in range(SYMBOLS):
            frequency = own[symbol]
            own[symbol] = interval = frequency << 17 | start << 5 | symbol
            for slot in range(frequency if len(by_slot) else 0):
                by_slot[u64(context * _SLOTS + start + slot)] = interval
            start += frequency


def _run(stencil: Stencil, part: Part, typical: int, weights: Array, *streams: Array) -> int:
    tile = tile_of(part.shape)
    cubes, depth, height, width = sides = tile.tolist()
    starts = (range(0, whole, side) for whole, side in zip(part.shape.tolist(), sides, strict=True))
    # A lane without a tile lies outside the part.
    corners = np.array([*product(*starts), *[part.shape.tolist()] * _LANES][:_LANES])
    reach = max(depth, 2) * height if cubes > 1 else 2 * height if depth > 1 else 3
    pitch = (stencil.margin + width + RIGHT_MARGIN) * _LANES
    held = (2 + min(reach, cubes * depth * height - 1)) * pitch
    rows, errors = aligned(held, np.int32), aligned(held, np.float32)
    rows[:pitch] = np.int64(typical).astype(np.int32)
    scratch = (
        np.empty(width * _LANES, np.uint8),
        np.empty(SOURCES + _LANES + TAPS, np.int64),
        np.empty(TAPS, np.float32),
    )
    geometry = part.shape - corners, corners @ part.strides, part.strides, tile, stencil.taps, stencil.margin
    return _code(
        part.integers, part.free.view(np.uint8), *geometry, weights, rows, errors, *scratch, *streams
    )


@inlined
def _negated(lanes: Lanes, flip: Lanes) -> Lanes:
    """Where `flip` is −1 rather than 0."""
    return (lanes ^ flip) - flip


@inlined
def _at_most(lanes: Lanes, most: float) -> Lanes:
    return where(lanes < most, lanes, most)


@inlined
def _at_least(lanes: Lanes, least: float) -> Lanes:
    return where(lanes < least, least, lanes)


@inlined
def _ones(count: Lanes) -> Lanes:
    return (count * 0 - 1 << count) ^ -1


@inlined
def _lengths(symbol: Lanes, shift: Lanes) -> Lanes:
    """Of the plain bits."""
    return where(
        symbol < ESCAPE, _at_most(where(symbol < DIRECT, shift, symbol - (DIRECT - 2) + shift), 32), 32
    )


@inlined
def _spill(state: Lanes, most: Lanes, words: Array, word: int) -> tuple[Lanes, int]:
    """States above `most` put their low halves before `word`."""
    full = most < state
    word -= bit_count(as_bits(full))
    compress(words, word, full, state)
    return where(full, state >> 16, state), word


@inlined
def _refill(state: Lanes, words: Array, word: int) -> tuple[Lanes, int]:
    low = state < _LEAST_STATE
    state = where(low, state << 16 | expand(words, word, low), state)
    return state, min(word + bit_count(as_bits(low)), len(words) - _LANES)


@compiled(allocates=False)
def _push(codes: Array, plain: Array, intervals: Array, states: Array, words: Array) -> int:
    """Code the symbols and plain bits, last first, into the end of `words`. Returns where they start."""
    state, word = load(states, 0, _LANES), len(words) - _LANES
    for at in range(len(codes) - _LANES, -1, -_LANES):
        code = convert(load(codes, at, _LANES), np.int32)
        lengths, done = _lengths(code & SYMBOLS - 1, code >> 11), 0
        while as_bits(lengths < done + 1) != _ALL:
            done += _STATE_BITS
        while done:
            done -= _STATE_BITS
            count = _at_most(_at_least(lengths - done, 0), _STATE_BITS)
            state, word = _spill(state, _ones(count ^ 31), words, word)
            state = state << count | load(plain, at, _LANES) >> done & _ones(count)
        interval = gather(intervals, code & _CODES - 1)
        frequency = interval >> 17
        state, word = _spill(state, (frequency << 31 - _PRECISION) - 1, words, word)
        state = state - quotient(state, frequency) * (frequency - _SLOTS) + (interval >> 5 & _SLOTS - 1)
    store(states, 0, state)
    return word


@inlined
def _write(
    residual: Lanes, shift: Lanes, context: Lanes, counts: Array, codes: Array, plain: Array, at: int
) -> None:
    centred = residual + (_ones(shift) + 1 >> 1)
    folded = centred >> shift << 1 ^ centred >> 31
    widths = bit_length(folded - (DIRECT - 4)) - 1
    symbol = where(folded < DIRECT, folded, widths + (DIRECT - 2))
    symbol = where(folded < 0, ESCAPE, where(folded < END, symbol, ESCAPE))
    store(codes, at, (shift << 11) + (context << 5) + symbol)
    if as_bits(_lengths(symbol, shift) < 1) != _ALL:
        low = folded - (DIRECT - 4) << shift | centred & _ones(
            shift
        )  # what lies above its length is not coded
        store(plain, at, where(symbol < ESCAPE, low, residual))
    for lane in range(_LANES):
        counts[u64(lane % _TALLIES * _CODES + (codes[u64(at + lane)] & _CODES - 1))] += 1


@inlined
def _read(
    state: Lanes, shift: Lanes, context: Lanes, slots: Array, words: Array, word: int
) -> tuple[Lanes, Lanes, int]:
    slot = state & _SLOTS - 1
    interval = gather(slots, (context << _PRECISION) + slot)
    state = (interval >> 17) * (state >> _PRECISION) + slot - (interval >> 5 & _SLOTS - 1)
    state, word = _refill(state, words, word)
    symbol = interval & SYMBOLS - 1
    if as_bits((shift << 5) + symbol < DIRECT) == _ALL:
        return symbol >> 1 ^ symbol << 31 >> 31, state, word
    lengths, low, done = _lengths(symbol, shift), shift * 0, 0
    while as_bits(lengths < done + 1) != _ALL:
        count = _at_most(_at_least(lengths - done, 0), _STATE_BITS)
        low, done = low | (state & _ones(count)) << done, done + _STATE_BITS
        state, word = _refill(state >> count, words, word)
    first = where(symbol < DIRECT, symbol, _ones(_at_least(symbol - (DIRECT - 2), 0)) + (DIRECT - 3))
    folded = first + (low >> shift)
    centred = (folded >> 1 ^ folded << 31 >> 31) << shift | low & _ones(shift)
    return where(symbol < ESCAPE, centred - (_ones(shift) + 1 >> 1), low), state, word


@inlined
def _nearby_errors(errors: Array, north: int, north2: int, plane: int, south: int) -> Lanes:
    near = load(errors, north, _LANES) + load(errors, north + _LANES, _LANES) + load(errors, plane, _LANES)
    far = load(errors, north - _LANES, _LANES) + load(errors, north2, _LANES)
    return near + near + far + load(errors, plane + _LANES, _LANES) + load(errors, south, _LANES)


@compiled(allocates=False)
def _code(
    integers: Array,
    free: Array,
    rooms: Array,
    corners: Array,
    strides: Array,
    tile: Array,
    taps: Array,
    margin: int,
    weights: Array,
    rows: Array,
    errors: Array,
    gaps: Array,
    scratch: Array,
    factors: Array,
    table: Array,
    words: Array,
    plain: Array,
    states: Array,
) -> int:
    """Returns the count of words.

    A writer is given room in `plain`. It lists its symbols in `words`, and counts them in `table`.
    A lane's corner is its tile's place in `integers`, and its room is the shape of the part from there on.
    """
    writing, width, stride, word = len(plain) > 0, tile[3], u64(strides[3]), 0
    sources, lengths, places = scratch, scratch[SOURCES:], scratch[SOURCES + _LANES :]
    state, pitch = load(states, 0, _LANES), (margin + width + RIGHT_MARGIN) * _LANES
    recent, ring, turn = load(errors, 0, _LANES), len(rows) // pitch - 1, 0
    for row in range(1, tile[0] * tile[1] * tile[2] + 1):
        own, count, to_west = weights[find_sources(tile, row, sources)], 0, 1 << WEIGHT_BITS
        turn = turn + 1 if turn < ring else 1
        for source in range(SOURCES):
            held = turn - (row - sources[source])
            sources[source] = (
                (held if held > 0 else held + ring) * pitch if sources[source] else 0
            ) + margin * _LANES
        # Taps count from the entry before last, so that only one product has to wait for the last.
        for tap in range(TAPS):
            places[count] = sources[u64(taps[tap, 0])] + taps[tap, 1] * _LANES
            factors[count], to_west = own[tap] / (1 << WEIGHT_BITS), to_west - own[tap]
            count += own[tap] != 0 and tap != 1
        west_factor = f32(to_west / (1 << WEIGHT_BITS))
        here, north, north2 = sources[OWN], sources[NORTH], sources[NORTH2]
        plane, south, values = sources[PLANE], sources[PLANE_SOUTH], rows[here:]

        w, z, y = position(tile, row)
        offset = w * strides[0] + z * strides[1] + y * strides[2]
        for lane in range(_LANES):
            inside = (w < rooms[lane, 0]) & (z < rooms[lane, 1]) & (y < rooms[lane, 2])
            lengths[lane] = min(rooms[lane, 3], width) * inside
            for x in range(0, lengths[lane] + 7, 8):
                prefetch(integers, corners[lane] + offset + strides[2] * writing + x * strides[3])
        _interleave(integers, corners, offset, stride, lengths, values, writing)
        _interleave(free, corners, offset, stride, lengths, gaps, len(free) > 0)
        ends = convert(load(lengths, 0, _LANES), np.int32) * _LANES

        west, error = load(rows, north, _LANES), load(errors, north, _LANES)
        anchor = west
        for x in range(1, margin + 1):
            store(rows, here - x * _LANES, west)
        for at in range(0, width * _LANES, _LANES):
            change = load(errors, 0, _LANES)
            for tap in range(count):
                change = (
                    change
                    + convert(load(rows, places[u64(tap)] + at, _LANES) - anchor, np.float32)
                    * factors[u64(tap)]
                )
            change = change + convert(west - anchor, np.float32) * west_factor
            change = _at_least(_at_most(change, _MOST_CHANGE), -_MOST_CHANGE)
            whole = nearest(change)
            guess, flip = anchor + convert(whole, np.int32), patterns(whole - change) >> 31
            lean = magnitude(whole - change)

            near = _nearby_errors(errors, north + at, north2 + at, plane + at, south + at)
            spread = (near if row > 1 else recent) + recent * f32(0.5) + f32(0.25) + error * f32(3)
            grade = (patterns(spread) >> 22) - 250
            leaning = _at_most((patterns(lean + f32(1)) >> 20) & 7, 3)
            context = where(
                grade < 12, (grade << 2) + leaning, where(grade < 16, grade, (grade & 1) + 16) + 36
            )
            inside = ends - at
            if len(free):
                inside = where(load(gaps, at, _LANES) < 1, inside, 0)
            absent = inside < 1
            context = where(absent, _FREE, context)
            shift = where(absent, 0, _at_most(_at_least((grade >> 1) - 7, 0), _MOST_SHIFT))

            if writing:
                value = load(rows, here + at, _LANES)
                residual = where(absent, 0, _negated(value - guess, flip))
                _write(residual, shift, context, table, words, plain, word)
                word += _LANES
            else:
                residual, state, word = _read(state, shift, context, table, words, word)
                value = guess + _negated(residual, flip)
            filled = west + (load(rows, north + at, _LANES) - west >> 1) if row > 1 else west
            anchor, west = west, where(absent, filled, value)
            error = where(
                absent, (near + error * f32(6)) * f32(1 / 16), magnitude(convert(residual, np.float32) + lean)
            )
            recent = where(absent, recent, recent * f32(0.875) + f32(_TINY) + error)
            store(rows, here + at, west)
            store(errors, here + at, error + f32(_TINY))

        for x in range(1, margin + 1):
            store(rows, here - x * _LANES, load(rows, here, _LANES))
            store(errors, here - x * _LANES, load(errors, here, _LANES))
        for x in range(width, width + RIGHT_MARGIN):
            store(rows, here + x * _LANES, west)
            store(errors, here + x * _LANES, error + f32(_TINY))
        for lane in range(0 if writing else _LANES):
            start = u64(corners[lane] + offset)
            for x in range(lengths[lane]):
                one_by_one()
                integers[start + u64(x) * stride] = values[u64(x * _LANES + lane)]
    store(states, 0, state)
    return word


@inlined
def _interleave(
    flat: Array, corners: Array, offset: int, stride: int, lengths: Array, row: Array, needed: bool
) -> None:
    for lane in range(_LANES * needed):
        at = u64(corners[lane] + offset)
        for x in range(lane, lengths[lane] * _LANES, _LANES):
            one_by_one()
            row[u64(x)], at = flat[at], at + stride
