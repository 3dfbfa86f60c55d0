"""A problem's values as real numbers, with the samples that choices are made on, and their rounding."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from lowrank_cli.codec.array.sampling import scattered
from lowrank_cli.codec.fields import numbers, string
from lowrank_cli.codec.predictive import integers
from lowrank_cli.codec.predictive.decode import CORRECTED, LOW_RANK, cleared
from lowrank_cli.codec.predictive.scales import SCALES, Grid, Scale, bits, blocks, is_compiled
from lowrank_cli.codec.predictive.static import tile_of
from lowrank_cli.codec.problem import Ends, Problem
from lowrank_cli.runtime.types import Array


class Encoding(NamedTuple):
    data: bytes
    decoded: Array


@dataclass(frozen=True)
class Slab:
    values: Array  # contiguous; complex ones have a first axis for their two parts
    free: Array | None
    ends: Ends
    adaptive: bool
    base: Array | None = None  # the product of some factors, in the shape of the values
    factors: bytes = b""

    @classmethod
    def of(cls, problem: Problem) -> Self:
        values, free = (
            problem.values,
            problem.free if problem.free is not None and problem.free.any() else None,
        )
        if values.dtype.kind == "c":
            values, free = (
                np.stack([values.real, values.imag]),
                None if free is None else np.stack([free, free]),
            )
        values = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
        if free is not None:
            values, free = cleared(values.copy(), free), np.ascontiguousarray(free)
        return cls(values, free, problem.ends, problem.effort.adaptive)

    @cached_property
    def count(self) -> int:
        return self.values.size - (0 if self.free is None else int(np.count_nonzero(self.free)))

    def known(self) -> Array:
        return self.values.ravel() if self.free is None else self.values[~self.free]

    @cached_property
    def sample(self) -> Array:
        """Sorted and finite. The first entries and the last give away a coordinate's spacing."""

        def pick(array: Array) -> Array:
            flat = array.ravel()
            return flat if len(flat) < 1100 else np.concatenate([flat[:16], scattered(flat, 1024), flat[-1:]])

        sample = pick(self.values) if self.free is None else pick(self.values)[~pick(self.free)]
        if len(sample) < min(64, self.count):
            sample = pick(self.known())
        return np.sort(sample[np.isfinite(sample)])

    def cropped(self, size: int) -> Self:
        """About so many entries, to try the static coder on. Its tiles come from all over."""
        if self.values.size <= 1.5 * size:
            return replace(self, adaptive=False, factors=b"")
        sides, picks = list(self.values.shape), []
        while math.prod(sides) > size:
            sides[sides.index(max(sides))] = max(sides) * 7 // 8
        for whole, side, tile in zip(
            self.values.shape, sides, tile_of(np.array(sides)).tolist(), strict=True
        ):
            picks.append(scattered(np.arange(whole), round(side / tile), tile))
        values, free, base = (
            None if each is None else each[np.ix_(*picks)] for each in (self.values, self.free, self.base)
        )
        crop = replace(self, values=np.asarray(values), free=free, base=base, adaptive=False, factors=b"")
        return (
            crop
            if crop.count
            else replace(crop, values=scattered(self.known(), 64, size // 64), free=None, base=None)
        )

    def rounded(self, scale: Scale) -> Iterator[tuple[slice, Array, Array, Array]]:
        """Block by block: the indices, what they decode to, and the originals, as the error counts them."""
        flat, dtype = self.values.ravel(), self.values.dtype
        for block in blocks(len(flat)):
            wanted, base = flat[block], None if self.base is None else self.base.ravel()[block]
            indices = scale.indices(wanted if base is None else wanted - base)
            decoded = scale.values(indices, dtype, base)  # type: ignore[arg-type]
            excused = [] if self.free is None else [self.free.ravel()[block]]
            for end, direction, short in ((self.ends.low, -1, np.greater), (self.ends.high, 1, np.less)):
                if end is not None and (held := wanted == end).any():
                    if (missed := held & short(decoded, end)).any():
                        indices += direction * missed
                        decoded = scale.values(indices, dtype, base)  # type: ignore[arg-type]
                    excused.append(held & ~short(decoded, end) & (decoded != end))
            for mask in excused:
                wanted = np.where(mask, decoded, wanted)
            yield block, indices, decoded, wanted

    def encoded(self, scale: Scale, limit: float, most_missed: float = 1) -> Encoding | None:
        """Entries that are off by more than `limit` are corrected; None if more than that share are."""
        flat, found, corrections = self.values.ravel(), None, None
        if isinstance(scale, Grid) and not scale.places and limit and is_compiled(flat.dtype):
            low, high = (math.nan if end is None else float(end) for end in self.ends)
            found = scale.round(
                flat, None if self.base is None else self.base.ravel(), (low, high), float(limit)
            )
        indices, decoded = found or (np.empty(len(flat), np.int64), np.empty_like(flat))
        missed = 0
        for block, own, near, wanted in () if found else self.rounded(scale):
            indices[block], decoded[block] = own, near
            if (
                limit < math.inf
                and (wrong := distance(near, wanted) > limit if limit else bits(near) != bits(wanted)).any()
            ):
                corrections = np.zeros(len(flat), np.int64) if corrections is None else corrections
                corrections[block] = (bits(wanted) - bits(near)) * wrong
                decoded[block][wrong] = wanted[wrong]
                if (missed := missed + int(np.count_nonzero(wrong))) > most_missed * self.count:
                    return None
        kind = SCALES.index(type(scale)) if self.base is None else LOW_RANK
        data = numbers(kind + CORRECTED * (missed > 0)) + self.factors + bytes(scale)
        if corrections is not None:
            data += string(self.coded(corrections))
            del corrections
        return Encoding(data + self.coded(indices), cleared(decoded.reshape(self.values.shape), self.free))

    def on(self, scale: Scale, limit: float = math.inf) -> Encoding:
        encoding = self.encoded(scale, limit)
        assert encoding
        return encoding

    def coded(self, indices: Array) -> bytes:
        return integers.encode(indices.reshape(self.values.shape), self.free, self.adaptive)


def distance(a: Array, b: Array) -> Array:
    """As doubles."""
    if a.dtype.kind in "iu" and a.itemsize == 8:
        return (np.maximum(a, b) - np.minimum(a, b)).view(np.uint64).astype(float)
    difference: Array = np.subtract(a, b, dtype=float)
    return np.abs(difference, out=difference)
