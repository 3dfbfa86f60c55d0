"""Matrices that stay outside memory: from disk, from a pipe and on a cluster."""

import copy
import socket
from concurrent.futures import CancelledError
from contextlib import closing
from unittest.mock import MagicMock

import numpy as np
import pytest
from scipy import sparse

from lowrank_cli import ToleranceNotMet, qb, svd
from lowrank_cli.bench.local_cluster import local_cluster
from lowrank_cli.engine import tuning
from lowrank_cli.engine.driver import factorize
from lowrank_cli.engine.forms import SVD
from lowrank_cli.engine.operators import cluster as cluster_module
from lowrank_cli.engine.operators import connection
from lowrank_cli.engine.operators.base import Context
from lowrank_cli.engine.operators.streamed import Streamed
from lowrank_cli.engine.options import Options
from lowrank_cli.errors import InputError, LowrankError
from lowrank_cli.formats.gaps import Completion
from lowrank_cli.formats.load import load
from lowrank_cli.runtime.watcher import Watcher
from tests.support import Rows, assert_meets, planted, spy

A = planted(0.9 ** np.arange(300), (900, 300))


@pytest.mark.slow
@pytest.mark.parametrize("power", [0, 1, 2])
@pytest.mark.parametrize("center", [False, True])
def test_each_power_step_costs_one_sweep(power, center):
    source = Rows(A + center)
    result = svd(source, tol=0.01, power=power, center=center)
    assert_meets(A + center, result, 0.01)
    assert (result.method, result.passes, source.sweeps) == ("fp", 1 + power, 1 + power)


@pytest.mark.parametrize("rows", [900, 5])
@pytest.mark.parametrize("tol", [0.01, 1e-6])
@pytest.mark.parametrize(("size", "mean"), [(1, 0), (1e200, 0), (1, 1e6)])
def test_a_pipe_of_unknown_length_is_read_once(rows, tol, size, mean):
    matrix = size * A[:rows] + mean
    source = Rows(matrix, pipe=True)
    assert_meets(matrix, svd(source, tol=tol, power=0, max_rank=200, center=bool(mean)), tol)
    assert source.sweeps == 1


def test_a_pipe_with_too_narrow_a_sketch_names_the_flag_to_raise():
    with pytest.raises(ToleranceNotMet, match="Raise `max_rank`") as missed:
        qb(Rows(A, pipe=True), tol=0.01, power=0, max_rank=20)
    assert missed.value.result.rank == 20


def test_a_pipe_that_outruns_the_default_sketch_is_told_to_widen_it():
    with pytest.raises(ToleranceNotMet, match="too narrow for one pass: raise `max_rank`"):
        qb(Rows(np.eye(300), pipe=True, height=300), tol=0.1, power=0)


def test_an_error_in_mid_stream_reaches_the_caller():
    class Damaged(Rows):
        def blocks(self, max_bytes, start=0, stop=None):
            yield self.matrix[:10].copy()
            raise InputError("the file ends early")

    with pytest.raises(InputError, match="ends early"):
        qb(Damaged(A))


def test_a_tolerance_out_of_one_passs_reach_is_refused_before_reading():
    source = Rows(A, pipe=True)
    with pytest.raises(ValueError, match="limit for a single pass"):
        qb(source, tol=3e-7, power=0)
    assert source.sweeps == 0


def test_late_rows_of_another_magnitude_are_rescaled_or_refused():
    matrix = np.vstack([np.zeros((50, 300)), A * 1e-200])
    assert_meets(matrix, qb(Rows(matrix)), 0.1)
    with pytest.raises(ValueError, match="pipe"):
        qb(Rows(matrix, pipe=True), power=0)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fp", "ei", "krylov"])
def test_q_lives_on_disk_when_it_exceeds_the_budget(method):
    tall = planted(0.9 ** np.arange(60), (20_000, 60))
    result = svd(Rows(tall, height=5000), tol=0.01, method=method, memory="1M")
    assert isinstance(result.U, np.memmap)
    assert_meets(tall, result, 0.01)


@pytest.fixture
def source(tmp_path):
    np.save(tmp_path / "A.npy", A + 3)
    return load(tmp_path / "A.npy", memory=0).matrix


@pytest.mark.slow
def test_a_cluster_gives_the_local_result_even_if_a_worker_is_killed(source, tmp_path):
    def run(watcher, **options):
        return factorize(source, SVD, Options(center=True, **options), watcher)

    def assert_same(ours, local):
        np.testing.assert_allclose(ours.U * ours.s @ ours.Vt, local.U * local.s @ local.Vt, atol=1e-11)
        assert (ours.rank, ours.passes) == (local.rank, local.passes)

    with local_cluster() as cluster:
        assert_same(run(Watcher(), tol=1e-3, scheduler=cluster.address), run(Watcher(), tol=1e-3))
        assert_meets(A + 3, run(Watcher(), tol=1e-9, scheduler=cluster.address), 1e-9)
        assert_meets(A + 3, run(Watcher(), tol=1e-3, scale=True, scheduler=cluster.address), 1e-3)

        saboteur = Watcher()
        saboteur.swept = lambda *progress: cluster.workers[0].kill()
        assert_same(run(saboteur, tol=1e-3, scheduler=cluster.address), run(Watcher(), tol=1e-3))
        assert cluster.workers[0].wait() < 0

        with pytest.raises(LowrankError, match=r"worker at .* cannot read"):
            factorize(
                seen_only_here(source, tmp_path / "A.npy"), SVD, Options(scheduler=cluster.address), Watcher()
            )


