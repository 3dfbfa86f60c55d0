"""A basis and a rank for each axis, and a first guess at the step.

All axes start with wavelets. One axis at a time, the longest first, every basis is tried on a sample
of its fibres. Singular vectors truncate the array as they are chosen: a sequentially truncated HOSVD.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lowrank_cli.codec.slab import estimate, sampling, singular, wavelet
from lowrank_cli.codec.slab.estimate import StepRule
from lowrank_cli.codec.slab.header import FREE_BASES, Axes, Basis, CoreAxis, FreeBasis
from lowrank_cli.codec.slab.products import mode_product
from lowrank_cli.codec.slab.singular import Vectors
from lowrank_cli.codec.slab.vectors import analyse_axis
from lowrank_cli.runtime.types import Array

_UNTRANSFORMED = 0.99  # of the estimate, which misses what the coder predicts from neighbours


class BasisChoice(NamedTuple):
    axes: Axes
    vectors: dict[int, Vectors]
    step: float


def choose(real: Array, rule: StepRule) -> BasisChoice:
    shape, untransformed, sign_bits = real.shape, estimate.histogram(real), _sign_bits(real)
    trial = _Trial(real, rule)
    del real  # only the trial's core stays in memory
    for axis in sorted(range(len(shape)), key=lambda axis: -shape[axis]):
        trial.settle(axis)
    # The step has grown since the first ranks were set, and the other axes have shrunk.
    for axis in 2 * list(trial.vectors):
        trial.trim(axis)
    # Counts and labels can be cheapest as they stand, though no single axis shows it.
    if estimate.cost(untransformed, trial.step, sign_bits) < trial.cost():
        return BasisChoice(tuple(CoreAxis(n, "none", n) for n in shape), {}, rule(untransformed, 0.0))
    return BasisChoice(tuple(trial.axis(i, n) for i, n in enumerate(shape)), trial.vectors, trial.step)


class _Trial:
    """The array in the bases chosen so far, with each axis transformed on its own."""

    def __init__(self, real: Array, rule: StepRule) -> None:
        self.core, self.rule, self.truncated = real, rule, 0.0
        self.bases: list[Basis] = ["wavelet"] * real.ndim
        self.vectors: dict[int, Vectors] = {}
        for axis in range(real.ndim):
            self.core = wavelet.analyse_axis(self.core, axis)
        self.step = rule(estimate.histogram(self.core), 0.0)

    def settle(self, axis: int) -> None:
        """Give an axis that has wavelets its best basis."""
        free, found = _best_basis(self.core, axis, self.step)
        self.bases[axis] = "singular" if found else free
        if found:
            # Projecting the wavelet coefficients is near enough for an estimate, and spares undoing them.
            Q, _ = np.linalg.qr(wavelet.analyse_axis(found.U, 0))
            energy = float(np.vdot(self.core, self.core)) * (1 - 1e-13)  # less its rounding error
            self.vectors[axis], self.core = found, mode_product(Q.T, self.core, axis, np.matmul)
            self.truncated += max(0.0, energy - float(np.vdot(self.core, self.core)))
            self._update_step()
        elif free != "wavelet":
            self.core = wavelet.synthesise_axis(self.core, axis)
            self.core = analyse_axis(self.core, axis, free)
            self._update_step()

    def trim(self, axis: int) -> None:
        """Drop the singular vectors that no longer pay."""
        slices = estimate.slice_histograms(self.core, axis)
        vectors = replace(self.vectors[axis], fibres=self.core.size // len(slices))
        rank = vectors.best_rank(slices, self.step)
        self.vectors[axis] = vectors.leading(rank)
        if rank < len(slices):
            self.core = self.core.take(range(rank), axis)
            self.truncated += float(estimate.energy(slices[rank:]).sum())
            self._update_step()

    def cost(self) -> float:
        counts = estimate.histogram(self.core) + self._vector_counts()
        return float(estimate.cost(counts, self.step)) + self.truncated / (estimate.PRICE * self.step**2)

    def axis(self, i: int, length: int) -> CoreAxis:
        if i in self.vectors:
            return CoreAxis(length, "singular", self.core.shape[i], self.vectors[i].basis)
        rank = _cosine_rank(self.core, i, self.step) if self.bases[i] == "cosine" else length
        return CoreAxis(length, self.bases[i], rank)

    def _vector_counts(self) -> Array:
        return estimate.joint_histogram(each.weighted(self.step) for each in self.vectors.values())

    def _update_step(self) -> None:
        counts = estimate.histogram(self.core)
        for _ in range(2 if self.vectors else 1):  # the weights of the vectors depend on the step
            self.step = self.rule(counts + self._vector_counts(), self.truncated)


def _best_basis(core: Array, axis: int, step: float) -> tuple[FreeBasis, Vectors | None]:
    """The best free basis for an axis that has wavelets, and singular vectors if they are better."""
    n = core.shape[axis]
    # The vectors of a matrix's short axis do all that those of its long axis could.
    redundant = n * n > core.size and np.squeeze(core).ndim <= 2
    core = core.reshape(math.prod(core.shape[:axis]), n, -1)
    sample = sampling.draw(core, step)
    costs = {basis: sample.cost(basis, step) for basis in FREE_BASES}
    costs["none"] *= _UNTRANSFORMED
    free = min(FREE_BASES, key=lambda basis: costs[basis])
    if redundant or n == 1 or sample.fibres.shape[1] < n:
        return free, None
    return free, singular.if_cheaper(core, sample, step, free, costs[free])


def _sign_bits(values: Array) -> float:
    """The entropy of the sign of a value that is not zero."""
    counts = np.array([np.count_nonzero(values > 0), np.count_nonzero(values < 0)]) + 1
    return float(counts @ np.log2(counts.sum() / counts) / counts.sum())


def _cosine_rank(core: Array, axis: int, step: float) -> int:
    """Up to the last frequency with a coefficient above the step."""
    others = tuple(i for i in range(core.ndim) if i != axis)
    return 1 + int(np.flatnonzero(np.maximum(core.max(others), -core.min(others)) > step).max(initial=0))
