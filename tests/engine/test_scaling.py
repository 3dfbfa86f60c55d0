"""The promise for columns divided by their standard deviations, in every storage."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from lowrank_cli import svd
from lowrank_cli.engine.evaluation import evaluate_factors
from lowrank_cli.engine.options import Options
from lowrank_cli.errors import MissingEntry
from lowrank_cli.runtime.watcher import Watcher
from tests.engine.test_contract import DECAY, STORAGES, methods_on
from tests.support import Rows, assert_meets, planted, true_error

storages = pytest.mark.parametrize("storage", STORAGES)
centring = pytest.mark.parametrize("center", [True, False])


def in_units(dtype=np.float64, decades=3):
    A = planted(DECAY[:60], (150, 60), dtype) + np.linspace(0, 0.02, 60, dtype=np.float32)
    A[np.random.default_rng(0).random(A.shape) < np.linspace(0, 0.9, 60)] = 0
    return (A * np.logspace(-decades, decades, 60)).astype(dtype)


@pytest.mark.slow
@methods_on(*STORAGES)
@pytest.mark.parametrize(("center", "dtype"), [(True, np.float64), (True, np.complex64), (False, np.float32)])
def test_scaling_meets_the_tolerance_of_the_scaled_matrix(method, storage, center, dtype):
    A = in_units(dtype)
    result = svd(STORAGES[storage](A), tol=0.2, method=method, center=center, scale=True)
    assert_meets(A, result, 0.2)
    np.testing.assert_allclose(result.scale, A.astype(complex).std(axis=0, ddof=1), rtol=1e-12)
    np.testing.assert_array_equal(A, in_units(dtype))
    assert (result.U.dtype, result.mean is not None) == (dtype, center)


@storages
@centring
@pytest.mark.parametrize(("dtype", "decades"), [(np.float64, 250), (np.float32, 28)])
def test_columns_may_have_any_size(storage, center, dtype, decades):
    A = in_units(dtype, 100 if storage == "implicit" and decades > 100 else decades)
    assert_meets(A, svd(STORAGES[storage](A), tol=0.2, center=center, scale=True), 0.2)


@pytest.mark.parametrize("storage", ["dense", "sparse", "streamed"])
@pytest.mark.parametrize("tol", [0.1, 1e-9])
def test_scaling_survives_means_that_dwarf_the_spread(storage, tol):
    A = planted(DECAY, (150, 90)) + 1e9 * np.arange(90)
    assert_meets(A, svd(STORAGES[storage](A), tol=tol, center=True, scale=True), tol)


@storages
@centring
@pytest.mark.parametrize("constant", [0.1, 1e200])
def test_a_constant_column_is_listed_and_left_unscaled(storage, center, constant):
    A = in_units()
    A[:, 3], A[:, 7] = constant, 0
    result = svd(STORAGES[storage](A), tol=0.2, center=center, scale=True)
    assert_meets(A, result, 0.2)
    assert (result.constant_columns.tolist(), result.scale[[3, 7]].tolist()) == ([3, 7], [1, 1])


@storages
@pytest.mark.parametrize("rows", [1, 50])
def test_nothing_but_constant_columns_has_rank_zero(storage, rows):
    assert svd(STORAGES[storage](np.tile([0.1, 1.7e9, 0], (rows, 1))), center=True, scale=True).rank == 0


@centring
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_scaling_costs_no_pass_even_from_a_pipe(center, form):
    A = planted(DECAY[:12], (150, 60)) * np.logspace(-3, 3, 60) + 1
    source = Rows(form(A), pipe=True)
    assert_meets(A, svd(source, tol=0.3, power=0, center=center, scale=True), 0.3)
    assert source.sweeps == 1


@pytest.mark.parametrize("early", [0, 1e-9, 1e-200, 1e9])
def test_first_rows_that_are_unlike_the_rest_do_no_harm(early):
    A = in_units()
    A[:40, ::2] *= early
    result = svd(Rows(A), tol=0.3, center=True, scale=True)
    assert_meets(A, result, 0.3)
    assert result.rank <= svd(A, tol=0.3, center=True, scale=True).rank + 1


@pytest.mark.parametrize("storage", ["dense", "sparse", "streamed", "streamed sparse"])
def test_a_gap_is_reported_with_its_place(storage):
    A = in_units()
    A[100, 5] = np.nan
    with pytest.raises(MissingEntry, match="row 101, column 6"):
        svd(STORAGES[storage](A), center=True, scale=True)


@pytest.mark.slow
@pytest.mark.parametrize("order", "CF")
def test_a_dense_matrix_is_scaled_without_a_copy(order):
    A = np.random.default_rng(0).standard_normal((4000, 1500)).copy(order)
    tracemalloc.start()
    result = svd(A, rank=2, method="ei", center=True, scale=True, memory="130M")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < A.nbytes / 2
    np.testing.assert_allclose(result.scale, A.std(axis=0, ddof=1))


@storages
def test_evaluation_finds_the_error_of_the_scaled_matrix(storage):
    A = in_units()
    result = svd(A, tol=0.2, center=True, scale=True)
    found = evaluate_factors(STORAGES[storage](A.copy()), result, 0.2, Options(), Watcher())
    assert found.error == pytest.approx(true_error(A, result))


def with_a_sum_of_shares(dtype, size=1.0):
    rng = np.random.default_rng(0)
    related = rng.standard_normal((200, 1)) + 0.2 * rng.standard_normal((200, 3))
    total = rng.dirichlet(np.ones(7), 200).astype(dtype).sum(axis=1) * dtype(size)
    assert np.ptp(total) > 0
    return np.column_stack([related, total]).astype(dtype)


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array, Rows, lambda A: Rows(A, pipe=True)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("size", [1.0, -3e20, 1e-20])
def test_a_column_that_varies_only_by_rounding_is_constant(storage, dtype, size):
    A = with_a_sum_of_shares(dtype, size)
    result = svd(storage(A), rank=3, power=0, center=True, scale=True)
    expected = np.linalg.eigvalsh(np.corrcoef(A[:, :3].T))[::-1] / 3
    np.testing.assert_allclose(result.explained_variance_ratio, expected, rtol=1e-4)
    assert result.constant_columns.tolist() == [3]


@storages
def test_without_centring_such_a_column_is_left_unscaled(storage):
    A = with_a_sum_of_shares(np.float64)
    result = svd(STORAGES[storage](A), tol=1e-10, scale=True)
    assert_meets(A, result, 1e-10)
    assert result.scale[3] == 1


def test_rounding_that_begins_after_the_first_rows_stays_out_of_the_sketch():
    A = with_a_sum_of_shares(np.float64, 1e18)
    A[:40, 3] = 1e18
    result = svd(Rows(A), rank=3, power=0, center=True, scale=True)
    np.testing.assert_allclose(result.s, svd(A[:, :3], rank=3, center=True, scale=True).s)


@pytest.mark.parametrize(
    "column",
    [1e-20 * np.arange(200), 1.7e9 + 1e-5 * np.arange(200), np.int64(10**15) + np.arange(200) % 2],
    ids=["tiny", "on an offset", "integers"],
)
def test_a_small_but_real_spread_is_scaled(column):
    A = np.column_stack([np.arange(200), column])
    assert svd(A, rank=1, center=True, scale=True).constant_columns is None


def test_pca_names_a_column_of_rounding_noise_and_makes_no_component_of_it(lowrank):
    np.savetxt("t.csv", with_a_sum_of_shares(np.float64), "%.17g", ",", header="a,b,c,total", comments="")
    run = lowrank("pca", "t.csv", "--scale", "--json")
    assert run.record["explained_variance_ratio"] == [pytest.approx(0.97, abs=0.01)]
    assert "no weight (1 of 4): total" in run.err
