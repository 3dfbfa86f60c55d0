"""A direct factorization, at a cost that does not depend on the rank."""

from typing import Any

import numpy as np

from lowrank_cli.engine import bounds, kernels, precision
from lowrank_cli.engine.methods.subspace import from_singular_vectors, leading_pairs, vectors_needed
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.run import Run, State, Steps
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
