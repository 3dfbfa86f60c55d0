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
from lowrank_cli.codec.slab.header import FREE_BASES, Axes, Axis, Basis, FreeBasis
from lowrank_cli.codec.slab.products import mode_product
from lowrank_cli.codec.slab.singular import Vectors
from lowrank_cli.codec.slab.vectors import analyse_axis
from lowrank_cli.engine.types import Array

_UNTRANSFORMED = 0.99  # of the estimate, which misses what the coder predicts from neighbours


class Choice(NamedTuple):
    axes: Axes
    vectors: dict[int, Vectors]
    step: float


def choose(core: Array, rule: StepRule) -> Choice:
    shape = core.shape
    bases: dict[int, Basis] = {}
    vectors: dict[int, Vectors] = {}
    untransformed, sign_bits = estimate.histogram(core), _sign_bits(core)
    for i in range(core.ndim):
        core = wavelet.analyse_axis(core, i)
    step, lost = rule(estimate.histogram(core), 0.0), 0.0
    for i in sorted(range(core.ndim), key=lambda i: -shape[i]):
        free, found = _best_basis(core, i, step)
        bases[i] = "singular" if found else free
        if bases[i] == "wavelet":
            continue
        core = wavelet.synthesise_axis(core, i)
        if found:
            energy = float(np.vdot(core, core))
            vectors[i], core = found, mode_product(found.U.T, core, i, np.matmul)
            lost += max(0.0, energy * (1 - 1e-13) - float(np.vdot(core, core)))  # less its rounding error
        else:
            core = analyse_axis(core, i, free)
        step = _step(rule, core, vectors, lost, step)
    # The step has grown since the first ranks were set, and the other axes have shrunk.
    for i in [*vectors, *vectors]:
        slices = estimate.slice_histograms(core, i)
        vectors[i] = replace(vectors[i], fibres=core.size // core.shape[i])
        if (rank := vectors[i].best_rank(slices, step)) < len(slices):
            lost += float(estimate.energy(slices[rank:]).sum())
            vectors[i], core = vectors[i].leading(rank), core.take(range(rank), i)
            step = _step(rule, core, vectors, lost, step)
    counts = sum(
        (estimate.histogram(each.weighted(step)) for each in vectors.values()), estimate.histogram(core)
    )
    # Counts and labels can be cheapest as they stand, though no single axis shows it.
    if estimate.cost(untransformed, step, sign_bits) < estimate.cost(counts, step) + lost / (
        estimate.PRICE * step**2
    ):
        return Choice(tuple(Axis(n, "none", n) for n in shape), {}, rule(untransformed, 0.0))
    ranks = [_cosine_rank(core, i, step) if bases[i] == "cosine" else n for i, n in enumerate(core.shape)]
    axes = (
        Axis(n, bases[i], ranks[i], vectors[i].basis if i in vectors else "none") for i, n in enumerate(shape)
    )
    return Choice(tuple(axes), vectors, step)


def _best_basis(core: Array, axis: int, step: float) -> tuple[FreeBasis, Vectors | None]:
    """The best free basis for an axis that has wavelets, and singular vectors if they are better."""
    n = core.shape[axis]
    # The vectors of a matrix's short axis do all that those of its long axis could.
    redundant = n * n > core.size and sum(length > 1 for length in core.shape) <= 2
    core = core.reshape(math.prod(core.shape[:axis]), n, -1)
    sample = sampling.draw(core, step)
    costs = {
        basis: float(
            estimate.cost(estimate.histogram(analyse_axis(sample.fibres, 1, basis), sample.weights), step)
        )
        for basis in FREE_BASES
    }
    costs["none"] *= _UNTRANSFORMED
    free = min(FREE_BASES, key=lambda basis: costs[basis])
    if redundant or n == 1 or sample.fibres.shape[1] < n:
        return free, None
    return free, singular.if_cheaper(core, sample, step, free, costs[free])


def _step(rule: StepRule, core: Array, vectors: dict[int, Vectors], lost: float, step: float) -> float:
    counts = estimate.histogram(core)
    for _ in range(2 if vectors else 1):  # the weights of the vectors depend on the step
        step = rule(sum((estimate.histogram(each.weighted(step)) for each in vectors.values()), counts), lost)
    return step


def _sign_bits(values: Array) -> float:
    """The entropy of the sign of a value that is not zero."""
    counts = np.array([np.count_nonzero(values > 0), np.count_nonzero(values < 0)]) + 1
    return float(counts @ np.log2(counts.sum() / counts) / counts.sum())


def _cosine_rank(core: Array, axis: int, step: float) -> int:
    """Up to the last frequency with a coefficient above the step."""
    others = tuple(i for i in range(core.ndim) if i != axis)
    return 1 + int(np.flatnonzero(np.maximum(core.max(others), -core.min(others)) > step).max(initial=0))
