"""How much an error matters in each coefficient. The quantiser's step is one over the root of that weight.

A weight is the sum of two: a curve over the frequencies, scaled by the superblock's masking, and a floor
that is the same for all frequencies. The curve is perceptual, and the floor holds the squared error down.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lowrank_cli.codec.image.blocks.tier import AREA, CFL, FLOOR, KINDS, MASKING, SIDE, SIDES, block_at
from lowrank_cli.runtime.compiling import inlined
from lowrank_cli.runtime.lanes import load, root, store
from lowrank_cli.runtime.types import Array

OCTAVE = 16  # weights are given by their logarithms, with so many units to a doubling
KNOTS = 8  # of a curve, an octave of frequency apart
CFL_ONE = 16
STEP_BITS = 30  # a step is given in units of 2⁻³⁰ of the range of the samples
_FINEST = 21  # bits. Finer steps would overflow the levels, and change no sample.
_POWERS = np.rint(4096 * np.exp2(np.arange(OCTAVE) / OCTAVE)) / 4096


def power(logarithm: Array) -> Array:
    result: Array = np.ldexp(_POWERS[logarithm % OCTAVE], logarithm // OCTAVE)
    return result


class Weights(NamedTuple):
    """Those of one tier, for the kernels."""

    curves: Array  # by plane and kind, 32 × 32
    factors: Array  # by superblock and plane: of the curve, the floor, and the CfL gain

    def rows(self, rows: slice) -> "Weights":
        return Weights(self.curves, self.factors[rows])

    def typical_steps(self) -> Array:
        """By superblock and plane, those at a middling frequency."""
        steps: Array = 1 / np.sqrt(
            self.curves[:, 5, 2 * SIDE + 2] * self.factors[..., 0] + self.factors[..., 1]
        )
        return steps


@dataclass(frozen=True)
class Weighting:
    step: int  # where the weight is 1
    # For each plane, what a unit of masking adds to the logarithm, and then the logarithms at the knots.
    curves: Array | None

    def weights(self, tier: int, controls: Array, depth: int) -> Weights:
        return Weights(self._curves(tier, controls.shape[2] - CFL + 1), self._factors(tier, controls, depth))

    def _curves(self, tier: int, planes: int) -> Array:
        if self.curves is None:
            return np.zeros((planes, KINDS, AREA), np.float32)
        knot, share = np.divmod(np.arange(OCTAVE * (KNOTS - 1) + 1), OCTAVE)
        knots = self.curves[:, 1:].astype(np.int64)
        logarithms = knots[:, knot] * (OCTAVE - share) + knots[:, np.minimum(knot + 1, KNOTS - 1)] * share
        curves = power(logarithms // OCTAVE - 4 * OCTAVE).astype(np.float32)
        return curves.take(_OCTAVES + 5 * OCTAVE * tier, axis=1, mode="clip")

    def _factors(self, tier: int, controls: Array, depth: int) -> Array:
        planes = controls.shape[2] - CFL + 1
        unit = np.ldexp(1 / self.step**2, 2 * (STEP_BITS - depth) + 10 * tier)
        rates = np.zeros(planes, np.int64) if self.curves is None else self.curves[:, 0].astype(np.int64)
        floor, factors = controls[..., FLOOR, None], np.zeros((*controls.shape[:2], planes, 3))
        factors[..., 0] = unit * power(np.clip(controls[..., MASKING, None] * rates, -256, 256))
        factors[..., 1] = unit * power(floor)
        factors[..., 1:, 2] = controls[..., CFL:] / CFL_ONE
        return np.minimum(factors, 4.0 ** (_FINEST - depth)).astype(np.float32)


def _octaves() -> Array:
    """By kind and place, how far a coefficient's frequency lies below the highest, in 16ths of an octave."""
    result = np.zeros((KINDS, SIDE, SIDE), np.int64)
    for kind in range(KINDS):
        tall, wide = SIDES[kind >> 2], SIDES[kind & 3]
        squares = np.add.outer(np.arange(0, SIDE, SIDE // tall) ** 2, np.arange(0, SIDE, SIDE // wide) ** 2)
        squares[0, 0] = SIDE // max(tall, wide)
        result[kind, :tall, :wide] = np.rint(8 * (11 - np.log2(squares)))
    return result.reshape(KINDS, AREA)


_OCTAVES = _octaves()


@inlined
def fill_scales(scales: Array, kinds: Array, curves: Array, factors: Array) -> None:
    """One over the step, for each coefficient of a superblock's plane."""
    for cell in range(16):
        kind, at, tall, wide = block_at(kinds, cell)
        for y in range(0, SIDE * tall, SIDE):
            for x in range(y, y + wide, 8):
                store(scales, at + x, root(load(curves, kind * AREA + x, 8) * factors[0] + factors[1]))
