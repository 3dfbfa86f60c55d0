"""Truncated randomized QR with column pivoting (Duersch and Gu), under the indicator: Remark 3.2.

Q spans columns of A itself. They are chosen on a small sample of the residual's rows.
"""

import numpy as np

from lowrank_cli.engine import footprint
from lowrank_cli.engine.kernels import adjoint, gaussian, inner
from lowrank_cli.engine.orthogonal import orth
from lowrank_cli.engine.run import Run, Step, Steps
from lowrank_cli.runtime.threads import limit_threads
from lowrank_cli.runtime.types import Array


def qrcp(run: Run) -> Steps:
    A, (m, n) = run.A, run.A.shape
    b = footprint.pivoting_block(A, run.options)
    omega = gaussian(run.rng, m, b + run.options.extra_samples, A.dtype)
    sample = A.project(omega)
    while not run.done and run.rank < n:
        unused = np.setdiff1d(np.arange(n), run.columns)
        chosen = unused[_pivots(sample[:, unused])[: min(b, run.rows_allowed)]]
        selector = np.zeros((n, len(chosen)), A.dtype)
        selector[chosen, np.arange(len(chosen))] = 1
        Q_i = orth(run.basis.residual_times(selector), run.Q)
        B_i = A.project(Q_i)
        sample -= adjoint(inner(Q_i, omega)) @ B_i
        yield Step(Q_i, B_i, columns=chosen.tolist())


def _pivots(sample: Array) -> Array:
    import scipy.linalg

    with limit_threads(1):  # keeps SciPy's own BLAS threads asleep
        return np.asarray(scipy.linalg.qr(sample, mode="r", pivoting=True, overwrite_a=True)[1])
