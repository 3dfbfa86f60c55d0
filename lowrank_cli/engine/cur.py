"""A ≈ C U R, from columns and rows of A itself, with U = C⁺ A R⁺.

With orthonormal bases Qc of C and Qr of Rᴴ, the product is Qc M Qrᴴ for M = Qcᴴ A Qr. So the error indicator
holds, and the leading squares of M give the error at every rank. But U can be ill-conditioned, so the
verdict rests on the factors as they will be written.
"""

import math
from bisect import bisect_left
from contextlib import closing, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from lowrank_cli.engine import bounds, footprint, selection
from lowrank_cli.engine.criteria import rank_within
from lowrank_cli.engine.evaluation import squared_error
from lowrank_cli.engine.forms.cur import CUR, dense, shell_energies
from lowrank_cli.engine.indicator import squared_errors
from lowrank_cli.engine.kernels import adjoint, as_double, eps, inner, product, row_energies
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.operators.build import as_operator
from lowrank_cli.engine.operators.views import Adjoint
from lowrank_cli.engine.options import Options
from lowrank_cli.engine.selection import Selection
from lowrank_cli.engine.slices import Slices
from lowrank_cli.errors import InputError
from lowrank_cli.runtime.chunks import chunks_within
from lowrank_cli.runtime.threads import limit_threads, sharing_products
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.watcher import Watcher

_PER_CHOICE = 3 * selection.POOL  # columns in hand for each that a round chooses


def cur(matrix: Any, options: Options, watcher: Watcher | None = None) -> CUR:
    """The best found. Its `converged` says whether it meets the tolerance. The matrix is not modified."""
    watcher = watcher or Watcher()
    with (
        limit_threads(options.threads),
        nullcontext() if hasattr(matrix, "rmatmat") else sharing_products(),
        closing(as_operator(matrix, options, watcher, double=True)) as A,
        chunks_within(A.context.workspace_bytes),
    ):
        skeleton = _Skeleton(A, Slices(matrix, A), options, watcher)
        options.check_shape(A.shape)
        skeleton.check_room(options.rank or 1)
        allowed = aim = math.sqrt(options.criterion.target(A))
        while aim > 0:
            skeleton.grow(aim**2)
            rank = rank_within(skeleton.errors, aim**2)
            result, rounding = skeleton.measured(rank, allowed)
            if result.converged or skeleton.errors[rank] > aim**2:
                break
            aim = min(aim, allowed - 2 * rounding, math.sqrt(skeleton.errors[rank]) * (1 - bounds.CLEARANCE))
        if not allowed:
            skeleton.grow(0.0)
        if not allowed or not result.converged:
            result = skeleton.measured(skeleton.best_rank(), allowed)[0]
        return replace(result, passes=A.context.passes)


def why_missed(result: CUR, options: Options) -> str:
    remedy = "Rounding in U allows no better for this matrix: raise --tol, or take an SVD."
    return options.missed(result.error, result.rank, remedy)


