"""Counts of products, so that a slowdown shows without timing."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator
from threadpoolctl import threadpool_info

from lowrank_cli import cur, qb, svd
from lowrank_cli.engine import tuning
from lowrank_cli.engine.basis import Basis
from lowrank_cli.engine.methods import drift
from lowrank_cli.engine.methods.short_side import ShortSide
from lowrank_cli.engine.methods.table import METHODS
from lowrank_cli.engine.operators.dense import Dense
from lowrank_cli.engine.operators.sparse import Sparse
from tests.support import planted, spy, true_error

J = np.arange(1.0, 3001)
TALL_SPARSE = sparse.diags_array(1 / J, shape=(4000, 3000))


@pytest.fixture
def products(monkeypatch):
    """A function that lists the blocks by which a stored matrix has been multiplied, on either side."""
    calls = [spy(monkeypatch, kind, name) for kind in (Dense, Sparse) for name in ("_times", "_project")]
    return lambda: [block for each in calls for _, block in each]


@pytest.mark.parametrize(
    ("storage", "options", "method", "passes", "columns"),
    [
        ("dense", {"tol": 0.1}, "krylov", 8, 256),
        ("dense", {"rank": 20}, "krylov", 8, 256),
        ("narrow", {"tol": 0.1}, "exact", 3, 52),
        ("sparse", {"tol": 0.1}, "krylov", 18, 364),
        ("sparse", {"tol": 0.04}, "krylov", 66, 1704),
        ("sparse", {"rank": 20}, "krylov", 12, 204),
    ],
)
def test_the_default_method_keeps_to_its_products(products, storage, options, method, passes, columns):
    A = {
        "dense": lambda: np.diag(1 / J[:1500]),
        "narrow": lambda: planted(1 / J[:40], (3000, 40)),
        "sparse": lambda: TALL_SPARSE,
    }[storage]()
    result = qb(A, **options)
    assert result.method == method
    assert result.passes <= passes
    assert sum(block.shape[1] for block in products()) <= columns


def test_lanczos_on_sparse_input_stores_only_the_rows_that_it_needs(monkeypatch):
    appended = spy(monkeypatch, Basis, "append")
    result = qb(TALL_SPARSE, tol=0.1)
    assert result.rank <= sum(len(B_i) for _, _, B_i in appended) <= result.rank + 2


@pytest.mark.parametrize("method", ["krylov", "ei"])
@pytest.mark.parametrize(("tol", "single"), [(0.1, True), (0.04, False)])
def test_sparse_input_is_sampled_in_single_precision_at_loose_tolerances(products, method, tol, single):
    result = qb(sparse.diags_array(J[:500] ** -1.5), tol=tol, method=method)
    assert any(block.dtype == np.float32 for block in products()) == single
    assert result.passes == len(products())


@pytest.mark.parametrize(
    ("values", "tol", "block_size"),
    [
        (J[:900] ** -0.4, 0.6, None),
        (J[:900] ** -0.4, 0.6, 3),
        (J[:900] ** -1.5, 0.003, None),
        # Two tight clusters call for new random vectors, which inherit the basis's loss of orthogonality.
        (np.where(J[:595] % 2, 1, 0.01) * (1 + J[:595] / 59500), 0.005, 15),
    ],
)
def test_sparse_lanczos_spares_passes_over_its_basis_and_keeps_half_its_digits(
    monkeypatch, values, tol, block_size
):
    calls, ends = spy(monkeypatch, drift, "orthonormalise"), spy(monkeypatch, ShortSide, "singular_vectors")
    blocks = spy(monkeypatch, ShortSide, "record")
    result = qb(sparse.diags_array(values), tol=tol, method="krylov", block_size=block_size)
    tails = np.cumsum(np.sort(values) ** 2)
    assert result.rank <= 1.01 * np.count_nonzero(tails > tol**2 * tails[-1]) + 1
    assert sum(len(arguments) == 2 for arguments in calls) < len(blocks)
    Q = ends[0][0].Q
    assert np.abs(Q.T @ Q - np.eye(Q.shape[1])).max() < 5 * np.sqrt(np.finfo(Q.dtype).eps)


@pytest.mark.parametrize(
    ("options", "grams"),
    [
        ({"rank": 5}, [True]),
        ({"tol": 0.1}, [True]),
        ({"tol": 0.01}, [False]),
        ({"rank": 5, "method": "exact"}, [False]),
        ({"rank": 40}, [True, False]),  # its last values are lost in float32
    ],
)
def test_a_large_tall_gram_matrix_is_in_float32_where_that_resolves_it(monkeypatch, options, grams):
    monkeypatch.setattr(tuning, "VECTOR_JOB_FLOPS", 0)
    asked, gram = [], Dense.gram
    monkeypatch.setattr(Dense, "gram", lambda A, single=False: asked.append(single) or gram(A, single))
    values = 0.8 ** J[:64]
    result = svd(planted(values, (3000, 64)), **options)
    assert (result.method, asked) == ("exact", grams)
    assert result.s == pytest.approx(values[: result.rank], rel=1e-9)
    assert np.abs(result.U.T @ result.U - np.eye(result.rank)).max() < 1e-14


def counted_operator(A):
    """And the widths of the blocks that it has been applied to."""
    widths = []

    def times(matrix):
        return lambda X: widths.append(X.shape[1]) or matrix @ X

    return LinearOperator(A.shape, A.dot, matmat=times(A), rmatmat=times(A.conj().T), dtype=A.dtype), widths


@pytest.mark.slow
@pytest.mark.parametrize(("center", "dtype"), [(False, float), (True, float), (True, complex)])
def test_a_fixed_rank_finds_an_operators_norm_only_when_the_error_is_read(center, dtype):
    A = planted(0.8 ** np.arange(100), (1600, 1500), dtype) + 1e-3
    operator, widths = counted_operator(A)
    result, dense = svd(operator, rank=10, center=center), svd(A, rank=10, center=center)
    np.testing.assert_allclose(result.s, dense.s, rtol=1e-3)
    assert (before := sum(widths)) < 200
    error = true_error(A, result)
    result.U[:] = 0
    assert result.error == pytest.approx(error, rel=1e-9)
    np.testing.assert_allclose(result.errors, dense.errors, rtol=1e-3)
    assert sum(widths) == before + 1500


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "spectrum",
    [0.3 ** np.arange(60), 1 / np.arange(1, 121), np.ones(4), np.zeros(1)],
    ids=["steep", "slow", "low", "zero"],
)
def test_an_estimated_norm_costs_no_accuracy(method, spectrum):
    A = planted(spectrum, (150, 120))
    result = pickle.loads(pickle.dumps(qb(counted_operator(A)[0], rank=20, method=method)))
    assert result.error == pytest.approx(true_error(A, result), rel=1e-3, abs=1e-14)
    assert result.error <= 1.01 * qb(A, rank=20, method=method).error + 1e-14


@pytest.mark.slow
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(("short", "options"), [(4, {"tol": 0.01}), (6, {"rank": 1}), (20, {"tol": 0.3})])
def test_cur_of_a_long_matrix_takes_a_few_times_its_memory(transpose, short, options):
    A = np.random.default_rng(0).standard_normal((2_000_000 // short, short))
    tracemalloc.start()
    result = cur(A.T if transpose else A, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged
    assert peak < 6 * A.nbytes


@pytest.mark.parametrize("command", [["cur", "A.npy"], ["evaluate", "A.npy", "r.npz"]])
def test_cur_and_evaluate_leave_blas_no_idle_threads_to_spin(lowrank, monkeypatch, command):
    np.save("A.npy", planted(0.8 ** np.arange(50), (80, 60)))
    lowrank("cur", "A.npy", "-o", "r.npz")
    counts, measure = set(), Dense.squared_residual

    def watched(*arguments):
        counts.update(each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas")
        return measure(*arguments)

    monkeypatch.setattr(Dense, "squared_residual", watched)
    lowrank(*command, "--threads", 2)
    assert counts == {1}


def test_cur_goes_on_choosing_when_the_workspace_is_all_but_full(monkeypatch):
    monkeypatch.setattr("lowrank_cli.engine.operators.build.working_memory", lambda *sizes: 400_000)
    assert cur(np.random.default_rng(0).standard_normal((2000, 4)), tol=0.1).rank == 4
