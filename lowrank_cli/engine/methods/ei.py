"""randQB_EI: the paper's Algorithm 2, with the power scheme.

Departures: the block size follows the decay seen so far, unless the user fixes it; and
at a loose tolerance sparse input is sampled in single precision. Bᵢ = QᵢᴴA is always exact.
"""

from lowrank_cli.engine import precision, tuning
from lowrank_cli.engine.kernels import adjoint, gaussian, inner, subtract
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.orthogonal import orth
from lowrank_cli.engine.run import Run, Step, Steps
from lowrank_cli.engine.types import Array


def ei(run: Run) -> Steps:
    A = run.A
    single = A.in_single_precision() if precision.samples_in_single(run.options) else A
    while not run.stop.done:
        omega = gaussian(run.rng, A.shape[1], _block_size(run), single.dtype)
        Y = _sample(run, omega) if single is A else _sample_in_single(run, single, omega)
        Q_i = orth(Y, run.Q)
        yield Step(Q_i, A.project(Q_i))


def _sample(run: Run, omega: Array) -> Array:
    """Step 5, with the power scheme applied to the residual."""
    Y = run.basis.residual_times(omega)
    for _ in range(run.options.power_steps):
        Y = run.basis.residual_times(orth(run.basis.residual_adjoint_times(orth(Y))))
    return Y


def _sample_in_single(run: Run, single: Operator, omega: Array) -> Array:
    """The same in single precision. For Y orthogonal to Q, (A − QB)ᴴ Y is Aᴴ Y."""

    def residual_times(X: Array) -> Array:
        Y = (single @ X).astype(run.A.dtype)
        subtract(Y, run.Q, inner(run.Q, Y))
        return Y

    Y = residual_times(omega)
    for _ in range(run.options.power_steps):
        Y = residual_times(adjoint(single.project(orth(Y.astype(single.dtype)))))
    return Y


def _block_size(run: Run) -> int:
    """Wide enough for BLAS to run at speed, without going far past the stop."""
    first, widest = tuning.EI_DENSE_BLOCKS if run.A.nonzeros is None else tuning.EI_SPARSE_BLOCKS
    size = 4 * widest if run.options.rank else first
    if run.rank and not run.options.rank:
        spare = 8 + (run.rank // 6 if run.options.trim else 0)  # lets the trim come nearer the optimal rank
        size = min(max(16, run.stop.rows_to_go() + spare), 2 * run.rank, widest)
    return min(run.options.block_size or min(size, run.widest_block), run.stop.rows_allowed, run.A.shape[1])
