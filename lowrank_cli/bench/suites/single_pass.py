"""The paper's Figures 8 and 9: what one pass gives, in error and in the leading singular values."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from lowrank_cli.bench import baselines
from lowrank_cli.bench.cases import Case, paper_case
from lowrank_cli.bench.charts import Chart
from lowrank_cli.bench.contest import Contender, contest, optimum, ours
from lowrank_cli.bench.measure import BenchPlan, Row
from lowrank_cli.formats.io.rows import PipedRows
from lowrank_cli.runtime.types import Array

CHARTS = [Chart("error", x="rank", only=", error"), Chart("singular_values", only="singular values")]
_LEADING, _OVERSAMPLING = 50, 10


def run(plan: BenchPlan) -> Iterator[Row]:
    size, ranks = (400, (20, 40, 80)) if plan.quick else (2000, range(10, 101, 10))
    for number in (1, 2):
        case = paper_case(number, size)
        for rank in ranks:
            yield from contest(f"{case.name}, error", case.A, _contenders(rank), plan)
            yield optimum(case, rank) | {"case": f"{case.name}, error"}
        yield from _singular_values(case, plan)


def _contenders(rank: int) -> dict[str, Contender]:
    fp = ours(method="fp", power=0, rank=rank, trim=False)
    return {
        "fp": lambda A: fp(PipedRows(lambda _: [A], len(A), A.shape[1], A.dtype)),
        "halko-single-pass": partial(baselines.halko_single_pass, rank=rank),
    }


def _singular_values(case: Case, plan: BenchPlan) -> Iterator[Row]:
    title, true = f"{case.name}, {_LEADING} singular values", case.spectrum[:_LEADING]

    def compare(Q: Array, B: Array) -> Row:
        values = np.linalg.svd(B, compute_uv=False)[:_LEADING]
        return {"median_miss": float(np.median(abs(values / true - 1))), "singular_values": values.tolist()}

    yield from contest(title, case.A, _contenders(_LEADING + _OVERSAMPLING), plan, inspect=compare)
    yield optimum(case, _LEADING + _OVERSAMPLING) | {"case": title, "singular_values": true.tolist()}
