"""Whether --memory is kept: the peak of whole processes, on shapes that strain each part of the budget."""

import json
import tempfile
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from lowrank_cli.bench.local_cluster import local_cluster
from lowrank_cli.bench.measure import LOWRANK, BenchPlan, Row, peak_of, run_process, skipped
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.wording import parse_size


def _dense(m: int, n: int, decay: float) -> Array:
    rng = np.random.default_rng(0)
    return np.asarray(
        rng.standard_normal((m, n)) * decay ** np.arange(n) @ np.linalg.qr(rng.standard_normal((n, n)))[0]
    )


def _sparse(m: int, n: int, count: int, phase: complex = 1) -> Any:
    """Its entries decay along the shorter side."""
    rng = np.random.default_rng(0)
    places = rng.integers(m, size=count), rng.integers(n, size=count)
    values = phase * rng.standard_normal(count) * np.exp(-12 * places[m > n] / min(m, n))
    return sparse.csr_array((values, places), shape=(m, n))


# Each matrix, and the command lines for it, with their budgets. A quick run takes the first only.
_CASES: dict[str, tuple[Callable[[], Any], dict[str, str]]] = {
    "330×2000000, 2000 entries": (
        lambda: _sparse(330, 2_000_000, 2000),
        {"factor --rank 100": "500M", "factor --tol 0.01": "500M"},
    ),
    "200×200000 sparse": (
        lambda: _sparse(200, 200_000, 300_000),
        {
            "svd --rank 32 --method fp --center --scale": "300M",
            "svd --tol 0.2 --method ei": "300M",
            "factor --rank 30 --method krylov": "300M",
            "factor --rank 30 --method qrcp": "300M",
            "pca --rank 10": "200M",
            "cur --rank 10": "300M",
        },
    ),
    "200×100000 sparse, complex": (lambda: _sparse(200, 100_000, 200_000, 1 + 1j), {"svd --rank 35": "300M"}),
    "200000×200 sparse": (lambda: _sparse(200_000, 200, 300_000), {"factor --rank 100": "300M"}),
    "100000×120": (
        lambda: _dense(100_000, 120, 0.93),
        {"factor --tol 1e-8": "300M", "svd --tol 1e-8": "120M", "compress --tol 0.01": "300M"},
    ),
}


def run(plan: BenchPlan) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        for case, (make, jobs) in list(_CASES.items())[: 1 if plan.quick else None]:
            path = _saved(make(), Path(folder))
            yield from (_row(f"{case}, within a budget", path, *job) for job in jobs.items())
        for height in () if plan.quick else (100_000, 300_000):
            yield _on_a_cluster(
                f"{height}×120, within a budget", _saved(_dense(height, 120, 0.85), Path(folder))
            )


def _saved(A: Any, folder: Path) -> Path:
    if isinstance(A, np.ndarray):
        np.save(path := folder / "A.npy", A)
    else:
        sparse.save_npz(path := folder / "A.npz", A, compressed=False)
    return path


def _row(case: str, path: Path, job: str, budget: str, *flags: str) -> Row:
    start = time.perf_counter()
    process = run_process(
        [*LOWRANK, *job.split(), path, "--memory", budget, "--json", *flags], may_refuse=True
    )
    record, budget_bytes = json.loads(process.output or "{}"), parse_size(budget, "--memory")
    outcome = "over" if process.peak_bytes > budget_bytes else "kept" if record else "refused"
    return {
        "case": case,
        "method": job,
        "rank": record.get("rank"),
        "error": record.get("error"),
        "seconds": time.perf_counter() - start,
        "budget_bytes": budget_bytes,
        "peak_bytes": process.peak_bytes,
        "outcome": outcome,
    }


def _on_a_cluster(case: str, path: Path) -> Row:
    job = "factor --tol 1e-8"
    if find_spec("distributed") is None:
        return skipped(case, job, "dask is not installed; it comes with the 'cluster' extra")
    with local_cluster() as cluster:
        row = _row(f"{case}, on two workers", path, job, "200M", "--scheduler", cluster.address)
        return row | {"scheduler_bytes": peak_of(cluster.scheduler.pid)}
