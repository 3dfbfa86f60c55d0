"""Greedy column subset selection: each column is the one that takes the most off the error.

A fresh sketch of the residual picks a pool of candidates, and the choice among those is exact.
"""

from collections.abc import Callable

import numpy as np

from lowrank_cli.engine.kernels import adjoint, eps, gaussian, row_energies, subtract
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.orthogonal import qr
from lowrank_cli.runtime.types import Array

SAMPLES = 16  # columns of each sketch
POOL = 4  # candidates for each column to be chosen
# A residual far smaller than the others would make U ill-conditioned, so this share of the largest
# squared norm is added to each.
_DAMPING = 1e-4
_GRAM_DIGITS = 1e-8  # a round ends once the pool's squared residuals have fallen by this much


class Selection:
    def __init__(self, A: Operator, take: Callable[[Array], Array], rng: np.random.Generator) -> None:
        """`take` gives a copy of A's columns at some positions."""
        self.A, self.take, self.rng, self.chosen = A, take, rng, list[int]()
        self.Q = np.empty((A.shape[0], 0), A.dtype)  # its first k columns span the first k that were chosen

    def grow(self, count: int) -> int:
        """Choose up to `count` more, and say how many. None once the rest lie in the span."""
        if count <= 0:
            return 0
        pool = self._candidates(POOL * count)
        X = self.take(pool)
        before = row_energies(X.T)
        X[:, row_energies(self._residual(X).T) <= (32 * eps(float)) ** 2 * before] = 0
        X /= np.abs(X).max() or 1
        Z = self.A.project(X)
        if picked := _best(adjoint(X) @ X, Z @ adjoint(Z), count):
            Q_i = qr(self._residual(qr(X[:, picked])[0]))[0]
            self.Q, self.chosen = np.hstack([self.Q, Q_i]), self.chosen + pool[picked].tolist()
        return len(picked)

    def _candidates(self, count: int) -> Array:
        """Half for their estimated gain. Those may be all alike, so half are drawn by their residuals."""
        free, dtype = np.setdiff1d(np.arange(self.A.shape[1]), self.chosen), self.Q.dtype
        if len(free) <= count:
            return free
        Y = np.empty((len(self.Q), 2 * SAMPLES), dtype, order="F")
        Y[:, :SAMPLES] = gaussian(self.rng, len(self.Q), SAMPLES, dtype)
        Y[:, SAMPLES:] = self.A @ gaussian(self.rng, self.A.shape[1], SAMPLES, dtype)
        sketch = self.A.project(self._residual(Y))
        norms, projections = (row_energies(half.T)[free] for half in np.split(sketch, 2))
        best = np.argsort(-_gains(projections, norms), kind="stable")[: count // 2]
        keys = norms / self.rng.exponential(size=len(free))
        keys[best] = np.inf
        return np.asarray(free[np.argsort(-keys, kind="stable")[:count]])

    def _residual(self, Y: Array) -> Array:
        """In place. Taken again where so much has cancelled that the rounding left in Q's span matters."""
        before = row_energies(Y.T)
        subtract(Y, self.Q, adjoint(self.Q) @ Y)
        if (again := row_energies(Y.T) < 1e-6 * before).any():
            subtract(Y, self.Q, adjoint(self.Q) @ Y * again)
        return Y


def _gains(projections: Array, norms: Array) -> Array:
    """A residual x takes ‖xᴴA‖² / ‖x‖² off the squared error."""
    return np.asarray(projections / (norms + (_DAMPING * norms.max() or 1)))


def _best(G: Array, H: Array, count: int) -> list[int]:
    """From G = XᴴX and H = XᴴA AᴴX, which follow X as each choice is projected out of it."""
    picked, floor = list[int](), _GRAM_DIGITS * G.diagonal().real.max()
    while len(picked) < count and (usable := (norms := G.diagonal().real) > floor).any():
        j = int(np.where(usable, _gains(H.diagonal().real, norms), -np.inf).argmax())
        along = G[j] / norms[j]
        G, H = G - np.outer(G[:, j], along), H - np.outer(H[:, j], along)
        H -= np.outer(along.conj(), H[j])
        picked.append(j)
    return picked
