"""Block Lanczos inside Algorithm 1: randQB_EI where the next Ω is the last Bᵢᴴ.

Each block costs two products and raises the degree of the whole basis, so the trimmed
rank is soon the truncated SVD's.
"""

import math
from collections.abc import Callable

import numpy as np

from lowrank_cli.engine import kernels
from lowrank_cli.engine.basis import Basis
from lowrank_cli.engine.kernels import adjoint, gaussian, inner, subtract
from lowrank_cli.engine.methods.outline import Outline
from lowrank_cli.engine.methods.settling import Settling
from lowrank_cli.engine.methods.subspace import from_singular_vectors
from lowrank_cli.engine.orthogonal import orthonormalise
from lowrank_cli.engine.types import Array, Blocks


def krylov(found: Basis, after_block: Callable[[Basis], None] = lambda basis: None) -> Blocks:
    W = _from_outline(found, after_block) if Outline.suits(found) else None
    yield from _lanczos(found, after_block) if W is None else from_singular_vectors(found, W)


def _from_outline(found: Basis, after_block: Callable[[Basis], None]) -> Array | None:
    outline = Outline(found)
    try:
        for Q_i, B_i in _lanczos(outline, after_block):
            outline.append(Q_i, B_i)
    finally:
        found.A.passes += outline.own_passes
    return outline.singular_vectors()


def _lanczos(basis: Basis, after_block: Callable[[Basis], None]) -> Blocks:
    A, settling = basis.A, Settling(basis)
    B_i, width, random_starts = np.empty((0, A.shape[1]), A.dtype), 0, 0
    while basis.rank < basis.most_rows:
        width = min(max(2 * width if settling.crowded else width, _block_size(basis)), basis.widest_block)
        width = min(width, basis.most_rows - basis.rank, A.shape[1])
        if settling.stop < basis.rank + width:  # a last block need not be whole
            width = min(width, 8 * math.ceil((settling.stop - basis.rank) / 8 + 0.5))
        omega = adjoint(B_i[:width])
        if fresh := width - omega.shape[1]:
            omega = np.hstack([omega, gaussian(basis.rng, A.shape[1], fresh, A.dtype)])
        Q_i = _new_directions(basis, A @ omega, basis.energies[basis.rank - len(B_i) :][:width])
        random_starts += fresh
        if not Q_i.shape[1]:
            if fresh == width:
                return  # not even random vectors find anything new
            B_i = B_i[:0]
            continue
        B_i = A.project(Q_i)
        yield Q_i, B_i
        if settling.settled(random_starts):
            return
        after_block(basis)


def _new_directions(basis: Basis, Y: Array, energies: Array) -> Array:
    """An orthonormal basis for what Y adds to Q. `energies` are those of the rows of B that gave Y."""
    lengths = np.ones(Y.shape[1])
    lengths[: len(energies)] = np.where(energies > 0, np.sqrt(energies), 1)
    # The three-term recurrence removes all but rounding, so that one full pass over Q usually suffices.
    recent = basis.Q[:, -2 * Y.shape[1] :]
    subtract(Y, recent, inner(recent, Y))
    U, s, _ = kernels.svd(orthonormalise(Y, basis.Q)[1] / lengths)
    alive = int(np.count_nonzero(s > 2 * kernels.eps(Y.dtype) * np.sqrt(basis.A.squared_norm)))
    return Y if alive == len(s) else kernels.multiply(Y, U[:, :alive], out=Y[:, :alive])


def _block_size(basis: Basis) -> int:
    """Narrow blocks reach a higher degree with the same number of columns; wide ones run faster.

    Widening adds random vectors, which lag for some steps, so it pays only well before the stop.
    """
    to_go = basis.rows_to_go() if basis.rank or basis.options.rank else 0
    if basis.A.nonzeros is None:
        return basis.options.block_size or (64 if to_go > max(160, basis.rank) else 32)
    return basis.options.block_size or (32 if to_go > 1000 and basis.rank >= 128 else 16)
