"""Block Lanczos inside Algorithm 1: randQB_EI where the next Ω is the last Bᵢᴴ.

It is the block Golub–Kahan recurrence with full reorthogonalisation. Each block costs two
products and raises the degree of the whole basis, so the trimmed rank is soon the truncated SVD's.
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
from lowrank_cli.engine.methods.short_side import ShortSide
from lowrank_cli.engine.methods.subspace import from_singular_vectors
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.operators.single import Single
from lowrank_cli.engine.run import Choice, Run, State, Step, Steps
from lowrank_cli.engine.types import Array

Adviser: TypeAlias = Callable[[State], Choice | None]


def krylov(run: Run, better: Adviser = lambda state: None) -> Steps:
    """After each block, `better` may end the iteration with the choice of another method."""
    W = (yield from _on_short_side(run, better)) if ShortSide.suits(run) else None
    yield from _lanczos(run, better, Drift(0.0)) if W is None else from_singular_vectors(run, W)


def _on_short_side(run: Run, better: Adviser) -> Generator[Choice, None, Array | None]:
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


def _lanczos(state: State, better: Adviser, drift: Drift) -> Steps:
    A, most, convergence = state.A, most_rows(state.A), Convergence(state)
    B_i, width, random_starts = np.empty((0, A.shape[1]), A.dtype), 0, 0
    hidden = False  # single precision has hidden a direction
    while state.rank < most:
        width = max(2 * width if convergence.cluster_saturated else width, _block_size(state))
        width = min(width, state.widest_block, most - state.rank, A.shape[1])
        if convergence.final_size < state.rank + width:  # a last block need not be whole
            width = min(width, 8 * math.ceil((convergence.final_size - state.rank) / 8 + 0.5))
        omega = adjoint(B_i[:width])
        if width < len(B_i):
            drift.narrow()
        if fresh := width - omega.shape[1]:
            drift.widen()
            omega = np.hstack([omega, gaussian(state.rng, A.shape[1], fresh, A.dtype)])
        lengths = _lengths(width, state.indicator.energies[state.rank - len(B_i) :][:width])
        single = None if hidden else precision.for_lanczos(A, state.options)
        Q_i = _new_directions(state, single or A, omega, lengths, drift)
        if single and Q_i.shape[1] < width:
            seen, Q_i = Q_i.shape[1], _new_directions(state, A, omega, lengths, drift)
            hidden = Q_i.shape[1] > seen
        random_starts += fresh
        if not Q_i.shape[1]:
            if fresh == width:
                return  # not even random vectors find anything new
            B_i = B_i[:0]
            continue
        step = _projected(state, single, Q_i)
        B_i = step.B
        yield step
        if convergence.reached(random_starts):
            return
        if choice := better(state):
            yield choice


def _lengths(width: int, energies: Array) -> Array:
    """Of Ω's columns, where `energies` are those of the rows of B among them. A random one counts as 1."""
    lengths = np.ones(width)
    lengths[: len(energies)] = np.where(energies > 0, np.sqrt(energies), 1)
    return lengths


def _new_directions(state: State, A: Operator, omega: Array, lengths: Array, drift: Drift) -> Array:
    """An orthonormal basis for what A Ω adds to Q. A is the state's operator, or a multiple of it."""
    Y = (A @ omega).astype(state.A.dtype, copy=False)
    # The three-term recurrence removes all but rounding, so that one full pass over Q usually suffices.
    recent = state.Q[:, -2 * Y.shape[1] :]
    subtract(Y, recent, inner(recent, Y))
    U, s, _ = kernels.svd(drift.orthonormalise(Y, state.Q) / lengths)
    new = int(np.count_nonzero(s > 2 * bounds.product(A.dtype, A.squared_norm)))  # deflation
    if new == len(s):
        return Y
    drift.narrow()
    return kernels.multiply(Y, U[:, :new], out=Y[:, :new])


def _projected(state: State, single: Single | None, Q_i: Array) -> Step:
    """With Bᵢ in single precision, once the rows that are left are small enough to afford that."""
    if single and (rounding := precision.rounding_of_rows(single, state.indicator.E, state.stop.target)):
        return Step(Q_i, single.project(Q_i).astype(Q_i.dtype) / single.factor, rounding=rounding)
    return Step(Q_i, state.A.project(Q_i))


def _block_size(state: State) -> int:
    """Narrow blocks reach a higher degree with the same number of columns; wide ones run faster.

    Widening adds random vectors, which lag for some steps, so it pays only well before the stop.
    """
    to_go = state.stop.rows_to_go() if state.rank or state.options.rank else 0
    if state.A.nonzeros is None:
        size, far = tuning.DENSE_BLOCK, to_go > max(tuning.DENSE_FAR, state.rank)
    else:
        size, far = tuning.SPARSE_BLOCK, to_go > tuning.SPARSE_FAR and state.rank >= 128
    return state.options.block_size or (2 * size if far else size)
