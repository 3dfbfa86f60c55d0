"""Entries kept bit for bit under LZMA, as in xz: text, short lists, and numbers that repeat themselves.

Palettes are only read, in files of version 64: the predictor makes them smaller.
"""

import lzma
import math
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from lowrank_cli.codec.array import decimals
from lowrank_cli.codec.array.sampling import scattered
from lowrank_cli.codec.damage import Damaged
from lowrank_cli.codec.fields import Fields, numbers
from lowrank_cli.formats.inflate import LZMA_WINDOW, inflate
from lowrank_cli.runtime.types import Array

_CONSTANT, _PLANES, _DECIMAL, _BY_COLUMNS, _STORED, _PALETTE = 1, 2, 4, 8, 16, 32  # the bits of a layout
_BEST_RATIO = 7500  # LZMA does no better on anything
_ZLIB_SAMPLE, _LZMA_SAMPLE = 1 << 13, 1 << 15  # bytes of the samples for zlib and for LZMA
_ZLIB_LOSES = 1.35  # to LZMA, on samples of most data
_REDUNDANT = 0.1  # of their size, under zlib
_FEW = 8  # entries
_RUNS = 8  # of a sample


def lzma_compress(data: bytes, quick: bool = False) -> bytes:
    window = min(max(len(data), 4096), LZMA_WINDOW)
    settings = {"id": lzma.FILTER_LZMA2, "dict_size": window, "preset": 0 if quick else 6}
    return lzma.compress(data, lzma.FORMAT_RAW, filters=[settings])


def constant(value: Array) -> bytes:
    return numbers(_CONSTANT) + _bytes(value, 0)


def is_constant(values: Array) -> bool:
    """Bit for bit, so that NaN equals NaN and the zeros differ."""
    for part in (values.real, values.imag) if values.dtype.kind == "c" else (values,):
        bits = part.view(f"u{part.itemsize}")
        if (bits.flat[:64] != bits.flat[0]).any() or (bits != bits.flat[0]).any():
            return False
    return True


def pack(values: Array) -> bytes:
    packed = pack_within(values, math.inf)
    assert packed is not None
    return packed


def pack_within(values: Array, limit: float, quick: bool = False) -> bytes | None:
    """None if it takes more than `limit` bytes, or if samples show that it would.

    LZMA is many times slower than lossy coding, so it runs only where it has a chance.
    """
    if values.size and is_constant(values):
        packed = constant(values.flat[:1])
    elif limit < values.nbytes / _BEST_RATIO:
        return None
    else:
        order = _BY_COLUMNS if np.isfortran(values) else 0  # as its file has it, and so as xz would see it
        flat = values.ravel("F" if order else "C")
        tried = [
            numbers(layout | order) + lzma_compress(_laid_out(flat, layout), quick)
            for layout in _candidate_layouts(flat, limit, quick)
        ]
        if flat.nbytes < min([limit, *map(len, tried)]):
            tried.append(numbers(_STORED | order) + _bytes(flat, 0))
        if not tried:
            return None
        packed = min(tried, key=len)
    return packed if len(packed) <= limit else None


