import sys
import threading

import numpy as np
import pytest

from lowrank_cli.engine import lapack
from tests.support import planted

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


def hermitian(n, dtype):
    X = planted(np.linspace(1, 2, n), (n, n), dtype)
    return X @ X.conj().T


@pytest.mark.parametrize("n", [1, 2, 60])
@pytest.mark.parametrize("dtype", DTYPES)
def test_eigenpairs_are_the_planted_ones_and_the_matrix_is_kept(dtype, n):
    A = np.asfortranarray(hermitian(n, dtype))
    values, vectors = lapack.eigh(A)
    assert vectors.dtype == dtype
    np.testing.assert_allclose(values, np.linspace(1, 2, n) ** 2, rtol=100 * np.finfo(dtype).eps)
    np.testing.assert_allclose(A @ vectors, vectors * values, atol=200 * np.finfo(dtype).eps)


@pytest.mark.parametrize(("n", "width"), [(1, 1), (40, 1), (40, 5), (40, 40)])
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_bands_eigenvalues_are_those_of_its_matrix(dtype, n, width):
    A = np.triu(hermitian(n, dtype), 1 - width)
    band = np.array([np.pad(A.diagonal(-k), (0, k)) for k in range(width)])
    np.testing.assert_allclose(
        lapack.eigvals_banded(band), np.linalg.eigvalsh(A), atol=200 * np.finfo(dtype).eps
    )


@pytest.mark.parametrize("solve", [lapack.eigh, lapack.eigvals_banded])
def test_another_thread_runs_during_a_solve(solve):
    A, seen, done = hermitian(400, np.float64), set(), threading.Event()

    def watch():
        while not done.wait(0.001):
            seen.add(sys._current_frames()[threading.main_thread().ident].f_code.co_name)

    usual = sys.getswitchinterval()
    sys.setswitchinterval(100)  # so that the GIL is had only when it is given up
    (watcher := threading.Thread(target=watch)).start()
    try:
        for _ in range(50):
            if "_solve" not in seen:
                solve(A)
    finally:
        done.set()
        watcher.join()
        sys.setswitchinterval(usual)
    assert "_solve" in seen
