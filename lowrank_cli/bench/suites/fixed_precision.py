"""The paper's Table 4, with its ranks beside ours; or every method on the user's own matrices."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from lowrank_cli.bench import baselines
from lowrank_cli.bench.cases import Case, file_case, paper_case
from lowrank_cli.bench.charts import Chart
from lowrank_cli.bench.contest import Contender, contest, ours, peers
from lowrank_cli.bench.measure import BenchPlan, Row
from lowrank_cli.engine.methods.table import METHODS

CHARTS = [Chart("rank"), Chart("seconds")]
PAPER_SIZE = 8000
# By matrix and tolerance: the block size, and the ranks that the paper reports.
PAPER = {
    1: {1e-2: (10, 15, 15, 115), 1e-4: (10, 327, 328, 2084)},
    2: {1e-4: (10, 66, 66, 101), 1e-5: (10, 82, 82, 113)},
    3: {1e-2: (10, 33, 33, 3618), 1.5e-3: (40, 1588, 1587, 7916)},
}


def run(plan: BenchPlan) -> Iterator[Row]:
    for path in plan.files:
        yield from _every_method(file_case(path, plan), plan)
    if not plan.files:
        yield from _paper_table(plan)


def _paper_table(plan: BenchPlan) -> Iterator[Row]:
    size = 700 if plan.quick else PAPER_SIZE
    for number, tolerances in PAPER.items():
        matrix = paper_case(number, size)
        for tol, (block_size, *ranks) in tolerances.items():
            case = replace(matrix, tol=tol)
            as_published = partial(ours, tol=tol, power=1, block_size=block_size, trim=False)
            contenders = {
                "auto": ours(tol=tol),
                "ei": as_published(method="ei"),
                "fp": as_published(method="fp"),
            }
            contenders["range-finder"] = partial(baselines.range_finder, tol=tol)
            published = dict(zip(("ei", "fp", "range-finder"), ranks, strict=True))
            for row in contest(case.title, case.A, contenders, plan, tol=tol):
                paper_rank = published.get(row["method"]) if size == PAPER_SIZE else None
                yield row | {"paper_rank": paper_rank, "optimal_rank": case.optimal_rank}


def _every_method(case: Case, plan: BenchPlan) -> Iterator[Row]:
    """Methods that need a rank are told the optimal one."""
    tol, rank = case.tol, case.optimal_rank
    contenders: dict[str, Contender | None] = {method: ours(tol=tol, method=method) for method in METHODS}
    contenders |= {
        "randqb-b": partial(baselines.randqb_b, tol=tol),
        "range-finder": partial(baselines.range_finder, tol=tol),
        "randqb": partial(baselines.randqb, rank=rank),
        "halko-single-pass": partial(baselines.halko_single_pass, rank=rank),
    }
    if rank < min(case.A.shape) - 1:  # ARPACK's limit
        contenders["svds"] = partial(baselines.svds, rank=rank)
    for row in contest(case.title, case.A, contenders | peers(rank), plan, tol=tol):
        yield row | {"optimal_rank": rank}
