"""The default method, given only a tolerance, against libraries that are told the optimal rank."""

from collections.abc import Iterator

import numpy as np

from lowrank_cli.bench.cases import Case, standard_cases
from lowrank_cli.bench.contest import contest, ours, peers, with_means
from lowrank_cli.bench.measure import Plan, Row, race


def run(plan: Plan) -> Iterator[Row]:
    rate = _best_flop_rate(600 if plan.quick else 3000)

    def measure(case: Case) -> Iterator[Row]:
        contenders = {"auto": ours(tol=case.tol), **peers(case.optimal_rank)}
        # No method can do with less than two products of A with k columns. `size` counts stored entries.
        floor = 4 * case.A.size * case.optimal_rank / rate
        for row in contest(case.title, case.A, contenders, plan, tol=case.tol):
            yield row | {
                "optimal_rank": case.optimal_rank,
                "floor_ratio": row["seconds"] and row["seconds"] / floor,
            }

    return with_means(standard_cases(plan, photograph=True), measure)


def _best_flop_rate(size: int) -> float:
    X, Y = np.random.default_rng(0).random((2, size, size))
    return 2 * size**3 / min(race({"gemm": lambda: X @ Y}, 1)["gemm"].seconds for _ in range(3))
