"""Memory budgets; and a tall .npy, factored in memory, from disk, from a pipe and on a cluster."""

import json
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from lowrank_cli.bench import budgets
from lowrank_cli.bench.baselines import Pair
from lowrank_cli.bench.contest import ours, relative_error
from lowrank_cli.bench.local_cluster import local_cluster
from lowrank_cli.bench.measure import LOWRANK, BenchPlan, Row, Timing, race, run_process, skipped
from lowrank_cli.engine.driver import factorize
from lowrank_cli.engine.forms import QB
from lowrank_cli.engine.options import Options
from lowrank_cli.formats.io.atomic import check_room
from lowrank_cli.formats.load import load
from lowrank_cli.formats.variable import Variable
from lowrank_cli.formats.writers.arrays import BlockArray
from lowrank_cli.formats.writers.export import write_variable
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.watcher import Watcher

TOL = 0.01
_NO_DASK = "dask is not installed; it comes with the 'cluster' extra"


@dataclass(frozen=True)
class _Outcome:
    factors: Callable[[], Pair]  # fetched after the clock has stopped
    figures: Row


def run(plan: BenchPlan) -> Iterator[Row]:
    yield from budgets.run(plan)
    yield from _tall_matrix(plan)


def _tall_matrix(plan: BenchPlan) -> Iterator[Row]:
    memory = "110M" if plan.quick else "400M"
    with _matrix_file(plan) as (case, path, A):
        local = {
            "fp, in memory": partial(_in_memory, A),
            f"fp, --memory {memory}": partial(_command, path, "disk", "--memory", memory, "--power", "1"),
            "fp, from a pipe": partial(_from_pipe, path, memory),
        }
        timings = race(local, plan.repeats)
        yield from (_row(case, name, timing, A) for name, timing in timings.items())
        case += ", on two workers"
        if find_spec("distributed") is None:
            yield skipped(case, "fp", _NO_DASK)
            return
        with local_cluster() as cluster:
            timings = race({"fp": partial(_through_engine, path, cluster.address, Watcher())}, plan.repeats)
            wounded = partial(_through_engine, path, cluster.address, _Saboteur(cluster.workers[0]))
            timings |= race({"fp, a worker killed": wounded}, repeats=0)
        reference = _through_engine(path, None, Watcher()).factors()
        for name, timing in timings.items():
            Q, B = timing.value.factors()
            apart = max(abs(Q - reference[0]).max(), abs(B - reference[1]).max() / abs(B).max())
            yield _row(case, name, timing, A) | {"off_local": float(apart)}


def against_dask(plan: BenchPlan) -> Iterator[Row]:
    if find_spec("distributed") is None:
        yield skipped("two workers", "fp", _NO_DASK)
        return
    with _matrix_file(plan) as (case, path, A), local_cluster() as cluster:
        through_engine = partial(_through_engine, path, cluster.address, Watcher())
        rank = len(through_engine().factors()[1])
        contenders = {
            "fp": through_engine,
            "svd_compressed": partial(_svd_compressed, path, cluster.address, rank),
        }
        timings = race(contenders, plan.repeats)
        for name, timing in timings.items():
            ratio = timing.seconds / timings["fp"].seconds
            yield _row(f"{case}, on two workers", name, timing, A) | {"time_ratio": ratio}


@contextmanager
def _matrix_file(plan: BenchPlan) -> Iterator[tuple[str, Path, Array]]:
    shape = (10_000, 400) if plan.quick else (100_000, 4000)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "A.npy")
        check_room(path, 8 * shape[0] * shape[1])
        write_variable(path, Variable(BlockArray(shape, np.dtype(float), _rows(*shape))), Watcher())
        yield f"{shape[0]}×{shape[1]} .npy at {TOL:g}", path, np.load(path)


def _rows(m: int, n: int) -> Iterator[Array]:
    rng = np.random.default_rng(0)
    right = np.exp(-np.arange(300) / 13)[:, None] * np.linalg.qr(rng.standard_normal((n, 300)))[0].T
    for start in range(0, m, 1000):
        yield rng.standard_normal((min(1000, m - start), 300)) @ right


def _row(case: str, method: str, timing: Timing[_Outcome], A: Array) -> Row:
    Q, B = timing.value.factors()
    error = relative_error(A, Q, B)
    row = {"case": case, "method": method, "rank": len(B), "error": error, "seconds": timing.seconds}
    return row | {"spread": timing.spread, "tol": TOL, "converged": error <= TOL} | timing.value.figures


def _in_memory(A: Array) -> _Outcome:
    factors = ours(tol=TOL, method="fp", power=1)(A)
    return _Outcome(lambda: factors, {})


def _command(path: Path, name: str, *flags: str, stdin: Any = None) -> _Outcome:
    output = path.with_name(f"{name}.npz")
    arguments = [
        "factor",
        "-" if stdin else str(path),
        "--tol",
        str(TOL),
        "-o",
        str(output),
        "--json",
        *flags,
    ]
    process = run_process([*LOWRANK, *arguments], stdin)

    def factors() -> Pair:
        with np.load(output) as arrays:
            return arrays["Q"], arrays["B"]

    return _Outcome(
        factors, {"passes": json.loads(process.output)["passes"], "peak_bytes": process.peak_bytes}
    )


def _from_pipe(path: Path, memory: str) -> _Outcome:
    with subprocess.Popen(["cat", path], stdout=subprocess.PIPE) as cat:
        flags = ("--method", "fp", "--power", "0", "--max-rank", "300", "--memory", memory)
        return _command(path, "pipe", *flags, stdin=cat.stdout)


class _Saboteur(Watcher):
    """Kills a worker as soon as the first rows are done."""

    def __init__(self, worker: subprocess.Popen[bytes]) -> None:
        self._worker = worker

    def swept(self, pass_number: int, done_bytes: int, total_bytes: int | None) -> None:
        self._worker.kill()


def _through_engine(path: Path, address: str | None, watcher: Watcher) -> _Outcome:
    result = factorize(load(path, memory=0).matrix, QB, Options(tol=TOL, scheduler=address), watcher)
    return _Outcome(lambda: (result.Q, result.B), {"passes": result.passes})


def _svd_compressed(path: Path, address: str, rank: int) -> _Outcome:
    """Dask's own randomized SVD, told the rank, with one power step like ours."""
    dask, arrays, distributed = (import_module(name) for name in ("dask", "dask.array", "distributed"))
    m, n = np.load(path, mmap_mode="r").shape
    spans = [(start, min(m, start + m // 16)) for start in range(0, m, m // 16)]
    A = arrays.concatenate(
        [arrays.from_delayed(dask.delayed(_read)(path, a, b), (b - a, n), float) for a, b in spans]
    )
    with distributed.Client(address, set_as_default=False) as client:
        lazy = arrays.linalg.svd_compressed(A, rank, n_power_iter=1, seed=0)
        U, s, Vt = client.gather(client.compute(lazy))
    return _Outcome(lambda: (U, s[:, None] * Vt), {})


def _read(path: Path, start: int, stop: int) -> Array:
    return np.array(np.load(path, mmap_mode="r")[start:stop])
