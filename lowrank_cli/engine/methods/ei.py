"""randQB_EI: the paper's Algorithm 2, with the power scheme.

Departures: the block size follows the decay seen so far, unless the user fixes it; and
at a loose tolerance A is sampled in single precision. Bᵢ = QᵢᴴA is always exact.
"""

from lowrank_cli.engine import tuning
from lowrank_cli.engine.kernels import gaussian
from lowrank_cli.engine.methods.residual import Residual
from lowrank_cli.engine.orthogonal import orth
from lowrank_cli.engine.run import Run, Step, Steps


def ei(run: Run) -> Steps:
    A = run.A
    while not run.done:
        residual, omega = Residual(run), gaussian(run.rng, A.shape[1], _block_size(run), A.dtype)
        for _ in range(run.options.power_steps):
            omega = residual.power_step(omega)
        Q_i = orth(residual.times(omega), run.Q)  # step 5
        yield Step(Q_i, A.project(Q_i))


def _block_size(run: Run) -> int:
    """Wide enough for BLAS to run at speed, without going far past the stop."""
    first, widest = tuning.EI_DENSE_BLOCKS if run.A.nonzeros is None else tuning.EI_SPARSE_BLOCKS
    size = 4 * widest if run.options.rank else first
    if run.rank and not run.options.rank:
        spare = 8 + (run.rank // 6 if run.options.trim else 0)  # lets the trim come nearer the optimal rank
        size = min(max(16, run.rows_to_go() + spare), 2 * run.rank, widest)
    return min(run.options.block_size or min(size, run.widest_block), run.rows_allowed, run.A.shape[1])
