"""One step of a sweep: a block of rows in, what it adds to the totals out."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from lowrank_cli.engine import kernels
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.operators.centred import centre_sparse, column_means
from lowrank_cli.engine.operators.dense import Dense
from lowrank_cli.engine.operators.entries import in_double, is_safe, largest_entry, scale_for
from lowrank_cli.engine.operators.sparse import Sparse
from lowrank_cli.engine.types import Array, Block, RowSource

# Given a block and the same rows of a tall array: rows to stack, and a term to sum. Either may be absent.
Step: TypeAlias = Callable[[Operator, Any], tuple[Any, Any]]


@dataclass(frozen=True)
class Tally:
    """What a run of rows adds up to. The last three are gathered in the first pass only."""

    rows: int = 0
    term: Any = 0.0
    squared_norm: float = 0.0
    column_sums: Any = 0.0
    peak: float = 0.0  # about the largest entry, before scaling

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.rows + other.rows,
            self.term + other.term,
            self.squared_norm + other.squared_norm,
            self.column_sums + other.column_sums,
            max(self.peak, other.peak),
        )


@dataclass(frozen=True)
class Reader:
    """Turns a source's blocks into operators and takes a step on each. It can travel to a worker."""

    source: RowSource
    block_bytes: int
    center: bool
    shift: Array | None = None
    scale: float | None = None  # None until the first block has been seen
    surveying: bool = True

    def calibrated(self, first: Block) -> "Reader":
        """The first block's means stand in for the true ones, so that little is left to cancel."""
        first = in_double(first)
        scale = self.scale or scale_for(largest_entry(first))
        return replace(self, scale=scale, shift=column_means(first * scale) / scale if self.center else None)

    def visit(self, step: Step, block: Block, first_row: int, tall: Array | None) -> tuple[Any, Tally]:
        block = in_double(block)
        with np.errstate(all="ignore"):  # a scale that does not suit shows in `peak`
            peak = self._peak(block, first_row) if self.surveying else 0.0
            A = self._operator(block)
            rows, term = step(A, tall)
            if not self.surveying:
                return rows, Tally(A.shape[0], term)
            sums = A.project(np.ones((A.shape[0], 1), A.dtype))[0] if self.center else 0.0
            return rows, Tally(A.shape[0], term, A.squared_norm, sums, peak)

    def _peak(self, block: Block, first_row: int) -> float:
        norm = math.sqrt(kernels.squared_norm(block if isinstance(block, np.ndarray) else block.data))
        return norm if is_safe(norm) else largest_entry(block, first_row)

    def _operator(self, block: Block) -> Operator:
        if self.scale != 1:
            block = block * self.scale
        if self.shift is None:
            return Dense(block) if isinstance(block, np.ndarray) else Sparse(block)
        shift = self.shift * (self.scale or 1.0)
        return Dense(block - shift) if isinstance(block, np.ndarray) else centre_sparse(block, shift)