def unpack(packed: bytes, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    fields, count = Fields.of(packed), math.prod(shape)
    layout = fields.number("a layout", range(2 * _PALETTE))
    if layout & _CONSTANT:
        return np.full(shape, _entries(fields.rest(), 1, dtype, 0)[0], dtype)
    data = fields.rest()
    if not layout & _STORED:
        data = inflate(data, "LZMA", count * (dtype.itemsize + 18) + 9, Damaged)
    read = _from_decimal if layout & _DECIMAL else _from_palette if layout & _PALETTE else _entries
    flat = read(data, count, dtype, layout)
    return np.asarray(flat.reshape(shape, order="F" if layout & _BY_COLUMNS else "C"), order="C")


def _candidate_layouts(flat: Array, limit: float, quick: bool) -> list[int]:
    """The layouts that are worth running LZMA on."""
    layouts, unique = [0, _PLANES] if flat.itemsize > 1 else [0], 1 if quick else _unique_fraction(flat)
    # The predictor has one number of places for all columns, and a table may not.
    if flat.size > _FEW and decimals.are_short(_sample(flat, _ZLIB_SAMPLE)):
        layouts += [_DECIMAL, _DECIMAL | _PLANES]

    def forecasts(size: int, compress: Callable[[bytes], bytes]) -> dict[int, float]:
        sample = _sample(flat, size)
        scale = unique * len(flat) / max(1, len(sample))
        start = len(compress(bytes(sample.nbytes)))  # which the whole pays only once
        return {
            layout: scale * max(1, len(compress(_laid_out(sample, layout))) - start) for layout in layouts
        }

    under_zlib = min(forecasts(_ZLIB_SAMPLE, partial(zlib.compress, level=1)).values())
    # A sample of redundant entries is mostly the cost of starting.
    slack = 4 if not quick and under_zlib < _REDUNDANT * unique * flat.nbytes else 1
    if under_zlib > slack * (1 if quick else _ZLIB_LOSES) * limit + 64:
        return []
    if quick or flat.nbytes <= _LZMA_SAMPLE:
        return layouts
    sizes = forecasts(_LZMA_SAMPLE, lzma_compress)
    best = min(sizes, key=sizes.__getitem__)
    # What is learnt over a long stream favours the plain layout, so it is tried when it is close.
    close = sizes[0] < 1.15 * sizes[best] or unique < 0.5
    tried = sorted({best, 0} if close else {best})
    return [layout for layout in tried if sizes[layout] < (0.97 if layout else 1.05) * slack * limit]


def _sample(flat: Array, size: int) -> Array:
    return scattered(flat, _RUNS, size // (_RUNS * flat.itemsize))


def _unique_fraction(flat: Array) -> float:
    """The share of the entries that do not repeat a run from elsewhere, which no small sample shows.

    Runs are picked by their content, so that all copies of a picked run are picked.
    """
    if flat.nbytes <= _ZLIB_SAMPLE:
        return 1
    mix, step = np.uint64(0x9E3779B97F4A7C15), flat.itemsize
    words = np.ndarray((flat.nbytes - 32) // step, [("run", "u8", 4)], flat.view(np.uint8), strides=step)[
        "run"
    ]
    picked = []
    for start in range(0, len(words), 1 << 15):
        runs = words[start : start + (1 << 15)]
        picked.append(runs[np.flatnonzero(runs[:, 0] * mix >> np.uint64(57) == 1)])
    hashes = np.zeros(sum(map(len, picked)), np.uint64)
    for column in np.concatenate(picked).T:
        hashes = (hashes ^ hashes >> np.uint64(29) ^ column) * mix
    hashes.sort()
    return (1 + np.count_nonzero(hashes[1:] != hashes[:-1])) / max(1, len(hashes))


def _laid_out(flat: Array, layout: int) -> bytes:
    if not layout & _DECIMAL:
        return _bytes(flat, layout)
    digits, powers, others = decimals.split(flat)
    return numbers(digits.itemsize) + powers.tobytes() + _bytes(digits, layout) + _bytes(others, 0)


def _from_decimal(data: bytes, count: int, dtype: np.dtype[Any], layout: int) -> Array:
    if dtype.kind != "f":
        raise Damaged("only real numbers are kept as decimals")
    fields = Fields.of(data)
    width, powers = fields.number("a width", (1, 2, 4, 8)), np.frombuffer(fields.take(count), np.int8)
    digits = _entries(fields.take(count * width), count, np.dtype(f"u{width}"), layout)
    others = _entries(fields.rest(), int(np.count_nonzero(powers == decimals.OTHER)), dtype, 0)
    return decimals.join(digits, powers, others)


def _from_palette(data: bytes, count: int, dtype: np.dtype[Any], layout: int) -> Array:
    fields = Fields.of(data)
    size = fields.number("a palette's size", range(1, count + 1))
    distinct = _entries(fields.take(size * dtype.itemsize), size, dtype, layout)
    places = _entries(fields.rest(), count, np.min_scalar_type(size - 1), layout)
    if places.max() >= size:
        raise Damaged("an entry is not in its palette")
    return distinct[places]


def _bytes(values: Array, layout: int) -> bytes:
    little = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).reshape(-1, 1).view(np.uint8)
    return little.tobytes("F" if layout & _PLANES else "C")


def _entries(data: bytes, count: int, dtype: np.dtype[Any], layout: int) -> Array:
    if len(data) != count * dtype.itemsize:
        raise Damaged("a part of it has the wrong length")
    table = np.frombuffer(data, np.uint8).reshape(
        count, dtype.itemsize, order="F" if layout & _PLANES else "C"
    )
    flat = table.copy().reshape(-1)
    return flat != 0 if dtype.kind == "b" else flat.view(dtype.newbyteorder("<")).astype(dtype, copy=False)
