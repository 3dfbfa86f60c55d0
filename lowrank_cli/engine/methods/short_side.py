"""Lanczos on a sparse matrix, which keeps only the projected, block tridiagonal matrix.

Orthogonalising and rotating cost more than sparse products. So the iteration runs on A's
shorter side, in single precision where the tolerance allows, and keeps B Bᴴ in place of B.
"""

import numpy as np

from lowrank_cli.engine import kernels, precision, tuning
from lowrank_cli.engine.basis import reserve_Q
from lowrank_cli.engine.indicator import Indicator
from lowrank_cli.engine.kernels import adjoint
from lowrank_cli.engine.methods.drift import Drift
from lowrank_cli.engine.methods.exact import leading_pairs
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.operators.views import Adjoint
from lowrank_cli.engine.run import Run, State, Step
from lowrank_cli.runtime.types import Array


class ShortSide(State):
    """It needs no error bounds: B is computed from its vectors afresh, and the Run's indicator from that."""

    @staticmethod
    def suits(run: Run) -> bool:
        if run.A.nonzeros is None or run.A.streamed or not run.options.trim:
            return False
        return not run.criterion.finer_than(tuning.SHORT_SIDE_SMALLEST_TOL, run.A)

    def __init__(self, run: Run, A: Operator) -> None:
        """A is the run's operator, or a multiple of it in single precision."""
        super().__init__(Adjoint(A) if A.shape[0] > A.shape[1] else A, run.options, run.watcher)
        self.indicator, self.criterion = Indicator(self.A, rigorous=False), run.options.criterion
        self._Q, self._last = reserve_Q(self.A), np.empty((0, self.A.shape[1]), A.dtype)
        self._bands: list[Array] = []
        self.drift = Drift(kernels.eps(A.dtype))

    @property
    def Q(self) -> Array:
        return self._Q.filled

    def record(self, step: Step) -> None:
        """Lanczos makes B Bᴴ block tridiagonal, so each block need meet only the one before."""
        self._Q.append(step.Q)
        own = kernels.gram(adjoint(step.B))
        self._bands.append(np.hstack([kernels.product(step.B, adjoint(self._last)), own]))
        self._last = step.B
        self.drift.norm = max(self.drift.norm, float(np.linalg.norm(self._bands[-1], axis=1).max()))
        self.indicator.add(own.diagonal().real)
        self.report()

    def _gram(self) -> Array:
        gram, end = np.zeros((self.rank, self.rank), self._bands[0].dtype), 0
        for band in self._bands:
            end += len(band)
            rows, columns = slice(end - len(band), end), slice(end - band.shape[1], end)
            gram[rows, columns], gram[columns, rows] = band, adjoint(band)
        return gram

    def ritz_values(self, rank: int) -> Array:
        """By a band solver. The outer blocks are nearly always triangular, which halves the band."""
        from lowrank_cli.engine import lapack

        gram = self._gram()[:rank, :rank]
        band = np.zeros((min(rank, max(rows.shape[1] for rows in self._bands)), rank), gram.dtype)
        for offset, diagonal in enumerate(band):
            diagonal[: rank - offset] = gram.diagonal(-offset)
        matters = (abs(band) > 1000 * kernels.eps(self.A.dtype) * band[0].real).any(axis=1)
        single = precision.checks_in_single(self.A, self.options, self.indicator.energies)
        if (width := np.flatnonzero(matters).max(initial=0) + 1) > tuning.WIDEST_BAND:
            return lapack.eigenpairs(gram, single)[0]
        return lapack.eigenvalues_of_band(band[:width], single)

    def singular_vectors(self) -> Array | None:
        """The leading vectors of the shorter side; None if B Bᴴ cannot resolve the rank asked for."""
        (spectrum, U), rank = leading_pairs(self, self._gram(), self.indicator.E), self.options.rank
        if rank and (rank > self.rank or spectrum[rank - 1] < 1000 * self.gram_bound):
            return None
        return kernels.multiply(self.Q, U, out=np.empty((len(self.Q), U.shape[1]), self.A.dtype, order="F"))
