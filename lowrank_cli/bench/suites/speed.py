"""The paper's Figures 3 to 5 and Tables 2 and 3: a fixed rank l, with blocks of 20."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from lowrank_cli.bench import baselines
from lowrank_cli.bench.charts import Chart
from lowrank_cli.bench.contest import Contender, contest, ours
from lowrank_cli.bench.matrices import random_sparse
from lowrank_cli.bench.measure import BenchPlan, Row

CHARTS = [
    Chart("seconds", x="n", only="against n"),
    Chart("peak_bytes", x="n", only="against n"),
    Chart("seconds", x="rank", only="against l"),
]


def run(plan: BenchPlan) -> Iterator[Row]:
    rank, fixed_size, ranks = (40, 600, (20, 80)) if plan.quick else (200, 4000, (100, 200, 400))
    sizes = {"dense": (2000, 4000, 8000), "sparse": (4000, 8000, 16000)}
    for storage in sizes:
        for power in (0, 1):
            case = f"{storage}, P={power}"
            for n in (400, 800) if plan.quick else sizes[storage]:
                memory = not plan.quick or (n, power) == (800, 0)  # a process each is slow to start
                yield from _measure(f"{case}, against n", storage, n, rank, power, plan, memory)
            for l in ranks:
                yield from _measure(f"{case}, against l", storage, fixed_size, l, power, plan, False)


def _measure(
    case: str, storage: str, n: int, l: int, power: int, plan: BenchPlan, memory: bool
) -> Iterator[Row]:
    # Not seed 0, from which the methods draw: Ω would be a copy of A's first rows.
    A = random_sparse(n) if storage == "sparse" else np.random.default_rng(1).standard_normal((n, n))
    contenders: dict[str, Contender] = {
        **{name: ours(method=name, rank=l, power=power, block_size=20, trim=False) for name in ("ei", "fp")},
        "randqb": partial(baselines.randqb, rank=l, power=power),
        "randqb-b": partial(baselines.randqb_b, rank=l, power=power, block_size=20),
    }
    for row in contest(case, A, contenders, plan, memory=memory):
        yield row | {"n": n}
