"""The compiled kernels, and jobs that use them. Fixtures lower the thresholds, so that small jobs do."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

from lowrank_cli import qb, svd
from lowrank_cli.engine import kernels, tuning, vector
from lowrank_cli.engine.driver import factorize
from lowrank_cli.engine.forms import QB, SVD
from lowrank_cli.engine.methods.table import METHODS
from lowrank_cli.engine.operators.build import as_operator
from lowrank_cli.engine.operators.dense import Dense
from lowrank_cli.engine.operators.entries import values
from lowrank_cli.engine.operators.moments import Moments
from lowrank_cli.engine.operators.sparse import Sparse
from lowrank_cli.engine.operators.views import Single
from lowrank_cli.engine.options import Options
from lowrank_cli.engine.vector import dense
from lowrank_cli.engine.vector import sparse as sparse_kernels
from lowrank_cli.runtime import llvm, threads
from lowrank_cli.runtime.watcher import Watcher
from tests.support import Rows, assert_meets, extended_error, optimal_rank, planted, spy

pytestmark = pytest.mark.slow

STORED = ["f4", "f8", "u1", "i2", "u4", "i8", "?"]
J = np.arange(1.0, 301)


@pytest.fixture
def every_job(monkeypatch):
    for name in ("VECTOR_JOB_FLOPS", "VECTOR_ENTRIES", "LARGE_EIGENPROBLEM"):
        monkeypatch.setattr(tuning, name, 0)
    monkeypatch.setattr(tuning, "ENTRIES_PER_THREAD", 100)
    monkeypatch.setattr(threads, "_FLOPS_PER_THREAD", 1e5)


@pytest.fixture(params=[1, 3])
def on(request, every_job):
    with threads.limit_threads(request.param), threads.sharing_products(), vector.allowed():
        assert vector.switch_on()
        yield


def whole_numbers(shape, dtype, seed=0):
    """So small that every sum of their products is exact. The unsigned reach their top bit."""
    kind, rng = np.dtype(dtype).kind, np.random.default_rng(seed)
    return rng.integers(*{"u": (0, 256), "b": (0, 2)}.get(kind, (-9, 10)), shape).astype(dtype)


@pytest.mark.parametrize("stored", STORED)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_dense_product_is_exact_at_every_edge(stored, dtype):
    for m, n, width in [(8, 8, 1), (9, 15, 16), (70, 129, 33), (531, 65, 100), (13, 4099, 8)]:
        X = whole_numbers((n, width), dtype, seed=1)
        for order in "CF":
            A = np.asarray(whole_numbers((m + 2, n + 2), stored), order=order)[1:-1, 1:-1]
            assert dense.suits(A)
            Y = dense.product(A, X)
            assert Y.dtype == dtype
            np.testing.assert_array_equal(Y, A.astype(float) @ X)


def test_a_dense_product_uses_nothing_beyond_its_matrix():
    for order in "CF":
        frame = np.full((50, 50), np.nan, order=order)
        frame[10:29, 10:31] = 1
        assert (dense.product(frame[10:29, 10:31], np.ones((21, 5))) == 21).all()


@pytest.mark.parametrize("shape", [(1, 1), (7, 300), (300, 7), (9000, 70), (70, 9000)])
def test_threads_share_a_product_of_any_shape(on, shape):
    A, X = whole_numbers(shape, "f8"), whole_numbers((shape[1], 20), "f8", seed=1)
    for matrix in (A, np.asfortranarray(A), A[::-1], A[:, ::-1], 1j * A):
        np.testing.assert_array_equal(kernels.product(matrix, X), matrix @ X)


@pytest.mark.parametrize(("stored", "indices"), [("f4", "i4"), ("f8", "i8"), ("u1", "i4"), ("i8", "i8")])
@pytest.mark.parametrize("shape", [(300, 90), (90, 300)])
def test_sparse_products_are_exact(on, monkeypatch, stored, indices, shape):
    calls = [spy(monkeypatch, sparse_kernels, name) for name in ("gather", "scatter")]
    full = whole_numbers(shape, stored) * (
        np.random.default_rng(0).random(shape) < np.linspace(0, 1, shape[1])
    )
    full[[0, 50, -1]] = 0
    matrix = sparse.csr_array(full)
    matrix.indices, matrix.indptr = matrix.indices.astype(indices), matrix.indptr.astype(indices)
    double = Sparse(matrix, dtype=np.dtype(float))
    for A in (double, Single(double, 1.0)):
        for width in (1, 16, 70):
            X, Y = (whole_numbers((side, width), A.dtype, seed=1) for side in shape[::-1])
            np.testing.assert_array_equal(A @ X, full.astype(A.dtype) @ X, strict=True)
            np.testing.assert_array_equal(A.project(Y), Y.T @ full.astype(A.dtype), strict=True)
    assert all(calls)


def test_sparse_arrays_with_gaps_are_left_to_scipy(on):
    matrix = sparse.csr_array(np.eye(3))
    matrix.data = np.arange(6.0)[::2]
    np.testing.assert_array_equal(Sparse(matrix) @ np.ones((3, 1)), [[0], [2], [4]])


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("stored", ["f4", "f8", "u1"])
def test_moments_match_numpy_where_the_first_rows_mislead(on, storage, stored):
    A = whole_numbers((1003, 21), stored)
    A[:300, :10], A[:, 20] = 0, 7
    A[300:, 0] = 200
    moments = Moments.of(storage(A))
    np.testing.assert_allclose(moments.mean, A.mean(axis=0, dtype=float), atol=1e-13)
    np.testing.assert_allclose(moments.centred_norms**2, 1003 * A.var(axis=0, dtype=float), rtol=1e-13)


@pytest.mark.skipif(not llvm.binding.get_process_triple().startswith("x86"), reason="names x86 processors")
@pytest.mark.parametrize(
    ("name", "features", "bits"), [("generic", "", 128), ("haswell", "+avx,+avx2,+fma", 256)]
)
def test_the_kernels_are_right_for_narrower_processors(name, features, bits):
    if not set(features.split(",")) - {""} <= set(llvm.processor().features.split(",")):
        pytest.skip(f"this processor cannot run code for {name}")
    script = f"""
