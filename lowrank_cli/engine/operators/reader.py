"""One step of a sweep: a block of rows in, what it adds to the totals out."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from lowrank_cli.engine.operators.base import Context, Operator
from lowrank_cli.engine.operators.centred import assemble, subtract_means
from lowrank_cli.engine.operators.entries import in_double, is_safe, largest_entry, rescaling_for
from lowrank_cli.engine.operators.moments import Moments, column_means
from lowrank_cli.engine.operators.scaled import Scaling
from lowrank_cli.runtime.types import Array, Block, RowSource

# Given a block and the same rows of a tall array: rows to stack, and a term to sum. Either may be absent.
BlockStep: TypeAlias = Callable[[Operator, Any], tuple[Any, Any]]


@dataclass(frozen=True)
class Tally:
    """What a run of rows adds up to. All but two are gathered in the first pass only."""

    rows: int = 0
    term: Any = 0.0
    squared_norm: float = 0.0
    column_sums: Any = 0.0
    peak: float = 0.0  # about the largest entry, before rescaling
    moments: Any = None  # in place of those three, if the columns are to be scaled

    @np.errstate(all="ignore")  # a first pass that overflows is repeated
    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.rows + other.rows,
            self.term + other.term,
            self.squared_norm + other.squared_norm,
            self.column_sums + other.column_sums,
            max(self.peak, other.peak),
            self.moments + other.moments if self.moments else other.moments,
        )


@dataclass(frozen=True)
class BlockReader:
    """Turns a source's blocks into operators and takes a step on each. It can travel to a worker."""

    source: RowSource
    block_bytes: int
    center: bool
    scale: bool = False
    by_vectors: bool = False  # for a worker, which has no other way to know
    shift: Array | None = None
    origin: Array | None = None  # of the moments, under `scale`
    scaling: Scaling | None = None  # in place of `shift`, under `scale`
    rescaling: float | None = None  # None until the first block has been seen
    first_pass: bool = True

    def calibrated(self, first: Block) -> "BlockReader":
        """The first block's means stand in for the true ones, so that little is left to cancel."""
        first = in_double(first)
        if self.scale:
            guess = Scaling.of(moments := Moments.of(first), self.center)
            return replace(self, origin=moments.origin, scaling=guess.provisional(moments.origin))
        peak, shift = largest_entry(first), None  # NaN is reported before it spreads to the means
        if self.center:
            shift = column_means(first)
            peak = largest_entry(subtract_means(first, shift)[0])
        return replace(self, rescaling=self.rescaling or rescaling_for(peak), shift=shift)

    def visit(self, step: BlockStep, block: Block, first_row: int, tall: Array | None) -> tuple[Any, Tally]:
        block, shift, rescaling = in_double(block), None, self.rescaling or 1.0
        moments = Moments.of(block, self.origin, first_row) if self.scale and self.first_pass else None
        with np.errstate(all="ignore"):  # a rescaling that does not suit shows in `peak`
            if self.shift is not None:
                block, shift = subtract_means(block, self.shift)
            if self.scaling:
                A, block = self.scaling.applied(block, Context(block.dtype), block.dtype)
            else:
                A = assemble(block, shift, Context(block.dtype, rescaling=rescaling))
            rows, term = step(A, tall)
            if moments or not self.first_pass:
                return rows, Tally(A.shape[0], term, moments=moments)
            norm = math.sqrt(A.squared_norm)
            peak = norm if is_safe(norm) and rescaling == 1 else largest_entry(block, first_row)
            sums = A.project(np.ones((A.shape[0], 1), A.dtype))[0] if self.center else 0.0
            return rows, Tally(A.shape[0], term, A.squared_norm, sums, peak)
