"""A new stopping rule is one class and its registration."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from lowrank_cli.engine.criteria import CRITERIA, Criterion
from lowrank_cli.engine.cur import cur
from lowrank_cli.engine.driver import factorize
from lowrank_cli.engine.forms import QB
from lowrank_cli.engine.operators.base import ALL
from lowrank_cli.engine.options import Options
from tests.support import Rows, optimal_rank, planted

SPECTRUM = 0.8 ** np.arange(90)
FLOOR = planted(np.r_[np.ones(5), np.full(195, 0.02)], (220, 200))


class Absolute(Criterion):
    """‖A − QB‖_F ≤ tol."""

    check = staticmethod(lambda tol: None)

    def target(self, A):
        return (self.tol * A.context.rescaling) ** 2


class Spectral(Absolute):
    """‖A − QB‖₂ ≤ tol, by dense SVDs."""

    residual = np.inf

    def met(self, A, Q, E):
        whole = A.part(ALL, ALL)
        self.residual = np.linalg.norm(whole - Q @ (Q.T @ whole), 2) ** 2
        return self.residual <= self.target(A) / 2

    def rank_within(self, A, errors):
        return int((min(self.residual, errors[-1]) - np.diff(errors) > self.target(A)).sum())

    def verify(self, A, result, E):
        return np.linalg.norm(A.part(ALL, ALL) - np.matmul(*result.product()), 2) <= self.tol


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(CRITERIA, "absolute", Absolute)
    monkeypatch.setitem(CRITERIA, "spectral", Spectral)


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array, aslinearoperator, Rows])
@pytest.mark.parametrize("method", ["auto", "ei", "fp", "krylov"])
@pytest.mark.parametrize(("size", "share"), [(1e12, 0.1), (1e-120, 0.1), (1.0, 1e-8)])
def test_an_absolute_tolerance_needs_only_its_target(storage, method, size, share):
    A, tol = planted(SPECTRUM, (120, 90)), share * np.linalg.norm(SPECTRUM)
    result = factorize(storage(A * size), QB, Options(tol=tol * size, rule="absolute", method=method))
    assert result.converged
    assert np.linalg.norm(A - result.Q @ result.B / size) <= tol
    assert result.rank <= optimal_rank(SPECTRUM, share) + 2


def test_cur_meets_the_target_of_any_rule():
    A = 1000 * planted(SPECTRUM, (120, 90))
    result = cur(A, Options(tol=50, rule="absolute"))
    assert 25 < np.linalg.norm(A - result.C @ result.U @ result.R) <= 50


@pytest.mark.parametrize("method", ["auto", "ei", "fp", "krylov", "exact"])
def test_a_rule_in_another_norm_needs_a_far_lower_rank_over_a_noise_floor(method):
    result = factorize(FLOOR, QB, Options(tol=0.1, rule="spectral", method=method))
    assert (result.rank, result.converged) == (5, True)
    assert np.linalg.norm(FLOOR - result.Q @ result.B, 2) <= 0.1
    assert factorize(FLOOR, QB, Options(tol=0.1, rule="absolute", method=method)).rank > 150


def test_the_verdict_is_the_rules(monkeypatch):
    monkeypatch.setattr(Spectral, "rank_within", lambda self, A, errors: 4)
    assert not factorize(FLOOR, QB, Options(tol=0.1, rule="spectral")).converged
