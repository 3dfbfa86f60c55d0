"""Several methods on one matrix: raced, checked independently, and turned into rows."""

import math
import pickle
import statistics
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from importlib.util import find_spec
from itertools import groupby
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from lowrank_cli.bench import baselines
from lowrank_cli.bench.baselines import Pair
from lowrank_cli.bench.cases import Case
from lowrank_cli.bench.measure import BenchPlan, Row, race, run_process, skipped
from lowrank_cli.engine.driver import factorize
from lowrank_cli.engine.forms import QB
from lowrank_cli.engine.kernels import adjoint, as_double
from lowrank_cli.engine.options import Options
from lowrank_cli.runtime.types import Array

Contender: TypeAlias = Callable[[Any], Pair]
_PEERS = {"scikit-learn": ("sklearn", baselines.scikit_learn), "fbpca": ("fbpca", baselines.fbpca)}


def ours(**options: Any) -> Contender:
    return partial(_run_engine, Options(**options))


def _run_engine(options: Options, A: Any) -> Pair:
    result = factorize(A, QB, options)
    return result.Q, result.B


def peers(rank: int) -> dict[str, Contender | None]:
    """The libraries that people use today, at their defaults and told the rank. None where not installed."""
    return {
        name: partial(run, rank=rank) if find_spec(module) else None for name, (module, run) in _PEERS.items()
    }


def contest(
    case: str,
    A: Any,
    contenders: Mapping[str, Contender | None],
    plan: BenchPlan,
    *,
    tol: float | None = None,
    memory: bool = False,
    inspect: Callable[[Array, Array], Row] = lambda Q, B: {},
) -> Iterator[Row]:
    """A row for each contender. `time_ratio` is its time over the first one's."""
    present = {name: run for name, run in contenders.items() if run}
    timings = race({name: partial(run, A) for name, run in present.items()}, plan.repeats)
    first = next(iter(timings.values())).seconds
    for name, timing in timings.items():
        Q, B = timing.value
        error = relative_error(A, Q, B)
        row: Row = {"case": case, "method": name, "rank": len(B), "error": error}
        row |= {"seconds": timing.seconds, "spread": timing.spread}
        row |= {"time_ratio": timing.seconds / first} if len(timings) > 1 else {}
        row |= {"tol": tol, "converged": error <= tol} if tol else {}
        row |= {"peak_bytes": peak_bytes(A, present[name])} if memory else {}
        yield row | inspect(Q, B)
    for name in sorted(contenders.keys() - present.keys()):
        yield skipped(case, name, "not installed; it comes with the 'peers' extra")


def optimum(case: Case, rank: int) -> Row:
    """The truncated SVD's error at this rank."""
    error = float(np.linalg.norm(case.spectrum[rank:]) / np.linalg.norm(case.spectrum))
    return {"case": case.name, "method": "optimal", "rank": rank, "error": error, "seconds": None}


def with_means(cases: Iterable[Case], measure: Callable[[Case], Iterable[Row]]) -> Iterator[Row]:
    """Each case's rows, and after each group of cases its means."""
    for group, members in groupby(cases, lambda case: case.group):
        yield from with_mean_ratio(group, map(measure, members))


def with_mean_ratio(group: str, cases: Iterable[Iterable[Row]]) -> Iterator[Row]:
    """Each case's rows, then each rival's mean `time_ratio`, if there are several cases."""
    ratios = defaultdict(list)
    for rows in cases:
        for position, row in enumerate(rows):
            if position and "time_ratio" in row:
                ratios[row["method"]].append(row["time_ratio"])
            yield row
    for method, each in ratios.items():
        if len(each) > 1:
            mean: Row = {"case": f"{group}, geometric mean", "method": method, "rank": None, "error": None}
            yield mean | {"seconds": None, "time_ratio": statistics.geometric_mean(each)}


def relative_error(A: Any, Q: Array, B: Array) -> float:
    """By plain NumPy in double precision, with none of the engine's logic."""
    Q, B = as_double(Q), as_double(B)
    if sparse.issparse(A):
        A = A.astype(np.result_type(A.dtype, float))
        norm = np.linalg.norm(A.data) ** 2
        cross = sum(np.vdot(Q[:, j : j + 64], A @ adjoint(B[j : j + 64])).real for j in range(0, len(B), 64))
        squared = norm - 2 * cross + np.vdot(adjoint(Q) @ Q, B @ adjoint(B)).real
        if squared > 1e-8 * norm:  # else the expansion has cancelled
            return math.sqrt(squared / norm)
    residual = total = 0.0
    for start in range(0, len(Q), 512):
        rows = A[start : start + 512]
        rows = as_double(rows.toarray() if sparse.issparse(rows) else rows)
        total += float(np.linalg.norm(rows)) ** 2
        residual += float(np.linalg.norm(rows - Q[start : start + 512] @ B)) ** 2
    return math.sqrt(residual / total)


def peak_bytes(A: Any, run: Contender) -> int:
    """The peak resident memory of a fresh process that loads A and runs the contender."""
    with tempfile.TemporaryDirectory() as folder:
        job = Path(folder, "job")
        with job.open("wb") as file:
            pickle.dump((run, A), file, protocol=5)
        child = "import pickle, sys; run, A = pickle.load(open(sys.argv[1], 'rb')); run(A)"
        return run_process([sys.executable, "-c", child, job]).peak_bytes
