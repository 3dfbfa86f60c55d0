"""What a method may ask of a matrix."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from lowrank_cli.engine.kernels import adjoint, as_double, eps, squared_norm, subtract
from lowrank_cli.engine.memory import tall_array
from lowrank_cli.engine.types import Array

SLAB_ENTRIES = 1 << 21
ALL = slice(None)


class Operator(ABC):
    """A matrix A known through block products. Public methods count passes; private ones compute.

    A is the user's matrix, less `mean`, times `scale`: a power of two that keeps squares in range.
    """

    squared_norm: float
    scale = 1.0
    mean: Array | None = None
    nonzeros: int | None = None  # set for sparse storage
    streamed = False
    rereadable = True

    def __init__(self, shape: tuple[int, int], dtype: np.dtype[Any]) -> None:
        self.shape = shape
        self.dtype = self.result_dtype = dtype  # of the arithmetic, and of the factors handed back
        self.stored_dtype = dtype  # of the user's entries
        self.room = sys.maxsize  # bytes left for factors and sketches
        self.passes = 0

    @abstractmethod
    def _times(self, X: Array) -> Array: ...

    @abstractmethod
    def _project(self, Y: Array) -> Array: ...

    @abstractmethod
    def part(self, rows: slice, columns: slice) -> Array:
        """A[rows, columns] as an array, to be read only."""

    def __matmul__(self, X: Array) -> Array:
        """A X."""
        self.passes += 1
        return self._times(X)

    def project(self, Y: Array) -> Array:
        """Yᴴ A."""
        self.passes += 1
        return self._project(Y)

    def sketch(self, omega: Array, less: tuple[Array, Array] | None = None) -> tuple[Array, Array]:
        """G = A Ω and H = Aᴴ G from one visit to each block of rows (Remark 4.2). Here A is one block.

        The product of the pair `less` is taken off G first.
        """
        G = self @ omega
        if less:
            subtract(G, *less)
        return G, adjoint(self._project(G))

    def normal_times(self, omega: Array) -> Array:
        """H alone."""
        return self.sketch(omega)[1]

    def squared_residual(self, Q: Array, B: Array) -> float:
        """‖A − QB‖², entry by entry in double precision, a few rows at a time."""
        self.passes += 1
        B, total = as_double(B), 0.0
        for rows in spans(*self.shape):
            difference = as_double(Q[rows]) @ B
            total += squared_norm(difference - self.part(rows, ALL))
        return total

    def slabs(self) -> Iterator[Array]:
        """Blocks of rows of A if it is tall, else of Aᴴ, in double precision."""
        self.passes += 1
        m, n = self.shape
        for span in spans(max(m, n), min(m, n), least=min(m, n, 2048)):
            yield as_double(self.part(span, ALL) if m > n else adjoint(self.part(ALL, span)))

    def gram(self) -> Array:
        """Aᴴ A if A is tall, else A Aᴴ."""
        slabs = self.slabs()
        first = next(slabs)
        total: Array = adjoint(first) @ first
        for slab in slabs:
            total += adjoint(slab) @ slab
        return total

    def in_single_precision(self) -> "Operator":
        """A multiple of A that is quicker to apply and good to six digits, if there is one."""
        return self

    def tall(self, width: int, dtype: np.dtype[Any] | None = None) -> Array:
        """An unset array as high as A, on disk if the budget requires."""
        return tall_array((self.shape[0], width), dtype or self.dtype, self.room // 4)

    def close(self) -> None:  # noqa: B027
        """Give up connections, if there are any."""

    @property
    def longest_sum(self) -> float:
        """The most terms added one after another in an entry of YᴴA. BLAS sums in runs of a few hundred."""
        return min(self.shape[0], 384) + self.shape[0] / 256

    @property
    def rounding(self) -> float:
        """The relative error of ‖YᴴA‖², allowing for the biased rounding of equal terms."""
        return eps(self.dtype) * (32 + self.longest_sum / 4)


def spans(length: int, breadth: int, least: int = 1) -> Iterator[slice]:
    """Cut `length` rows of `breadth` entries into pieces of modest size."""
    step = max(least, SLAB_ENTRIES // max(1, breadth))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))