from tests.engine.test_vector import *
assert 8 * llvm.processor().vector_bytes == {bits}
for stored, dtype in [("f8", "f4"), ("u1", "f8")]:
    test_a_dense_product_is_exact_at_every_edge(stored, dtype)
tuning.VECTOR_JOB_FLOPS = 0
A = planted(1 / J, (400, 300))
assert_meets(A, svd(sparse.csr_array(A), 0.2, center=True, method="krylov"), 0.2)
"""
    environment = os.environ | {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("storage", [np.asarray, np.asfortranarray, sparse.csr_array, sparse.csc_array])
@pytest.mark.parametrize("stored", ["f8", "f4", "i2"])
def test_every_method_keeps_the_promise_on_the_kernels(every_job, method, storage, stored):
    A = (planted(3e4 * 0.9 ** J[:90], (200, 90)) + 50).astype(stored)
    for tol, matrix, center in [(0.1, A, True), (2e-3, A.T, False), (1e-5, A, False)]:
        result = svd(storage(matrix), tol, method=method, center=center, threads=2)
        assert_meets(matrix, result, tol)


@pytest.mark.parametrize("size", [1e-30, 1e-12, 1e12, 1e30, 1e200])
@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
def test_entries_outside_the_range_of_float32_lose_nothing(every_job, size, storage):
    A = planted(size / J, (300, 320))
    for method in ("krylov", "ei", "exact"):
        result = qb(storage(A), 0.1, method=method)
        assert_meets(A, result, 0.1)
        assert result.rank <= optimal_rank(1 / J, 0.1) + (5 if method == "ei" else 1)


def told(A, **options):
    watcher, lines = Watcher(), []
    watcher.explain = lines.append
    factorize(A, QB, Options(**options), watcher)
    return lines[-1]


def test_verbose_names_the_kernels_that_ran(monkeypatch):
    A, calls = planted(1 / J, (400, 400)), spy(monkeypatch, dense, "product")
    assert told(A).startswith("products: BLAS")
    assert told(sparse.csr_array(A)).startswith("products: SciPy")
    monkeypatch.setattr(tuning, "VECTOR_JOB_FLOPS", 0)
    assert told(1j * A).startswith("products: BLAS")
    assert told(A, memory=200_000_000).startswith("products: BLAS")
    assert not calls
    for matrix, options in [(A, {"method": "krylov"}), (A, {"power": 1}), (Rows(A, height=400), {"rank": 9})]:
        assert told(matrix, **options).startswith("products: vector kernels")
        assert calls
        calls.clear()


def test_a_system_that_forbids_new_machine_code_gets_blas(every_job, monkeypatch):
    def forbidden():
        raise PermissionError

    monkeypatch.setattr(llvm, "processor", forbidden)
    assert told(planted(1 / J, (400, 400))).startswith("products: BLAS")


def test_a_small_job_does_not_load_llvm():
    script = (
        "import sys, numpy, lowrank_cli; lowrank_cli.qb(numpy.eye(200)); sys.exit('llvmlite' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("stored", ["u1", "f4"])
@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
def test_narrow_entries_are_not_copied_into_double_precision(on, stored, storage):
    matrix = storage(whole_numbers((100, 80), stored))
    A = as_operator(matrix, Options(center=True, dtype="float64"), Watcher())
    assert A.dtype == np.float64
    assert np.shares_memory(values(A.base.matrix), values(matrix))


@pytest.mark.parametrize(
    ("tol", "samples", "rows"), [(0.1, "f4", "f4"), (1e-4, "f4", "f8"), (1e-6, "f8", "f8")]
)
def test_float64_is_multiplied_in_float32_where_the_tolerance_leaves_room(
    every_job, monkeypatch, tol, samples, rows
):
    A = planted(spectrum := J ** -(1.0 if tol == 0.1 else 2.5), (300, 300))
    times, projections = spy(monkeypatch, Dense, "_times"), spy(monkeypatch, Dense, "_project")
    result = qb(A, tol, method="krylov")
    assert (times[0][1].dtype, projections[-1][1].dtype, result.Q.dtype) == (samples, rows, "f8")
    assert_meets(A, result, tol)
    assert result.rank <= 1.01 * optimal_rank(spectrum, tol) + 1


@pytest.mark.parametrize("form", [QB, SVD])
@pytest.mark.parametrize("seed", range(3))
def test_rows_in_float32_keep_the_promise_at_a_hair_from_the_error(every_job, form, seed):
    A = planted(0.8 ** J[:70], (80, 70), seed=seed)
    reached = float(extended_error(A, factorize(A, form, Options(tol=0.3, method="krylov"))))
    for offset in (-1e-7, -1e-8, -1e-9, -1e-11, 1e-11, 1e-8):
        result = factorize(A, form, Options(tol=reached * (1 + offset), method="krylov"))
        assert result.converged
        assert extended_error(A, result) <= reached * (1 + offset)


def test_directions_that_float32_hides_are_found_in_float64(every_job):
    spectrum = np.r_[1, np.full(299, 1e-6) * np.linspace(1, 0.1, 299)]
    A = planted(spectrum, (300, 300))
    result = qb(A, 1e-5, method="krylov")
    assert_meets(A, result, 1e-5)
    assert result.rank <= 1.01 * optimal_rank(spectrum, 1e-5) + 1


def test_a_fixed_rank_that_outgrows_float32_is_found_in_float64(every_job):
    spectrum = 0.7 ** J[:100]
    s = svd(sparse.csr_array(planted(spectrum, (300, 200))), rank=24, method="krylov").s
    np.testing.assert_allclose(s, spectrum[:24], rtol=1e-7)


def test_a_gram_matrix_too_graded_for_float32_is_formed_again_in_float64(every_job):
    A = planted(0.7 ** J[:70], (2000, 70), np.float32)
    expected = np.linalg.svd(A.astype(float), compute_uv=False)[:22]
    np.testing.assert_allclose(svd(A, rank=22, method="exact").s, expected, rtol=1e-3)
