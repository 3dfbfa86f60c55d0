"""A direct factorization, at a cost that does not depend on the rank.

It finds the singular vectors of the shorter side, and makes blocks of them. Sparse Lanczos ends the same way.
"""

from functools import partial
from typing import Any

import numpy as np

from lowrank_cli.engine import bounds, kernels, precision, tuning
from lowrank_cli.engine.indicator import squared_errors
from lowrank_cli.engine.kernels import adjoint
from lowrank_cli.engine.methods.ei import ei
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.orthogonal import orth, singular_vectors
from lowrank_cli.engine.run import Run, State, Step, Steps
from lowrank_cli.runtime.chunks import chunk_slices
from lowrank_cli.runtime.threads import threaded_lapack
from lowrank_cli.runtime.types import Array


def exact(run: Run) -> Steps:
    return from_singular_vectors(run, _leading_vectors(run))


def _leading_vectors(run: Run) -> Array:
    A, rank = run.A, run.options.rank
    if gram_resolves(run):
        if precision.gram_in_single(A, run.options):
            spectrum, W = leading_pairs(run, A.gram(single=True), 0.0)
            if precision.resolved_in_single(spectrum[: W.shape[1]]):
                return W
        spectrum, W = leading_pairs(run, A.gram(), 0.0)
        if not rank or spectrum[:rank][-1] > bounds.gram_resolution(min(A.shape)) ** 2 * A.squared_norm:
            return W
    spectrum, W = singular_pairs(A)
    return W[:, : vectors_needed(run, 0.0, spectrum)]


def gram_resolves(state: State) -> bool:
    return not state.criterion.finer_than(bounds.gram_resolution(min(state.A.shape)), state.A)


def singular_pairs(A: Operator) -> tuple[Array, Array]:
    """σ² and the singular vectors of the shorter side, by QR of one slab after another, then an SVD."""
    R: Any = np.empty((0, min(A.shape)))
    for slab in A.slabs():
        R = np.vstack([R, slab])
        if len(R) > R.shape[1]:
            with threaded_lapack(R.shape[1]):
                R = np.linalg.qr(R, mode="r")
    _, s, Wh = kernels.svd(R)
    return np.square(s), kernels.adjoint(Wh)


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
