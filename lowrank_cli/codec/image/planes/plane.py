"""A plane of samples as a pyramid of factored patches.

The matrix with one patch a row is approximated by C (U ⊗ V)ᵀ: coefficients times a separable basis of
low rank. The first column of C, the means of the patches, is a smaller plane and is treated likewise.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from lowrank_cli.codec.image.planes.quantiser import quantise
from lowrank_cli.codec.image.planes.transform import LappedBasis, analyse, cosine_basis, synthesise
from lowrank_cli.runtime.types import Array

Shape: TypeAlias = tuple[int, int]
Bases: TypeAlias = tuple[LappedBasis, LappedBasis]  # down, across
# Planes hold fixed-point numbers on this scale, whatever the depth of the picture.
SAMPLE_BITS = 21
LARGEST = 1 << 24  # float32 holds every integer up to here
_UPPER_PATCH = 4


class TierGeometry(NamedTuple):
    """The geometry of one level of the pyramid."""

    shape: Shape
    patch: Shape
    grid: Shape
    area: int  # how many samples of the bottom tier one coefficient stands for

    def step(self, step: int) -> int:
        """An error in a coefficient spreads over its whole area, so larger areas get finer steps."""
        return max(1, math.isqrt(step * step // self.area))

    def bases(self, bottom: Bases) -> Bases:
        """Only the bottom tier has patches enough to pay for bases of its own."""
        if self.area == self.patch[0] * self.patch[1]:
            return bottom
        return cosine_basis(self.patch[0]), cosine_basis(self.patch[1])

    def scaled(self, levels: Array, step: int) -> Array:
        values: Array = np.multiply(levels, self.step(step), dtype=np.float32)
        return values

    def samples(self, means: Array, levels: Array, step: int, bottom: Bases) -> Array:
        coefficients = self.scaled(levels, step)
        coefficients[0, 0] = means
        return synthesise(coefficients, *self.bases(bottom), self.shape)


def tiers(shape: Shape, patch: Shape) -> Iterator[TierGeometry]:
    """From the plane itself upwards. The last tier has patches of one sample."""
    area = 1
    while True:
        patch = _fitted(patch[0], shape[0]), _fitted(patch[1], shape[1])
        grid = -(-shape[0] // patch[0]), -(-shape[1] // patch[1])
        area *= patch[0] * patch[1]
        yield TierGeometry(shape, patch, grid, area)
        if patch == (1, 1):
            return
        shape, patch = grid, (min(patch[0], _UPPER_PATCH), min(patch[1], _UPPER_PATCH))


def _fitted(side: int, length: int) -> int:
    return min(side, 1 << (length - 1).bit_length())


@dataclass(frozen=True)
class Plane:
    """What a file holds of a plane."""

    shape: Shape
    bases: Bases
    step: int
    details: list[Array]  # the quantised coefficients of each tier but the last
    means: Array  # the quantised last tier

    @property
    def patch(self) -> Shape:
        return self.bases[0].size, self.bases[1].size

    @property
    def rank(self) -> int:
        """How many basis patches the bottom tier uses, the flat one included."""
        return 1 + sum(int(np.count_nonzero(levels.any(axis=(2, 3)))) for levels in self.details[:1])

    def samples(self) -> Array:
        *lower, top = tiers(self.shape, self.patch)
        samples = top.scaled(self.means, self.step)
        for tier, levels in zip(lower[::-1], self.details[::-1], strict=True):
            samples = tier.samples(samples, levels, self.step, self.bases)
        return samples


class Pyramid:
    """A plane before quantisation, from which a Plane of any step is quickly had."""

    def __init__(self, samples: Array, bases: Bases) -> None:
        self._shape, self._bases = samples.shape, bases
        *lower, self._top = tiers(self._shape, (bases[0].size, bases[1].size))
        self._details = []
        for tier in lower:
            coefficients = analyse(samples, *tier.bases(bases))
            samples = coefficients[0, 0].copy()
            coefficients[0, 0] = 0
            peaks = np.maximum(coefficients.max(axis=(2, 3)), -coefficients.min(axis=(2, 3)))
            self._details.append((tier, coefficients, peaks))
        self._means = samples

    def quantised(self, step: int) -> Plane:
        details = [quantise(values, peaks, tier.step(step)) for tier, values, peaks in self._details]
        means = np.rint(self._means / self._top.step(step)).astype(np.int32)
        return Plane(self._shape, self._bases, step, details, means)
