import numpy as np
import pytest
from scipy import sparse

from lowrank_cli import svd
from lowrank_cli.engine import tuning
from lowrank_cli.engine.evaluation import evaluate_factors
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.options import Options
from lowrank_cli.runtime.watcher import Watcher
from tests.support import planted, spy, true_error

A = sparse.csr_array(planted(0.7 ** np.arange(60), (80, 60)))


@pytest.fixture
def evaluate(monkeypatch):
    """As for a large matrix. Gives the error, and how often the residual was formed entry by entry."""
    monkeypatch.setattr(tuning, "CHEAP_RESIDUAL_FLOPS", 0)

    def run(result, tol=None):
        residuals = spy(monkeypatch, Operator, "squared_residual")
        return evaluate_factors(A, result, tol, Options(), Watcher()).error, len(residuals)

    return run


@pytest.mark.parametrize("center", [False, True])
def test_large_sparse_input_is_evaluated_without_forming_the_residual(evaluate, center):
    result = svd(A, tol=0.3, center=center)
    assert evaluate(result, 0.3) == (pytest.approx(true_error(A, result), rel=1e-12), 0)


def test_an_error_that_the_expansion_would_lose_is_measured(evaluate):
    result = svd(A, tol=1e-6)
    assert evaluate(result) == (pytest.approx(true_error(A, result), rel=1e-8), 1)


def test_so_is_an_error_too_near_the_tolerance_to_call(evaluate):
    result = svd(A, tol=0.3)
    assert evaluate(result, true_error(A, result))[1] == 1
