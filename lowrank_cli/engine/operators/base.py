"""What a method may ask of a matrix."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import iadd
from typing import Any

import numpy as np

from lowrank_cli.engine import bounds
from lowrank_cli.engine.kernels import adjoint, as_double, gram, product, squared_norm, subtract
from lowrank_cli.runtime.chunks import chunk_slices
from lowrank_cli.runtime.scratch import release, tall_array
from lowrank_cli.runtime.types import Array, Pair

ALL = slice(None)


@dataclass
class Context:
    """Shared by A and the operators built on it. A = rescaling × (the user's matrix − 1 meanᵀ) / scale."""

    stored_dtype: np.dtype[Any]  # of the user's entries
    workspace_bytes: int = sys.maxsize  # for factors and sketches
    mean: Array | None = None
    rescaling: float = 1.0  # a power of two that keeps squares in range
    passes: int = 0
    scale: Array | None = None  # the columns' standard deviations, or 1 at the positions in `constant`
    constant: Array | None = None


class Operator(ABC):
    """A matrix A known through block products. Public methods count a pass; private ones compute."""

    nonzeros: int | None = None  # set for sparse storage
    matrix_free = False  # entries can be had only through products
    streamed = False
    rereadable = True
    probes: Array | None = None  # A Ω for a random Ω with E[Ω Ωᴴ] = I, where ‖A‖² is only their estimate

    def __init__(self, shape: tuple[int, int], dtype: np.dtype[Any], context: Context | None = None) -> None:
        self.shape, self.dtype, self.context = shape, dtype, context or Context(dtype)

    @abstractmethod
    def _times(self, X: Array) -> Array: ...

    @abstractmethod
    def _project(self, Y: Array) -> Array: ...

    @abstractmethod
    def part(self, rows: slice, columns: slice) -> Array:
        """A[rows, columns] as an array, to be read only."""

    @cached_property
    def squared_norm(self) -> float:
        return self.squared_residual(np.empty((self.shape[0], 0)), np.empty((0, self.shape[1])))

    def _count_pass(self) -> None:
        self.context.passes += 1

    def __matmul__(self, X: Array) -> Array:
        """A X."""
        self._count_pass()
        return self._times(self._widened(X))

    def project(self, Y: Array) -> Array:
        """Yᴴ A."""
        self._count_pass()
        return self._project(self._widened(Y))

    def _widened(self, X: Array) -> Array:
        return X.astype(np.result_type(X, self.dtype), copy=False)

    def sketch(self, omega: Array, less: Pair | None = None, keep_G: bool = True) -> Pair:
        """G = A Ω, less the product of `less`, and H = Aᴴ G, from one visit to each row (Remark 4.2)."""
        G = self @ omega
        if less:
            subtract(G, *less)
        return G, adjoint(self.project(G) if self.matrix_free else self._project(G))

    def squared_residual(self, Q: Array, B: Array) -> float:
        """‖A − QB‖², entry by entry in double precision."""
        self._count_pass()
        return self._squared_residual(Q, as_double(B))

    def _squared_residual(self, Q: Array, B: Array) -> float:
        total = 0.0
        for rows, columns in self._pieces():
            total += squared_norm(product(B[:, columns].T, as_double(Q[rows]).T).T - self.part(rows, columns))
            release(Q)
        return total

    def _pieces(self) -> Iterator[tuple[slice, slice]]:
        """Parts of modest size that cover A: rows, unless columns take fewer products."""
        m, n = self.shape
        if self.matrix_free and m >= n:
            return ((ALL, columns) for columns in chunk_slices(n, m))
        return ((rows, ALL) for rows in chunk_slices(m, n))

    def slabs(self) -> Iterator[Array]:
        """Blocks of rows of A if it is tall, else of Aᴴ, in double precision."""
        self._count_pass()
        m, n = self.shape
        for span in [ALL] if self.matrix_free else chunk_slices(max(m, n), min(m, n), least=min(m, n, 2048)):
            yield as_double(self.part(span, ALL) if m > n else adjoint(self.part(ALL, span)))

    def gram(self, single: bool = False) -> Array:
        """Aᴴ A if A is tall, else A Aᴴ. `single` allows products in float32."""
        return np.asarray(reduce(iadd, map(gram, self.slabs())))

    def pilot_spectra(self) -> list[Array]:
        """The squared singular values of some rows, and of twice as many, if that takes no pass."""
        return []

    @property
    def narrows(self) -> bool:
        """Whether the private products take a float32 block in single precision, and so sooner."""
        return False

    def allocate_tall(self, width: int, dtype: np.dtype[Any] | None = None) -> Array:
        """An unset array as high as A, on disk if the budget requires."""
        return tall_array((self.shape[0], width), dtype or self.dtype, self.context.workspace_bytes)

    def close(self) -> None:  # noqa: B027
        """Give up connections, if there are any."""

    @property
    def longest_sum(self) -> float:
        """The most terms added one after another in an entry of YᴴA; or of A X, if A is tall."""
        return bounds.dense_sum(self.shape[0])

    @property
    def rounding(self) -> float:
        """The relative rounding error of ‖YᴴA‖², for orthonormal Y."""
        return bounds.projection(self.dtype, self.longest_sum)
