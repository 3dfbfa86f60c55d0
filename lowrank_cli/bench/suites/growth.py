"""How the default method scales, and its memory on a TF-IDF matrix of the paper's size."""

from collections.abc import Iterator

from lowrank_cli.bench.cases import SPARSE_TOL, Case, paper_case
from lowrank_cli.bench.contest import contest, ours
from lowrank_cli.bench.matrices import term_document
from lowrank_cli.bench.measure import BenchPlan, Row


def run(plan: BenchPlan) -> Iterator[Row]:
    for case in _cases(10 if plan.quick else 1):
        yield from contest(
            case.title,
            case.A,
            {"auto": ours(tol=case.tol)},
            plan,
            tol=case.tol,
            memory=True,
            inspect=lambda Q, B: {"factor_bytes": Q.nbytes + B.nbytes},
        )


def _cases(shrink: int) -> Iterator[Case]:
    for size in (2530, 8000):
        yield paper_case(1, size // shrink, 1e-4)
    for documents in (10_000, 100_000):
        yield Case("TF-IDF", term_document(4000 // shrink, documents // shrink, 0.004 * shrink), SPARSE_TOL)
    yield Case("TF-IDF", term_document(8130 // shrink, 100_000 // shrink, 0.002 * shrink), 0.55)
