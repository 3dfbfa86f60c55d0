import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from lowrank_cli import qb, svd
from lowrank_cli.engine import tuning
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.operators.build import as_operator
from lowrank_cli.engine.operators.sparse import Sparse
from lowrank_cli.engine.options import Options
from lowrank_cli.runtime import chunks
from lowrank_cli.runtime.threads import limit_threads
from lowrank_cli.runtime.watcher import Watcher
from tests.support import Rows, assert_meets, planted, spy


class Plain(Operator):
    """All that a new operator has to provide."""

    def __init__(self, matrix):
        super().__init__(matrix.shape, matrix.dtype)
        self.matrix = matrix

    def _times(self, X):
        return self.matrix @ X

    def _project(self, Y):
        return Y.conj().T @ self.matrix

    def part(self, rows, columns):
        return self.matrix[rows, columns]


STORAGES = {
    "operator": Plain,
    "dense": np.asarray,
    "fortran": np.asfortranarray,
    "sparse": sparse.coo_matrix,
    "implicit": aslinearoperator,
    "streamed": Rows,
    "streamed sparse": lambda A: Rows(sparse.csr_array(A)),
}


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("center", [False, True])
def test_every_operator_acts_as_its_matrix(storage, dtype, center):
    matrix = planted(np.ones(40), (90, 40), dtype) + 0.2
    matrix[np.random.default_rng(0).random(matrix.shape) < np.linspace(0, 1, 40)] = 0
    A = as_operator(STORAGES[storage](matrix), Options(center=center), Watcher())
    matrix = matrix - center * matrix.mean(axis=0)
    X, Y = planted(np.ones(5), (40, 5), dtype), planted(np.ones(5), (90, 5), dtype)
    G, H = A.sketch(X)
    np.testing.assert_allclose(G, matrix @ X, atol=1e-13)
    np.testing.assert_allclose(H, matrix.conj().T @ matrix @ X, atol=1e-12)
    np.testing.assert_allclose(A @ X, matrix @ X, atol=1e-13)
    np.testing.assert_allclose(A.project(Y), Y.conj().T @ matrix, atol=1e-13)
    assert A.squared_norm == pytest.approx(np.linalg.norm(matrix) ** 2, rel=1e-13)
    assert A.squared_residual(Y, X.T) == pytest.approx(np.linalg.norm(matrix - Y @ X.T) ** 2, rel=1e-13)


@pytest.mark.parametrize("threads", [1, 2, 3])
@pytest.mark.parametrize("shape", [(200, 300), (60, 900), (900, 60)])
def test_threads_leave_scipys_sparse_products_unchanged(monkeypatch, threads, shape):
    monkeypatch.setattr(tuning, "ENTRIES_PER_THREAD", 100)
    calls = [spy(monkeypatch, kind, "__matmul__") for kind in (sparse.csr_array, sparse.csc_array)]
    rng = np.random.default_rng(0)
    matrix = rng.random(shape) * (rng.random(shape) < np.linspace(0, 0.8, shape[1]))
    X, Y = rng.random((shape[1], 20)), rng.random((shape[0], 20))
    with limit_threads(threads):
        A = Sparse(sparse.csr_array(matrix))
        np.testing.assert_allclose(A @ X, matrix @ X)
        np.testing.assert_allclose(A.project(Y), Y.T @ matrix)
    assert [len(each) for each in calls] == [threads, threads]


@pytest.mark.parametrize("layout", ["coo", "csr", "csc"])
def test_duplicate_entries_are_summed_without_overflow_or_a_change_to_the_input(layout):
    data, indices = np.array([200, 100, 7], np.uint8), np.array([0, 0, 1])
    arguments = (data, (indices, indices)) if layout == "coo" else (data, indices, np.array([0, 2, 3]))
    A = getattr(sparse, f"{layout}_array")(arguments, shape=(2, 2))
    np.testing.assert_allclose(svd(A, rank=2).s, [300, 7])
    assert A.data.tolist() == [200, 100, 7]


def test_duplicates_in_a_float64_csr_array_are_summed_in_a_copy():
    A = sparse.csr_array(([2.0, 1.0, 4.0], [0, 0, 1], [0, 2, 3]), shape=(2, 2))
    assert qb(A, rank=1).error == pytest.approx(3 / 5)
    assert A.data.tolist() == [2, 1, 4]


