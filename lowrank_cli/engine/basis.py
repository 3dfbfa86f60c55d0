"""The state of Algorithm 1: Q, B and the error indicator E, with a bound on E's own error."""

import math
from functools import cached_property, reduce

import numpy as np

from lowrank_cli.engine import kernels
from lowrank_cli.engine.columns import Columns
from lowrank_cli.engine.forecast import rows_to_go
from lowrank_cli.engine.kernels import adjoint, as_double, eps, inner, subtract
from lowrank_cli.engine.memory import row_chunks
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.options import Options
from lowrank_cli.engine.orthogonal import orthonormalise
from lowrank_cli.engine.types import Array
from lowrank_cli.engine.watcher import Watcher
from lowrank_cli.errors import LowrankError
from lowrank_cli.sizes import format_size


class Basis:
    """What has been found so far. Methods read it; the driver appends to it.

    A streamed matrix shows its norm, and a piped one its height, only in the first pass,
    so nothing here asks for them early.
    """

    def __init__(self, A: Operator, options: Options, watcher: Watcher) -> None:
        self.A, self.options, self.watcher = A, options, watcher
        self.rng = np.random.default_rng(options.seed)
        self.method = options.method
        self.clear()

    def clear(self) -> None:
        self.energies = np.empty(0)  # ‖B[j]‖² for each row
        self.columns: list[int] = []  # A's own columns, where Q is made of them
        self.sorted_rank = 0  # this many leading rows are singular directions already
        self.drift = 0.0  # doubt in E from rows of B that were not computed as QᴴA
        self._restart: tuple[int, float] | None = None
        self.release()

    def release(self) -> None:
        """Let go of the factors' memory."""
        self._gram = np.empty((0, 0))
        for stored in ("_Q", "_Bt"):
            self.__dict__.pop(stored, None)

    # The factors

    @cached_property
    def _Q(self) -> Columns:
        return Columns(np.empty((self.A.shape[0], 0), self.A.dtype), self.most_rows, self.A.room // 4)

    @cached_property
    def _Bt(self) -> Columns:
        return Columns(np.empty((self.A.shape[1], 0), self.A.dtype), self.most_rows, self.A.room // 3)

    @property
    def Q(self) -> Array:
        return self._Q.filled

    @property
    def B(self) -> Array:
        return self._Bt.filled.T

    @property
    def rank(self) -> int:
        return len(self.energies)

    def append(self, Q_i: Array, B_i: Array) -> None:
        self._Q.append(Q_i)
        self.energies = np.append(self.energies, self._keep(B_i))
        if self._digits_lost():
            self._restart_indicator()
        self.watcher.grew(self.rank, self.relative(self.E), self.rank + self.rows_to_go())

    def _keep(self, B_i: Array) -> Array:
        """Store the rows, and return their energies."""
        size = (self.rank + len(B_i)) * B_i[0].nbytes
        if size > self.A.room // 3:  # trimming needs as much again
            less = "lower --rank or --oversample" if self.options.rank else "raise --tol"
            raise LowrankError(
                f"With {self.rank + len(B_i)} rows, B takes {format_size(size)}, more than the memory "
                f"budget leaves for it. Raise --memory, or {less}."
            )
        self._Bt.append(B_i.T)
        return kernels.row_energies(B_i)

    def residual_times(self, X: Array) -> Array:
        """(A − QB) X."""
        Y = self.A @ X
        subtract(Y, self.Q, self.B @ X)
        return Y

    def residual_adjoint_times(self, Y: Array) -> Array:
        """(A − QB)ᴴ Y."""
        return adjoint(self.A.project(Y) - adjoint(inner(self.Q, Y)) @ self.B)

    # The indicator

    @property
    def E(self) -> float:
        """‖A − QB‖², by Theorem 1."""
        start, E = self._restart or (0, self.A.squared_norm)
        return E - float(self.energies[start:].sum())

    @property
    def doubt(self) -> float:
        """How far rounding may have moved E from the truth: Theorem 3, with the sums' lengths counted."""
        start = self._restart[0] if self._restart else 0
        bound = self.doubt_from(float(self.energies[start:].sum())) + self.drift
        # An E below −bound is impossible, and must never pass for a small error.
        return bound if -bound <= self.E else self.A.squared_norm - self.E

    def doubt_from(self, energy: float) -> float:
        """The doubt that comes of adding or dropping rows with this much energy."""
        return self.A.rounding * math.sqrt(self.A.squared_norm) * math.sqrt(energy)

    def relative(self, E: float) -> float:
        return math.sqrt(max(E, 0) / self.A.squared_norm) if self.A.squared_norm else 0.0

    def _digits_lost(self) -> bool:
        if not (self.options.tol and self.A.rereadable):
            return False
        return self.doubt > 0.02 * self.target and self.E - self.doubt <= self.target

    def _restart_indicator(self) -> None:
        self._restart, self.drift = (self.rank, self.A.squared_residual(self.Q, self.B)), 0.0
        self.watcher.explain(
            f"rank {self.rank}: the indicator has run out of digits; restarted from the measured "
            f"error, {self.relative(self.E):.3g}"
        )

    # The stop

    @property
    def target(self) -> float:
        return (self.options.tol or 0.0) ** 2 * self.A.squared_norm

    @property
    def writing_doubt(self) -> float:
        """What the final rotation, and rounding to the result's precision, may add to E at the target."""
        slip = (16 * eps(self.A.dtype) + 2 * eps(self.A.result_dtype)) * math.sqrt(self.A.squared_norm)
        return slip * (2 * math.sqrt(self.target) + slip)

    @property
    def met(self) -> bool:
        return bool(self.rank) and self.E + self.doubt + self.writing_doubt <= self.target

    @property
    def most_rows(self) -> int:
        # Past min(m, n) only to make up for directions that rounding has spoilt.
        return min(self.A.shape[0], 2 * self.A.shape[1])

    @property
    def rows_allowed(self) -> int:
        """How many more rows may be added: up to the rank cap, with oversampling if it is trimmed away."""
        cap = self.options.rank_cap
        spare = self.options.extra_samples if self.options.trim else 0
        return min(self.most_rows, min(cap + spare, *self.A.shape) if cap else self.most_rows) - self.rank

    @property
    def single_precision_will_do(self) -> bool:
        """For finding directions, that is; B is never computed so."""
        return self.options.trim and (self.options.tol or 0) >= 0.05

    @property
    def widest_block(self) -> int:
        """The most columns for which a method's few working blocks fit the memory budget."""
        m, n = self.A.shape
        entries = 8 * n + (0 if self.A.streamed else 3 * m)  # a streamed product can go to disk
        return max(1, (2 * self.A.room // (3 * self.A.dtype.itemsize) - 2 * self.rank * n) // entries)

    @property
    def done(self) -> bool:
        return self.met or self.rows_allowed <= 0

    def rows_to_go(self) -> int:
        room = min(self.rows_allowed, min(self.A.shape) - self.rank)
        wanted = rows_to_go(self.energies, self.E, self.target) if self.rank and self.options.tol else room
        return max(0, math.ceil(min(wanted, room)))

    # The singular values of B

    def gram(self) -> Array:
        """B Bᴴ in double precision, extended by the rows added since the last call."""
        known = len(self._gram)
        if known < self.rank:
            parts = (as_double(self.B[:, part]) for part in row_chunks(self.B.T))
            self._extend_gram(reduce(np.add, (part[known:] @ adjoint(part) for part in parts)))
        return self._gram

    def _extend_gram(self, last_rows: Array) -> None:
        known, size = len(self._gram), last_rows.shape[1]
        gram = np.empty((size, size), last_rows.dtype)
        gram[:known, :known], gram[:, known:], gram[known:] = self._gram, adjoint(last_rows), last_rows
        self._gram = gram

    @property
    def gram_doubt(self) -> float:
        return (256 + self.rank) * eps(np.float64) * self.A.squared_norm

    @property
    def gram_is_safe(self) -> bool:
        """B Bᴴ squares the condition number, which loose tolerances can afford."""
        return self.gram_doubt <= 0.01 * max(self.target, self.E - self.doubt)

    def _condensed(self, rank: int) -> Array:
        """A small matrix with the singular values and left singular vectors of B[:rank]."""
        V = np.conjugate(self.B[:rank].T, dtype=kernels.with_precision(self.A.dtype, np.float64))
        return adjoint(orthonormalise(V)[1] if rank < len(V) else V)

    def spectrum(self, rank: int) -> Array:
        """The squared singular values of B[:rank], largest first."""
        if self.gram_is_safe:
            return kernels.eigenvalues(self.gram()[:rank, :rank])
        return np.square(kernels.svd(self._condensed(rank))[1])

    def principal_axes(self) -> tuple[Array, Array]:
        """B's squared singular values and left singular vectors."""
        if self.gram_is_safe:
            return kernels.eigenpairs(self.gram())
        U, s, _ = kernels.svd(self._condensed(self.rank))
        return np.square(s), U


def squared_errors(E: float, energies: Array) -> Array:
    """The squared error at ranks 0, 1, 2, ..., where E is the error with every row kept."""
    errors: Array = max(E, 0.0) + np.append(np.cumsum(energies[::-1])[::-1], 0.0)
    return errors


def rank_within(errors: Array, target: float, cap: int | None = None) -> int:
    """Row-by-row truncation: the first rank whose squared error is within the target, or else the last."""
    rank = min(int(np.count_nonzero(errors > target)), len(errors) - 1)
    return min(rank, cap or rank)
