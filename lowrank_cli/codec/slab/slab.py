"""The array that is being encoded, and how far a decoded one is from it."""

import math
from collections.abc import Iterator

import numpy as np

from lowrank_cli.codec.slab import units
from lowrank_cli.codec.slab.estimate import StepRule
from lowrank_cli.codec.slab.gaps import fill_roughly
from lowrank_cli.runtime.types import Array


class Slab:
    def __init__(self, values: Array, gaps: Array | None) -> None:
        self.shape, self.dtype, self.flat = values.shape, values.dtype, values.reshape(-1)
        self.gaps = gaps.reshape(-1) if gaps is not None and gaps.any() else None
        self.header = units.plain_header(
            self.flat if self.gaps is None else self.flat[~self.gaps], self.shape
        )
        self.parts = len(self.header.offsets)  # of each number: 2 if it is complex
        self.gap_places = np.flatnonzero([] if self.gaps is None else np.repeat(self.gaps, self.parts))
        self._filling: Array | None = None

    def real(self) -> Array:
        """A new array of the values in the header's units. Gaps hold zeros until they are filled."""
        real = units.to_units(self.flat, self.header).reshape(self.header.shape)
        real.put(self.gap_places, 0 if self._filling is None else self._filling)
        return real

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

    def errors(self, real: Array, scale: float) -> Iterator[tuple[slice, Array]]:
        """Piece by piece, of the array that the decoder would make of `real` · `scale`."""
        numbers = real.reshape(-1, self.parts)
        for piece in units.pieces(len(self.flat)):
            decoded = units.from_units(numbers[piece], scale, self.header, self.dtype)
            errors = units.distances(decoded, self.flat[piece])
            if self.gaps is not None:
                errors[self.gaps[piece]] = 0
            yield piece, errors


def squared_share(errors: Iterator[tuple[slice, Array]], limit: float, enough: float = math.inf) -> float:
    """(‖errors‖ / limit)², at any scale. The sum stops once it exceeds `enough`."""
    if not limit:
        return math.inf if any(part.any() for _, part in errors) else 0
    total = 0.0
    for _, part in errors:
        with np.errstate(over="ignore", under="ignore"):
            part /= limit
            total += float(part @ part)
        if total > enough:
            break
    return total
