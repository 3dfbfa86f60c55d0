"""From a grown basis to factors as they will be written: trim, truncate, round, and make sure."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lowrank_cli.engine import kernels
from lowrank_cli.engine.basis import Basis, rank_within, squared_errors
from lowrank_cli.engine.kernels import adjoint, as_double
from lowrank_cli.engine.memory import row_chunks
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.orthogonal import orthonormalise
from lowrank_cli.engine.types import Array
from lowrank_cli.errors import InputError

# Two honest measurements of one residual can differ by rounding, so it must pass with a little to spare.
_CLEARANCE = 1e-4


@dataclass
class Finished:
    """A ≈ left diag(s) right, where `s` is absent for QB."""

    left: Array
    s: Array | None
    right: Array
    errors: Array  # squared, at each rank from 0 up, on the operator's scale
    doubt: float

    def truncate(self, rank: int) -> None:
        self.left, self.right, self.errors = self.left[:, :rank], self.right[:rank], self.errors[: rank + 1]
        self.s = None if self.s is None else self.s[:rank]

    def measure(self, A: Operator, rank: int) -> float:
        weights = A.scale if self.s is None else A.scale * as_double(self.s[:rank, None])
        return A.squared_residual(self.left[:, :rank], weights * as_double(self.right[:rank]))


def finish(found: Basis, as_svd: bool) -> Finished:
    A = found.A
    Q, B, errors, doubt = _trim(found)
    s = None
    if as_svd and len(B):
        s = _diagonalise(Q, B)
        errors = squared_errors(errors[-1], np.square(s))
    elif as_svd:
        s = np.empty(0)
    _fix_signs(Q, B)
    dtype = _storable_dtype(found)
    if s is not None:
        s = (s / A.scale).astype(np.finfo(dtype).dtype)
    elif A.scale != 1:
        B /= A.scale
    left = Q if Q.dtype == dtype else kernels.copy(Q, out=A.tall(len(B), dtype))
    finished = Finished(left, s, B.astype(dtype, copy=False), errors, doubt)
    if A.rereadable and A.squared_norm:
        _make_sure(finished, found)
    return finished


def _trim(found: Basis) -> tuple[Array, Array, Array, float]:
    """The fewest rows that are sure to meet the target, with the errors at each rank and their doubt.

    Rotating by B's left singular vectors first moves all the energy into the leading rows.
    """
    A, options = found.A, found.options
    energies, U, doubt = found.energies, None, found.doubt + found.writing_doubt
    if (options.trim and found.rank > found.sorted_rank) or found.rank > min(A.shape):
        energies, U = found.principal_axes()
        doubt += found.gram_doubt if found.gram_is_safe else 0.0
    doubt += found.doubt_from(min(found.target, float(energies.sum())))  # for the rows to be dropped
    errors = squared_errors(found.E, energies)
    cap = min(options.rank_cap or found.rank, *A.shape)
    rank = rank_within(errors + doubt, found.target, cap) if options.tol else min(cap, len(energies))
    Q, B = found.Q[:, :rank], found.B[:rank]
    if U is not None:
        Q = kernels.multiply(found.Q, U[:, :rank], out=A.tall(rank))
        B = adjoint(U[:, :rank]).astype(A.dtype) @ found.B
    found.release()
    return Q, B, errors[: rank + 1], doubt


def _diagonalise(Q: Array, B: Array) -> Array:
    """Overwrite Q with U and B with Vᴴ, and return the singular values."""
    nonzero = B.any(axis=1)
    R = orthonormalise(B.T)[1] * nonzero  # the old B is Rᵀ times the new, whose rows are orthonormal
    U, s, Vh = kernels.svd(R.T)
    kernels.multiply(Q, U, out=Q)
    kernels.multiply(B.T, Vh.T, out=B.T)
    return s


def _fix_signs(Q: Array, B: Array) -> None:
    """Make the entry of largest magnitude in each column of Q real and positive."""
    each, peaks = np.arange(len(B)), np.zeros(len(B), Q.dtype)
    for rows in row_chunks(Q):
        candidates = Q[rows][np.abs(Q[rows]).argmax(axis=0), each]
        peaks = np.where(np.abs(candidates) > np.abs(peaks), candidates, peaks)
    phases = peaks / np.abs(peaks)
    for rows in row_chunks(Q):
        Q[rows] *= phases.conj()
    B *= phases[:, None]


def _storable_dtype(found: Basis) -> np.dtype[Any]:
    """The precision asked for, or by default the narrowest whose range holds B and s."""
    A, norm = found.A, math.sqrt(found.A.squared_norm)
    wider = [] if found.options.dtype else [kernels.with_precision(A.dtype, np.float64)]
    for dtype in (A.result_dtype, *wider):
        limits = np.finfo(dtype)
        # Entries that underflow are rounded to multiples of the smallest number.
        underflow = float(limits.smallest_subnormal) * A.scale * math.sqrt(math.prod(A.shape))
        if not norm or (norm < float(limits.max) * A.scale and underflow <= 2 * float(limits.eps) * norm):
            return dtype
    remedy = "Use --dtype float64, or rescale the matrix" if limits.bits < 64 else "Rescale the matrix"
    raise InputError(f"The entries are too large or too small for factors in {limits.dtype}. {remedy}.")


def _make_sure(finished: Finished, found: Basis) -> None:
    """Measure the factors themselves wherever the doubt could change the rank, the verdict or the error."""
    errors, doubt, target = finished.errors, finished.doubt, found.target
    sure = len(errors) - 1
    rank = rank_within(errors, target) if found.options.tol else sure
    if sure - rank <= 0.002 * rank or doubt < 1e-9 * target:
        rank = sure  # too little to gain
    E = float(errors[rank])
    blur = math.sqrt(E + doubt) - math.sqrt(max(E - doubt, 0.0))
    undecided = bool(found.options.tol) and E - doubt <= target < E + doubt
    sharp = blur <= 0.04 * math.sqrt(max(E, target))
    # At a fixed rank nothing is promised, and a sharper figure is not worth m·n·k flops on sparse input.
    dear = not found.options.tol and found.A.nonzeros and math.prod(found.A.shape) * rank > 5e9
    if not undecided and (sharp or dear):
        return finished.truncate(rank)
    while (E := finished.measure(found.A, rank)) > target * (1 - _CLEARANCE) and rank < sure:
        rank = max(rank + 1, rank_within(errors + (E - errors[rank]), target * (1 - _CLEARANCE)))
    finished.truncate(rank)
    finished.errors, finished.doubt = np.append(np.maximum(errors[:rank], E), E), _CLEARANCE * target
    return None
