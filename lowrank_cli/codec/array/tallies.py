"""What must be known of a whole variable before any tile is coded: its range, its norm and its spread."""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from lowrank_cli.codec.array.measure import differences, pieces, squares
from lowrank_cli.codec.array.tile import Extent, Tile
from lowrank_cli.codec.bounds import Statistics
from lowrank_cli.formats.conventions.packing import Coding
from lowrank_cli.runtime.types import Array

_HELD = Fraction(1, 100)  # of the entries, at an end of the range, which then come back exactly


class Tally(NamedTuple):
    """Of real numbers, as stored."""

    entries: int = 0
    total: Fraction = Fraction(0)
    energy: Fraction = Fraction(0)
    low: Any = 0
    high: Any = 0
    at_low: int = 0
    at_high: int = 0

    def joined(self, other: "Tally") -> "Tally":
        if not (self.entries and other.entries):
            return self if self.entries else other
        low, high, both = min(self.low, other.low), max(self.high, other.high), (self, other)
        return Tally(
            self.entries + other.entries,
            self.total + other.total,
            self.energy + other.energy,
            low,
            high,
            sum(each.at_low for each in both if each.low == low),
            sum(each.at_high for each in both if each.high == high),
        )


Tallies = tuple[Tally, ...]  # of the real part, and of the imaginary part if there is one


def tally(tile: Tile) -> list[Tallies]:
    """For the tile, or for each column."""
    vectors = (part.present(part.values) for part in tile.bounded())
    return [
        tuple(map(_tally, (each.real, each.imag) if each.dtype.kind == "c" else (each,))) for each in vectors
    ]


def joined(first: Tallies, second: Tallies) -> Tallies:
    return tuple(map(Tally.joined, first, second))


def zeros(count: int, dtype: np.dtype[Any]) -> Tallies:
    return (Tally(count, at_low=count, at_high=count),) * (2 if dtype.kind == "c" else 1)


def statistics(tallies: Tallies, coding: Coding) -> Statistics:
    """Of what the stored numbers stand for."""
    scale, offset = (
        Fraction(neutral if each is None else float(each.real))
        for each, neutral in ((coding.scale, 1), (coding.offset, 0))
    )
    count, total, energy = tallies[0].entries, tallies[0].total, sum(each.energy for each in tallies)
    spread = max(energy - sum(each.total**2 for each in tallies) / Fraction(max(1, count)), Fraction(0))
    return Statistics(
        count,
        scale**2 * energy + offset * (2 * scale * total + count * offset),
        scale**2 * spread,
        abs(scale) * max(Fraction(each.high) - Fraction(each.low) for each in tallies),
        coding.stored.kind in "biu" and not coding.packed,
    )


def extent(
    tallies: Sequence[Tallies], dtype: np.dtype[Any], by_column: bool, both_ends: bool
) -> Extent | None:
    if dtype.kind == "c":
        return None
    real = [each[0] for each in tallies]

    def keeps(counts: Iterable[tuple[int, int]]) -> Array:
        return np.array([both_ends or held >= _HELD * entries for held, entries in counts])

    found = Extent(
        np.array([each.low for each in real], dtype),
        np.array([each.high for each in real], dtype),
        keeps((each.at_low, each.entries) for each in real),
        keeps((each.at_high, each.entries) for each in real),
    )
    return found if by_column else found.of_columns(0)


def _tally(values: Array) -> Tally:
    return reduce(Tally.joined, (_piece_tally(values[piece]) for piece in pieces(values)), Tally())


def _piece_tally(values: Array) -> Tally:
    low, high = values.min(), values.max()
    # The sums are taken from the value of the range that is nearest zero, so that an offset costs no digits.
    origin = min(max(values.dtype.type(0), low), high)
    if origin and values.dtype.kind in "iu" and values.itemsize == 8:
        shifted = differences(values, origin).astype(float) * (1 if origin > 0 else -1)
    else:
        shifted = values.astype(float)
        shifted = np.subtract(shifted, float(origin), out=shifted) if origin else shifted
    exponent = max(0, math.frexp(max(-float(low), float(high)))[1] - 900)  # or the sum might overflow
    total = Fraction(float((np.ldexp(shifted, -exponent) if exponent else shifted).sum())) * 2**exponent
    shift, count = Fraction(origin.item()), len(values)
    return Tally(
        count,
        total + count * shift,
        squares(shifted) + shift * (2 * total + count * shift),
        low.item() + 0,  # without the sign of a zero
        high.item() + 0,
        int(np.count_nonzero(values == low)),
        int(np.count_nonzero(values == high)),
    )
