"""Samples to coefficients and back, one axis at a time.

Coefficients are indexed [vertical vector, horizontal vector, row of patches, column of patches].
"""

import numpy as np

from lowrank_cli.codec.image.planes.basis import WINDOW_ONE, Basis
from lowrank_cli.engine.chunks import in_pieces
from lowrank_cli.engine.types import Array

_LEAST_LINES = 16  # a cache line of float32


def analyse(samples: Array, down: Basis, across: Basis) -> Array:
    half_way = _analyse_lines(samples, across)
    lines = half_way.reshape(-1, len(samples))
    coefficients = _analyse_lines(lines, down).reshape(down.size, -1, *half_way.shape[:2])
    return coefficients.swapaxes(1, 2)


def synthesise(coefficients: Array, down: Basis, across: Basis, shape: tuple[int, int]) -> Array:
    """Integers from integers. Every sum is exact in float64, so the order of summation is no matter."""
    tall, wide, rows, columns = coefficients.shape
    lines = _synthesise_lines(coefficients.swapaxes(1, 2).reshape(tall, rows, -1), down, shape[0])
    return _synthesise_lines(lines.reshape(wide, columns, -1), across, shape[1])


def _analyse_lines(lines: Array, basis: Basis) -> Array:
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


def _synthesise_lines(coefficients: Array, basis: Basis, length: int) -> Array:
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
