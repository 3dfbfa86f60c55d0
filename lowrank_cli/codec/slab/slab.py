"""The array that is being encoded, and how far a decoded one is from it."""

import math
from collections.abc import Iterator

import numpy as np

from lowrank_cli.codec.problem import NO_ENDS, Problem
from lowrank_cli.codec.slab import ends, units
from lowrank_cli.codec.slab.estimate import StepRule
from lowrank_cli.codec.slab.gaps import fill_roughly
from lowrank_cli.runtime.types import Array


class Slab:
    def __init__(self, problem: Problem, reach: int) -> None:
        values, gaps = problem.values, problem.free
        self.shape, self.dtype, self.flat = values.shape, values.dtype, values.reshape(-1)
        self.gaps = gaps.reshape(-1) if gaps is not None and gaps.any() else None
        self.header = units.plain_header(
            self.flat if self.gaps is None else self.flat[~self.gaps], self.shape
        )
        self.parts = len(self.header.offsets)  # of each number: 2 if it is complex
        self.gap_places = np.flatnonzero([] if self.gaps is None else np.repeat(self.gaps, self.parts))
        self._filling: Array | None = None
        self.ends, self._reach = problem.ends, reach
        self.ends_in_units = ends.in_units(problem.ends, self.header, self.dtype)
        self._column_counts = None
        if problem.by_column:
            self._column_counts = len(values) - (0 if gaps is None else gaps.sum(0)) + np.zeros(self.shape[1])

    def snapped(self, real: Array, step: float) -> Array:
        return ends.snapped(real, step, self.ends_in_units, self._reach)

    def real(self) -> Array:
        """A new array of the values in the header's units. Gaps hold zeros until they are filled."""
        real = units.to_units(self.flat, self.header).reshape(self.header.shape)
        real.put(self.gap_places, 0 if self._filling is None else self._filling)
        return real

    def pieces(self) -> Iterator[tuple[slice, Array]]:
        """The same, some entries at a time, with anything in the gaps."""
        for piece in units.pieces(len(self.flat)):
            yield piece, units.to_units(self.flat[piece], self.header).reshape(-1, self.parts)

    def fill_gaps(self, rule: StepRule) -> None:
        if self.gaps is not None and self._filling is None:
            real = self.real()
            fill_roughly(real, self.gap_places, self.header.axes, rule)
            self._filling = real.take(self.gap_places)

    def in_units(self, error: float) -> float:
        """Within limits that keep its square a float, and that no step reaches."""
        mantissa, exponent = math.frexp(error)
        return math.ldexp(mantissa, min(max(exponent - self.header.exponent, -200), 200))

    def spacing(self) -> float:
        """In units, at least the distance between the largest value and the next of its type."""
        if self.dtype.kind in "biu":
            return self.in_units(1)
        kind, peak = np.finfo(self.dtype), max(map(abs, self.header.offsets)) + units.LARGEST
        return max(float(kind.eps) * peak, self.in_units(float(kind.smallest_subnormal)))

    def errors(self, real: Array, scale: float, missed_end: float) -> Iterator[tuple[slice, Array]]:
        """Piece by piece, of the array that the decoder would make of `real` · `scale`, and then clamp.

        `missed_end` is the error of an entry that falls short of the end which it holds.
        """
        numbers = real.reshape(-1, self.parts)
        for piece in units.pieces(len(self.flat)):
            decoded, original = (
                units.from_units(numbers[piece], scale, self.header, self.dtype),
                self.flat[piece],
            )
            if self.ends != NO_ENDS:
                decoded = np.clip(decoded, *self.ends)
            errors = units.distances(decoded, original)
            for end in self.ends:
                if end is not None:
                    np.putmask(errors, (original == end) & (errors > 0), missed_end)
            if self.gaps is not None:
                errors[self.gaps[piece]] = 0
            yield piece, errors

    @property
    def is_plain(self) -> bool:
        """Whether every entry's error counts, and alike."""
        return self.gaps is None and self.ends == NO_ENDS and self._column_counts is None

    def load(self, real: Array, scale: float, limit: float, enough: float = math.inf) -> float:
        """(‖errors‖ / limit)² at any scale, or that of the worst column. It stops once above `enough`."""
        errors, counts = self.errors(real, scale, 0), self._column_counts  # the caller repairs the ends
        if not limit:
            return math.inf if any(part.any() for _, part in errors) else 0
        total, sums = 0.0, np.zeros(0 if counts is None else len(counts))
        for piece, part in errors:
            with np.errstate(over="ignore", under="ignore"):
                part /= limit
                total += float(part @ part)
                if counts is not None:
                    sums += np.bincount(np.arange(piece.start, piece.stop) % len(sums), part**2, len(sums))
            if total > enough:
                return total
        return total if counts is None else float((sums / np.maximum(counts, 1)).max() * counts.sum())
