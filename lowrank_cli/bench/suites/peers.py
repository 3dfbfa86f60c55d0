"""The default method, given only a tolerance, against libraries that are told the optimal rank.

Where the rank is a large part of the matrix's size, its rivals are lowrank's other methods.
"""

from collections.abc import Iterator

import numpy as np

from lowrank_cli.bench import pca
from lowrank_cli.bench.cases import Case, paper_case, standard_cases
from lowrank_cli.bench.contest import contest, ours, peers, with_means
from lowrank_cli.bench.matrices import network
from lowrank_cli.bench.measure import BenchPlan, Row, race
from lowrank_cli.bench.suites import out_of_core


def run(plan: BenchPlan) -> Iterator[Row]:
    rate = _best_flop_rate(600 if plan.quick else 3000)

    def measure(case: Case) -> Iterator[Row]:
        contenders = {"auto": ours(tol=case.tol), **peers(case.optimal_rank)}
        # Two products of A with k columns, in double precision. `size` counts stored entries.
        floor = 4 * case.A.size * case.optimal_rank / rate
        for row in contest(case.title, case.A, contenders, plan, tol=case.tol):
            yield row | {
                "optimal_rank": case.optimal_rank,
                "floor_ratio": row["seconds"] and row["seconds"] / floor,
            }

    yield from with_means(standard_cases(plan, photograph=True), measure)
    yield from pca.rows(plan)
    yield from _high_ranks(plan)
    if not plan.quick:  # a cluster takes seconds to start
        yield from out_of_core.against_dask(plan)


def _high_ranks(plan: BenchPlan) -> Iterator[Row]:
    shrink = 16 if plan.quick else 1
    for case, rival in (
        (Case("network", network(5300 // shrink), 0.1), "exact"),
        (paper_case(3, 8000 // shrink, 1.5e-3 / shrink**0.5), "fp"),
    ):
        contenders = {method: ours(tol=case.tol, method=method) for method in ("auto", rival)}
        for row in contest(case.title, case.A, contenders, plan, tol=case.tol):
            yield row | {"optimal_rank": case.optimal_rank}


def _best_flop_rate(size: int) -> float:
    X, Y = np.random.default_rng(0).random((2, size, size))
    return 2 * size**3 / min(race({"gemm": lambda: X @ Y}, 1)["gemm"].seconds for _ in range(3))
