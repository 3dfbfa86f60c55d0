"""A box of an array, with all that must be kept of it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple, Self

import numpy as np

from lowrank_cli.formats.conventions.packing import Coding
from lowrank_cli.runtime.types import Array


class Extent(NamedTuple):
    """The range of a whole variable, or of each of its columns, as stored."""

    low: Array
    high: Array
    keeps_low: Array  # whether the entries at this end must come back exactly
    keeps_high: Array

    def of_columns(self, columns: int | slice) -> "Extent":
        return Extent(*(each[columns, ...] for each in self))

    def held(self, values: Array) -> Iterator[tuple[Array, Array | None]]:
        """Each end, and the entries that must come back as it, if any must."""
        for end, keeps in ((self.low, self.keeps_low), (self.high, self.keeps_high)):
            yield end, (values == end) & keeps if keeps.any() else None


@dataclass(frozen=True)
class Tile:
    values: Array  # as stored
    gaps: Array | None = None  # the entries that are kept exactly, and count in no bound
    unused: Array | None = None  # the places that nobody reads, and that may decode to anything
    coding: Coding | None = None  # which values are gaps, and what the others stand for
    extent: Extent | None = None  # None for complex numbers
    by_column: bool = False  # each column has its own bound and its own extent
    bfloat16: bool = False

    def holding(self, values: Array, kept: Array | None = None) -> Self:
        """Other values under the same rules. `kept` marks more gaps."""
        not_finite = ~np.isfinite(values) if values.dtype.kind in "fc" else None
        return replace(self, values=values, gaps=union(not_finite, self.marked(values), kept), unused=None)

    def marked(self, values: Array) -> Array | None:
        """The finite values that a reader would take for gaps."""
        return self.coding.gaps(values) if self.coding else None

    @cached_property
    def free(self) -> Array | None:
        return union(self.gaps, self.unused)

    def present(self, values: Array) -> Array:
        """Those of these values, in the tile's shape, whose errors count."""
        return self._counted if values is self.values else self._without_free(values)

    def any_present(self, mask: Array) -> bool:
        return bool((mask if self.free is None else mask > self.free).any())

    @cached_property
    def _counted(self) -> Array:
        return self._without_free(self.values)

    def _without_free(self, values: Array) -> Array:
        return values.reshape(-1) if self.free is None else values[~self.free]

    def reshaped(self, shape: tuple[int, ...]) -> Self:
        gaps, unused = (mask if mask is None else mask.reshape(shape) for mask in (self.gaps, self.unused))
        return replace(self, values=self.values.reshape(shape), gaps=gaps, unused=unused)

    def bounded(self) -> Iterator["Tile"]:
        """The parts that have a bound each: the columns, or else the whole."""
        if not self.by_column:
            yield self
            return
        values, gaps = self.values.T.copy(), None if self.gaps is None else self.gaps.T.copy()
        for j, column in enumerate(values):
            extent = self.extent and self.extent.of_columns(j)
            yield Tile(column, None if gaps is None else gaps[j], None, self.coding, extent)


def union(*masks: Array | None) -> Array | None:
    """None if it marks nothing."""
    found = [mask for mask in masks if mask is not None and mask.any()]
    return np.asarray(reduce(np.logical_or, found)) if found else None
