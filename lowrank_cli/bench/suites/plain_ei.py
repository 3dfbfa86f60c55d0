"""What the tuning of `ei` is worth: the same algorithm as a first draft in NumPy would have it."""

from collections.abc import Iterator
from functools import partial

from lowrank_cli.bench import baselines
from lowrank_cli.bench.cases import Case, standard_cases
from lowrank_cli.bench.contest import Contender, contest, ours, with_means
from lowrank_cli.bench.measure import BenchPlan, Row


def run(plan: BenchPlan) -> Iterator[Row]:
    def measure(case: Case) -> Iterator[Row]:
        contenders: dict[str, Contender] = {
            "ei": ours(tol=case.tol, power=1),
            "plain-ei": partial(baselines.plain_ei, tol=case.tol),
        }
        return contest(case.title, case.A, contenders, plan, tol=case.tol)

    return with_means(standard_cases(plan, photograph=False), measure)