@pytest.mark.parametrize("method", ["auto", "fp", "qrcp"])
@pytest.mark.parametrize("center", [False, True])
def test_an_operator_is_factored_like_its_matrix(method, center):
    matrix = planted(0.8 ** np.arange(40), (90, 40)) + 1
    result = svd(Plain(matrix), tol=1e-3, method=method, center=center)
    assert_meets(matrix, result, 1e-3)
    assert result.rank == svd(matrix, tol=1e-3, method=method, center=center).rank


def test_centring_an_operator_leaves_it_as_it_was():
    A = Plain(planted([3, 2, 1], (20, 10)) + 1)
    svd(A, center=True)
    assert svd(A).mean is None


def test_a_float32_operator_is_not_restarted_in_a_precision_that_it_lacks():
    assert svd(Plain(planted([1, 1e-6], (20, 10), np.float32)), rank=2).s[0] == pytest.approx(1)


@pytest.mark.parametrize("shape", [(90, 20), (20, 90)])
def test_a_gram_matrix_is_summed_over_slabs(monkeypatch, shape):
    monkeypatch.setattr(chunks, "_CHUNK_ENTRIES", 500)
    matrix = planted(np.arange(1, 21), shape, complex)
    tall = matrix if shape[0] > shape[1] else matrix.conj().T
    assert len(list(Plain(matrix).slabs())) == 4
    np.testing.assert_allclose(Plain(matrix).gram(), tall.conj().T @ tall, atol=1e-11)


@pytest.mark.parametrize("method", ["auto", "ei", "fp", "krylov", "qrcp"])
@pytest.mark.parametrize("tol", [0.1, 1e-10])
def test_a_large_sparse_matrix_is_never_made_dense(method, tol):
    n, spectrum = 20_000, 0.5 ** np.arange(20)
    A = sparse.coo_array((spectrum, (np.arange(20) * 999, np.arange(20) * 555)), shape=(n, n))
    tracemalloc.start()
    result = svd(A, tol=tol, method=method, memory="400M")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * n * 8 / 8
    np.testing.assert_allclose(result.s, spectrum[: 4 if tol == 0.1 else 20])


@pytest.mark.parametrize("storage", ["dense", "fortran", "sparse", "streamed", "streamed sparse"])
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinite")])
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_an_entry_that_is_not_finite_is_refused_with_its_position(storage, value, word, dtype):
    A = np.ones((90, 40), dtype)
    A[70, 3] = value
    with pytest.raises(ValueError, match=f"row 71, column 4 .* is {word}"):
        qb(STORAGES[storage](A))


@pytest.mark.parametrize(
    ("A", "message"),
    [
        (np.ones(3), "two dimensions"),
        (np.ones((0, 3)), "empty"),
        (np.array([["a"]]), "not numbers"),
        (np.ma.masked_equal([[1.0, 2.0]], 2), "masked"),
        (LinearOperator((3, 3), np.cumsum, np.cumsum, dtype=float), "not the adjoint"),
        (np.full((3, 3), 1e308), "too large or too small"),
        (np.full((3, 3), 5e-324), "too large or too small"),
    ],
)
def test_what_cannot_be_factored_is_refused(A, message):
    with pytest.raises(ValueError, match=message):
        qb(A)


def test_float32_moves_to_float64_where_the_tolerance_or_the_range_needs_it():
    A = planted(0.5 ** np.arange(30), (50, 30), np.float32)
    assert [qb(A, tol=tol).Q.dtype for tol in (1e-5, 1e-6)] == [np.float32, np.float64]
    assert qb(np.full((9, 9), 3e38, np.float32)).B.dtype == np.float64
    assert_meets(A, qb(A.astype(float), tol=1e-5, dtype=np.float32), 1e-5)


def test_integers_whose_spread_is_lost_in_double_precision_are_not_centred():
    with pytest.raises(ValueError, match="more digits than double precision"):
        svd(2**60 + np.random.default_rng(0).integers(1000, size=(50, 9)), center=True)


@pytest.mark.parametrize("tol", [0.1, 1e-4])
def test_float32_is_centred_without_a_wider_copy(tol):
    A = planted(0.8 ** np.arange(50), (300, 50), np.float32) + np.float32(0.005)
    assert as_operator(A, Options(tol=tol, center=True), Watcher()).dtype == np.float32
    assert_meets(A, svd(A, tol=tol, center=True), tol)
