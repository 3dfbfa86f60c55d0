"""Q and B as they grow, products with the residual A − QB, and the Ritz pairs of A Aᴴ on Q."""

from functools import cached_property, reduce
from operator import iadd

import numpy as np

from lowrank_cli.engine import kernels
from lowrank_cli.engine.footprint import most_B_bytes, most_Q_bytes
from lowrank_cli.engine.kernels import adjoint, as_double, copy, product, subtract
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.orthogonal import orthonormalise
from lowrank_cli.errors import OutputError
from lowrank_cli.runtime.chunks import row_chunks
from lowrank_cli.runtime.scratch import on_disk
from lowrank_cli.runtime.types import Array


class Columns:
    """Grows in reserved address space, which costs no memory until written. Past `max_bytes`, on disk."""

    def __init__(self, empty: Array, most: int, max_bytes: int) -> None:
        capacity = min(most, max_bytes // (len(empty) * empty.itemsize))
        while True:
            try:
                self._store = np.empty((len(empty), capacity), empty.dtype, order="F")
                break
            except MemoryError:  # address space is limited, as by ulimit -v
                capacity //= 4
        self._most, self._count = most, 0
        self._only: Array | None = None  # a first block, which is copied only if a second follows

    @property
    def filled(self) -> Array:
        return self._store[:, : self._count] if self._only is None else self._only

    def adopt(self, block: Array) -> None:
        """Like `append`, for a block that its owner gives up."""
        if self.filled.size or block.shape[1] > self._store.shape[1]:
            self.append(block)
        else:
            self._only = block

    def append(self, block: Array) -> None:
        blocks, self._only = [block] if self._only is None else [self._only, block], None
        end = self._count + sum(each.shape[1] for each in blocks)
        if end > self._store.shape[1]:
            try:
                larger = on_disk((len(block), max(end, min(self._most, 2 * end))), self._store.dtype)
            except OutputError:  # the disk, or the address space, has no room to spare
                larger = on_disk((len(block), end), self._store.dtype)
            copy(self.filled, out=larger[:, : self._count])
            self._store = larger
        for each in blocks:
            copy(each, out=self._store[:, self._count : self._count + each.shape[1]])
            self._count += each.shape[1]


class Basis:
    """Storage is reserved on first use, since a pipe shows its height only in the first pass."""

    def __init__(self, A: Operator) -> None:
        self._A, self._gram = A, np.empty((0, 0))

    @cached_property
    def _Q(self) -> Columns:
        return reserve_Q(self._A)

    @cached_property
    def _Bt(self) -> Columns:
        A = self._A
        return Columns(np.empty((A.shape[1], 0), A.dtype), most_rows(A), most_B_bytes(A))

    @property
    def Q(self) -> Array:
        return self._Q.filled

    @property
    def B(self) -> Array:
        return self._Bt.filled.T

    def append(self, Q_i: Array, B_i: Array, adopt: bool = False) -> None:
        (self._Q.adopt if adopt else self._Q.append)(Q_i)
        self._Bt.append(B_i.T)

    def gram(self) -> Array:
        """B Bᴴ in double precision. Only the rows added since the last call are multiplied."""
        B, old, known = self.B, self._gram, len(self._gram)
        parts = (as_double(B[:, part]) for part in row_chunks(B.T))
        if not known and len(B):
            self._gram = reduce(iadd, (kernels.gram(adjoint(part)) for part in parts))
        elif known < len(B):
            new = adjoint(reduce(iadd, (product(part, adjoint(part[known:])) for part in parts)))
            self._gram = gram = np.empty((len(B), len(B)), new.dtype)
            gram[:known, :known], gram[:, known:], gram[known:] = old, adjoint(new), new
        return self._gram

    def residual_times(self, X: Array) -> Array:
        """(A − QB) X."""
        Y = self._A @ X
        subtract(Y, self.Q, product(self.B, X))
        return Y


def most_rows(A: Operator) -> int:
    """Past min(m, n) only to make up for directions that rounding has spoilt."""
    return min(A.shape[0], 2 * A.shape[1])


def reserve_Q(A: Operator) -> Columns:
    return Columns(np.empty((A.shape[0], 0), A.dtype), most_rows(A), most_Q_bytes(A))


def ritz_pairs_by_svd(B: Array) -> tuple[Array, Array]:
    """B's σ² and left singular vectors. Slower than by B Bᴴ, but does not square the condition number."""
    V = np.conjugate(B.T, dtype=kernels.with_precision(B.dtype, np.float64))
    U, s, _ = kernels.svd(adjoint(orthonormalise(V)[1] if len(B) < len(V) else V))
    return np.square(s), U
