import sys
import threading

import numpy as np
import pytest
import scipy.linalg

from lowrank_cli.engine import lapack, orthogonal
from tests.support import planted, spy

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


def hermitian(n, dtype):
    X = planted(np.linspace(1, 2, n), (n, n), np.result_type(dtype, float))
    return X @ X.conj().T


@pytest.mark.parametrize(("n", "count"), [(1, 1), (2, 0), (60, 60), (200, 70)])
@pytest.mark.parametrize("dtype", DTYPES)
def test_eigenpairs_are_the_planted_ones_and_the_matrix_is_kept(dtype, n, count):
    A, eps = np.asfortranarray(1e-60 * hermitian(n, dtype)), np.finfo(dtype).eps
    values, vectors = lapack.eigenpairs(A, eps > 1e-10, lambda values: count)
    assert (vectors.dtype, vectors.shape) == (dtype, (n, count))
    np.testing.assert_allclose(values, 1e-60 * np.linspace(1, 2, n)[::-1] ** 2, rtol=100 * eps)
    np.testing.assert_allclose(1e60 * A @ vectors, vectors * (1e60 * values[:count]), atol=200 * eps)
    np.testing.assert_allclose(lapack.eigenpairs(A, eps > 1e-10)[0], values, rtol=100 * eps)


@pytest.mark.parametrize(("n", "width"), [(1, 1), (40, 1), (40, 5), (40, 40)])
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_bands_eigenvalues_are_those_of_its_matrix(dtype, n, width):
    A, eps = np.triu(hermitian(n, dtype), 1 - width), np.finfo(dtype).eps
    band = np.array([np.pad(A.diagonal(-k), (0, k)) for k in range(width)])
    values = lapack.eigenvalues_of_band(band, single=eps > 1e-10)
    np.testing.assert_allclose(values[::-1], np.linalg.eigvalsh(A), atol=200 * eps)


def test_an_eigenproblem_that_does_not_converge_is_solved_by_an_svd(monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(lapack, "_call", fail)
    values, vectors = lapack.eigenpairs(np.diag([1.0, 3.0, 2.0]), True, lambda values: 1)
    assert (values.tolist(), np.abs(vectors).tolist()) == ([3, 2, 1], [[0], [1], [0]])


@pytest.mark.parametrize("solve", [lapack.eigenpairs, lapack.eigenvalues_of_band])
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
            if "_call" not in seen:
                solve(A, single=False)
    finally:
        done.set()
        watcher.join()
        sys.setswitchinterval(usual)
    assert "_call" in seen


@pytest.mark.parametrize("shape", [(50, 7), (7, 50)])
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_long_qr_goes_to_scipy_and_gives_numpys_factors(monkeypatch, dtype, shape):
    X = planted(np.linspace(1, 2, 7), shape, dtype)
    Q, R = orthogonal.qr(X)
    monkeypatch.setattr(orthogonal, "LARGE_QR", 0)
    calls = spy(monkeypatch, scipy.linalg, "qr")
    for found, expected in zip((*orthogonal.qr(X), orthogonal.r_factor(X)), (Q, R, R), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-14, strict=True)
    assert len(calls) == 2
    np.testing.assert_allclose(Q @ R, X, atol=1e-14)


@pytest.mark.parametrize("dtype", [np.float32, complex])
def test_a_qr_in_pieces_is_as_accurate_as_a_whole_one(monkeypatch, dtype):
    monkeypatch.setattr(orthogonal, "_TSQR_ENTRIES", 2000)
    X, calls = planted(1e-3 ** np.arange(5), (2003, 5), dtype), spy(monkeypatch, np.linalg, "qr")
    X[:900, 2] = 0
    Q, R = orthogonal.qr(X)
    assert len(calls) == 6
    np.testing.assert_allclose(Q.conj().T @ Q, np.eye(5), atol=1e-14)
    np.testing.assert_allclose(Q @ np.triu(R), X, rtol=0, atol=1e-15)
