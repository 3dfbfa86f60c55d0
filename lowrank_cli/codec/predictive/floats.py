"""Floats in full, each as an index to predict and low bits to keep as they are.

Below a chosen exponent the indices are evenly spaced, as subnormals are, so that a field which crosses
zero stays smooth. Above it they grow as the logarithm, which suits a field of many magnitudes.
"""

from typing import NamedTuple, Self

import numpy as np

from lowrank_cli.codec.fields import Fields, numbers
from lowrank_cli.codec.predictive.scales import DType, bits
from lowrank_cli.codec.predictive.symbols import as_bytes, as_words, code_bits
from lowrank_cli.runtime.compiling import compiled, inlined
from lowrank_cli.runtime.lanes import bit_length
from lowrank_cli.runtime.types import Array

_MOST_BITS = 34  # of a fraction in an index, so that the sums of a prediction do not overflow


class Floats(NamedTuple):
    zeros: int  # at the end of every fraction
    exponent: int  # biased
    dropped: int  # bits of every fraction that no index holds

    def split(self, values: Array) -> tuple[Array, bytes]:
        integers = bits(values).astype(np.int64)
        plain = np.empty(values.nbytes // 8 + 3, np.uint64)
        plain[0] = 0
        length = _convert(
            integers.ravel(), plain, True, *np.empty((2, 512), np.int64), *self._layout(values.dtype)
        )
        return integers, as_bytes(plain, length)

    def join(self, indices: Array, plain: bytes, dtype: DType) -> Array:
        _convert(indices.ravel(), as_words(plain), False, *np.empty((2, 512), np.int64), *self._layout(dtype))
        return indices.astype(f"i{dtype.itemsize}", copy=False).view(dtype)

    def _layout(self, dtype: DType) -> tuple[int, ...]:
        return 8 * dtype.itemsize - 1, np.finfo(dtype).nmant - self.zeros, *self

    def __bytes__(self) -> bytes:
        return numbers(*self)

    @classmethod
    def read(cls, fields: Fields, dtype: DType) -> Self:
        info = np.finfo(dtype)
        zeros = fields.number("a count of zeros", range(info.nmant + 1))
        exponent = fields.number("an exponent", range(1, 1 << info.nexp))
        return cls(zeros, exponent, fields.number("a count of bits", range(info.nmant - zeros + 1)))


def choices(values: Array, sample: Array) -> list[Floats]:
    fraction = np.finfo(values.dtype).nmant
    used = int(np.bitwise_or.reduce(bits(values), axis=None)) | 1 << fraction
    zeros = (used & -used).bit_length() - 1
    exponents = (
        np.sort(bits(np.abs(sample[np.isfinite(sample) & (sample != 0)])) >> fraction).clip(1).tolist()
    )
    exponents = exponents or [1]
    spread = sorted({exponents[int(share * len(exponents))] for share in (0.01, 0.5, 0.98)})
    dropped = max(fraction - zeros - _MOST_BITS, 0)
    return [Floats(zeros, exponent, dropped) for exponent in spread] + [Floats(zeros, 1, 0)] * (dropped > 0)


@inlined
def _cell(even: int, fraction: int, exponent: int) -> tuple[int, int]:
    """The least magnitude that is evenly spaced as `even`, and the bits that those after it differ in."""
    down = min(max(fraction + 1 - bit_length(even), 0), exponent - 1)
    return (even << down) + (exponent - 1 - down << fraction), down


@compiled(allocates=False)
def _convert(
    integers: Array,
    plain: Array,
    writing: bool,
    lengths: Array,
    lows: Array,
    sign: int,
    fraction: int,
    zeros: int,
    exponent: int,
    dropped: int,
) -> int:
    """From bit patterns to indices or back, in place. Returns the count of plain bits."""
    position, smallest = 0, bit_length(_cell(1 << dropped, fraction, exponent)[0] - 1)
    for start in range(0, len(integers), len(lengths)):
        block = integers[start : start + len(lengths)]
        # The plain bits have a loop of their own, so that the others can be vectorised.
        for i in range(len(block)):
            negative, size = block[i] >> 63, (block[i] & ~(-1 << sign)) >> zeros
            own = min(max(size >> fraction, 1), exponent)
            index = (size - (own - 1 << fraction) >> min(exponent - own + dropped, 63)) + (size > 0)
            index = index if writing else block[i] ^ negative
            first, down = _cell(index - 1 << dropped, fraction, exponent)
            first, length = (first, down + dropped) if index > 1 else (0, smallest * index)
            lengths[i], lows[i] = min(length, 63), size - first if writing else first
            block[i] = index ^ negative
        if writing:
            for i in range(len(block)):
                code_bits(plain, True, position, lows[i], 0)
                position += lengths[i]
            continue
        for i in range(len(block)):
            lows[i] += code_bits(plain, False, position, 0, lengths[i])
            position += lengths[i]
        for i in range(len(block)):
            block[i] = lows[i] << zeros & ~(-1 << sign) | block[i] >> 63 << sign
    return position
