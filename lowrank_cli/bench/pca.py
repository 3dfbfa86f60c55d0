"""PCA, from the table to its scores, against scikit-learn's."""

import math
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import sparse

from lowrank_cli.bench.contest import relative_error, with_mean_ratio
from lowrank_cli.bench.matrices import cell_counts, measurements
from lowrank_cli.bench.measure import BenchPlan, Row, race, skipped
from lowrank_cli.engine.driver import factorize
from lowrank_cli.engine.forms import SVD
from lowrank_cli.engine.options import Options
from lowrank_cli.runtime.types import Array


def rows(plan: BenchPlan) -> Iterator[Row]:
    if not find_spec("sklearn"):
        yield skipped("PCA", "scikit-learn", "not installed; it comes with the 'peers' extra")
        return
    shrink = 20 if plan.quick else 1
    yield from _contest("cell counts", cell_counts(50_000 // shrink, 20_000 // shrink), 50, plan)
    table = measurements(200_000 // shrink, 100 if plan.quick else 500)
    cases = ((table.astype(dtype, copy=False), wanted) for dtype in "df" for wanted in (20, 0.9))
    yield from with_mean_ratio("tall tables", (_contest("table", A, wanted, plan) for A, wanted in cases))


def _contest(name: str, A: Any, wanted: float, plan: BenchPlan) -> Iterator[Row]:
    """`wanted` is a number of components or a share of the variance."""
    tol = math.sqrt(1 - wanted) if wanted < 1 else None
    options = Options(tol=tol, rank=None if tol else int(wanted), center=True)
    timings = race(
        {"auto": partial(_ours, A, options), "scikit-learn": partial(_theirs, A, wanted)}, plan.repeats
    )
    case = (
        f"PCA of {name} {A.shape[0]}×{A.shape[1]} {A.dtype} at {f'{wanted:.0%}' if tol else f'rank {wanted}'}"
    )
    theirs = np.linalg.norm(timings["scikit-learn"].value[0].astype(float), axis=0)
    for method, timing in timings.items():
        scores, components = timing.value
        values = np.linalg.norm(scores.astype(float), axis=0)[: len(theirs)]
        row: Row = {"case": case, "method": method, "rank": len(components), "tol": tol}
        row |= {"error": _error(A, scores, components), "seconds": timing.seconds, "spread": timing.spread}
        row |= {"time_ratio": timing.seconds / timings["auto"].seconds}
        yield row | {"values_off": float(np.abs(values / theirs[: len(values)] - 1).max())}


def _ours(A: Any, options: Options) -> tuple[Array, Array]:
    result = factorize(A, SVD, options)
    return np.multiply(result.U, result.s, out=result.U), result.Vt


def _theirs(A: Any, wanted: float) -> tuple[Array, Array]:
    from sklearn.decomposition import PCA

    model = PCA(wanted, svd_solver="arpack" if sparse.issparse(A) else "auto", random_state=0)
    return model.fit_transform(A), model.components_


def _error(A: Any, scores: Array, components: Array) -> float:
    """Relative to the centred matrix."""
    m, entries = A.shape[0], (A.data if sparse.issparse(A) else A).astype(float, copy=False)
    mean, whole = np.full(m, 1 / m) @ A, float(np.linalg.norm(entries))
    error = relative_error(A, np.column_stack([scores, np.ones(m)]), np.vstack([components, mean]))
    return error * whole / math.sqrt(whole**2 - m * mean @ mean)
