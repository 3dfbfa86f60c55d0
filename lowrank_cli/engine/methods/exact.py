"""A direct factorization, at a cost that does not depend on the rank."""

from typing import Any

import numpy as np

from lowrank_cli.engine import bounds, kernels
from lowrank_cli.engine.methods.subspace import from_singular_vectors, vectors_needed
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.run import Run, Steps
from lowrank_cli.engine.types import Array


def exact(run: Run) -> Steps:
    return from_singular_vectors(run, _leading_vectors(run))


def _leading_vectors(run: Run) -> Array:
    tol, A = run.options.tol, run.A
    if tol is None or gram_resolves(A, tol**2):
        spectrum, W = kernels.eigenpairs(A.gram())
        if tol or gram_resolves(A, spectrum[: run.options.rank][-1] / A.squared_norm):
            return W[:, : vectors_needed(run, 0.0, spectrum)]
    spectrum, W = singular_pairs(A)
    return W[:, : vectors_needed(run, 0.0, spectrum)]


def gram_resolves(A: Operator, share: float) -> bool:
    """Whether the eigenvalues of a Gram matrix can tell this share of ‖A‖² from rounding."""
    return share > 30 * bounds.gram(min(A.shape))


def singular_pairs(A: Operator) -> tuple[Array, Array]:
    """σ² and the singular vectors of the shorter side, by QR of one slab after another, then an SVD."""
    R: Any = np.empty((0, min(A.shape)))
    for slab in A.slabs():
        R = np.vstack([R, slab])
        if len(R) > R.shape[1]:
            R = np.linalg.qr(R, mode="r")
    _, s, Wh = kernels.svd(R)
    return np.square(s), kernels.adjoint(Wh)
