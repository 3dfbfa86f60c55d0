"""Dense building blocks, on NumPy's BLAS and the vector kernels.

Tall arrays are walked in chunks of rows, so that they may live on disk.
"""

from collections.abc import Callable
from functools import partial, reduce
from operator import iadd, isub
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from lowrank_cli.engine import tuning, vector
from lowrank_cli.runtime.chunks import row_chunks, sums_that_fit
from lowrank_cli.runtime.threads import even_slices, in_parallel, shares_of, thread_count, threaded_lapack
from lowrank_cli.runtime.types import Array

_STRIP = 1024  # rows of a product that stay in cache while they are summed
_LONG_BYTES = 16 << 20  # of a chunk, for BLAS to reach its full rate
_long_chunks = partial(row_chunks, max_bytes=_LONG_BYTES)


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
    """X Y, where X is the larger, on all threads. Vector kernels work in the precision of Y."""
    (m, n), shares = X.shape, _shares(max(X.shape), X, Y)
    if m < n:
        times = _by_vectors(X[:, shares[0]], Y) or _by_blas
        return reduce(iadd, in_parallel(lambda terms: times(X[:, terms], Y[terms]), shares))
    by_vectors, shape = _by_vectors(X[shares[0]], Y), (m, Y.shape[1])
    out = np.empty(shape, Y.dtype) if by_vectors else np.empty(shape, np.result_type(X, Y), order="F")
    _in_strips(X, Y, out, np.copyto)
    return out


def _in_strips(X: Array, Y: Array, out: Array, combine: Callable[[Array, Array], object]) -> None:
    """Combine each strip of `out` with that of X Y, while the latter is in cache."""
    shares = _shares(len(X), X, Y)
    times = _by_vectors(X[shares[0]], Y) or _by_blas
    strips = even_slices(len(X), len(shares) * max(1, shares[0].stop // _STRIP))
    in_parallel(lambda rows: combine(out[rows], times(X[rows], Y)), strips, len(shares))


def _shares(length: int, X: Array, Y: Array) -> list[slice]:
    return shares_of(length, 2 * X.size * max(Y.shape[1], 16))  # a narrower block waits for memory


def _by_vectors(X: Array, Y: Array) -> Callable[[Array, Array], Array] | None:
    """The compiled product, if it is on and the quicker. BLAS would convert X if its type differed."""
    if not (vector.reads(X) and X.size and Y.size and Y.dtype.char in "fd"):
        return None
    from lowrank_cli.engine.vector import dense
    from lowrank_cli.runtime import llvm

    widest = tuning.VECTORS_PER_ROW * llvm.processor().vector_bytes
    narrow = Y[0].nbytes <= widest and X.size >= tuning.VECTOR_ENTRIES
    return dense.product if (narrow or X.dtype != Y.dtype) and dense.suits(X) else None


def _by_blas(X: Array, Y: Array) -> Array:
    """In the orientation that runs faster: with a wide result."""
    result: Array = (Y.T @ X.T).T if X.shape[0] > Y.shape[1] else X @ Y
    return result


def inner(X: Array, Y: Array) -> Array:
    """Xᴴ Y. Only Y is conjugated, so let it be the narrower."""
    total = np.zeros((X.shape[1], Y.shape[1]), np.result_type(X, Y))
    for rows in _long_chunks(X, Y):
        total += product(X[rows].T, Y[rows].conj().astype(total.dtype, copy=False)).conj()
    return total


def gram(X: Array) -> Array:
    """Xᴴ X, in double precision. BLAS computes only half of it."""

    def of_rows(share: slice) -> Array:
        total = np.zeros((X.shape[1],) * 2, with_precision(X.dtype, np.float64))
        for rows in _long_chunks(part := X[share]):
            total += adjoint(part[rows]) @ part[rows]
        return total

    shares = len(shares_of(len(X), X.size * max(X.shape[1], 32)))
    sums = sums_that_fit(2 * X.shape[1] * X[:1].nbytes)  # each thread has its own, and a term of it
    return reduce(iadd, in_parallel(of_rows, even_slices(len(X), min(shares, sums))))


def subtract(Y: Array, X: Array, C: Array) -> None:
    """Y ← Y − X C."""
    if C.size:
        C = C.astype(np.result_type(X, C), copy=False)
        for rows in _long_chunks(Y, X):
            _subtract(Y[rows], X[rows], C)


def _subtract(Y: Array, X: Array, C: Array) -> None:
    shares = _shares(len(X), X, C)
    if _by_vectors(X[shares[0]], C):
        from lowrank_cli.engine.vector import dense

        if dense.subtracts_in_place(Y, C):
            in_parallel(lambda rows: dense.subtract(Y[rows], X[rows], C), shares)
            return
    _in_strips(X, C, Y, isub)


def _rowwise(work: Callable[[Array, Array], object], X: Array, out: Array, flops: int, size: int) -> Array:
    """`work` on each chunk of X and the same rows of `out`, at `flops` an entry and `size` bytes a chunk."""

    def of_rows(share: slice) -> None:
        source, target = X[share], out[share]
        for rows in row_chunks(target, source, max_bytes=size):
            work(source[rows], target[rows])

    in_parallel(of_rows, shares_of(len(X), flops * X.size))
    return out


def multiply(X: Array, C: Array, out: Array) -> Array:
    """out ← X C, where `out` may be X itself."""
    C, size = C.astype(X.dtype, copy=False), max(1 << 19, 1024 * X[:1].nbytes)
    return _rowwise(lambda rows, to: np.matmul(rows, C, out=to), X, out, 2 * max(C.shape[1], 32), size)


def scale_columns(X: Array, factors: Array) -> None:
    factors = factors.astype(X.dtype)
    _rowwise(lambda rows, to: np.multiply(rows, factors, out=to), X, X, 32, _LONG_BYTES)


def copy(X: Array, out: Array) -> Array:
    """In pieces that stay in cache, as the two layouts may differ."""
    size = max(1 << 18, 256 * out[:1].nbytes)
    return _rowwise(lambda rows, to: np.copyto(to, rows), X, out, 64, size)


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
        with threaded_lapack(min(X.shape)):
            U, s, Vh = np.linalg.svd(X, full_matrices=False)
    except np.linalg.LinAlgError:
        import scipy.linalg

        U, s, Vh = scipy.linalg.svd(X, full_matrices=False, lapack_driver="gesvd")
    return U, s, Vh


def eigenpairs(gram: Array) -> tuple[Array, Array]:
    """The eigenvalues of a Gram matrix, largest first, and its eigenvectors."""
    try:
        with threaded_lapack(len(gram)):
            values, vectors = np.linalg.eigh(gram)
    except np.linalg.LinAlgError:
        vectors, values, _ = svd(gram)
        return values, vectors
    return values[::-1].clip(min=0), vectors[:, ::-1]


def eigenvalues(gram: Array) -> Array:
    try:
        with threaded_lapack(len(gram)):
            return np.linalg.eigvalsh(gram)[::-1].clip(min=0)
    except np.linalg.LinAlgError:
        return svd(gram)[1]
