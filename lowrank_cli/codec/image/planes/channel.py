"""Adaptive range coding of whole arrays."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lowrank_cli.codec import range_coder
from lowrank_cli.codec.range_coder import TOTAL, code_uniform
from lowrank_cli.runtime.compiling import compiled
from lowrank_cli.runtime.types import Array

OCTAVES = 23
COUNT = 256  # what one occurrence adds, so that a prior can hold fractions of one
_MEMORY = 4096 * COUNT


class Statistics:
    """How often each symbol has come in each context, with the distant past fading."""

    def __init__(self, prior: Array) -> None:
        self._counts = prior.astype(np.int64)

    def cumulative(self) -> Array:
        """For each context, the sums of its frequencies from 0 to TOTAL. None of them is zero."""
        counts = self._counts
        frequencies = 1 + counts * (TOTAL - counts.shape[1]) // counts.sum(axis=1, keepdims=True)
        sums = np.zeros((len(counts), counts.shape[1] + 1), np.int64)
        np.cumsum(frequencies, axis=1, out=sums[:, 1:])
        sums[:, 1:] += TOTAL - sums[:, -1:]  # the first symbol gets what is left
        return sums

    def record(self, symbols: Array, contexts: Array) -> None:
        counts = self._counts
        seen = np.bincount(contexts * counts.shape[1] + symbols, minlength=counts.size)
        counts += COUNT * seen.reshape(counts.shape)
        totals = np.maximum(counts.sum(axis=1, keepdims=True), _MEMORY)
        self._counts = -(-counts * _MEMORY // totals)


class Magnitudes(NamedTuple):
    """Statistics for integers."""

    small: Statistics  # of whether the magnitude is 0, 1, 2 or more
    octave: Statistics  # of the leading bit of what it has above 2


class Channel:
    """Reads `data`, or without it writes. Each method writes the values given, or ignores them and reads.

    It returns them either way, so one walk over the data defines both directions.
    """

    def __init__(self, data: bytes | None = None) -> None:
        self._writing = data is None
        self._coder = range_coder.writer(0) if data is None else range_coder.reader(data)

    def finish(self) -> bytes:
        return range_coder.finish(self._coder)

    def uniform(self, values: Array, sizes: Array) -> Array:
        """Each value is one of `range(size)`, and each size a power of two from 2 up."""
        self._code(_code_uniforms, result := values.astype(np.int32), sizes.astype(np.int32, copy=False))
        return result

    def symbols(self, symbols: Array, contexts: Array, statistics: Statistics) -> Array:
        result = symbols.astype(np.int32)
        if len(result):
            contexts = np.ascontiguousarray(contexts, np.int64)  # one type, so one compilation
            cumulative = statistics.cumulative()
            if self._writing and result.max() >= cumulative.shape[1] - 1:
                raise OverflowError("a number is too large for the picture's tables")
            self._code(range_coder.code_symbols, result, contexts, cumulative)
            statistics.record(result, contexts)
        return result

    def integers(self, values: Array, contexts: Array, statistics: Magnitudes) -> Array:
        result = self.symbols(np.minimum(np.abs(values), 3), contexts, statistics.small)
        large = np.flatnonzero(result == 3)
        if len(large):
            result[large] = 2 + self._positive(np.abs(values[large]) - 2, contexts[large], statistics.octave)
        signed = np.flatnonzero(result != 0)
        result[signed] *= 1 - 2 * self.uniform(values[signed] < 0, np.full(len(signed), 2, np.int32))
        return result

    def _positive(self, values: Array, contexts: Array, statistics: Statistics) -> Array:
        result: Array = 1 << self.symbols(np.frexp(values)[1] - 1, contexts, statistics)
        wide = result > 1
        result[wide] += self.uniform(values[wide] - result[wide], result[wide])
        return result

    def _code(self, kernel: Callable[..., None], values: Array, *model: Array) -> None:
        if self._writing:
            self._coder = range_coder.with_room(self._coder, len(values))
        kernel(self._coder, self._writing, values, *model)
        range_coder.check(self._coder)


@compiled
def _code_uniforms(coder: Array, writing: bool, values: Array, sizes: Array) -> None:
    for i in range(len(values)):
        bits = 1
        while 1 << bits < sizes[i]:
            bits += 1
        values[i] = code_uniform(coder, writing, values[i], bits)
