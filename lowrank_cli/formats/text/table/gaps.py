"""Missing cells: which words stand for one, and where a table may have them."""

import functools
import math
import re
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.gaps import fillable
from lowrank_cli.formats.text import numbers
from lowrank_cli.runtime.types import Array

Refusal: TypeAlias = Callable[[int, int], Exception]  # of the cell at this row and column of a block
_HIDDEN = re.compile(r"#+|\*\*+")  # a number too wide for a spreadsheet's cell or a Fortran field


@functools.lru_cache(256)
def gap_value(word: str) -> float | None:
    """NaN or an infinity, or None if the word stands for neither."""
    if not numbers.is_missing(word) or _HIDDEN.fullmatch(word):
        return None
    return float(word) if word.lower().lstrip("+-") in ("inf", "infinity") else math.nan


class Gaps:
    """Sees a table block by block, and refuses gaps that do not make up whole rows or whole columns."""

    def __init__(self, context: ReadContext) -> None:
        self._context = context
        self._absent: Array | None = None  # the gaps of the first row that has a value
        self._first: tuple[Refusal, int] | None = None  # that row, in case a later one fills its gaps

    def check(self, block: Array, refusal: Refusal | None = None) -> None:
        """A block without a `refusal` is known to be finite."""
        if self._context.keep_gaps or not len(block):
            return
        if refusal is None or np.isfinite(block).all():
            self._compare(np.zeros((1, block.shape[1]), bool))
            return
        if (infinite := np.isinf(block)).any():
            raise refusal(*np.argwhere(infinite)[0].tolist())
        missing = np.isnan(block)
        if not len(rows := np.flatnonzero(~missing.all(axis=1))):
            self._first = self._first or (refusal, 0)
            return
        if self._absent is None:
            self._first = refusal, int(rows[0])
        if (stray := self._compare(missing[rows])).any():
            row, column = np.argwhere(stray)[0].tolist()
            raise fillable(refusal(int(rows[row]), column))

    def finish(self) -> None:
        """Refuse a table that has nothing but gaps."""
        if self._absent is None and self._first:
            raise self._first[0](0, 0)

    def _compare(self, missing: Array) -> Array:
        """The gaps outside the absent columns, after making sure that those are still absent."""
        if self._absent is None:
            self._absent = missing[0].copy()
        if self._first and (filled := self._absent & ~missing.all(axis=0)).any():
            refusal, row = self._first
            raise fillable(refusal(row, int(filled.argmax())))
        stray: Array = missing & ~self._absent
        return stray
