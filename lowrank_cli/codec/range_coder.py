"""The range coder of man/lrk.md, with frequencies that add up to 2²⁴.

A coder is one array of uint64: its registers, then the stream with a 32-bit word in each entry.
`writer`, `reader` and `finish` are for Python, and so is `code_symbols`. The rest is for kernels.
No stream can make them read or write outside the coder, or divide by zero.
"""

import numpy as np

from lowrank_cli.codec.damage import Damaged
from lowrank_cli.runtime.compiling import compiled, inlined
from lowrank_cli.runtime.types import Array

PRECISION = 24
TOTAL = 1 << PRECISION

# The registers. _LOW is the writer's lower bound, and the reader's point measured from that bound.
_LOW, _RANGE, _POSITION, _INVALID, _STREAM = range(5)
_ONE, _WORD, _PRECISION = np.uint64(1), np.uint64(32), np.uint64(PRECISION)
_WORD_MASK, _FULL_RANGE = np.uint64(2**32 - 1), np.uint64(2**64 - 1)


def writer(words: int) -> Array:
    """A coder with room for so many words. A symbol takes at most one."""
    coder = np.zeros(_STREAM + words, np.uint64)
    coder[_RANGE], coder[_POSITION] = _FULL_RANGE, _STREAM
    return coder


def with_room(coder: Array, words: int) -> Array:
    """The writer, or a larger copy of it, with room for so many more words."""
    used = int(coder[_POSITION])
    if used + words <= len(coder):
        return coder
    larger = np.zeros(2 * used + words, np.uint64)
    larger[:used] = coder[:used]
    return larger


def finish(coder: Array) -> bytes:
    """The writer's stream, sealed so that it reads the same whatever follows it."""
    if coder[_POSITION] > len(coder):
        raise OverflowError("the range coder ran out of room")
    low, width = int(coder[_LOW]), int(coder[_RANGE])
    if width == _FULL_RANGE:
        return b""
    point = (low + 2**32 - 1) >> 32
    seal = [point % 2**32, 0] if point == (low + width) >> 32 else [point % 2**32]
    words = coder[_STREAM : int(coder[_POSITION])].astype("<u4")
    if point >> 32:
        words[np.flatnonzero(words != _WORD_MASK)[-1] :] += 1  # the carry
    return words.tobytes() + np.array(seal, "<u4").tobytes()


def reader(data: bytes) -> Array:
    if len(data) % 4:
        raise Damaged("the coded stream ends inside a word")
    coder = writer(max(2, len(data) // 4))
    coder[_STREAM : _STREAM + len(data) // 4] = np.frombuffer(data, "<u4")
    coder[_LOW], coder[_POSITION] = coder[_STREAM] << _WORD | coder[_STREAM + 1], _STREAM + 2
    return coder


def check(coder: Array) -> None:
    """Raise if the reader has met a point that belongs to no symbol."""
    if coder[_INVALID]:
        raise Damaged("the coded stream is not valid")


@inlined
def put(coder: Array, start: int, frequency: int) -> None:
    """Write the symbol that has `frequency`, at least 1, after `start` for the symbols before it."""
    scale = coder[_RANGE] >> _PRECISION
    low, width = coder[_LOW] + scale * np.uint64(start), scale * np.uint64(frequency)
    if low < coder[_LOW]:
        written = int(np.int64(coder[_POSITION]))
        for i in range(min(written, len(coder)) - 1, _STREAM - 1, -1):  # the carry
            coder[i] = (coder[i] + _ONE) & _WORD_MASK
            if coder[i]:
                break
    if width <= _WORD_MASK:
        if np.int64(coder[_POSITION]) < len(coder):
            coder[coder[_POSITION]] = low >> _WORD
        coder[_POSITION] += _ONE
        low, width = low << _WORD, width << _WORD
    coder[_LOW], coder[_RANGE] = low, width


@inlined
def peek(coder: Array) -> int:
    """A number below TOTAL that lies in the next symbol's interval. Follow it with `take`."""
    quantile = coder[_LOW] // (coder[_RANGE] >> _PRECISION)
    if quantile >> _PRECISION:
        coder[_INVALID] = _ONE
        return TOTAL - 1
    return np.int64(quantile)  # type: ignore[return-value]


@inlined
def take(coder: Array, start: int, frequency: int) -> None:
    """Move past the symbol that `peek` pointed into."""
    scale = coder[_RANGE] >> _PRECISION
    point, width = coder[_LOW] - scale * np.uint64(start), scale * np.uint64(frequency)
    if width <= _WORD_MASK:
        point, width = point << _WORD, width << _WORD
        if np.int64(coder[_POSITION]) < len(coder):
            point |= coder[coder[_POSITION]]
        coder[_POSITION] += _ONE
    coder[_LOW], coder[_RANGE] = point, width


@inlined
def code_bit(coder: Array, writing: bool, bit: int, zero_frequency: int) -> int:
    """Write `bit`, or read one, and return it. The frequency of 0 is from 1 to TOTAL − 1."""
    if not writing:
        bit = 1 if coder[_LOW] >= (coder[_RANGE] >> _PRECISION) * np.uint64(zero_frequency) else 0
    start, frequency = bit * zero_frequency, zero_frequency + bit * (TOTAL - 2 * zero_frequency)
    if writing:
        put(coder, start, frequency)
    else:
        take(coder, start, frequency)
    return bit


@inlined
def code_uniform(coder: Array, writing: bool, value: int, bits: int) -> int:
    """Write the lowest `bits` bits of `value`, or read them, and return them. There are 1 to 24."""
    spare = PRECISION - bits
    if writing:
        value &= (1 << bits) - 1
        put(coder, value << spare, 1 << spare)
    else:
        value = peek(coder) >> spare
        take(coder, value << spare, 1 << spare)
    return value


@compiled
def code_symbols(coder: Array, writing: bool, symbols: Array, contexts: Array, cumulative: Array) -> None:
    """Write `symbols`, or fill them. A context's row of `cumulative` rises strictly from 0 to TOTAL."""
    for i in range(len(symbols)):
        row = cumulative[contexts[i]]
        if writing:
            put(coder, row[symbols[i]], row[symbols[i] + 1] - row[symbols[i]])
        else:
            quantile, symbol = peek(coder), 0
            while row[symbol + 1] <= quantile:
                symbol += 1
            take(coder, row[symbol], row[symbol + 1] - row[symbol])
            symbols[i] = symbol
