"""Blocks from singular vectors that were found on A's shorter side."""

from lowrank_cli.engine.basis import Basis, rank_within, squared_errors
from lowrank_cli.engine.methods.ei import ei
from lowrank_cli.engine.operators.base import spans
from lowrank_cli.engine.orthogonal import orth
from lowrank_cli.engine.types import Array, Blocks


def vectors_needed(basis: Basis, E: float, spectrum: Array) -> int:
    """With a few to spare, since the errors foreseen here are approximate."""
    errors, cap = squared_errors(E, spectrum), basis.options.rank_cap
    rank = rank_within(errors, basis.target, cap) if basis.options.tol else cap or 0
    return min(rank + 2 + rank // 500, len(spectrum))


def from_singular_vectors(found: Basis, W: Array) -> Blocks:
    """W holds right singular vectors if A is tall, else left ones, leading first.

    B is computed afresh in A's own precision, so the indicator owes nothing to W's accuracy.
    """
    A = found.A
    found.sorted_rank = W.shape[1]
    W = W.astype(A.dtype, order="F")
    if A.shape[0] <= A.shape[1]:
        W = orth(W)
    for block in spans(W.shape[1], max(A.shape), least=128 if A.nonzeros is not None else 512):
        Q_i = orth(A @ W[:, block], found.Q) if A.shape[0] > A.shape[1] else W[:, block]
        yield Q_i, A.project(Q_i)
    if found.rank < (found.options.rank_cap or A.shape[0]):
        yield from ei(found)  # only if W fell short
