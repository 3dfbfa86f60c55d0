"""Greedy column subset selection: each column is the one that takes the most off the error.

A fresh sketch of the residual picks a pool of candidates, and the choice among those is exact.
"""

from collections.abc import Callable

import numpy as np

from lowrank_cli.engine.kernels import (
    adjoint,
    eigenpairs,
    eps,
    gaussian,
    gram,
    inner,
    multiply,
    row_energies,
    subtract,
)
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.operators.entries import largest_entry
from lowrank_cli.engine.orthogonal import qr
from lowrank_cli.runtime.types import Array, Pair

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
        X /= largest_entry(X) or 1
        if picked := _best(gram(X), self._projected_gram(X), count):
            X = X[:, picked]
            X = qr(X)[0]  # rebinding frees each tall array before the next is made
            Q_i = qr(self._residual(X))[0]
            self.Q, self.chosen = np.hstack([self.Q, Q_i]), self.chosen + pool[picked].tolist()
        return len(picked)

    def _projected_gram(self, X: Array) -> Array:
        """XᴴA AᴴX. If X has more columns than rows, A itself is smaller than XᴴA."""
        if X.shape[1] <= len(X):
            return gram(adjoint(self.A.project(X)))
        return np.asarray(adjoint(X) @ self._projected_gram(np.eye(len(X), dtype=X.dtype)) @ X)

    def _candidates(self, count: int) -> Array:
        """Half for their estimated gain. Those may be all alike, so half are drawn by their residuals."""
        (height, width), chosen = self.A.shape, np.array(self.chosen, int)
        if width - len(chosen) <= max(count, 2 * SAMPLES):
            return np.setdiff1d(np.arange(width), chosen)
        norms, projections = self._exact_norms() if height <= 2 * SAMPLES else self._sketched_norms()
        norms[chosen] = 0
        gains = _gains(projections, norms)
        gains[chosen] = -np.inf
        keys = norms / self.rng.exponential(size=width)
        keys[np.argsort(-gains, kind="stable")[: count // 2]], keys[chosen] = np.inf, -np.inf
        return np.argsort(-keys, kind="stable")[:count].copy()

    def _sketched_norms(self) -> Pair:
        """Multiples of ‖x‖² and ‖xᴴA‖² for each column's residual x."""
        (height, width), dtype = self.A.shape, self.A.dtype
        Y = np.empty((height, 2 * SAMPLES), dtype, order="F")
        Y[:, :SAMPLES] = gaussian(self.rng, height, SAMPLES, dtype)
        Y[:, SAMPLES:] = self.A @ gaussian(self.rng, width, SAMPLES, dtype)
        sketch = self.A.project(self._residual(Y))
        return row_energies(sketch[:SAMPLES].T), row_energies(sketch[SAMPLES:].T)

    def _exact_norms(self) -> Pair:
        """The same from the whole residual, where that is smaller than a sketch."""
        X = self.A.project(self._residual(np.eye(len(self.Q), dtype=self.A.dtype))).T
        values, vectors = eigenpairs(gram(X))
        return row_energies(X), row_energies(multiply(X, vectors * np.sqrt(values), out=X))

    def _residual(self, Y: Array) -> Array:
        """In place. Taken again where so much has cancelled that the rounding left in Q's span matters."""
        before = row_energies(Y.T)
        subtract(Y, self.Q, inner(self.Q, Y))
        if (again := row_energies(Y.T) < 1e-6 * before).any():
            subtract(Y, self.Q, inner(self.Q, Y) * again)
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