class _Skeleton:
    """The columns and rows chosen so far, and M."""

    def __init__(self, A: Operator, slices: Slices, options: Options, watcher: Watcher) -> None:
        self.errors = np.array([A.squared_norm])  # squared, at each rank from 0 up
        self.A, self.slices, self.options, self.watcher = A, slices, options, watcher
        rng, self.M = np.random.default_rng(options.seed), np.empty((0, 0), A.dtype)
        self.columns = Selection(A, lambda at: self._rescaled(slices.columns(at)), rng)
        self.rows = Selection(Adjoint(A), lambda at: adjoint(self._rescaled(slices.rows(at))), rng)

    def grow(self, target: float) -> None:
        """Until the squared error is within the target, or there is nothing more to choose."""
        A, cap = self.A, min(self.options.rank_cap or math.inf, *self.A.shape)
        while (rank := len(self.M)) < cap and self.errors[-1] > target:
            goal = int(min(cap, rank + self._block_size()))
            if not sum(side.grow(goal - len(side.chosen)) for side in (self.columns, self.rows)):
                return
            if (new := min(len(self.columns.chosen), len(self.rows.chosen))) == rank:
                continue
            Qc, Qr, self.M = self.columns.Q[:, :new], self.rows.Q[:, :new], np.pad(self.M, (0, new - rank))
            self.M[rank:] = product(A.project(Qc[:, rank:]), Qr)
            if rank:
                self.M[:rank, rank:] = inner(Qc[:, :rank], A @ Qr[:, rank:])
            energies = shell_energies(self.M)
            if (E := A.squared_norm - float(energies.sum())) < 1000 * A.rounding * A.squared_norm:
                E = A.squared_residual(Qc, self.M @ adjoint(Qr))  # the indicator has run out of digits
            self.errors = squared_errors(E, energies)
            ahead = (E - target) / (energies[rank:].mean() or math.inf) if target else cap
            self.watcher.grew(new, math.sqrt(E / A.squared_norm), int(min(cap, new + max(0, ahead))))

    def best_rank(self) -> int:
        """Beyond it, rounding in U costs more than another column gains."""
        rank, errors = len(self.M), np.sqrt(self.errors)
        if (whole := self._factors(rank)[1]) <= errors[rank]:
            return rank
        first = bisect_left(range(rank), True, key=lambda k: self._factors(k)[1] > errors[k])
        costs = {k: errors[k] + self._factors(k)[1] for k in (max(0, first - 1), first)}
        costs[rank] = errors[rank] + whole
        return min(costs, key=costs.__getitem__)

    def measured(self, rank: int, allowed: float) -> tuple[CUR, float]:
        """The result, and how far its error may differ, as the product is rounded one way or another."""
        self.check_room(rank)
        A, norm = self.A, math.sqrt(self.A.squared_norm)
        result, rounding = self._factors(rank, self.options.rank)
        if not np.isfinite(result.U).all():
            raise InputError(
                "The entries are too small for U, which holds their inverse. Rescale the matrix."
            )
        (Q, B), limit = result.product(), allowed * (1 - bounds.CLEARANCE) - rounding
        B *= A.context.rescaling
        error = math.sqrt(squared_error(A, Q, B, limit / norm if limit > 0 else None))
        errors = np.pad(np.sqrt(self.errors[: rank + 1]), (0, result.rank - rank), "edge") / (norm or 1)
        converged = not allowed or error <= limit
        return replace(result, error=error / (norm or 1), errors=errors, converged=converged), rounding

    def _factors(self, rank: int, size: int | None = None) -> tuple[CUR, float]:
        """Any columns and rows will do to fill up `size`, since U gives them no weight."""
        columns, rows = (_padded(side.chosen[:rank], size or rank) for side in (self.columns, self.rows))
        C, R = self.slices.columns(columns), self.slices.rows(rows)
        left = np.triu(inner(self.columns.Q[:, :rank], self._rescaled(C)[:, :rank]))
        right = np.triu(adjoint(product(self._rescaled(R)[:rank], self.rows.Q[:, :rank])))
        U = adjoint(np.linalg.solve(right, adjoint(np.linalg.solve(left, self.M[:rank, :rank]))))
        # Each term c u r of the product is rounded at its own size, however much the terms then cancel.
        terms = np.sqrt(row_energies(left.T))[:, None] * U * np.sqrt(row_energies(right.T))
        rounding = eps(float) * (4 + math.sqrt(rank)) * float(np.linalg.norm(terms))
        with np.errstate(over="ignore"):
            U = np.pad(U * self.A.context.rescaling, (0, len(rows) - rank))
        return CUR(C=C, U=U, R=R, rows=rows, columns=columns, method="greedy"), rounding

    def _block_size(self) -> int:
        """Narrow blocks choose better, but each costs ten passes."""
        A, rank = self.A, len(self.M)
        self.check_room(rank + 1)
        spare = A.context.workspace_bytes // (sum(A.shape) * A.dtype.itemsize) - _held_columns(A, rank)
        return min(max(1, spare // _PER_CHOICE), max(32, rank // 2) if A.streamed else max(16, rank // 8))

    def check_room(self, rank: int) -> None:
        """Refuse a rank that the memory budget cannot reach, or cannot give a verdict on."""
        A, (m, n) = self.A, self.A.shape
        choosing = (_held_columns(A, rank - 1) + _PER_CHOICE) * (m + n)
        verdict = rank * (7 * m + 5 * n + 8 * rank)  # C, R and U, their bases, and LAPACK's copies
        remedy = footprint.lower_rank(self.options) if rank > 1 else ""
        footprint.require(A, max(choosing, verdict), f"At rank {rank}, choosing columns and rows", remedy)

    def _rescaled(self, part: Any) -> Array:
        part, factor = as_double(dense(part)), self.A.context.rescaling
        return np.asarray(part if factor == 1 else part * factor)


def _held_columns(A: Operator, rank: int) -> int:
    return 3 * rank + min(4 * selection.SAMPLES, 3 * min(A.shape))


def _padded(chosen: list[int], size: int) -> Array:
    others = np.setdiff1d(np.arange(size), chosen)[: size - len(chosen)]
    return np.concatenate([chosen, others]).astype(np.int64)
