"""A cheap stand-in for the basis, on which Lanczos runs when A is sparse.

There, orthogonalising and rotating cost more than the products. So the iteration runs on A's
shorter side, in single precision where the tolerance allows, and keeps B Bᴴ in place of B.
"""

import numpy as np

from lowrank_cli.engine import kernels
from lowrank_cli.engine.basis import Basis
from lowrank_cli.engine.kernels import adjoint, as_double
from lowrank_cli.engine.methods.subspace import vectors_needed
from lowrank_cli.engine.operators.transposed import Transposed
from lowrank_cli.engine.types import Array

_SMALLEST_TOL = 1e-4


class Outline(Basis):
    @staticmethod
    def suits(found: Basis) -> bool:
        in_memory_sparse = found.A.nonzeros is not None and not found.A.streamed
        return in_memory_sparse and found.options.trim and (found.options.tol or 1) >= _SMALLEST_TOL

    def __init__(self, found: Basis) -> None:
        self._original = A = found.A
        if found.single_precision_will_do:
            A = A.in_single_precision()
        if A.shape[0] > A.shape[1]:
            A = Transposed(A)
        A.room = found.A.room
        super().__init__(A, found.options, found.watcher)
        self._last = np.empty((0, A.shape[1]), A.dtype)
        self._bands: list[Array] = []

    @property
    def own_passes(self) -> int:
        return 0 if self.A is self._original else self.A.passes

    def _keep(self, B_i: Array) -> Array:
        """Lanczos makes B Bᴴ block tridiagonal, so each block need meet only the one before."""
        own = as_double(B_i @ adjoint(B_i))
        self._bands.append(np.hstack([B_i @ adjoint(self._last), own]))
        self._last = B_i
        return own.diagonal().real

    def gram(self) -> Array:
        gram, end = np.zeros((self.rank, self.rank), self._bands[0].dtype), 0
        for band in self._bands:
            end += len(band)
            rows, columns = slice(end - len(band), end), slice(end - band.shape[1], end)
            gram[rows, columns], gram[columns, rows] = band, adjoint(band)
        return gram

    def spectrum(self, rank: int) -> Array:
        """By a band solver. The outer blocks are nearly always triangular, which halves the band."""
        from scipy.linalg import eigvals_banded

        gram = self.gram()[:rank, :rank]
        band = np.zeros((min(rank, max(rows.shape[1] for rows in self._bands)), rank), gram.dtype)
        for offset, diagonal in enumerate(band):
            diagonal[: rank - offset] = gram.diagonal(-offset)
        matters = (abs(band) > 1000 * kernels.eps(self.A.dtype) * band[0].real).any(axis=1)
        values = eigvals_banded(band[: np.flatnonzero(matters).max(initial=0) + 1], lower=True)
        return np.asarray(values[::-1].clip(min=0))

    # The outline promises nothing: what it finds is measured again, on A itself.
    doubt = writing_doubt = 0.0
    gram_is_safe = True

    def singular_vectors(self) -> Array | None:
        """The leading vectors of the shorter side; None if B Bᴴ cannot resolve the rank asked for."""
        spectrum, U = self.principal_axes()
        rank = self.options.rank
        if rank and (rank > self.rank or spectrum[rank - 1] < 1000 * self.gram_doubt):
            return None
        U = U[:, : vectors_needed(self, self.E, spectrum)]
        W = kernels.product(self.Q, U.astype(self.A.dtype))
        return W.conj() if isinstance(self.A, Transposed) else W
