"""randQB_EI: the paper's Algorithm 2, with the power scheme.

Departures: the block size follows the decay seen so far, unless the user fixes it; and
at a loose tolerance sparse input is sampled in single precision. Bᵢ = QᵢᴴA is always exact.
"""

from lowrank_cli.engine.basis import Basis
from lowrank_cli.engine.kernels import adjoint, gaussian, inner, subtract
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.orthogonal import orth
from lowrank_cli.engine.types import Array, Blocks


def ei(found: Basis) -> Blocks:
    A = found.A
    rough = A.in_single_precision() if found.single_precision_will_do else A
    while not found.done:
        omega = gaussian(found.rng, A.shape[1], _block_size(found), rough.dtype)
        Y = _sample(found, omega) if rough is A else _sample_roughly(found, rough, omega)
        Q_i = orth(Y, found.Q)
        yield Q_i, A.project(Q_i)


def _sample(found: Basis, omega: Array) -> Array:
    """Step 5, with the power scheme applied to the residual."""
    Y = found.residual_times(omega)
    for _ in range(found.options.power_steps):
        Y = found.residual_times(orth(found.residual_adjoint_times(orth(Y))))
    return Y


def _sample_roughly(found: Basis, rough: Operator, omega: Array) -> Array:
    """The same in single precision. Once Y is clear of Q, the residual's adjoint acts on it as Aᴴ does."""

    def residual_times(X: Array) -> Array:
        Y = (rough @ X).astype(found.A.dtype)
        subtract(Y, found.Q, inner(found.Q, Y))
        return Y

    Y = residual_times(omega)
    for _ in range(found.options.power_steps):
        Y = residual_times(adjoint(rough.project(orth(Y.astype(rough.dtype)))))
    found.A.passes += 1 + 2 * found.options.power_steps
    return Y


def _block_size(found: Basis) -> int:
    """Wide enough for BLAS to run at speed, without going far past the stop."""
    widest = 128 if found.A.nonzeros is None else 32
    if found.options.rank:
        size = 4 * widest
    elif found.rank:
        spare = 8 + found.options.trim * found.rank // 6  # lets the trim come nearer the optimal rank
        size = min(max(16, found.rows_to_go() + spare), 2 * found.rank, widest)
    else:
        size = 32 if found.A.nonzeros is None else 16
    return min(
        found.options.block_size or min(size, found.widest_block), found.rows_allowed, found.A.shape[1]
    )
