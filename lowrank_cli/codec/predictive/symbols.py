"""A residual as one of 32 symbols and some plain bits. A shift scales the symbols to the expected error."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lowrank_cli.runtime.compiling import inlined
from lowrank_cli.runtime.lanes import bit_length
from lowrank_cli.runtime.types import Array

# Casts in kernels, whose results are annotated as int and float.
i64: Callable[[Any], int] = np.int64  # type: ignore[assignment]
u64: Callable[[Any], int] = np.uint64  # type: ignore[assignment]
f32: Any = np.float32
SYMBOLS, ESCAPE, DIRECT = 32, 31, 20
MOST_SHIFT = 48
# A symbol stands for 2 ** WIDTHS folded quotients, from FIRSTS on.
WIDTHS = np.array([0] * DIRECT + list(range(2, 13)) + [0])
FIRSTS = np.cumsum(1 << WIDTHS) - (1 << WIDTHS)
END = int(FIRSTS[ESCAPE])


@inlined
def fold(signed: int) -> int:
    """0, −1, 1, −2, … as 0, 1, 2, 3, …, modulo 2⁶⁴."""
    return signed << 1 ^ signed >> 63


@inlined
def unfold(folded: int) -> int:
    return i64(u64(folded) >> u64(1)) ^ -(folded & 1)


@inlined
def split(residual: int, shift: int) -> tuple[int, int]:
    """The symbol, and the number that its WIDTHS + shift plain bits hold."""
    centred = i64(u64(residual) + u64(1 << shift >> 1))
    folded = fold(centred >> shift)
    if u64(folded) >= u64(END):
        return ESCAPE, 0
    symbol = folded if folded < DIRECT else DIRECT - 3 + bit_length(folded - (DIRECT - 4))
    return symbol, folded - FIRSTS[u64(symbol)] << shift | centred & (1 << shift) - 1


@inlined
def join(symbol: int, plain: int, shift: int) -> int:
    quotient = unfold(FIRSTS[u64(symbol)] + (plain >> shift))
    return (quotient << shift | plain & (1 << shift) - 1) - (1 << shift >> 1)


@inlined
def code_bits(words: Array, writing: bool, position: int, value: int, count: int) -> int:
    """Write or read up to 63 bits. Words of 64 bits start as zeros, and the last two are spare."""
    word, used = u64(min(position >> 6, len(words) - 2)), u64(position & 63)
    one, rest = u64(1), u64(63) - used
    if writing:
        words[word] = u64(words[word]) | u64(value) << used
        words[word + one] = u64(value) >> one >> rest
        return value
    return i64(u64(words[word]) >> used | u64(words[word + one]) << one << rest) & ~(-1 << count)


def aligned(count: int, dtype: type) -> Array:
    """Zeros that start a cache line, so that no vector straddles two."""
    room: Array = np.zeros(count + 64, dtype)
    return room[-room.ctypes.data % 64 // room.itemsize :][:count]


def as_words(data: bytes) -> Array:
    return np.frombuffer(data + bytes(16 + -len(data) % 8), "<u8").astype(np.uint64)


def as_bytes(words: Array, bits: int) -> bytes:
    return words[: bits // 64 + 1].astype("<u8", copy=False).tobytes()[: (bits + 7) // 8]
