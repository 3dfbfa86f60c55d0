"""A slab transformed and ready to be quantised with any step."""

from dataclasses import dataclass, replace

import numpy as np

from lowrank_cli.codec.slab import estimate, tucker, vectors
from lowrank_cli.codec.slab.choice import choose
from lowrank_cli.codec.slab.estimate import StepRule
from lowrank_cli.codec.slab.gaps import fill_closely
from lowrank_cli.codec.slab.header import SlabHeader, code_of, step_of
from lowrank_cli.codec.slab.slab import Slab
from lowrank_cli.codec.slab.stream import Stream
from lowrank_cli.codec.slab.viterbi import quantise
from lowrank_cli.runtime.types import Array

_MOST_STEPS = 2.0**52  # in a coefficient, so that a float holds its level exactly


@dataclass(frozen=True)
class SlabPlan:
    header: SlabHeader
    stored_vectors: dict[int, list[Array]]  # quantised
    factors: tucker.Factors  # what the decoder makes of them
    bands: list[Array]  # the core, fitted to those factors
    counts: Array  # its histogram
    energy: float  # of the slab
    truncated: float  # the part of that which the core leaves out
    step: float  # a first guess
    finest: float  # the smallest step that works

    def quantise(self, step: float) -> tuple[int, list[Array]]:
        """The code of a step near this one, and the core in such steps."""
        code = code_of(max(step, self.finest))
        return code, quantise(self.bands, step_of(code))

    def synthesise(self, points: list[Array]) -> Array:
        """A new array."""
        real = tucker.synthesise(list(points), self.header.axes, self.factors)
        return real.copy() if np.may_share_memory(real, points[0]) else real

    def pack(
        self, code: int, points: list[Array], correction: int = 0, corrections: Array | None = None
    ) -> bytes:
        header, stream = replace(self.header, step=code, correction=correction), Stream()
        for i, bands in self.stored_vectors.items():
            stream.vectors(header.axes[i], bands)
        stream.core(header.axes, points)
        if corrections is not None:
            stream.corrections(header.axes, tucker.to_bands(corrections, tucker.plain(header.axes)))
        return header.pack() + stream.finish()


def make_plan(slab: Slab, rule: StepRule) -> SlabPlan:
    slab.fill_gaps(rule)
    axes, chosen, step = choose(slab.real(), rule)
    stored = {}
    for i in sorted(chosen):
        bands = vectors.as_bands(chosen[i].weighted(step), axes[i])
        stored[i] = quantise(bands, max(step, _finest(bands)))
    factors = {i: vectors.from_bands(bands, axes[i]) for i, bands in stored.items()}
    real = slab.real()
    if len(slab.gap_places):
        fill_closely(real, slab.gap_places, axes, factors, step)
    energy, real = float(np.vdot(real, real)), tucker.project(real, axes, factors)
    truncated, bands = energy - float(np.vdot(real, real)), tucker.to_bands(real, axes)
    header, counts, finest = replace(slab.header, axes=axes), estimate.joint_histogram(bands), _finest(bands)
    return SlabPlan(header, stored, factors, bands, counts, energy, truncated, max(step, finest), finest)


def _finest(bands: list[Array]) -> float:
    return float(max(max(band.max(), -band.min()) for band in bands)) / _MOST_STEPS
