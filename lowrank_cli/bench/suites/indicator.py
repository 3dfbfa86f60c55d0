"""The paper's Figure 2: ‖A‖² − ‖B‖², never restarted, beside the true squared error."""

from collections.abc import Iterator

import numpy as np

from lowrank_cli.bench.charts import Chart
from lowrank_cli.bench.contest import contest, ours
from lowrank_cli.bench.matrices import with_spectrum
from lowrank_cli.bench.measure import BenchPlan, Row
from lowrank_cli.engine.kernels import squared_norm
from lowrank_cli.runtime.types import Array

THEOREM_3_FLOOR = 2.1e-7**2
CHARTS = [Chart("squared_error", x="rank", also=("indicator", "orthogonality"), floor=THEOREM_3_FLOOR)]


def run(plan: BenchPlan) -> Iterator[Row]:
    size, decay = (400, 8) if plan.quick else (3000, 20)
    A = with_spectrum(np.exp(-np.arange(1, size + 1) / decay))
    norm = squared_norm(A)

    def inspect(Q: Array, B: Array) -> Row:
        loss = np.linalg.norm(Q.T @ Q - np.eye(len(B)), np.inf)
        return {"indicator": (norm - squared_norm(B)) / norm, "orthogonality": float(loss)}

    for rank in range(2 * decay, 27 * decay, 2 * decay):
        contenders = {"ei": ours(method="ei", power=0, rank=rank, block_size=10, trim=False)}
        for row in contest(f"σ = exp(−j/{decay}), n = {size}", A, contenders, plan, inspect=inspect):
            yield row | {"squared_error": row["error"] ** 2}
