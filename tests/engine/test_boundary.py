"""The promise where rounding decides: at tolerances within a hair of an error that the factors reach."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from lowrank_cli.engine.driver import factorize
from lowrank_cli.engine.finish import Finished
from lowrank_cli.engine.forms import QB, SVD
from lowrank_cli.engine.kernels import gaussian
from lowrank_cli.engine.methods.table import METHODS
from lowrank_cli.engine.options import Options
from tests.support import Rows, extended_error, planted, spy

pytestmark = pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="no extended precision here")

OFFSETS = [sign * 10.0**-digits for digits in (15, 10, 6) for sign in (-1, 1)]
DTYPES = [np.float64, np.float32, np.complex128, np.complex64]
STORAGES = {
    "dense": np.asarray,
    "sparse": sparse.csr_array,
    "implicit": aslinearoperator,
    "streamed": Rows,
    "pipe": lambda A: Rows(A, pipe=True),
}
CASES = [
    (name, storage)
    for name, method in METHODS.items()
    for storage in ("dense", "sparse", "streamed")
    if method.streams or storage != "streamed"
]


def assert_kept_at_the_boundary(A, storage, form, tol, *, may_miss=False, **options):
    """Factor once, and again at tolerances on both sides of the error reached."""

    def run(tol):
        return factorize(STORAGES[storage](A), form, Options(tol=tol, memory=10**9, **options))

    first = run(tol)
    reached = float(extended_error(A, first))
    assert first.converged
    assert reached <= tol
    for offset in OFFSETS:
        near = reached * (1 + offset)
        result = run(near)
        assert result.converged or may_miss, offset
        assert not result.converged or extended_error(A, result) <= near, offset
        assert result.rank <= first.rank + 2, offset


@pytest.mark.slow
@pytest.mark.parametrize(("method", "storage"), CASES)
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_tolerance_next_to_a_reachable_error_is_met(method, storage, dtype):
    A = planted(0.6 ** np.arange(36), (48, 36), dtype)
    assert_kept_at_the_boundary(A, storage, SVD, 0.1, method=method)
    assert_kept_at_the_boundary(A.T, storage, QB, 2e-4, method=method)


@pytest.mark.parametrize("method", METHODS)
def test_so_is_one_below_the_floor_of_the_indicator(method):
    assert_kept_at_the_boundary(planted(0.4 ** np.arange(36), (48, 36)), "dense", SVD, 1e-11, method=method)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("tol", [0.1, 1e-3, 3e-5])
@pytest.mark.parametrize("trim", [True, False])
def test_one_pass_meets_it_with_no_second_look(dtype, tol, trim):
    A = planted(0.6 ** np.arange(36), (48, 36), dtype)
    assert_kept_at_the_boundary(A, "pipe", SVD, tol, power=0, trim=trim)


@pytest.mark.parametrize("seed", range(6))
def test_one_pass_allows_for_an_ill_conditioned_sketch(seed):
    """Ω all but misses the second singular vector, so dividing by R magnifies rounding 10⁴ times."""
    omega = gaussian(np.random.default_rng(0), 20, 2, float)
    V = np.linalg.qr(omega, mode="complete")[0]
    rows = np.array([V[:, 0] + V[:, 1], V[:, 2] + 1e-4 * V[:, 1]])
    A = planted([1, 1], (30, 2), seed=seed) @ rows + planted(np.full(10, 1e-7), (30, 20), seed=seed + 1)
    assert_kept_at_the_boundary(A, "pipe", QB, 0.1, may_miss=True, power=0, max_rank=2, trim=False)


@pytest.mark.parametrize("value", [0.1, 0.3, 0.7])
def test_a_long_sum_of_equal_entries_is_allowed_for(value):
    A = np.zeros((20_000, 3))
    A[3:, 0], A[1, 1], A[2, 2] = value, 10, 1
    assert_kept_at_the_boundary(A, "sparse", QB, 0.5, method="qrcp", block_size=1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_so_is_the_cancellation_in_implicit_centring(seed):
    A = planted(0.6 ** np.arange(36), (48, 36), seed=seed) + 1e4
    assert_kept_at_the_boundary(A, "implicit", SVD, 0.1, center=True, method="qrcp", block_size=1)


def test_the_rank_is_raised_where_the_measurement_contradicts_the_indicator(monkeypatch):
    """Rounding decides whether the indicator errs on the hopeful side, so several matrices are tried."""
    measurements, contradicted = spy(monkeypatch, Finished, "measure"), []
    for seed in range(12):
        A = planted(0.6 ** np.arange(36), (48, 36), seed=seed)
        first = factorize(A, QB, Options(tol=2e-4))
        measurements.clear()
        result = factorize(A, QB, Options(tol=float(extended_error(A, first)) * (1 - 1e-10)))
        contradicted.append([rank for _, _, rank in measurements] == [first.rank, first.rank + 1])
        assert (result.rank, result.converged) == (first.rank + 1, True)
    assert any(contradicted)
