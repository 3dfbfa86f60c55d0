"""randQB_EI: the paper's Algorithm 2, with the power scheme.

Departures: the block size follows the decay seen so far, unless the user fixes it; and
at a loose tolerance A is sampled in single precision. Bᵢ = QᵢᴴA is always exact.
"""

from lowrank_cli.engine import precision, tuning
from lowrank_cli.engine.kernels import adjoint, gaussian, inner, subtract
from lowrank_cli.engine.orthogonal import orth
from lowrank_cli.engine.run import Run, Step, Steps
from lowrank_cli.runtime.types import Array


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


class Residual:
    """Samples of A − QB, in single precision where that finds the same directions."""

    def __init__(self, run: Run) -> None:
        self._run, self._A = run, precision.for_power_steps(run.A, run.options)

    def times(self, X: Array) -> Array:
        """A multiple of (A − QB) X."""
        run = self._run
        if self._A is run.A:
            return run.basis.residual_times(X)
        Y = (self._A @ X).astype(run.A.dtype)
        subtract(Y, run.Q, inner(run.Q, Y))
        return Y

    def power_step(self, X: Array) -> Array:
        """A basis for (A − QB)ᴴ (A − QB) X."""
        run, Y = self._run, self.times(X)
        if self._A is run.A:
            X = run.A.project(orth(Y)).T
            subtract(X, run.basis.B.T, inner(run.Q, Y).conj())
            return orth(X.conj())
        # For Y orthogonal to Q, (A − QB)ᴴ Y is Aᴴ Y.
        return orth(adjoint(self._A.project(orth(Y.astype(self._A.dtype)))))
