"""Blocks from singular vectors of A's shorter side."""

from lowrank_cli.engine.indicator import rank_within, squared_errors
from lowrank_cli.engine.memory import spans
from lowrank_cli.engine.methods.ei import ei
from lowrank_cli.engine.orthogonal import orth
from lowrank_cli.engine.run import Run, State, Step, Steps
from lowrank_cli.engine.types import Array


def vectors_needed(state: State, E: float, spectrum: Array) -> int:
    """With a few to spare, since the errors foreseen here are approximate."""
    errors, cap = squared_errors(E, spectrum), state.options.rank_cap
    rank = rank_within(errors, state.stop.target, cap) if state.options.tol else cap or 0
    return min(rank + 2 + rank // 500, len(spectrum))


def from_singular_vectors(run: Run, W: Array) -> Steps:
    """W holds right singular vectors if A is tall, else left ones, leading first.

    B is computed afresh in A's own precision, so the indicator owes nothing to W's accuracy.
    """
    A = run.A
    W = W.astype(A.dtype, order="F")
    if A.shape[0] <= A.shape[1]:
        W = orth(W)
    for block in spans(W.shape[1], max(A.shape), least=128 if A.nonzeros is not None else 512):
        Q_i = orth(A @ W[:, block], run.Q) if A.shape[0] > A.shape[1] else W[:, block]
        yield Step(Q_i, A.project(Q_i), singular=True)
    if run.rank < (run.options.rank_cap or A.shape[0]):
        yield from ei(run)  # only if W fell short
