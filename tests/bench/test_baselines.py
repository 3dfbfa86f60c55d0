"""A comparison means something only if the rivals work as their authors claim."""

import numpy as np
import pytest
from scipy import sparse

from lowrank_cli import qb
from lowrank_cli.bench import baselines
from lowrank_cli.bench.contest import relative_error
from lowrank_cli.bench.matrices import optimal_rank, paper_spectrum, with_spectrum
from tests.support import planted, true_error

SPECTRUM = 0.8 ** np.arange(100)
inputs = pytest.mark.parametrize(("storage", "dtype"), [(np.asarray, float), (sparse.csr_array, complex)])


@inputs
@pytest.mark.parametrize(("name", "surplus"), [("plain_ei", 2), ("randqb_b", 20), ("range_finder", 30)])
def test_adaptive_baselines_meet_the_tolerance(storage, dtype, name, surplus):
    A = planted(SPECTRUM, (150, 100), dtype)
    Q, B = getattr(baselines, name)(storage(A), tol=1e-4)
    assert true_error(A, {"Q": Q, "B": B}) <= 1e-4
    assert len(B) <= optimal_rank(SPECTRUM, 1e-4) + surplus
    np.testing.assert_allclose(Q.conj().T @ Q, np.eye(len(B)), atol=1e-12)


@inputs
@pytest.mark.parametrize("name", ["randqb", "randqb_b", "halko_single_pass", "svds", "fbpca"])
def test_fixed_rank_baselines_recover_a_matrix_of_that_rank(storage, dtype, name):
    A = planted(SPECTRUM[:12], (150, 100), dtype)
    Q, B = getattr(baselines, name)(storage(A), rank=12)
    assert len(B) == 12
    assert true_error(A, {"Q": Q, "B": B}) < 1e-10


@inputs
@pytest.mark.parametrize("tol", [0.1, 1e-9])
def test_the_benchmarks_error_is_the_true_one(storage, dtype, tol):
    A = planted(SPECTRUM, (600, 100), dtype)
    result = qb(A, tol=tol)
    assert relative_error(storage(A), result.Q, result.B) == pytest.approx(true_error(A, result), rel=1e-5)


def test_generated_matrices_have_the_stated_spectrum():
    spectrum = paper_spectrum(3, 90)
    np.testing.assert_allclose(np.linalg.svd(with_spectrum(spectrum, (120, 90)))[1], spectrum, atol=1e-14)
