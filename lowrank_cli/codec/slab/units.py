"""Between an array of any type and scale, and the float64 numbers of moderate size that are coded."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from lowrank_cli.codec.slab.header import CoreAxis, Shape, SlabHeader, integer_range, real_shape
from lowrank_cli.runtime.chunks import slices_of
from lowrank_cli.runtime.types import Array

_PIECE = 1 << 15  # entries at a time, which stay in the cache
_FAR = 8  # spreads from zero. A nearer mean stays, since taking it out can raise the rank.
_HEADROOM = 8
LARGEST = 2**_HEADROOM + 1  # in units, of the numbers that are coded


def pieces(size: int) -> Iterator[slice]:
    return slices_of(size, _PIECE)


def choose_units(counted: Array) -> tuple[int, tuple[int, ...]]:
    """The exponent and the offsets for these entries, a flat array."""
    parts = (counted.real, counted.imag) if counted.dtype.kind == "c" else (counted,)
    if not counted.size:
        return 0, (0,) * len(parts)
    ranges = [(part.min().item(), part.max().item()) for part in parts]
    peak = max(max(-low, high) for low, high in ranges)
    if not math.isfinite(peak + 0 * sum(high / 4 + low / 4 for low, high in ranges)):
        raise ValueError("entries that are not finite must be marked as gaps")
    means = [_distant_mean(part, *each) for part, each in zip(parts, ranges, strict=True)]
    reach = max(max(mean - low, high - mean) for mean, (low, high) in zip(means, ranges, strict=True))
    if counted.dtype.kind in "biu":
        exponent = max(0, int(reach).bit_length() - _HEADROOM)
        return exponent, (int(means[0]) >> exponent,)
    # The offset of a constant array is exact.
    exponent = math.frexp(peak)[1] - np.finfo(counted.dtype).nmant - 1
    exponent = max(exponent, math.frexp(reach)[1] - _HEADROOM) if reach else exponent
    return exponent, tuple(round(math.ldexp(mean, -exponent)) for mean in means)


def _distant_mean(part: Array, low: Any, high: Any) -> Any:
    """The mean if it is far from zero, as for a temperature in kelvin, or else zero."""
    if low == high or low <= 0 <= high:
        return low if low == high else 0
    sample = part[:: 1 + len(part) // 1009].astype(float) / (peak := max(-low, high))
    mean = float(sample.mean())
    return min(max(type(low)(mean * peak), low), high) if abs(mean) > _FAR * sample.std() else 0


def to_units(values: Array, header: SlabHeader) -> Array:
    """A new flat array. It is not finite where `values` is not."""
    flat = values.reshape(-1)
    with np.errstate(all="ignore"):  # gaps may hold anything
        if values.dtype.kind in "fc":
            real = flat.astype(complex if values.dtype.kind == "c" else float).view(float)
            _times_power_of_two(real, -header.exponent)
            for i, offset in enumerate(header.offsets):
                if offset:
                    real[i :: len(header.offsets)] -= float(offset)
        else:
            offset = header.offsets[0] << header.exponent
            if flat.dtype.itemsize < 8:
                real = np.subtract(flat, offset, dtype=float)
            else:
                real = distances(flat, np.array(offset, flat.dtype))
                np.negative(real, out=real, where=flat < offset)
            real *= 2.0**-header.exponent
    return real


def from_units(real: Array, scale: float, header: SlabHeader, dtype: np.dtype[Any]) -> Array:
    """The flat array of this type that is nearest to `real` · `scale` units, plus the offset."""
    flat = real.reshape(-1)
    if dtype.kind in "biu":
        result = np.empty(len(flat), dtype)
        for piece in pieces(len(flat)):
            result[piece] = _integers(flat[piece] * math.ldexp(scale, header.exponent), header, dtype)
        return result
    native = dtype.newbyteorder("=")
    result, largest = np.empty(len(flat), np.finfo(native).dtype), float(np.finfo(native).max)
    with np.errstate(over="ignore", under="ignore"):
        for piece in pieces(len(flat)):
            part = flat[piece] * scale
            for i, offset in enumerate(header.offsets):
                if offset:
                    part[i :: len(header.offsets)] += float(offset)
            _times_power_of_two(part, header.exponent)
            result[piece] = part
            if np.isinf(result[piece]).any():
                result[piece] = np.clip(part, -largest, largest)
    return result.view(native).astype(dtype, copy=False)


def _times_power_of_two(values: Array, exponent: int) -> None:
    if abs(exponent) > 1000:  # 2^exponent itself may not be a float
        values *= math.ldexp(1, exponent // 2)
        exponent -= exponent // 2
    values *= math.ldexp(1, exponent)


def _integers(part: Array, header: SlabHeader, dtype: np.dtype[Any]) -> Array:
    offset, (least, most) = header.offsets[0] << header.exponent, integer_range(dtype)
    np.rint(part, out=part)
    if dtype.itemsize < 8:
        part += offset
        return np.clip(part, least, most, out=part)
    # In unsigned arithmetic, which wraps, since a float cannot hold every such integer.
    size = np.minimum(np.abs(part), math.nextafter(2.0**64, 0)).astype(np.uint64)
    down, up = np.minimum(size, np.uint64(offset - least)), np.minimum(size, np.uint64(most - offset))
    return np.where(part < 0, np.uint64(offset % 2**64) - down, np.uint64(offset % 2**64) + up)


def distances(a: Array, b: Array) -> Array:
    """|a − b| as float64, rounded once."""
    if a.dtype.kind in "iu" and a.dtype.itemsize == 8:
        return np.asarray(np.maximum(a, b).astype(np.uint64) - np.minimum(a, b).astype(np.uint64), float)
    difference = a.astype(complex if a.dtype.kind == "c" else float)
    with np.errstate(all="ignore"):  # gaps may hold anything
        difference -= b.astype(difference.dtype, copy=False)
        return np.asarray(np.abs(difference))


def plain_header(counted: Array, shape: Shape) -> SlabHeader:
    """With no transform and no core."""
    axes = tuple(CoreAxis(n, "none", n) for n in real_shape(shape, counted.dtype))
    return SlabHeader(axes, *choose_units(counted))
