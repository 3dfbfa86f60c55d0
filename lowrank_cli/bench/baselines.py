"""Other algorithms for the same job, written as their authors give them. Each returns Q and B."""

from typing import Any, TypeAlias

import numpy as np

from lowrank_cli.engine.kernels import adjoint
from lowrank_cli.runtime.types import Array

Pair: TypeAlias = tuple[Array, Array]


def _orth(Y: Array) -> Array:
    return np.linalg.qr(Y)[0]


def _norm(A: Any) -> float:
    return float(np.linalg.norm(A if isinstance(A, np.ndarray) else A.data))


def _gaussian(rng: np.random.Generator, A: Any, width: int) -> Array:
    return rng.standard_normal((A.shape[1], width)).astype(A.dtype)


def _sample_range(A: Any, omega: Array, power: int) -> Array:
    Q = _orth(A @ omega)
    for _ in range(power):
        Q = _orth(A @ _orth(adjoint(adjoint(Q) @ A)))
    return Q


def plain_ei(A: Any, tol: float, block_size: int = 10, power: int = 1) -> Pair:
    """The paper's Algorithm 2 with the power scheme and row-by-row truncation, and no tuning."""
    rng, E = np.random.default_rng(0), _norm(A) ** 2
    Q, B, target = np.empty((A.shape[0], 0), A.dtype), np.empty((0, A.shape[1]), A.dtype), tol**2 * E
    while target <= E and len(B) < min(A.shape):
        omega = _gaussian(rng, A, min(block_size, min(A.shape) - len(B)))
        Q_i = _orth(A @ omega - Q @ (B @ omega))
        for _ in range(power):
            omega = _orth(adjoint(adjoint(Q_i) @ A - (adjoint(Q_i) @ Q) @ B))
            Q_i = _orth(A @ omega - Q @ (B @ omega))
        Q_i = _orth(Q_i - Q @ (adjoint(Q) @ Q_i))
        B_i = adjoint(Q_i) @ A
        left = E - np.cumsum(np.linalg.norm(B_i, axis=1) ** 2, dtype=float)
        rows = min(len(B_i), int(np.count_nonzero(left >= target)) + 1)
        Q, B, E = np.hstack([Q, Q_i[:, :rows]]), np.vstack([B, B_i[:rows]]), left[rows - 1]
    return Q, B


def randqb(A: Any, rank: int, power: int = 1) -> Pair:
    """The basic scheme of Halko, Martinsson and Tropp: one sample, one QR."""
    Q = _sample_range(A, _gaussian(np.random.default_rng(0), A, rank), power)
    return Q, adjoint(Q) @ A


def randqb_b(A: Any, tol: float = 0.0, rank: int | None = None, block_size: int = 20, power: int = 1) -> Pair:
    """Martinsson and Voronin's blocked scheme, which keeps the residual, dense, and updates it in place."""
    rng, rank, target = np.random.default_rng(0), rank or min(A.shape), tol * _norm(A)
    residual = A.copy() if isinstance(A, np.ndarray) else A.toarray()
    Q, B = np.empty((A.shape[0], 0), A.dtype), np.empty((0, A.shape[1]), A.dtype)
    while len(B) < rank and not (tol and _norm(residual) < target):
        Q_i = _sample_range(residual, _gaussian(rng, A, min(block_size, rank - len(B))), power)
        Q_i = _orth(Q_i - Q @ (adjoint(Q) @ Q_i))
        B_i = adjoint(Q_i) @ residual
        for start in range(0, len(residual), 128):
            residual[start : start + 128] -= Q_i[start : start + 128] @ B_i
        Q, B = np.hstack([Q, Q_i]), np.vstack([B, B_i])
    return Q, B


def range_finder(A: Any, tol: float, lookahead: int = 10) -> Pair:
    """Algorithm 4.2 of Halko, Martinsson and Tropp. Samples are drawn in batches, for BLAS's sake."""
    rng, threshold = np.random.default_rng(0), tol * _norm(A) / (10 * np.sqrt(2 / np.pi))
    Q, rank = np.empty((A.shape[0], min(A.shape)), A.dtype, order="F"), 0
    Y = Q[:, :0]
    while True:
        Y, first = (
            np.asfortranarray(np.hstack([Y[:, -lookahead:], A @ _gaussian(rng, A, 32 + lookahead)])),
            rank,
        )
        for _ in range(2):
            Y -= Q[:, :rank] @ adjoint(adjoint(Y) @ Q[:, :rank])
        for j in range(Y.shape[1] - lookahead):
            if rank == Q.shape[1] or np.linalg.norm(Y[:, j : j + lookahead], axis=0).max() <= threshold:
                return Q[:, :rank], adjoint(Q[:, :rank]) @ A
            y = Y[:, j] - Q[:, first:rank] @ (adjoint(Q[:, first:rank]) @ Y[:, j])
            Q[:, rank] = q = y / np.linalg.norm(y)
            Y[:, j + 1 :] -= np.outer(q.conj() @ Y[:, j + 1 :], q).T
            rank += 1


def halko_single_pass(A: Any, rank: int) -> Pair:
    """Section 5.5 of Halko, Martinsson and Tropp: sample both sides at once, then solve for the core."""
    rng = np.random.default_rng(0)
    omega, omega_left = _gaussian(rng, A, rank), _gaussian(rng, A.T, rank)
    Y, Y_left = A @ omega, adjoint(adjoint(omega_left) @ A)
    Q, V = _orth(Y), _orth(Y_left)
    core = np.linalg.solve(adjoint(omega_left) @ Q, adjoint(Y_left) @ V)
    return Q, core @ adjoint(V)


def svds(A: Any, rank: int) -> Pair:
    """ARPACK, through SciPy."""
    from scipy.sparse import linalg

    start = np.random.default_rng(0).standard_normal(min(A.shape))
    return _as_pair(*linalg.svds(A, rank, v0=start))


def scikit_learn(A: Any, rank: int) -> Pair:
    from sklearn.utils.extmath import randomized_svd

    return _as_pair(*randomized_svd(A, rank, random_state=0))


def fbpca(A: Any, rank: int) -> Pair:
    from fbpca import pca

    np.random.seed(0)  # fbpca draws from the global generator
    return _as_pair(*pca(A, rank, raw=True))  # raw: the matrix itself, not centred


def _as_pair(U: Array, s: Array, Vt: Array) -> Pair:
    return U, s[:, None] * Vt
