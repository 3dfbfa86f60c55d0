"""Bases for one side of a patch: cosines, turned by any stored reflectors, lapped over the neighbours.

A decoder sees integers only, so it builds the same basis on every machine.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from lowrank_cli.codec.image.lapping import LAP_ONE, cosines, edge_filter
from lowrank_cli.engine.types import Array

SIZES = (1, 2, 4, 8, 16, 32)
MAX_REFLECTOR_ENTRY = 255
_VECTOR_ONE = 1 << 12
WINDOW_ONE = _VECTOR_ONE * LAP_ONE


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
def cosine_basis(size: int) -> Basis:
    return Basis(np.zeros((size, size), np.int32))


def _spread(vectors: Array, overlap: Array) -> Array:
    half = len(vectors) // 2
    return np.hstack([vectors[:, :half] @ overlap[half:], vectors[:, half:] @ overlap[:half]])
