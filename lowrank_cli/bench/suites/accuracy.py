"""The paper's Figure 6: the error at each rank, for each number of power steps, beside the optimum."""

from collections.abc import Iterator

from lowrank_cli.bench.cases import paper_case
from lowrank_cli.bench.charts import Chart
from lowrank_cli.bench.contest import contest, optimum, ours
from lowrank_cli.bench.measure import BenchPlan, Row

CHARTS = [Chart("error", x="rank")]


def run(plan: BenchPlan) -> Iterator[Row]:
    size, ranks = (400, (20, 40, 80)) if plan.quick else (2000, (10, 20, 30, 40, 80, 120, 160, 200))
    for number in (1, 2, 3):
        case = paper_case(number, size)
        for rank in ranks:
            contenders = {
                f"{method} P={power}": ours(method=method, power=power, rank=rank, block_size=10, trim=False)
                for method in ("ei", "fp")
                for power in (0, 1, 2)
            }
            yield from contest(case.name, case.A, contenders, plan)
            yield optimum(case, rank)
