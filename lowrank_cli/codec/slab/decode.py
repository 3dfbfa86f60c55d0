"""From bytes to an array."""

import math
import struct
import zlib
from typing import Any

import numpy as np

from lowrank_cli.codec.entropy import Damaged
from lowrank_cli.engine.types import Array


def decode(data: bytes, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    dtype = np.dtype(dtype)
    count = math.prod(shape) * (2 if dtype.kind == "c" else 1)
    try:
        (step,) = struct.unpack("<d", data[:8])
        real = np.frombuffer(zlib.decompressobj().decompress(data[8:], 8 * count), "<i8", count) * step
    except (struct.error, zlib.error, ValueError) as error:
        raise Damaged("the slab is not valid") from error
    if dtype.kind in "iu":
        real = np.clip(np.rint(real), np.iinfo(dtype).min, np.iinfo(dtype).max)
    return np.array(real.view(complex) if dtype.kind == "c" else real, dtype).reshape(shape)


def describe(
    data: bytes, shape: tuple[int, ...], dtype: np.dtype[Any]
) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """The basis and the rank of each axis."""
    return ("none",) * len(shape), shape
