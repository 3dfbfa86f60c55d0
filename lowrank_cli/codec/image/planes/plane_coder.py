"""The one walk over a plane that both writes and reads it."""

import numpy as np

from lowrank_cli.codec.damage import Damaged
from lowrank_cli.codec.image.planes.channel import COUNT, OCTAVES, Channel, Magnitudes, Statistics
from lowrank_cli.codec.image.planes.contexts import (
    Neighbourhood,
    coefficient_statistics,
    significance_statistics,
)
from lowrank_cli.codec.image.planes.plane import LARGEST, Plane, Shape, TierGeometry, tiers
from lowrank_cli.codec.image.planes.transform import MAX_REFLECTOR_ENTRY, LappedBasis
from lowrank_cli.runtime.types import Array

_MEAN, _LEAD, _TAIL = range(3)  # contexts: the top tier, and a reflector's first and later entries


class PlaneCoder:
    """Codes planes one after another, each learning from those before."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._coefficients, self._significance = coefficient_statistics(), significance_statistics()
        self._others = Magnitudes(*(Statistics(np.full((3, size), COUNT // 4)) for size in (4, OCTAVES)))

    def code(self, shape: Shape, patch: Shape, step: int, plane: Plane | None = None) -> Plane:
        """Write `plane`, or read one when there is none."""
        *lower, top = tiers(shape, patch)
        down, across = (self._basis(patch[axis], plane.bases[axis] if plane else None) for axis in (0, 1))
        top_levels = self._numbers(plane.means if plane else np.zeros(top.grid, np.int32), _MEAN)
        _check_range(top_levels, LARGEST // top.step(step))
        means, details = top.scaled(top_levels, step), []
        for index, tier in reversed(list(enumerate(lower))):
            levels = self._rank(tier, plane.details[index] if plane else None)
            self._diagonals(levels, Neighbourhood(means, tier.step(step), len(levels)))
            _check_range(levels, LARGEST // tier.step(step))
            details.append(levels)
            if index:
                means = tier.samples(means, levels, step, (down, across))
        return Plane(shape, (down, across), step, details[::-1], top_levels)

    def _numbers(self, values: Array, context: int) -> Array:
        contexts = np.full(values.size, context)
        return self._channel.integers(values.ravel(), contexts, self._others).reshape(values.shape)

    def _basis(self, size: int, basis: LappedBasis | None) -> LappedBasis:
        reflectors = basis.reflectors if basis else np.zeros((size, size), np.int32)
        for j in range(1, size - 1):
            reflectors[j, j : j + 1] = self._numbers(reflectors[j, j : j + 1], _LEAD)
            if reflectors[j, j]:
                reflectors[j, j + 1 :] = self._numbers(reflectors[j, j + 1 :], _TAIL)
        _check_range(reflectors, MAX_REFLECTOR_ENTRY)
        return basis or LappedBasis(reflectors)

    def _rank(self, tier: TierGeometry, levels: Array | None) -> Array:
        """How many vectors are used down and across. A reader gets an array of zeros to fill."""
        ranks, sides = np.array((1, 1) if levels is None else levels.shape[:2]), np.array(tier.patch)
        ranks[sides > 1] = 1 + self._channel.uniform(ranks[sides > 1] - 1, sides[sides > 1])
        if levels is not None:
            return levels
        return np.zeros((ranks[0], tier.grid[0], ranks[1], tier.grid[1]), np.int32).swapaxes(1, 2)

    def _diagonals(self, levels: Array, known: Neighbourhood) -> None:
        tall, wide = levels.shape[:2]
        for diagonal in range(1, tall + wide - 1):
            u = range(max(0, diagonal - wide + 1), min(tall, diagonal + 1))
            components = np.array(u), diagonal - np.array(u)
            values = levels[components].reshape(len(u), -1)
            known.begin(diagonal, u)
            for black in (False, True):
                self._pass(values, known, black)
            levels[components] = values.reshape(len(u), *levels.shape[2:])

    def _pass(self, values: Array, known: Neighbourhood, black: bool) -> None:
        patches, skipped, idle = known.squares(black)
        active = ~skipped
        active[skipped] = self._channel.symbols(
            np.take(values.any(axis=0), patches[skipped]), idle, self._significance
        )
        places = np.add.outer(np.arange(0, values.size, values.shape[1]), patches[active])
        contexts = known.contexts(black, places, skipped[active])
        coded = self._channel.integers(values.take(places).ravel(), contexts.ravel(), self._coefficients)
        nonzero = np.flatnonzero(coded != 0)
        places, coded = places.take(nonzero), coded.take(nonzero)
        values.put(places, coded)
        known.record(places, coded)


def _check_range(values: Array, limit: int) -> None:
    if max(int(values.max()), -int(values.min())) > limit:
        raise Damaged("a coded number is out of range")
