"""Singular vectors for one axis: whether they pay, how many, and how finely each must be stored."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lowrank_cli.codec.slab import estimate, wavelet
from lowrank_cli.codec.slab.header import FREE_BASES, MOST_VECTORS, FreeBasis
from lowrank_cli.codec.slab.sampling import Sample
from lowrank_cli.codec.slab.vectors import directions
from lowrank_cli.engine.driver import factorize
from lowrank_cli.engine.forms import SVD
from lowrank_cli.engine.options import Options
from lowrank_cli.runtime.types import Array

_WEIGHT = 0.85  # the core makes up for some of the error in the vectors
_SHORT = 256  # a longer axis gets a randomized SVD, of a rank that grows while it pays
_FIRST_RANK, _GROWTH = 16, 3
_ANY_MEMORY = 1 << 60  # the slab is in memory already, so the engine need not look for a limit
_BLOCK = 1 << 17  # entries of an unfolding at a time
_GRAM_RESOLVES = 1e-11  # this share of the energy


@dataclass(frozen=True)
class Vectors:
    U: Array
    energies: Array  # the squared singular values
    fibres: int  # how many the core has along this axis
    basis: FreeBasis
    rows: Array  # the directions that store U in that basis

    def leading(self, rank: int) -> "Vectors":
        return replace(self, U=self.U[:, :rank], energies=self.energies[:rank], rows=self.rows[:rank])

    def weighted(self, step: float) -> Array:
        """The rows, scaled so that an error in them costs as much as the same error in the core.

        An error that turns vector j out of the span loses that share of its energy. One that turns it
        towards vector k only moves energy to slice k, which costs little if that slice is strong.
        """
        (n, rank), energies = self.U.shape, self.energies + 1e-30 * step**2
        noise = estimate.NOISE * step**2 * self.fibres
        apart = np.triu(1 - energies / energies[:, None], 1)
        shares = (apart**2 @ (noise / np.maximum(noise, energies)) + n - rank) / (n - np.arange(rank))
        return np.asarray(self.rows * (_WEIGHT * np.sqrt(energies * shares))[:, None])

    def best_rank(self, slices: Array, step: float) -> int:
        """`slices` has a histogram for each slice of the core."""
        own = estimate.cost(estimate.slice_histograms(self.weighted(step), 0), step)
        # The energies span more than a float's precision, so they are summed from the smallest.
        dropped = np.cumsum(np.append(0, estimate.energy(slices)[:0:-1]))[::-1] / (estimate.PRICE * step**2)
        return int(np.argmin(np.cumsum(estimate.cost(slices, step) + own) + dropped)) + 1


def if_cheaper(core: Array, sample: Sample, step: float, free: FreeBasis, to_beat: float) -> Vectors | None:
    """The vectors of the middle one of three axes, unless they cost more than the best free basis.

    `core` has wavelet coefficients along that axis.
    """
    n = core.shape[1]
    fibres = core.size // n
    most = min(n, fibres, MOST_VECTORS)
    leading = (
        _of_short_axis(core, step) if n <= _SHORT else partial(_sketched, core.swapaxes(0, 1).reshape(n, -1))
    )
    rank = most if most <= 4 * _FIRST_RANK else _FIRST_RANK
    while True:
        U, energies = leading(rank)
        scores = sample.fibres @ U
        slices = estimate.slice_histograms(scores, 1, sample.weights)
        if rank == n and estimate.cost(slices.sum(axis=0), step) >= to_beat:
            return None  # even if the vectors were free
        useful = 1 + int(np.flatnonzero(estimate.saving(slices, step) > n / 8).max(initial=0))
        vectors = _stored(U[:, :useful], energies[:useful], fibres, step)
        best = vectors.best_rank(slices[:useful], step)
        vectors, rest = vectors.leading(best), sample.fibres - scores[:, :best] @ U[:, :best].T
        cost = estimate.cost(slices[:best].sum(axis=0) + estimate.histogram(vectors.weighted(step)), step)
        dropped = float(sample.weights @ np.einsum("ij,ij->i", rest, rest))
        if best < 0.85 * rank or rank == most:
            return vectors if cost + dropped / (estimate.PRICE * step**2) < to_beat else None
        # More vectors are worth a try if these are better than the free basis at their share.
        rest_cost = Sample(rest, sample.weights).cost(free, step)
        if cost + rest_cost * (1 - rank / n) > to_beat and not _ends_soon(energies[:best], dropped, most):
            return None
        rank = min(_GROWTH * rank, most)


def _ends_soon(energies: Array, rest: float, most: int) -> bool:
    """Whether the spectrum is a plateau that must end in a cliff, since so little energy is left.

    That of noise is a plateau too, but has the energy for a quarter of its length or more.
    """
    return bool(energies[-8] < 1.6 * energies[-1] and rest < energies[-1] * most / 5)


def _sketched(unfolding: Array, rank: int) -> tuple[Array, Array]:
    """The left singular vectors and squared singular values, once the columns' wavelets are undone."""
    options = Options(rank=rank, method="exact", memory=_ANY_MEMORY)
    if 2 * rank < min(unfolding.shape):
        options = replace(options, method="ei", power=1, oversample=4, block_size=rank + 4)
    found = factorize(unfolding, SVD, options)
    # The wavelets are not quite orthonormal, so undoing them leaves a small SVD to do.
    U, s, _ = np.linalg.svd(wavelet.synthesise_axis(found.U * found.s, 0), full_matrices=False)
    return U, s**2


def _of_short_axis(core: Array, step: float) -> Callable[[int], tuple[Array, Array]]:
    """The same, from the fibres' Gram matrix, or from their triangular factor where that is too coarse."""
    n = core.shape[1]
    if step**2 * (core.size // n) > _GRAM_RESOLVES * float(np.vdot(core, core)):
        gram = sum((block.T @ block for block in _blocks(core)), np.zeros((n, n)))
        energies, U = np.linalg.eigh(wavelet.synthesise_axis(wavelet.synthesise_axis(gram, 0), 1))
        energies, U = np.maximum(energies[::-1], 1e-15 * energies[-1]), U[:, ::-1]
    else:
        R: Any = np.zeros((0, n))
        for block in _blocks(core):
            R = np.linalg.qr(np.vstack([R, block]), mode="r")
        U, s, _ = np.linalg.svd(wavelet.synthesise_axis(R.T, 0), full_matrices=False)
        energies = s**2
    return lambda rank: (np.ascontiguousarray(U[:, :rank]), energies[:rank])


def _blocks(core: Array) -> Iterator[Array]:
    """The fibres as rows, some at a time."""
    before, n, after = core.shape
    deep, wide = max(1, _BLOCK // (n * after)), _BLOCK // n
    for i in range(0, before, deep):
        for k in range(0, after, wide):
            part = core[i : i + deep, :, k : k + wide]
            yield part[:, :, 0] if after == 1 else part.swapaxes(0, 1).reshape(n, -1).T


def _stored(U: Array, energies: Array, fibres: int, step: float) -> Vectors:
    """In the free basis where they cost least."""
    choices = (Vectors(U, energies, fibres, basis, directions(U, basis)) for basis in FREE_BASES)
    return min(choices, key=lambda each: float(estimate.cost(estimate.histogram(each.weighted(step)), step)))
