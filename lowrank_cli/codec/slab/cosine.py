"""The orthonormal cosine transform (DCT-II) along an axis, in blocks if the axis is long.

Coefficient k of block b has the index k · blocks + b, so that the frequency rises along the axis.
"""

import math
from collections.abc import Iterator

import numpy as np

from lowrank_cli.codec.slab.products import Multiply, mode_product, product
from lowrank_cli.runtime.types import Array

# Format constants.
_LONGEST = 256  # a block is transformed by a dense matrix
_TERMS = 12  # of the cosine's Taylor series, which reach rounding error up to π/2

_BATCH = 1024  # blocks at a time


def analyse(values: Array, axis: int, rank: int | None = None) -> Array:
    """The first `rank` coefficients, or all."""
    before, n, after = values.shape[:axis], values.shape[axis], values.shape[axis + 1 :]
    if n <= _LONGEST:
        return mode_product(_matrix(n)[:rank], values, axis, np.matmul)
    fibres, blocks = values.reshape(math.prod(before), n, -1), -(-n // _LONGEST)
    result = np.empty((len(fibres), -(-n // blocks), blocks, fibres.shape[2]))
    for which, span, length in _blocks(n):
        part = fibres[:, span].reshape(len(fibres), -1, length, fibres.shape[2]).swapaxes(1, 2)
        result[:, :length, which] = mode_product(_matrix(length), part, 1, np.matmul)
    return result.reshape(len(fibres), -1, fibres.shape[2])[:, : rank or n].reshape(*before, -1, *after)


def synthesise(leading: Array, axis: int, n: int, multiply: Multiply = product) -> Array:
    """The array of length n along `axis` that has these leading coefficients, and zeros for the rest."""
    before, rank, after = leading.shape[:axis], leading.shape[axis], leading.shape[axis + 1 :]
    if n <= _LONGEST:
        return mode_product(_matrix(n)[:rank].T, leading, axis, multiply)
    fibres, blocks = leading.reshape(math.prod(before), rank, -1), -(-n // _LONGEST)
    if rank % blocks:
        fibres = np.pad(fibres, [(0, 0), (0, -rank % blocks), (0, 0)])
    spectra = fibres.reshape(len(fibres), -1, blocks, fibres.shape[2])
    result = np.empty((len(fibres), n, fibres.shape[2]))
    for which, span, length in _blocks(n):
        part = spectra[:, :length, which]
        part = mode_product(_matrix(length)[: part.shape[1]].T, part, 1, multiply)
        result[:, span] = part.swapaxes(1, 2).reshape(len(fibres), -1, fibres.shape[2])
    return result.reshape(*before, n, *after)


def _blocks(n: int) -> Iterator[tuple[slice, slice, int]]:
    """Batches of blocks, the longer ones first: their numbers, their span of the axis, and their length."""
    blocks = -(-n // _LONGEST)
    length, longer = divmod(n, blocks)
    for first, stop, size in ((0, longer, length + 1), (longer, blocks, length)):
        for start in range(first, stop, _BATCH):
            count, offset = min(_BATCH, stop - start), start * length + min(start, longer)
            yield slice(start, start + count), slice(offset, offset + count * size), size


def _matrix(n: int) -> Array:
    """A cosine in each row. Libraries differ in the last bit of cos, so this sums the series itself."""
    angles = np.arange(n + 1) * (math.pi / (2 * n))
    squares, quarter = angles * angles, np.ones(n + 1)
    for term in range(_TERMS, 0, -1):
        quarter = 1 - quarter * squares / (2 * term * (2 * term - 1))
    half = np.concatenate([quarter[:n], -quarter[:0:-1]]) * math.sqrt(2 / n)
    matrix: Array = np.concatenate([half, -half])[np.outer(np.arange(n), np.arange(1, 2 * n, 2)) % (4 * n)]
    matrix[0] = math.sqrt(1 / n)
    return matrix
