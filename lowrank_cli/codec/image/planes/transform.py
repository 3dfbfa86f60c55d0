"""A separable lapped transform: the basis for one side of a patch, and samples to coefficients and back.

A basis is cosines, rotated by any stored reflectors. A decoder builds it from integers, so it is the same on
every machine. Coefficients are indexed [vertical vector, horizontal vector, row of patches, column].
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from lowrank_cli.codec.image.lapping import LAP_ONE, cosines, edge_filter
from lowrank_cli.runtime.chunks import in_pieces
from lowrank_cli.runtime.types import Array

SIZES = (1, 2, 4, 8, 16, 32)
MAX_REFLECTOR_ENTRY = 255
_VECTOR_ONE = 1 << 12
WINDOW_ONE = _VECTOR_ONE * LAP_ONE

_LEAST_LINES = 16  # a cache line of float32


@dataclass(frozen=True, eq=False)
class LappedBasis:
    """Row j of `reflectors` is a Householder vector that starts at its entry j, or is zero.

    However coarsely they are rounded, reflectors keep the basis orthogonal.
    """

    reflectors: Array

    @property
    def size(self) -> int:
        return len(self.reflectors)

    @cached_property
    def synthesis(self) -> Array:
        """One window a row, twice as long as a patch and centred on it, in units of 1/WINDOW_ONE."""
        return _spread(self.vectors, edge_filter(self.size))

    @cached_property
    def analysis(self) -> Array:
        """The dual windows, whose inner products with the samples are the coefficients."""
        vectors, overlap = self.vectors / _VECTOR_ONE, edge_filter(self.size) / LAP_ONE
        return _spread(np.linalg.inv(vectors).T, np.linalg.inv(overlap).T).astype(np.float32)

    @cached_property
    def vectors(self) -> Array:
        """One a row, before lapping, with a root mean square of _VECTOR_ONE."""
        vectors: Array = np.rint(_VECTOR_ONE * np.sqrt(self.size) * cosines(self.size)).astype(np.int64)
        for v in self.reflectors[self.reflectors.any(axis=1)].astype(np.int64):
            vectors -= (4 * np.outer(v, v @ vectors) + v @ v) // (2 * v @ v)
        return vectors


@cache
def cosine_basis(size: int) -> LappedBasis:
    return LappedBasis(np.zeros((size, size), np.int32))


def _spread(vectors: Array, overlap: Array) -> Array:
    half = len(vectors) // 2
    return np.hstack([vectors[:, :half] @ overlap[half:], vectors[:, half:] @ overlap[:half]])


def analyse(samples: Array, down: LappedBasis, across: LappedBasis) -> Array:
    half_way = _analyse_lines(samples, across)
    lines = half_way.reshape(-1, len(samples))
    coefficients = _analyse_lines(lines, down).reshape(down.size, -1, *half_way.shape[:2])
    return coefficients.swapaxes(1, 2)


def synthesise(coefficients: Array, down: LappedBasis, across: LappedBasis, shape: tuple[int, int]) -> Array:
    """Integers from integers. Every sum is exact in float64, so the order of summation is no matter."""
    tall, wide, rows, columns = coefficients.shape
    lines = _synthesise_lines(coefficients.swapaxes(1, 2).reshape(tall, rows, -1), down, shape[0])
    return _synthesise_lines(lines.reshape(wide, columns, -1), across, shape[1])


def _analyse_lines(lines: Array, basis: LappedBasis) -> Array:
    """[line, sample] to [vector, patch, line]."""
    size, (count, length) = basis.size, lines.shape
    if size == 1:
        return lines.T[None].astype(np.float32)
    patches, half = -(-length // size), size // 2
    filled = np.minimum(np.arange(patches * size), length - 1)
    mirrored = np.pad(filled, half, mode="symmetric")
    halves = np.vstack(np.hsplit(basis.analysis, 2))
    result = np.empty((size, patches, count), np.float32)

    def project(piece: slice) -> None:
        part = lines[piece]
        padded = np.hstack([part[:, mirrored[:half]], part, part[:, mirrored[half + length :]]])
        products = (halves @ padded.reshape(-1, size).T).reshape(2, size, len(part), -1)
        result[:, :, piece] = (products[0, ..., :-1] + products[1, ..., 1:]).swapaxes(1, 2)

    in_pieces(project, count, length, _LEAST_LINES)
    return result


def _synthesise_lines(coefficients: Array, basis: LappedBasis, length: int) -> Array:
    """[vector, patch, line] to [line, sample]."""
    rank, patches, count = coefficients.shape
    size, half = basis.size, basis.size // 2
    if size == 1:
        return np.transpose(coefficients[0])
    halves = np.vstack(np.hsplit(basis.synthesis[:rank] / WINDOW_ONE, 2))
    result = np.empty((count, length), np.float32)

    def expand(piece: slice) -> None:
        part = coefficients[:, :, piece].swapaxes(1, 2)
        # From the middle of one patch to the middle of the next, two windows overlap.
        pairs = np.empty((2, rank, part.shape[1], patches + 1))
        pairs[0, ..., :-1] = pairs[1, ..., 1:] = part
        pairs[0, ..., -1] = pairs[1, ..., 0] = 0
        sums = (pairs.reshape(2 * rank, -1).T @ halves).reshape(part.shape[1], -1)
        sums[:, half:size] += sums[:, :half][:, ::-1]  # what overhangs the picture is folded back
        sums[:, -size:-half] += sums[:, -half:][:, ::-1]
        np.rint(sums[:, half : half + length], out=result[piece])

    in_pieces(expand, count, length, _LEAST_LINES)
    return result
