"""Each check on which the tolerance rests, against an error planted a hair beyond what it may let pass."""

import numpy as np
import pytest

from lowrank_cli import qb
from lowrank_cli.engine import bounds, kernels
from lowrank_cli.engine.indicator import Indicator
from lowrank_cli.engine.methods import fp
from lowrank_cli.engine.operators.dense import Dense
from lowrank_cli.engine.options import Options
from lowrank_cli.engine.run import Run
from lowrank_cli.runtime.watcher import Watcher
from tests.support import planted, true_error

SPECTRUM = 0.7 ** np.arange(30)
A = planted(SPECTRUM, (40, 30))


@pytest.mark.parametrize("command", ["factor", "svd", "cur"])
def test_evaluate_refuses_an_error_a_hair_over_the_tolerance(lowrank, command):
    np.save("A.npy", A)
    lowrank(command, "A.npy", "--rank", 5, "-o", "r.npz")
    error = lowrank("evaluate", "A.npy", "r.npz", "--json").record["error"]
    assert lowrank("evaluate", "A.npy", "r.npz", "--tol", error * (1 + 1e-12), "--json").record["converged"]
    over = lowrank("evaluate", "A.npy", "r.npz", "--tol", error * (1 - 1e-12), "--json", status=3)
    assert over.record["converged"] is False


def test_the_trim_allows_for_the_error_of_the_gram_matrixs_eigenvalues(monkeypatch):
    """The solver errs by 99% of its bound, which is enlarged here, and rank 5 misses by 1% of it."""
    share, norm, solve = 1e-6, np.square(SPECTRUM).sum(), kernels.eigenpairs

    def understating_the_tail(gram):
        values, vectors = solve(gram)
        values[5] -= 0.99 * share * norm
        return values, vectors

    monkeypatch.setattr(bounds, "gram", lambda size: share)
    monkeypatch.setattr(kernels, "eigenpairs", understating_the_tail)
    tol = np.sqrt(np.square(SPECTRUM[5:]).sum() / norm - 0.01 * share)
    result = qb(A, tol, method="ei", block_size=30)
    assert result.rank == 6
    assert true_error(A, result) <= tol


def test_fp_bounds_the_error_that_a_row_inherits_from_an_earlier_sketch():
    """With one earlier row, off by δ, the next row's error is exactly what the model allows for."""
    run, rng = Run(Dense(A), Options(tol=0.1, method="fp"), Watcher()), np.random.default_rng(0)
    Q, (delta, omega) = np.linalg.svd(A)[0][:, :1], rng.standard_normal((2, 30, 1))
    delta *= 1e-4 / np.linalg.norm(delta)
    run.basis.append(Q, B := Q.T @ A + delta.T)
    run.indicator.add(kernels.row_energies(B))
    G, row_errors = (A - Q @ B) @ omega, [1e-4]
    (step,) = fp._blocks(run, omega, G, A.T @ G, row_errors)
    error = np.linalg.norm(step.B - step.Q.T @ A)
    assert 0.99 * row_errors[1] < error <= row_errors[1]
    assert abs(np.square(step.B).sum() - np.square(step.Q.T @ A).sum()) <= step.error_bound


@pytest.mark.parametrize(("excess", "impossible"), [(0.9, False), (1.1, True)])
def test_rows_with_more_energy_than_the_matrix_never_pass_for_a_small_error(excess, impossible):
    indicator = Indicator(operator := Dense(A), rigorous=True)
    norm = operator.squared_norm
    indicator.add(np.array([norm + excess * indicator.bound_for(norm)]))
    assert indicator.E + indicator.error_bound == pytest.approx(norm if impossible else 0, abs=1e-12)
