"""Blocks from singular vectors of A's shorter side."""

from functools import partial

import numpy as np

from lowrank_cli.engine import kernels, precision, tuning
from lowrank_cli.engine.indicator import squared_errors
from lowrank_cli.engine.kernels import adjoint
from lowrank_cli.engine.methods.ei import ei
from lowrank_cli.engine.orthogonal import orth, singular_vectors
from lowrank_cli.engine.run import Run, State, Step, Steps
from lowrank_cli.runtime.chunks import chunk_slices
from lowrank_cli.runtime.types import Array


def vectors_needed(state: State, E: float, spectrum: Array) -> int:
    """With a few to spare, since the errors foreseen here are approximate."""
    rank = state.rank_within(squared_errors(E, spectrum))
    return min(rank + 2 + rank // 500, len(spectrum))


def leading_pairs(state: State, gram: Array, E: float) -> tuple[Array, Array]:
    """All the eigenvalues of a Gram matrix that leaves a squared error E, and the eigenvectors needed."""
    needed = partial(vectors_needed, state, E)
    if len(gram) < tuning.LARGE_EIGENPROBLEM // (1 if state.A.nonzeros is None else 4):
        spectrum, U = kernels.eigenpairs(gram)
        return spectrum, U[:, : needed(spectrum)]
    from lowrank_cli.engine import lapack

    if precision.diagonalises_in_single(state.A, state.options):
        spectrum, U = lapack.eigenpairs(gram, True, needed)
        if precision.resolved_in_single(spectrum[: U.shape[1]]):
            return spectrum, U
    return lapack.eigenpairs(gram, False, needed)


def from_singular_vectors(run: Run, W: Array) -> Steps:
    """W holds right singular vectors if A is tall, else left ones, leading first.

    B is computed afresh in A's own precision, so the indicator owes nothing to W's accuracy.
    """
    A, tall = run.A, run.A.shape[0] > run.A.shape[1]
    run.check_room(W.shape[1])
    W = W.astype(A.dtype, order="F")
    if tall and run.diagonal and W.shape[1] <= run.widest_block:
        step, complete = _triplets(run, orth(W))
        yield step
        if complete:
            return
    else:
        least = min(128 if A.nonzeros is not None else 512, run.widest_block)
        for block in chunk_slices(W.shape[1], max(A.shape), least):
            Q_i = orth(A @ W[:, block] if tall else W[:, block], run.Q)
            yield Step(Q_i, A.project(Q_i), singular=True)
    if run.rank < (run.options.rank_cap or A.shape[0]):
        yield from ei(run)  # only if W fell short


def _triplets(run: Run, W: Array) -> tuple[Step, bool]:
    """The SVD of A W Wᴴ, which spares a product: Theorem 1 holds for Aᴴ as well. And whether it suffices."""
    A, cap = run.A, run.options.rank_cap
    U = A @ W
    s, Z = singular_vectors(U)
    margin = run.error_bound + 2 * run.indicator.bound_for(A.squared_norm)
    if (cap and len(s) >= cap) or A.squared_norm - np.square(s).sum() + margin <= run.target:
        B = s[:, None] * adjoint(W if Z is None else W @ Z)
        return Step(U, B.astype(A.dtype), singular=True), True
    return Step(U, A.project(U), singular=True), False
