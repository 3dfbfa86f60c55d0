"""A target for the whole array, as a bound for each of its slabs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from lowrank_cli.codec.array.measure import MARGIN, centre, measure, present, root
from lowrank_cli.codec.array.source import Slab
from lowrank_cli.codec.slab.bound import Bound

_ABOVE_SPREAD = Fraction(11, 10)  # what it takes to code a slab as little more than its mean


@dataclass(frozen=True)
class Moments:
    count: int  # of the entries that are not gaps
    energy: Fraction  # their sum of squares
    most: Fraction  # the squared error beyond which the slab gets no smaller
    least_bytes: int = 0

    @classmethod
    def of(cls, slab: Slab, sparse: bool, least_bytes: int) -> "Moments":
        values = present(slab.values, slab.gaps)
        spread = measure(values, np.broadcast_to(centre(values), values.shape), None)
        most = spread.energy if sparse else min(spread.energy, spread.squares)
        return cls(len(values), spread.energy, _ABOVE_SPREAD * most, least_bytes)


def error_bound(squares: Fraction) -> Bound:
    """Rounded down, which matters among the smallest doubles."""
    return Bound("norm", math.nextafter(root(squares * MARGIN), 0))


def share_error(slabs: Sequence[Moments], tol: float) -> list[Bound]:
    """The same error for each entry. What a quiet slab cannot use goes to the others."""
    left = Fraction(tol) ** 2 * sum(moments.energy for moments in slabs)
    count, bounds = sum(moments.count for moments in slabs), {}
    for index, moments in sorted(enumerate(slabs), key=lambda pair: pair[1].most / max(1, pair[1].count)):
        bounds[index] = error_bound(min(moments.most, left * moments.count / max(1, count)))
        left, count = left - Fraction(bounds[index].value) ** 2 / MARGIN, count - moments.count
    return [bounds[index] for index in range(len(slabs))]


def share_size(slabs: Sequence[Moments], size: int) -> list[Bound]:
    """To each slab the least that it can do with, and the rest by the entries of the slabs that vary."""
    spare = max(0, size - sum(moments.least_bytes for moments in slabs))
    weights = [moments.count * bool(moments.most) for moments in slabs]
    total = max(1, sum(weights))
    return [
        Bound("size", moments.least_bytes + spare * weight // total)
        for moments, weight in zip(slabs, weights, strict=True)
    ]
