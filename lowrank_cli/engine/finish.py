"""From a grown basis to factors as they will be written: trim, truncate, round, and verify."""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from functools import cache

import numpy as np

from lowrank_cli.engine import bounds, kernels, precision, tuning
from lowrank_cli.engine.criteria import rank_within
from lowrank_cli.engine.indicator import squared_errors
from lowrank_cli.engine.kernels import as_double
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.orthogonal import singular_vectors
from lowrank_cli.engine.run import Run
from lowrank_cli.runtime.chunks import row_chunks
from lowrank_cli.runtime.threads import in_parallel, limit_threads, shares_of
from lowrank_cli.runtime.types import Array


@dataclass
class Finished:
    """A ≈ left diag(s) right, where `s` is absent for QB."""

    left: Array
    s: Array | None
    right: Array
    errors: Array  # squared, at each rank from 0 up, of the rescaled A
    bound: float  # on the rounding error of `errors`

    def truncate(self, rank: int) -> None:
        self.left, self.right, self.errors = self.left[:, :rank], self.right[:rank], self.errors[: rank + 1]
        self.s = None if self.s is None else self.s[:rank]

    def measure(self, A: Operator, rank: int) -> float:
        weights = A.context.rescaling * (1 if self.s is None else as_double(self.s[:rank, None]))
        B = self.right[:rank]  # copied at most once
        return A.squared_residual(self.left[:, :rank], B if np.all(weights == 1) else _times(weights, B))


def _times(weights: Array | float, B: Array) -> Array:
    return np.asarray(np.multiply(weights, B, dtype=kernels.with_precision(B.dtype, np.float64)))


def finish(run: Run) -> Finished:
    A, rescaling = run.A, run.A.context.rescaling
    Q, B, errors, bound = _trim(run)
    s = None
    if run.diagonal and len(B):
        s = _diagonalise(Q, B)
        errors = squared_errors(errors[-1], np.square(s))
    elif run.diagonal:
        s = np.empty(0)
    _fix_signs(Q, B)
    dtype = precision.storable_dtype(A, run.options)
    if s is not None:
        s = (s / rescaling).astype(np.finfo(dtype).dtype)
    elif rescaling != 1:
        B /= rescaling
    left = Q if Q.dtype == dtype else kernels.copy(Q, out=A.allocate_tall(len(B), dtype))
    finished = Finished(left, s, B.astype(dtype, copy=False), errors, bound)
    if A.rereadable and A.squared_norm and A.probes is None:
        _verify_residual(finished, run)
    return finished


def deferred_errors(finished: Finished, A: Operator, threads: int | None) -> Callable[[], Array]:
    """The relative errors at each rank, measured at the first call. `finished` has only estimates."""
    kept = deepcopy(finished)  # the caller may overwrite the factors meanwhile

    @cache
    def errors() -> Array:
        with limit_threads(threads):
            E = kept.measure(A, len(kept.right))
        squares = kept.errors - kept.errors[-1] + E  # ‖A‖² = ‖B‖² + E
        return np.asarray(np.sqrt(squares / (squares[0] or math.inf)))

    return errors


def _trim(run: Run) -> tuple[Array, Array, Array, float]:
    """The fewest rows that are sure to meet the target, with the errors at each rank and their bound.

    Rotating by B's left singular vectors first moves all the energy into the leading rows.
    """
    A, options, target = run.A, run.options, run.target
    energies, U, bound = run.indicator.energies, None, run.error_bound
    if (options.trim and run.rank > run.singular_rank) or run.rank > min(A.shape):
        energies, U = run.ritz_pairs()
        bound += run.gram_bound if run.gram_is_safe else 0.0
    bound += run.indicator.bound_for(min(target, float(energies.sum())))  # for the rows to be dropped
    errors = squared_errors(run.indicator.E, energies)
    rank = min(run.rank_within(errors + bound), *A.shape)
    Q, B = run.Q[:, :rank], run.basis.B[:rank]
    if U is not None:
        Q = kernels.multiply(run.Q, U[:, :rank], out=A.allocate_tall(rank))
        B = np.empty((rank, A.shape[1]), A.dtype)
        kernels.multiply(run.basis.B.T, U[:, :rank].conj(), out=B.T)
    run.release()
    return Q, B, errors[: rank + 1], bound


def _diagonalise(Q: Array, B: Array) -> Array:
    """Overwrite Q with U and B with Vᴴ, and return the singular values."""
    s, Z = singular_vectors(B.T)
    if Z is not None:
        kernels.multiply(Q, Z.conj(), out=Q)
    return s


def _fix_signs(Q: Array, B: Array) -> None:
    """Make the entry of largest magnitude in each column of Q real and positive."""

    def peaks_of(share: slice) -> Array:
        part = Q[share]
        return _peaks(np.array([_peaks(part[rows]) for rows in row_chunks(part, max_bytes=1 << 20)]))

    if len(B):
        peaks = _peaks(np.array(in_parallel(peaks_of, shares_of(len(Q), 100 * Q.size))))
        phases = peaks / np.abs(peaks)
        kernels.scale_columns(Q, phases.conj())
        B *= phases[:, None]


def _peaks(X: Array) -> Array:
    return np.asarray(X[np.abs(X).argmax(axis=0), np.arange(X.shape[1])])


def _verify_residual(finished: Finished, run: Run) -> None:
    """Measure the factors themselves wherever rounding could change the rank, the verdict or the error."""
    A, target, errors, bound = run.A, run.target, finished.errors, finished.bound
    rank, certain, fixed = run.rank_within(errors), len(errors) - 1, run.options.rank
    # A measurement would cost more than rows in single precision have saved.
    worth = max(tuning.RANK_WORTH_MEASURING * rank, run.indicator.coarse and rank >= tuning.LARGE_RANK)
    if certain - rank <= worth or bound < tuning.NEGLIGIBLE_BOUND * target:
        rank = certain  # too little to gain
    E = float(errors[rank])
    undecided = not fixed and E - bound <= target < E + bound
    interval_width = math.sqrt(E + bound) - math.sqrt(max(E - bound, 0.0))
    sharp = interval_width <= tuning.ERROR_INTERVAL * math.sqrt(max(E, target))
    # At a fixed rank nothing is promised, and a sharper figure is not worth m·n·k flops on sparse input.
    too_costly = fixed and A.nonzeros and math.prod(A.shape) * rank > tuning.COSTLY_RESIDUAL_ENTRIES
    if not undecided and (sharp or too_costly):
        finished.truncate(rank)
        return
    allowed = target * (1 - bounds.CLEARANCE)
    while (E := finished.measure(A, rank)) > allowed and rank < certain:
        rank = max(rank + 1, rank_within(errors + (E - errors[rank]), allowed))
    finished.truncate(rank)
    finished.errors, finished.bound = np.append(np.maximum(errors[:rank], E), E), bounds.CLEARANCE * target