@pytest.mark.slow
def test_the_scheduler_holds_only_a_few_slices_of_q_at_a_time(tmp_path):
    np.save(tmp_path / "A.npy", tall := planted(0.5 ** np.arange(40), (24_000, 40)))
    source, watcher, held = load(tmp_path / "A.npy", memory=0).matrix, Watcher(), []
    with local_cluster(1) as cluster:
        context = Context(tall.dtype, workspace_bytes=4_000_000)
        options = Options(scheduler=cluster.address)
        with closing(cluster_module.Cluster(source, context, watcher, options)) as operator:
            assert operator.squared_norm == pytest.approx(np.square(tall).sum())
            watcher.swept = lambda *progress: held.append(
                operator._client.run_on_scheduler(
                    lambda dask_scheduler: sum("visit_rows" in key for key in dask_scheduler.tasks)
                )
            )
            np.testing.assert_allclose(operator.project(tall), tall.T @ tall, atol=1e-12)
    assert len(held) >= 30
    assert 0 < max(held) <= 10  # two rounds of two, and those that are yet to be forgotten


def seen_only_here(source, path):
    """A source whose file is gone by the time that a worker looks for it."""

    class Local(Rows):
        portable = True

        def __reduce_ex__(self, protocol):
            path.unlink(missing_ok=True)
            return copy.copy, (source,)

    return Local(A + 3)


def test_an_unreachable_scheduler_is_a_clear_error(source, monkeypatch):
    monkeypatch.setattr(connection, "CONNECT_SECONDS", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(LowrankError, match="No Dask scheduler answers"):
            factorize(source, SVD, Options(scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}"), Watcher())


class KilledWorker(Exception):
    pass


@pytest.mark.parametrize(
    ("failure", "message"),
    [
        (TimeoutError, "has lost all its workers"),
        (KilledWorker, "Workers keep dying"),
        (ModuleNotFoundError(name="h5py"), "A worker lacks h5py"),
        (CancelledError, "Lost the scheduler at nowhere"),
        (ConnectionResetError, "Lost the scheduler at nowhere"),
    ],
)
def test_a_cluster_that_fails_in_a_sweep_is_a_clear_error(source, monkeypatch, failure, message):
    dask = MagicMock(KilledWorker=KilledWorker)
    client = dask.Client.return_value
    client.run.return_value = client.nthreads.return_value = {}
    client.submit.return_value.result.side_effect = failure
    monkeypatch.setattr(cluster_module, "import_extra", lambda *names: dask)
    monkeypatch.setattr(connection, "check_software", lambda client, address: None)
    monkeypatch.setattr(cluster_module, "_PATIENCE_SECONDS", 0 if failure is TimeoutError else 60)
    with pytest.raises(LowrankError, match=message):
        factorize(source, SVD, Options(scheduler="nowhere"))
    client.close.assert_called_once()


@pytest.mark.parametrize(("noise", "narrow"), [(0, True), (3.8e-3, False)])
def test_a_sample_of_rows_sizes_the_first_sketch_unless_its_rank_is_noise(monkeypatch, noise, narrow):
    monkeypatch.setattr(tuning, "PILOT_ROWS", 256)
    A = planted(0.8 ** np.arange(60), (4200, 1000))
    A += noise * np.random.default_rng(0).standard_normal(A.shape) / A.size**0.5
    source, sketches = Rows(A, height=5000), spy(monkeypatch, Streamed, "sketch")
    source.portable = True
    result = qb(source, 2e-3)
    assert result.error <= 2e-3
    assert result.passes == 2
    assert (sketches[0][1].shape[1] <= 64) == narrow


@pytest.mark.slow
def test_workers_leave_out_rows_of_gaps_even_if_a_task_has_no_others(tmp_path, monkeypatch):
    monkeypatch.setattr("lowrank_cli.formats.gaps._FIRST_BYTES", 1)
    holed = planted(0.5 ** np.arange(10), (400, 20))
    holed[90:310] = np.nan
    np.save(tmp_path / "A.npy", holed)
    complete = Completion(load(tmp_path / "A.npy", memory=0).matrix, fills=False)
    with local_cluster(1) as cluster:
        options = Options(tol=0.01, power=0, center=True, scale=True, scheduler=cluster.address)
        result = factorize(complete.matrix, SVD, options)
    assert complete.gaps.rows.tolist() == list(range(90, 310))
    assert_meets(np.delete(holed, complete.gaps.rows, 0), result, 0.01)


def test_a_late_gap_in_sparse_rows_is_filled():
    holed = planted(0.5 ** np.arange(10), (100, 20))
    holed[90, 4] = np.nan
    complete = Completion(Rows(sparse.csr_array(holed)), fills=True)
    result = factorize(complete.matrix, SVD, Options(tol=0.01))
    holed[90, 4] = np.nanmean(holed[:, 4])
    assert_meets(holed, result, 0.01)
    assert complete.filled == 1
