"""The quick coder: fixed weights, and rANS (Duda, 2013) with one table for each size of the nearby errors.

The tables are not stored. Both sides count the symbols, and now and then make a table from its counts.
"""

import numpy as np

from lowrank_cli.codec.damage import Damaged
from lowrank_cli.codec.fields import Fields, string
from lowrank_cli.codec.predictive.stencil import (
    NORTH,
    NORTH2,
    PLANE,
    PLANE_SOUTH,
    ROW_TAPS,
    SOURCES,
    WEIGHT_BITS,
    Stencil,
    between,
    fill_margins,
    find_sources,
    minus,
    plus,
    times,
)
from lowrank_cli.codec.predictive.symbols import (
    ESCAPE,
    MOST_SHIFT,
    SYMBOLS,
    WIDTHS,
    as_bytes,
    as_words,
    code_bits,
    fold,
    i64,
    join,
    split,
    u64,
    unfold,
)
from lowrank_cli.runtime.compiling import compiled, inlined
from lowrank_cli.runtime.lanes import as_bits, bit_length, load, store
from lowrank_cli.runtime.types import Array

_PRECISION, _LEAST_STATE = 20, 1 << 31
_HALF = 1 << WEIGHT_BITS - 1
_CONTEXTS = 4 * 128
_COUNTS, _DUE, _TABLE = 48, 40, 80  # a table is 33 starts, the symbols until it is remade, and 32 counts
_RUN = 256  # entries whose taps in other rows are summed at once
_PRIOR = np.zeros(_TABLE, np.int32)
_PRIOR[_COUNTS:] = 1 + 24 // (1 + np.arange(SYMBOLS) // 2)


