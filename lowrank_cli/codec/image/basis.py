"""Bases for one side of a patch: cosines, turned towards singular vectors, lapped over the neighbours.

A decoder sees integers only, so it builds the same basis on every machine.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from lowrank_cli.engine.driver import factorize
from lowrank_cli.engine.forms import SVD
from lowrank_cli.engine.options import Options
from lowrank_cli.engine.types import Array

SIZES = (1, 2, 4, 8, 16, 32)
MAX_REFLECTOR_ENTRY = 255
_VECTOR_ONE, _LAP_ONE = 1 << 12, 1 << 11
WINDOW_ONE = _VECTOR_ONE * _LAP_ONE
# Below 1, this makes the windows fade to nothing at their ends, so that patch edges do not show.
_TAPER = 0.75
_BITS_AN_ENTRY = 10  # of a reflector, with its share of the zeros


@dataclass(frozen=True, eq=False)
class Basis:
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
        return _spread(self.vectors, _overlap(self.size))

    @cached_property
    def analysis(self) -> Array:
        """The dual windows, whose inner products with the samples are the coefficients."""
        vectors, overlap = self.vectors / _VECTOR_ONE, _overlap(self.size) / _LAP_ONE
        return _spread(np.linalg.inv(vectors).T, np.linalg.inv(overlap).T).astype(np.float32)

    @cached_property
    def vectors(self) -> Array:
        """One a row, before lapping, with a root mean square of _VECTOR_ONE."""
        vectors: Array = np.rint(_VECTOR_ONE * np.sqrt(self.size) * cosines(self.size)).astype(np.int64)
        for v in self.reflectors[self.reflectors.any(axis=1)].astype(np.int64):
            vectors -= (4 * np.outer(v, v @ vectors) + v @ v) // (2 * v @ v)
        return vectors


@cache
def cosine_basis(size: int) -> Basis:
    return Basis(np.zeros((size, size), np.int32))


def learn_basis(runs: Array, weight: float) -> Basis:
    """The right singular vectors of `runs`, each rounded as finely as its use repays.

    `runs` are rows or columns of patches, in the cosine basis and in quantiser steps. They are a sample,
    in which each stands for `weight`. The constant vector stays, so that the means can be set apart.
    Where the singular vectors would not save the bits that they take, the cosines stand in for them.
    """
    size, detail = runs.shape[1], runs[:, 1:].astype(np.float64)
    norms = np.linalg.norm(detail, axis=1)
    # Bits go with the logarithm of a coefficient, so a few strong edges must not decide alone.
    detail = detail[norms > 1] / np.sqrt(norms[norms > 1, None])
    if min(detail.shape) < 2:
        return cosine_basis(size)
    vectors = factorize(detail, SVD, Options(rank=min(detail.shape))).Vt
    uses = np.count_nonzero(np.abs(runs[:, 1:] @ vectors.T) > 1, axis=0) * weight
    learnt = Basis(np.pad(_reflectors(vectors, uses), (1, 0)))
    turn = cosines(size) @ learnt.vectors.T / (_VECTOR_ONE * np.sqrt(size))
    saved = weight * (cost_in_bits(runs) - cost_in_bits(runs @ turn.astype(runs.dtype)))
    return learnt if saved > _BITS_AN_ENTRY * np.count_nonzero(learnt.reflectors) else cosine_basis(size)


def cost_in_bits(coefficients: Array) -> float:
    """Roughly what coefficients, given in quantiser steps, cost in bits and in error together."""
    return float(np.log2(1 + 12 * np.square(coefficients)).sum(dtype=float)) / 2


def _reflectors(vectors: Array, uses: Array) -> Array:
    """Householder's QR in integers. Each cosine turns towards the vector most like it."""
    count = vectors.shape[1]
    reflectors = np.zeros((count, count), np.int32)
    for j in range(min(len(vectors), count - 1)):
        nearest = int(np.argmax(np.abs(vectors[:, j])))
        x = vectors[nearest, j:]
        # Misalignment costs bits at every use, in proportion to its square. The uses are those of all
        # the vectors that the reflector moves, so even an idle vector may need a precise one.
        precision = int(min(np.sqrt(uses @ vectors[:, j] ** 2), MAX_REFLECTOR_ENTRY))
        tail = x[1:] / np.copysign(abs(x[0]) + np.linalg.norm(x) + 1e-12, x[0]) * precision
        tail = np.trunc(tail + np.copysign(0.2, tail))
        vectors, uses = np.delete(vectors, nearest, axis=0), np.delete(uses, nearest)
        if tail.any():
            reflectors[j, j:] = precision, *tail
            v = reflectors[j].astype(np.float64)
            vectors -= np.outer(vectors @ v, 2 * v / (v @ v))
    return reflectors


def cosines(size: int) -> Array:
    """The orthonormal DCT-II, one vector a row."""
    index = np.arange(size)
    vectors: Array = np.sqrt(2 / size) * np.cos(np.pi / size * np.outer(index, index + 0.5))
    vectors[0] = np.sqrt(1 / size)
    return vectors


@cache
def _overlap(size: int) -> Array:
    """The filter across a patch edge, in units of 1/_LAP_ONE. What is even about the edge passes unchanged.

    It is the post-filter of a time-domain lapped transform (Tran, Liang and Tu, 2003).
    """
    half = size // 2
    middles = np.arange(half) + 0.5
    dct4 = np.sqrt(2 / half) * np.cos(np.pi / half * np.outer(middles, middles))
    dct4[0] *= _TAPER
    odd = np.rint(_LAP_ONE // 2 * cosines(half).T @ dct4).astype(np.int64)
    even = _LAP_ONE // 2 * np.eye(half, dtype=np.int64)
    same, across = even + odd, even - odd
    return np.block([[same, across[:, ::-1]], [across[::-1], same[::-1, ::-1]]])


def _spread(vectors: Array, overlap: Array) -> Array:
    half = len(vectors) // 2
    return np.hstack([vectors[:, :half] @ overlap[half:], vectors[:, half:] @ overlap[:half]])
