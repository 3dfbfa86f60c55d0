"""randQB_EI: the paper's Algorithm 2, with the power scheme.

Departure: the block size follows the decay seen so far, unless the user fixes it.
"""

from lowrank_cli.engine.basis import Basis
from lowrank_cli.engine.kernels import gaussian
from lowrank_cli.engine.orthogonal import orth
from lowrank_cli.engine.types import Blocks


def ei(found: Basis) -> Blocks:
    A = found.A
    while not found.done:
        omega = gaussian(found.rng, A.shape[1], _block_size(found), A.dtype)
        Y = found.residual_times(omega)
        for _ in range(found.options.power_steps):
            omega = orth(found.residual_adjoint_times(orth(Y)))
            Y = found.residual_times(omega)
        Q_i = orth(Y, found.Q)
        yield Q_i, A.project(Q_i)


def _block_size(found: Basis) -> int:
    """Wide enough for BLAS to run at speed, without going far past the stop."""
    widest = 128 if found.A.nonzeros is None else 32
    if found.options.rank:
        size = 4 * widest
    elif found.rank:
        spare = 8 + found.options.trim * found.rank // 6  # lets the trim come nearer the optimal rank
        size = min(max(16, found.rows_to_go() + spare), 2 * found.rank, widest)
    else:
        size = 32
    return min(
        found.options.block_size or min(size, found.widest_block), found.rows_allowed, found.A.shape[1]
    )
