"""Samples of the residual A − QB, in single precision where that finds the same directions."""

from lowrank_cli.engine import precision
from lowrank_cli.engine.kernels import adjoint, inner, subtract
from lowrank_cli.engine.orthogonal import orth
from lowrank_cli.engine.run import Run
from lowrank_cli.runtime.types import Array


class Residual:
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
            return orth(run.basis.residual_adjoint_times(orth(Y)))
        # For Y orthogonal to Q, (A − QB)ᴴ Y is Aᴴ Y.
        return orth(adjoint(self._A.project(orth(Y.astype(self._A.dtype)))))
