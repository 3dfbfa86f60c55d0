"""Block Lanczos inside Algorithm 1: randQB_EI where the next Ω is the last Bᵢᴴ.

It is block Golub–Kahan bidiagonalisation. Each block costs two products and raises the degree of
the whole basis, so the trimmed rank is soon the truncated SVD's. Steps are numbered as in Algorithm 2.

Departures:
- Dependent directions are deflated, and random vectors take their place.
- The iteration goes on past the tolerance, until `convergence.py` expects no lower rank.
- A sparse matrix is iterated on its `short_side.py`, with the partial reorthogonalisation of `drift.py`.
- Products with a dense matrix are in single precision while that loses nothing.
"""

import math
from collections.abc import Callable, Generator
from typing import TypeAlias

import numpy as np

from lowrank_cli.engine import bounds, kernels, precision, tuning
from lowrank_cli.engine.basis import most_rows
from lowrank_cli.engine.kernels import adjoint, gaussian, inner, subtract
from lowrank_cli.engine.methods.convergence import Convergence
from lowrank_cli.engine.methods.drift import Drift
from lowrank_cli.engine.methods.exact import from_singular_vectors
from lowrank_cli.engine.methods.short_side import ShortSide
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.operators.views import Single
from lowrank_cli.engine.run import Choice, Run, State, Step, Steps
from lowrank_cli.runtime.types import Array, Pair

Adviser: TypeAlias = Callable[[State], Choice | None]


def krylov(run: Run, better: Adviser = lambda state: None) -> Steps:
    """After each block, `better` may end the iteration with the choice of another method."""
    W = (yield from _on_short_side(run, better)) if ShortSide.suits(run) else None
    yield from _lanczos(run, better, Drift(0.0)) if W is None else from_singular_vectors(run, W)


def _lanczos(state: State, better: Adviser, drift: Drift) -> Steps:
    A, convergence, products = state.A, Convergence(state), _Products(state, drift)
    B_i, width, random_starts = np.empty((0, A.shape[1]), A.dtype), 0, 0
    while state.rank < most_rows(A):
        width = _width(state, convergence, width)
        omega, lengths = _omega(state, B_i, width, drift)  # step 4
        random_starts += max(0, width - len(B_i))
        Q_i = products.sample(omega, lengths)  # steps 5 and 6
        if Q_i.shape[1]:
            yield (step := products.project(Q_i))  # steps 7 to 10
            B_i = step.B
            if convergence.reached(random_starts):  # step 11
                return
            if choice := better(state):
                yield choice
        elif len(B_i):
            B_i = B_i[:0]  # breakdown: restart from random vectors
        else:
            return  # not even those find anything new


def _omega(state: State, B_i: Array, width: int, drift: Drift) -> Pair:
    """Bᵢᴴ, cut to this width or padded with random columns, and their norms. A random one counts as 1."""
    omega, energies = adjoint(B_i[:width]), state.indicator.energies[state.rank - len(B_i) :][:width]
    if width < len(B_i):
        drift.narrow()
    elif width > len(B_i):
        drift.widen()
        omega = np.hstack([omega, gaussian(state.rng, len(omega), width - len(B_i), state.A.dtype)])
    lengths = np.ones(width)
    lengths[: len(energies)] = np.where(energies > 0, np.sqrt(energies), 1)
    return omega, lengths


class _Products:
    """The two products of a step, each in the lowest precision that serves."""

    def __init__(self, state: State, drift: Drift) -> None:
        self._state, self._drift = state, drift
        self._single: Single | None = None
        self._needs_double = False  # single precision has lost a direction

    def sample(self, omega: Array, lengths: Array) -> Array:
        """Qᵢ: an orthonormal basis for what A Ω adds to Q."""
        A = self._state.A
        self._single = None if self._needs_double else precision.for_lanczos(A, self._state.options)
        Q_i = self._deflated(self._single or A, omega, lengths)
        if self._single and (found := Q_i.shape[1]) < len(lengths):
            Q_i = self._deflated(A, omega, lengths)
            self._needs_double = Q_i.shape[1] > found
        return Q_i

    def _deflated(self, A: Operator, omega: Array, lengths: Array) -> Array:
        Y, Q = (A @ omega).astype(self._state.A.dtype, copy=False), self._state.Q
        # The three-term recurrence removes all but rounding, so that one full pass over Q usually suffices.
        recent = Q[:, -2 * Y.shape[1] :]
        subtract(Y, recent, inner(recent, Y))
        U, s, _ = kernels.svd(self._drift.orthonormalise(Y, Q) / lengths)
        new = int(np.count_nonzero(s > 2 * bounds.product(A.dtype, A.squared_norm)))
        if new == len(s):
            return Y
        self._drift.narrow()
        return kernels.multiply(Y, U[:, :new], out=Y[:, :new])

    def project(self, Q_i: Array) -> Step:
        """Bᵢ = QᵢᴴA, in single precision once the rows that are left are small enough to afford that."""
        state, single = self._state, self._single
        if single and (rounding := precision.rounding_of_rows(single, state.indicator.E, state.target)):
            return Step(Q_i, single.project(Q_i).astype(Q_i.dtype) / single.factor, rounding=rounding)
        return Step(Q_i, state.A.project(Q_i))


def _width(state: State, convergence: Convergence, last: int) -> int:
    """Narrow blocks reach a higher degree with the same number of columns; wide ones run faster.

    Widening adds random vectors, which lag for some steps, so it pays only well before the stop.
    """
    A, rank = state.A, state.rank
    to_go = state.rows_to_go() if rank or state.options.rank else 0
    if A.nonzeros is None:
        size, far = tuning.DENSE_BLOCK, to_go > max(tuning.DENSE_FAR, rank)
    else:
        size, far = tuning.SPARSE_BLOCK, to_go > tuning.SPARSE_FAR and rank >= tuning.SPARSE_WIDENING_RANK
    size = state.options.block_size or (2 * size if far else size)
    width = max(size, 2 * last if convergence.cluster_saturated else last)
    width = min(width, state.widest_block, most_rows(A) - rank, A.shape[1])
    if convergence.final_size < rank + width:  # a last block need not be whole
        width = min(width, 8 * math.ceil((convergence.final_size - rank) / 8 + 0.5))
    return width


def _on_short_side(run: Run, better: Adviser) -> Generator[Choice, None, Array | None]:
    """The singular vectors of the shorter side, from a second run if the first outgrows float32."""
    for A in (precision.for_short_side(run.A, run.options), run.A):
        side = ShortSide(run, A)
        for step in _lanczos(side, better, side.drift):
            if isinstance(step, Choice):
                yield step
                continue
            side.record(step)
            if precision.outgrows(A, run.options, side.indicator.E):
                break
        else:
            break
    return side.singular_vectors()
