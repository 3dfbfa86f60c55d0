"""Where the gaps of a slab are: once for the axes along which they repeat, and each bit by its neighbours.

The quick form has eight bits to a byte, each row as it differs from the one before, under zlib.
"""

import math
import zlib

import numpy as np

from lowrank_cli.codec import range_coder
from lowrank_cli.codec.array.tiling import Shape
from lowrank_cli.codec.damage import Damaged
from lowrank_cli.codec.fields import Fields, numbers
from lowrank_cli.codec.range_coder import TOTAL, code_bit
from lowrank_cli.formats.inflate import inflate
from lowrank_cli.runtime.compiling import compiled
from lowrank_cli.runtime.types import Array

_CONTEXTS = 1 << 10
_NARROWEST = 32  # a format constant


def encode_mask(mask: Array, adaptive: bool = True) -> bytes:
    repeats = 0
    for axis in range(mask.ndim):
        first, last = (mask[(slice(None),) * axis + (end,)] for end in (slice(1), slice(-1, None)))
        if (first == last).all() and (mask == first).all():
            mask, repeats = first, repeats | 1 << axis
    bits = np.ascontiguousarray(mask).view(np.uint8).reshape(_as_planes(mask.shape))
    if adaptive:
        _code(coder := range_coder.writer(bits.size // 16 + 4 * _CONTEXTS), True, bits.copy())
        return numbers(repeats) + range_coder.finish(coder)
    rows = np.packbits(bits.reshape(_as_rows(mask.shape)), axis=1)
    rows[1:] ^= rows[:-1]
    deflater = zlib.compressobj(strategy=zlib.Z_RLE)
    return numbers(repeats | 1 << mask.ndim) + deflater.compress(rows.tobytes()) + deflater.flush()


def decode_mask(data: bytes, shape: Shape) -> Array:
    fields = Fields.of(data)
    repeats = fields.number("a mask's axes", range(2 << len(shape)))
    own = tuple(1 if repeats >> axis & 1 else side for axis, side in enumerate(shape))
    if repeats >> len(shape):
        height, width = _as_rows(own)
        rows = np.frombuffer(
            inflate(fields.rest(), "zlib", size := height * -(-width // 8), Damaged), np.uint8
        )
        if len(rows) != size:
            raise Damaged("a mask has the wrong length")
        bits = np.unpackbits(np.bitwise_xor.accumulate(rows.reshape(height, -1)), axis=1, count=width)
    else:
        _code(range_coder.reader(fields.rest()), False, bits := np.zeros(_as_planes(own), np.uint8))
    return np.broadcast_to(bits.view(bool).reshape(own), shape)


def _as_rows(shape: Shape) -> Shape:
    """A row has as many of the last axes as it takes to fill some bytes."""
    width = 1
    for side in reversed(shape):
        width *= side if width < _NARROWEST else 1
    return math.prod(shape) // width, width


def _as_planes(shape: Shape) -> Shape:
    *planes, rows, columns = 1, 1, *(side for side in shape if side > 1)
    return math.prod(planes), rows, columns


@compiled
def _code(coder: Array, writing: bool, bits: Array) -> None:
    planes, rows, columns = bits.shape
    counts = np.ones((_CONTEXTS, 2), np.int64)
    nothing = np.zeros(columns, np.uint8)
    for z in range(planes):
        for y in range(rows):
            line = bits[z, y]
            above, higher = bits[z, y - 1] if y else nothing, bits[z, y - 2] if y > 1 else nothing
            behind = bits[z - 1, y] if z else nothing
            below = bits[z - 1, y + 1] if z and y + 1 < rows else nothing
            left, upper, earlier = 0, np.int64(above[0]), np.int64(behind[0])
            for x in range(columns):
                upper = (upper << 1 | (above[x + 1] if x + 1 < columns else 0)) & 7
                earlier = (earlier << 1 | (behind[x + 1] if x + 1 < columns else 0)) & 7
                context = left | upper << 2 | earlier << 5 | higher[x] << 8 | below[x] << 9
                zeros, ones = counts[context, 0], counts[context, 1]
                bit = code_bit(coder, writing, np.int64(line[x]), 1 + zeros * (TOTAL - 2) // (zeros + ones))  # type: ignore[arg-type]
                counts[context, bit] += 4
                line[x], left = bit, (left << 1 | bit) & 3
