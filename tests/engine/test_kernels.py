import numpy as np
import pytest
from scipy import linalg

from lowrank_cli import svd
from lowrank_cli.engine.basis import Columns
from lowrank_cli.engine.kernels import squared_norm
from lowrank_cli.engine.orthogonal import orthonormalise
from lowrank_cli.runtime import machine
from tests.support import assert_meets, planted


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128])
@pytest.mark.parametrize(
    "kind", ["random", "ill-conditioned", "zero", "repeated", "inside Q", "fills the space"]
)
def test_any_block_becomes_orthonormal_with_a_small_backward_error(kind, dtype):
    Q = np.eye(80, 68 if kind == "fills the space" else 20, dtype=dtype)
    block = {
        "ill-conditioned": planted(np.logspace(0, -18, 12), (80, 12), dtype),
        "zero": np.zeros((80, 12), dtype),
        "repeated": np.ones((80, 12), dtype),
        "inside Q": Q[:, :12],
    }.get(kind, planted(np.ones(12), (80, 12), dtype))
    Y, eps = block.copy(), np.finfo(dtype).eps
    C, R = orthonormalise(Y, Q)
    whole = np.hstack([Q, Y])
    np.testing.assert_allclose(whole.conj().T @ whole, np.eye(whole.shape[1]), atol=30 * eps)
    np.testing.assert_allclose(Q @ C + Y @ R, block, atol=100 * eps)
    assert not np.tril(R, -1).any()


def test_a_long_sum_of_equal_squares_keeps_its_digits():
    assert squared_norm(np.full((2, 2_000_000), 0.1)) == pytest.approx(4e6 * 0.1**2, rel=2e-15)


@pytest.mark.parametrize("tol", [0.01, 1e-10])
@pytest.mark.parametrize("method", ["krylov", "exact"])
def test_a_lapack_failure_is_retried_with_the_slower_driver(monkeypatch, tol, method):
    def fail(*arguments, **keywords):
        raise np.linalg.LinAlgError("did not converge")

    for name in ("svd", "eigh", "eigvalsh"):
        monkeypatch.setattr(np.linalg, name, fail)
    assert_meets(linalg.hilbert(60), svd(linalg.hilbert(60), tol=tol, method=method), tol)


def test_columns_grow_in_place_and_then_move_to_disk():
    whole = np.arange(600.0).reshape(50, 12)
    columns = Columns(whole[:, :0], most=12, max_bytes=whole[:, :8].nbytes)
    columns.append(whole[:, :4])
    early = columns.filled
    columns.append(whole[:, 4:8])
    assert np.shares_memory(early, columns.filled)
    columns.append(whole[:, 8:])
    assert isinstance(columns.filled, np.memmap)
    np.testing.assert_array_equal(columns.filled, whole)


def test_a_containers_limit_is_found_on_any_ancestor_group(tmp_path):
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "job/step/memory.max").write_text("max\n")
    (tmp_path / "job/memory.max").write_text("500000000\n")
    (tmp_path / "cgroup").write_text("0::/job/step\n")
    assert list(machine._container_limits(tmp_path / "cgroup", tmp_path)) == [500_000_000]