def encode(stencil: Stencil, rows: Array, free: Array, weights: Array) -> bytes:
    count = int(stencil.shape.prod())
    intervals, plain = np.empty(2 * count + 2, np.uint32), np.empty(count * 9 // 8 + 4, np.uint64)
    plain[0] = 0
    used, bits, _ = _code(*_arguments(stencil, rows, free, weights), True, intervals, plain)
    start = _push(intervals, used)
    return string(as_bytes(plain, bits)) + intervals[start : used + 2].astype("<u4").tobytes()


def decode(data: bytes, stencil: Stencil, rows: Array, free: Array, weights: Array) -> None:
    fields = Fields.of(data)
    plain, coded = fields.string(), fields.rest()
    if len(coded) % 4 or len(coded) < 8:
        raise Damaged("the coded stream ends inside a word")
    words = np.frombuffer(coded + bytes(4), "<u4").astype(np.uint32)
    _, bits, state = _code(*_arguments(stencil, rows, free, weights), False, words, as_words(plain))
    if state != _LEAST_STATE or (bits + 7) // 8 != len(plain):
        raise Damaged("the coded stream is not valid")


def _arguments(
    stencil: Stencil, rows: Array, free: Array, weights: Array
) -> tuple[Array, Array, Array, Array, Array, Array, Array, Array]:
    errors, tables = np.zeros(rows.shape, np.float32), np.tile(_PRIOR, _CONTEXTS)
    scratch = np.empty(2 * _RUN + SOURCES + 2 * len(stencil.taps), np.int64)
    return rows, errors, free, stencil.shape, stencil.taps, weights, tables, scratch


@compiled(allocates=False)
def _push(intervals: Array, used: int) -> int:
    """Code the starts and frequencies, last first, into the words that they leave. Returns the first."""
    state, word = u64(_LEAST_STATE), used + 1
    for i in range(used - 2, -1, -2):
        start, frequency = u64(intervals[i]), u64(intervals[i + 1])
        full = state >= frequency << u64(63 - _PRECISION)
        intervals[word] = state
        word, state = word - full, state >> u64(32 * full)
        state += state // frequency * (u64(1 << _PRECISION) - frequency) + start
    intervals[word - 1], intervals[word] = state, state >> u64(32)
    return word - 1


@inlined
def _remake(tables: Array, at: int) -> None:
    table, total = tables[at:], 0
    for symbol in range(SYMBOLS):
        total += table[_COUNTS + symbol]
    scale, below = i64(u64((1 << _PRECISION) - SYMBOLS << 32) // u64(total)), 0
    for symbol in range(SYMBOLS):
        below += table[_COUNTS + symbol]
        table[symbol + 1] = (below * scale >> 32) + symbol + 1
        if total > 1 << 18:
            table[_COUNTS + symbol] = table[_COUNTS + symbol] + 1 >> 1
    table[_DUE] = 1 + (total >> 8)


@inlined
def _nearby_errors(errors: Array, sources: Array, at: int, count: int, nearby: Array) -> None:
    north, north2 = errors[sources[NORTH], at - 1 :], errors[sources[NORTH2], at:]
    plane, south = errors[sources[PLANE], at:], errors[sources[PLANE_SOUTH], at:]
    for i in range(count):
        near = north[i + 1] + north[i + 2] + plane[i]
        nearby[i] = i64(near + near + north[i] + north2[i] + plane[i + 1] + south[i])


@compiled(allocates=False)
def _code(
    rows: Array,
    errors: Array,
    free: Array,
    shape: Array,
    taps: Array,
    weights: Array,
    tables: Array,
    scratch: Array,
    writing: bool,
    words: Array,
    plain: Array,
) -> tuple[int, int, int]:
    """Returns the words used, the plain bits and the state. A writer only lists its intervals in `words`."""
    width, margin, stride = shape[3], ROW_TAPS, rows.shape[1]
    sums, nearby, sources = scratch, scratch[_RUN:], scratch[2 * _RUN :]
    state, word, bits = (0, 0, 0) if writing else (i64(words[1]) << 32 | i64(words[0]), 2, 0)
    recent = 0
    for row in range(1, len(rows)):
        own = weights[find_sources(shape, row, sources)]
        west = west2 = west3 = west4 = rows[sources[NORTH], margin]
        error, total = i64(errors[sources[NORTH], margin]), 0
        for tap in range(len(taps)):
            total += own[tap]
        weight2, weight3, weight4, typical = own[1], own[2], own[3], plus(times(own[0], rows[0, 0]), _HALF)
        for start in range(0, width, _RUN):
            count, at = min(_RUN, width - start), margin + start
            for i in range(count + 7 & -8):
                sums[i] = typical
            for tap in range(ROW_TAPS, len(taps)):
                source, weight = sources[taps[tap, 0]] * stride + at + taps[tap, 1], own[tap]
                for i in range(0, count if weight else 0, 8):
                    store(sums, i, load(sums, i, 8) + load(rows, source + i, 8) * weight)
            _nearby_errors(errors, sources, at, count, nearby)
            values, sizes, gaps = rows[row, at:], errors[row, at:], free[(row - 1) * width + start :]
            for i in range(count):
                if len(gaps) and gaps[i]:
                    value = between(west, rows[sources[NORTH], at + i]) if row > 1 else west
                    error = (nearby[i] + 6 * error) >> 4
                else:
                    older = plus(plus(times(weight2, west2), times(weight3, west3)), times(weight4, west4))
                    change = minus(plus(sums[i], older), times(total, west))
                    guess, fraction = plus(west, change >> WEIGHT_BITS), (change & 2 * _HALF - 1) - _HALF
                    flip, lean = ~fraction >> 63, abs(fraction) >> WEIGHT_BITS - 4
                    spread = (
                        (nearby[i] + (recent >> 1) if row > 1 else recent + (recent >> 1)) + 3 * error + 4
                    )
                    octave = bit_length(spread)
                    shift = min(max(octave - 10, 0), MOST_SHIFT)
                    context = (
                        8 * octave + (spread >> octave - 2 & 1) * 4 + (min(lean >> 1, 3) if octave < 9 else 0)
                    )
                    table = context * _TABLE
                    if tables[u64(table + _DUE)] == 0:
                        _remake(tables, table)
                    if writing:
                        residual = minus(minus(values[i], guess) ^ flip, flip)
                        symbol, low = split(residual, shift)
                    else:
                        slot, residual, low = state & (1 << _PRECISION) - 1, 0, 0
                        symbol = bit_length(as_bits(load(tables, table, SYMBOLS) < slot + 1)) - 1
                    first = tables[u64(table + symbol)]
                    frequency = tables[u64(table + symbol + 1)] - first
                    tables[u64(table + _COUNTS + symbol)] += 32
                    tables[u64(table + _DUE)] -= 1
                    if writing:
                        words[u64(word)], words[u64(word + 1)] = first, frequency
                        word += 2
                    else:
                        state = plus(times(frequency, state >> _PRECISION), slot - first)
                        empty = state < _LEAST_STATE
                        refilled = state << 32 | i64(words[u64(min(word, len(words) - 1))])
                        state, word = refilled if empty else state, word + empty
                    if symbol == ESCAPE:
                        folded = fold(residual)
                        length = code_bits(plain, writing, bits, bit_length(folded) - 1, 6)
                        folded = code_bits(plain, writing, bits + 6, folded & ~(-1 << length), length)
                        residual, bits = unfold(folded | 1 << length), bits + 6 + length
                    else:
                        length = WIDTHS[u64(symbol)] + shift
                        low = code_bits(plain, writing, bits, low, length)
                        residual, bits = residual if writing else join(symbol, low, shift), bits + length
                    value = values[i] if writing else plus(guess, minus(residual ^ flip, flip))
                    error = abs((min(max(residual, -(1 << 52)), 1 << 52) << 4) + lean)
                    recent += error - (recent + 7 >> 3)
                values[i], sizes[i] = value, error
                west, west2, west3, west4 = value, west, west2, west3
        fill_margins(rows, row, margin, rows[row, margin], west)
        fill_margins(errors, row, margin, errors[row, margin], error)
    return word, bits, state
