"""Adaptive models for bits and magnitudes, on the range coder. Every constant is part of the format.

Each `code_` function writes the value that it is given, or ignores it and reads one, and returns the
value. One walk over the data therefore defines both directions.
"""

import numpy as np

from lowrank_cli.codec.range_coder import PRECISION, TOTAL, code_bit, code_uniform, peek, put, take
from lowrank_cli.runtime.compiling import inlined
from lowrank_cli.runtime.lanes import as_bits, bit_length, load, store, where
from lowrank_cli.runtime.types import Array

_SYMBOLS = 16  # a row of a table has 17 cumulative frequencies, without the floors, and then a count
_ORDER = np.arange(_SYMBOLS, dtype=np.int32)
_ESCAPE = _SYMBOLS - 1
_FLOOR = 16  # the least frequency
_FREE = TOTAL - _SYMBOLS * _FLOOR
_PRIOR_COUNT = 24  # the initial frequencies count as so many symbols
_MEMORY = 1023
_LONGEST = 53  # bits in a magnitude
SATURATION = 1 << 28  # the predictors see nothing larger, in 256ths

# Rows of the table of magnitudes. Four contexts make an octave of the spread.
_GROUPS, _UNSHIFTED = 4, 36
_SHIFTED = _GROUPS * _UNSHIFTED
_SATURATED = _SHIFTED + 4
_OCTAVES = _SATURATED + 1


def _row(weights: list[int], count: int) -> list[int]:
    return [sum(weights[:symbol]) * _FREE // sum(weights) for symbol in range(_SYMBOLS + 1)] + [count]


def _prior(context: int, zero: int, other: int) -> list[int]:
    """Magnitudes with about the context's mean, between Laplace's and Gauss's."""
    mean, height, weights = (9 + 2 * (context % 4)) << (context // 4), 1 << 40, []
    for symbol in range(_SYMBOLS):
        weights.append(height * (other if symbol else zero))
        height = height * mean // (mean + 1024 + 32 * symbol)
    return _row(weights, _PRIOR_COUNT)


_FIRST_MAGNITUDES = np.array(
    [_prior(context, 1, 2 + group % 2) for group in range(_GROUPS) for context in range(_UNSHIFTED)]
    + [_prior(context, 1, 1) for context in range(_UNSHIFTED - 4, _UNSHIFTED)]
    + [_row([1] * _SYMBOLS, 2)]
    + [_row([256 // (1 + symbol) for symbol in range(_SYMBOLS)], 4)] * 8,
    np.int32,
)


def magnitude_table() -> Array:
    return _FIRST_MAGNITUDES.copy()


def flag_table(zero_frequencies: list[int], count: int) -> Array:
    return np.array([(frequency, count) for frequency in zero_frequencies], np.int64)


@inlined
def code_flag(coder: Array, writing: bool, flag: int, table: Array, context: int) -> int:
    zero, count = table[context, 0], table[context, 1]
    flag = code_bit(coder, writing, int(flag), zero + _FLOOR)
    table[context, 0] += ((1 - flag) * _FREE - zero) >> bit_length(count)
    table[context, 1] = min(count + 1, 256)
    return flag


@inlined
def _code_symbol(coder: Array, writing: bool, symbol: int, row: Array) -> int:
    before, order = load(row, 0, _SYMBOLS), load(_ORDER, 0, _SYMBOLS)
    if not writing:
        symbol = bit_length(as_bits(before + order * _FLOOR < peek(coder) + 1) >> 1)
    start, frequency = row[symbol] + symbol * _FLOOR, row[symbol + 1] - row[symbol] + _FLOOR
    if writing:
        put(coder, start, frequency)
    else:
        take(coder, start, frequency)
    rate = bit_length(row[_SYMBOLS + 1])
    store(row, 0, before + ((where(order < symbol + 1, np.int32(0), _FREE) - before) >> rate))
    row[_SYMBOLS + 1] = min(row[_SYMBOLS + 1] + 1, _MEMORY)
    return symbol


@inlined
def _code_bits(coder: Array, writing: bool, value: int, bits: int) -> int:
    result = 0
    while bits > 0:
        count = min(bits, PRECISION)
        bits -= count
        result = result << count | code_uniform(coder, writing, value >> bits, count)
    return result


@inlined
def _code_large(coder: Array, writing: bool, value: int, table: Array, first_row: int) -> int:
    """A positive value: its number of bits in steps of 15, then the bits after the first."""
    wanted, bits = bit_length(value) - 1, 0
    for row in range(first_row, first_row + 4):
        more = _code_symbol(coder, writing, min(wanted - bits, _ESCAPE), table[row])
        bits += more
        if more < _ESCAPE:
            break
    bits = min(bits, _LONGEST)
    return 1 << bits | _code_bits(coder, writing, value, bits)


@inlined
def code_magnitude(
    coder: Array, writing: bool, magnitude: int, table: Array, expected: int, group: int
) -> int:
    """`expected` is twice the expected magnitude, in 256ths."""
    octave = bit_length(expected + 4) - 3
    quarter, shift = ((expected + 4) >> octave) - 4, max(0, octave - 8)
    row = _SHIFTED + quarter if shift else group * _UNSHIFTED + 4 * octave + quarter
    escapes = _OCTAVES
    if expected >= SATURATION // 2:
        row, escapes, shift = _SATURATED, _OCTAVES + 4, 18
    high = _code_symbol(coder, writing, min(magnitude >> shift, _ESCAPE), table[row])
    if high == _ESCAPE:
        high += _code_large(coder, writing, (magnitude >> shift) - _ESCAPE + 1, table, escapes) - 1
    return min(high, 1 << (_LONGEST - shift)) << shift | _code_bits(coder, writing, magnitude, shift)
