"""Scattered gaps, filled with the means of their columns."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lowrank_cli.engine.forms import Gaps
from lowrank_cli.engine.kernels import with_precision
from lowrank_cli.engine.operators.entries import largest_entry
from lowrank_cli.formats.gaps import blocks_of, nothing_present, without
from lowrank_cli.runtime.types import Array, Block, RowSource


def fill_means(matrix: Any) -> tuple[Any, Gaps | None, int]:
    """The filled matrix less its wholly missing rows and columns, those gaps, and the entries filled.

    A matrix in memory is overwritten.
    """
    if matrix.dtype.kind not in "fc":
        return matrix, None, 0
    dense = matrix.nonzeros is None if isinstance(matrix, RowSource) else isinstance(matrix, np.ndarray)
    means, gaps, count = (_survey if dense else _survey_sparse)(matrix)
    if count and isinstance(matrix, RowSource):
        matrix = _FilledRows(matrix, means)
    elif count and dense:
        for block in blocks_of(matrix := np.require(matrix, requirements="W")):
            fill(block, means)
    elif count:
        matrix = fill(matrix, means)
    return (without(matrix, gaps), gaps, count) if any(map(len, gaps)) else (matrix, None, count)


def fill(block: Block, means: Array) -> Block:
    """In place, if the block may be written."""
    values = block if isinstance(block, np.ndarray) else block.data
    if not values.flags.writeable:
        return fill(block.copy(), means)
    if (missing := np.isnan(values)).any():
        values[missing] = means[missing.nonzero()[1] if values is block else block.indices[missing]]
    return block


def _survey(matrix: Any) -> tuple[Array, Gaps, int]:
    """Means are taken about each column's first value, so that a constant column stays exactly constant."""
    n = matrix.columns if isinstance(matrix, RowSource) else matrix.shape[1]
    origin, sums = np.zeros((2, n), with_precision(matrix.dtype, np.float64))
    present, empty_rows, m = np.zeros(n, int), [], 0
    for block in blocks_of(matrix):
        known = ~np.isnan(block)
        fresh = np.flatnonzero((present == 0) & known.any(axis=0))
        origin[fresh] = block[known[:, fresh].argmax(axis=0), fresh]
        with np.errstate(all="ignore"):
            sums += np.where(known, block - origin, 0).sum(axis=0)
        if not np.isfinite(sums).all():
            largest_entry(np.where(known, block, 0), m)  # reports the entry at fault
        present += known.sum(axis=0)
        empty_rows.append(m + np.flatnonzero(~known.any(axis=1)))
        m += len(block)
    if not present.any():
        raise nothing_present()
    gaps = Gaps(np.concatenate(empty_rows), np.flatnonzero(present == 0))
    count = (m - len(gaps.rows)) * (n - len(gaps.columns)) - int(present.sum())
    return origin + sums / present.clip(min=1), gaps, count


def _survey_sparse(matrix: Any) -> tuple[Array, Gaps, int]:
    """Only a stored NaN is missing. Nothing is left out: a column without a value becomes zero."""
    n = matrix.columns if isinstance(matrix, RowSource) else matrix.shape[1]
    origin, sums = np.zeros((2, n), with_precision(matrix.dtype, np.float64))
    stored, missing = np.zeros((2, n), int)
    m = 0
    for block in blocks_of(matrix):
        known = np.isfinite(block.data)  # the engine reports an infinite entry
        at, values = block.indices[known], block.data[known]
        origin[at[stored[at] == 0]] = values[stored[at] == 0]
        np.add.at(sums, at, values - origin[at])
        stored += np.bincount(at, minlength=n)
        missing += np.bincount(block.indices[~known], minlength=n)
        m += block.shape[0]
    present = (m - missing).clip(min=1)
    means = origin * (stored / present) + sums / present
    return means, Gaps(np.empty(0, int), np.empty(0, int)), int(missing.sum())


class _FilledRows(RowSource):
    def __init__(self, base: RowSource, means: Array) -> None:
        self._base, self._means, self.portable = base, means, base.portable
        self.rows, self.columns = base.rows, base.columns
        self.dtype, self.nonzeros = base.dtype, base.nonzeros

    def blocks(self, max_bytes: int, start: int = 0, stop: int | None = None) -> Iterator[Block]:
        return (fill(block, self._means) for block in self._base.blocks(max_bytes, start, stop))
