"""Blocks as the kernels want them: by rows, each a whole number of vectors and on a cache line's boundary."""

from typing import Any

import numpy as np

from lowrank_cli.runtime.types import Array

LINE = 64  # bytes


def blank(height: int, width: int, dtype: np.dtype[Any]) -> Array:
    """An unset block."""
    size = height * width * dtype.itemsize
    memory = np.empty(size + LINE, np.uint8)
    start = -memory.ctypes.data % LINE
    return memory[start : start + size].view(dtype).reshape(height, width)


def zeros(height: int, width: int, dtype: np.dtype[Any]) -> Array:
    block = blank(height, width, dtype)
    block[:] = 0
    return block


def packed(X: Array, width: int) -> Array:
    """X, with columns of zeros up to this width. It is copied only if it has to be."""
    if X.shape[1] == width and X.flags.c_contiguous and not X.ctypes.data % LINE:
        return X
    block = blank(len(X), width, X.dtype)
    block[:, X.shape[1] :] = 0
    for start in range(0, len(X), 2048):  # in pieces that stay in cache, as X may lie by columns
        block[start : start + 2048, : X.shape[1]] = X[start : start + 2048]
    return block


def panels(X: Array, most_bytes: int) -> list[slice]:
    """Columns of X in whole cache lines. The last may reach past its edge."""
    width, step = rounded_up(X.shape[1], LINE // X.itemsize), most_bytes // X.itemsize
    return [slice(start, min(start + step, width)) for start in range(0, width, step)]


def rounded_up(count: int, step: int) -> int:
    return count + -count % step
