"""Adaptive range coding of whole arrays.

Writer and Reader share their methods: each takes the values and returns them, and the Reader ignores
what it is given. One walk over the data therefore defines both directions.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import constriction
import numpy as np

from lowrank_cli.engine.types import Array

_TOTAL = 1 << 24  # the coder's probabilities are multiples of 1/_TOTAL
OCTAVES = 23
COUNT = 256  # what one sighting adds, so that a first guess can hold fractions of one
_MEMORY = 4096 * COUNT
_PART = 1 << 13
_CATEGORICAL = constriction.stream.model.Categorical(perfect=False)
_UNIFORM = constriction.stream.model.Uniform()


class Damaged(Exception):
    """The bytes are not what an encoder writes."""


class Statistics:
    """How often each symbol has come in each context, with the distant past fading."""

    def __init__(self, prior: Array) -> None:
        self._counts = prior.astype(np.int64)

    def weights(self) -> Array:
        """Integers that the coder takes as they are: it adds one to each, which fills _TOTAL exactly."""
        free = _TOTAL - self._counts.shape[1]
        weights = self._counts * free // self._counts.sum(axis=1, keepdims=True)
        weights[:, 0] += free - weights.sum(axis=1)
        return np.asarray(weights, np.float64)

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


class Channel(ABC):
    @abstractmethod
    def _code(self, symbols: Array, model: Any, parameters: Array) -> Array: ...

    def uniform(self, values: Array, sizes: Array) -> Array:
        """Each value is one of `range(size)`, and each size a power of two from 2 up."""
        return self._code(values, _UNIFORM, sizes.astype(np.int32, copy=False))

    def symbols(self, symbols: Array, contexts: Array, statistics: Statistics) -> Array:
        if not len(symbols):
            return symbols.astype(np.int32)
        weights, result = statistics.weights(), np.empty(len(symbols), np.int32)
        # The coder wants a row of weights for each symbol. A part at a time, they stay in the cache.
        for start in range(0, len(symbols), _PART):
            part = slice(start, start + _PART)
            result[part] = self._code(symbols[part], _CATEGORICAL, weights.take(contexts[part], axis=0))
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


class Writer(Channel):
    def __init__(self) -> None:
        self._coder = constriction.stream.queue.RangeEncoder()

    def _code(self, symbols: Array, model: Any, parameters: Array) -> Array:
        symbols = symbols.astype(np.int32, copy=False)
        self._coder.encode(symbols, model, parameters)
        return symbols

    def finish(self) -> bytes:
        return bytes(self._coder.get_compressed().astype("<u4"))


class Reader(Channel):
    def __init__(self, data: bytes) -> None:
        if len(data) % 4:
            raise Damaged("the coded stream ends inside a word")
        self._coder = constriction.stream.queue.RangeDecoder(np.frombuffer(data, "<u4").astype(np.uint32))

    def _code(self, symbols: Array, model: Any, parameters: Array) -> Array:
        try:
            decoded: Array = self._coder.decode(model, parameters)
        except AssertionError as error:
            raise Damaged("the coded stream is not valid") from error
        return decoded
