"""Dense building blocks. All run on NumPy's BLAS alone, since a second thread pool fights the first.

Tall arrays are walked in chunks of rows, so that they may live on disk.
"""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from lowrank_cli.engine.memory import row_chunks
from lowrank_cli.engine.threads import in_parallel, thread_count
from lowrank_cli.engine.types import Array

_long_chunks = partial(row_chunks, max_bytes=16 << 20)  # long enough for BLAS to reach its full rate


def eps(dtype: Any) -> float:
    return float(np.finfo(dtype).eps)


def with_precision(dtype: DTypeLike, real: DTypeLike) -> np.dtype[Any]:
    """`real`, or its complex counterpart if `dtype` is complex."""
    return np.result_type(real, np.complex64) if np.dtype(dtype).kind == "c" else np.dtype(real)


def as_double(X: Array) -> Array:
    return X.astype(with_precision(X.dtype, np.float64), copy=False)


def adjoint(X: Array) -> Array:
    return X.conj().T


def gaussian(rng: np.random.Generator, height: int, width: int, dtype: DTypeLike) -> Array:
    """Drawn a column at a time, so that a seed gives one Ω however it is cut into blocks."""
    return rng.standard_normal((width, height)).astype(dtype, copy=False).T


def product(X: Array, Y: Array) -> Array:
    """X Y, in the orientation that BLAS runs faster: with a wide result."""
    result: Array = (Y.T @ X.T).T if X.shape[0] > Y.shape[1] else X @ Y
    return result


def inner(X: Array, Y: Array) -> Array:
    """Xᴴ Y. Only Y is conjugated, so let it be the narrower."""
    total = np.zeros((X.shape[1], Y.shape[1]), np.result_type(X, Y))
    for rows in _long_chunks(X, Y):
        total += product(X[rows].T, Y[rows].conj()).conj()
    return total


def subtract(Y: Array, X: Array, C: Array) -> None:
    """Y ← Y − X C."""
    if C.size:
        for rows in _long_chunks(Y, X):
            Y[rows] -= product(X[rows], C)


def multiply(X: Array, C: Array, out: Array) -> Array:
    """out ← X C, where `out` may be X itself."""
    C = C.astype(X.dtype, copy=False)
    for rows in _long_chunks(out, X):
        out[rows] = product(X[rows], C)
    return out


def copy(X: Array, out: Array) -> Array:
    # In pieces that stay in cache, as the two layouts may differ.
    for rows in row_chunks(out, X, max_bytes=max(1 << 18, 64 * out[:1].nbytes)):
        out[rows] = X[rows]
    return out


def squared_norm(X: Array) -> float:
    """‖X‖²_F in double precision, from short dot products summed pairwise: accurate at any size."""
    X = X.T if X.ndim == 2 and abs(X.strides[0]) < abs(X.strides[1]) else X
    shares = max(1, min(thread_count(), X.size >> 22))  # one thread cannot use the memory's whole bandwidth
    return sum(in_parallel(_sum_of_squares, np.array_split(X, shares)))


def _sum_of_squares(X: Array) -> float:
    total = []
    with np.errstate(all="ignore"):  # callers look for overflow in the result
        for rows in row_chunks(X, max_bytes=4 << 20):
            entries = as_double(X[rows]).ravel()
            whole = len(entries) - len(entries) % 1024
            pieces, rest = entries[:whole].reshape(-1, 1024), entries[whole:]
            total.append(np.vecdot(pieces, pieces).real.sum() + np.vdot(rest, rest).real)
        return float(np.sum(total))


def row_energies(B: Array) -> Array:
    """‖B[j]‖² for each row, in double precision."""
    total = np.zeros(len(B))
    for part in row_chunks(B.T, max_bytes=1 << 20):
        piece = as_double(B[:, part])
        total += np.einsum("ij,ij->i", piece.conj(), piece).real
    return total


def svd(X: Array) -> tuple[Array, Array, Array]:
    """The thin SVD, by LAPACK's slower driver if the fast one does not converge."""
    try:
        U, s, Vh = np.linalg.svd(X, full_matrices=False)
    except np.linalg.LinAlgError:
        import scipy.linalg

        U, s, Vh = scipy.linalg.svd(X, full_matrices=False, lapack_driver="gesvd")
    return U, s, Vh


def eigenpairs(gram: Array) -> tuple[Array, Array]:
    """The eigenvalues of a Gram matrix, largest first, and its eigenvectors."""
    try:
        values, vectors = np.linalg.eigh(gram)
    except np.linalg.LinAlgError:
        vectors, values, _ = svd(gram)
        return values, vectors
    return values[::-1].clip(min=0), vectors[:, ::-1]


def eigenvalues(gram: Array) -> Array:
    try:
        return np.linalg.eigvalsh(gram)[::-1].clip(min=0)
    except np.linalg.LinAlgError:
        return svd(gram)[1]
