"""Orthonormalisation: block Gram–Schmidt around Cholesky QR, repeated until a check says it held."""

from typing import Any

import numpy as np

from lowrank_cli.engine import bounds, kernels
from lowrank_cli.engine.kernels import adjoint, as_double, eps, inner, multiply, subtract
from lowrank_cli.runtime.chunks import row_chunks
from lowrank_cli.runtime.threads import even_slices, limit_threads, threaded_lapack
from lowrank_cli.runtime.types import Array

_MOST_ROUNDS = 30
_TSQR_ENTRIES = 1 << 18  # of a piece
LARGE_QR = 1e8  # entries × columns, for which NumPy would hold the GIL a tenth of a second or two
_MOST_COLUMNS_HELD = 500  # beyond which NumPy releases it


def orthonormalise(Y: Array, Q: Array | None = None) -> tuple[Array, Array]:
    """Overwrite Y with orthonormal columns that are orthogonal to Q's.

    Returns C and upper triangular R with old Y = Q C + new Y R. A dependent column
    becomes a random direction, marked by a diagonal entry of R at rounding level.
    """
    Q = Y[:, :0] if Q is None else Q
    C, R = np.zeros((Q.shape[1], Y.shape[1])), np.eye(Y.shape[1])
    for round_number in range(_MOST_ROUNDS):
        overlap = inner(Q, Y)
        subtract(Y, Q, overlap)
        gram = kernels.gram(Y)
        lengths = np.sqrt(gram.diagonal().real + np.square(np.abs(as_double(overlap))).sum(axis=0))
        factors = _cholesky(gram, lengths, eps(Y.dtype))
        triangle, inverse = factors or _shifted_cholesky_qr(Y, lengths, seed=(round_number, Q.shape[1]))
        multiply(Y, inverse, out=Y)
        C, R = C + overlap @ R, triangle @ R
        stable = factors and _growth(inverse, lengths) < bounds.CHOLESKY_GROWTH
        # A large overlap would also pass on, enlarged, what orthogonality Q has already lost.
        if stable and np.linalg.norm(overlap @ inverse) < 0.5:
            return C, R
    raise np.linalg.LinAlgError("a block could not be orthonormalised")


def orth(Y: Array, Q: Array | None = None) -> Array:
    """The paper's orth(Y − QQᴴY), in place."""
    orthonormalise(Y, Q)
    return Y


def singular_vectors(Y: Array) -> tuple[Array, Array | None]:
    """Overwrite Y with its left singular vectors, and return s and Z with old Y = new Y diag(s) Zᴴ.

    Y's columns are as a rule nearly orthogonal already. Then one product does, or none: Z is absent.
    """
    gram, unit = kernels.gram(Y), eps(Y.dtype)
    lengths = np.sqrt(gram.diagonal().real)
    if lengths.min() > np.finfo(Y.dtype).tiny ** 0.25 and (np.diff(lengths) <= 0).all():
        cosines = gram / np.outer(lengths, lengths) - np.eye(len(gram))
        if np.abs(cosines).max() <= bounds.CHOLESKY_GROWTH**2 * unit:
            kernels.scale_columns(Y, 1 / lengths)
            return lengths, None
    factors = _cholesky(gram, lengths, unit)
    if factors and _growth(factors[1], lengths) < bounds.CHOLESKY_GROWTH / 2:
        R, inverse = factors
    else:
        nonzero = Y.any(axis=0)
        R, inverse = orthonormalise(Y)[1] * nonzero, np.eye(len(gram))
    U, s, Zh = kernels.svd(R)
    multiply(Y, inverse @ U, out=Y)
    return s, adjoint(Zh)


def _growth(inverse: Array, lengths: Array) -> float:
    """How far multiplying by R⁻¹ stretches a column, and its rounding errors with it."""
    with np.errstate(over="ignore"):
        return float(np.linalg.norm(lengths[:, None] * inverse, axis=0).max(initial=0))


def _cholesky(gram: Array, lengths: Array, unit: float) -> tuple[Array, Array] | None:
    """R with RᴴR = gram, and its inverse; None where squaring has cost too many digits."""
    try:
        with threaded_lapack(len(gram)):
            triangle = adjoint(np.linalg.cholesky(gram))
            inverse = np.linalg.inv(triangle)
    except np.linalg.LinAlgError:
        return None
    return (triangle, inverse) if _growth(inverse, lengths) < 0.1 / np.sqrt(unit) else None


def _shifted_cholesky_qr(Y: Array, lengths: Array, seed: tuple[int, int]) -> tuple[Array, Array]:
    """R and its inverse from a Gram matrix with a raised diagonal. Y R⁻¹ is far better conditioned than Y.

    First Y is perturbed by as much as rounding might have done, so that its rank is full.
    """
    rng, unit = np.random.default_rng(seed), eps(Y.dtype)
    floor = np.finfo(Y.dtype).tiny ** 0.45  # whose square does not underflow
    size = np.maximum(unit * lengths, floor) / np.sqrt(len(Y))
    for rows in row_chunks(Y):
        Y[rows] += rng.standard_normal(Y[rows].shape) * size
    gram = kernels.gram(Y)
    shift = 4 * unit * len(gram)
    while True:
        try:
            triangle = adjoint(np.linalg.cholesky(gram + np.diag(shift * gram.diagonal())))
            return triangle, np.linalg.inv(triangle)
        except np.linalg.LinAlgError:
            if (shift := 10 * shift) > 1e3:
                raise


def qr(X: Array) -> tuple[Array, Array]:
    """The thin Householder QR, in double precision. LAPACK copies X thrice, so a long X goes by TSQR."""
    if (count := min(X.size // _TSQR_ENTRIES, len(X) // max(1, 64 * X.shape[1]))) > 1:
        Q, pieces, triangles = np.empty(X.shape, np.result_type(X, float)), even_slices(len(X), count), []
        for rows in pieces:
            Q[rows], R = qr(X[rows])
            triangles.append(R)
        Z, R = qr(np.vstack(triangles))
        for rows, Z_i in zip(pieces, np.split(Z, count), strict=True):
            Q[rows] = Q[rows] @ Z_i
        return Q, R
    Q, R = _by_scipy(X, "economic") or np.linalg.qr(as_double(X))
    return Q, R


def r_factor(X: Array) -> Array:
    return np.asarray(raw[1] if (raw := _by_scipy(X, "raw")) else np.linalg.qr(as_double(X), mode="r"))


def _by_scipy(X: Array, mode: str) -> Any:
    """None unless NumPy would hold the GIL long enough to defer Ctrl-C, since SciPy is slow to import."""
    if X.size * min(X.shape) < LARGE_QR or min(X.shape) > _MOST_COLUMNS_HELD:
        return None
    import scipy.linalg

    with limit_threads(1):  # keeps SciPy's own BLAS threads asleep
        return scipy.linalg.qr(as_double(X), mode=mode, check_finite=False)
