"""Truncated randomized QR with column pivoting (Duersch and Gu), under the indicator: Remark 3.2.

Q spans columns of A itself. They are chosen on a small sample of the residual's rows.
"""

import numpy as np

from lowrank_cli.engine.basis import Basis
from lowrank_cli.engine.kernels import adjoint, gaussian, inner
from lowrank_cli.engine.orthogonal import orth
from lowrank_cli.engine.threads import limit_threads
from lowrank_cli.engine.types import Array, Blocks


def qrcp(found: Basis) -> Blocks:
    A, (m, n) = found.A, found.A.shape
    b = found.options.block_size or 32
    omega = gaussian(found.rng, m, b + found.options.extra_samples, A.dtype)
    sample = A.project(omega)
    while not found.done and found.rank < n:
        unused = np.setdiff1d(np.arange(n), found.columns)
        chosen = unused[_pivots(sample[:, unused])[: min(b, found.rows_allowed)]]
        selector = np.zeros((n, len(chosen)), A.dtype)
        selector[chosen, np.arange(len(chosen))] = 1
        Q_i = orth(found.residual_times(selector), found.Q)
        B_i = A.project(Q_i)
        sample -= adjoint(inner(Q_i, omega)) @ B_i
        found.columns += chosen.tolist()
        yield Q_i, B_i


def _pivots(sample: Array) -> Array:
    import scipy.linalg

    with limit_threads(1):  # keeps SciPy's own BLAS threads asleep
        return np.asarray(scipy.linalg.qr(sample, mode="r", pivoting=True, overwrite_a=True)[1])
