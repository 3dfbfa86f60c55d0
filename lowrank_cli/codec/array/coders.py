"""The coders of a tile's body, and the choice between them."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from lowrank_cli.codec.array import lossless
from lowrank_cli.codec.array.parts import Coder
from lowrank_cli.codec.array.tiling import Shape
from lowrank_cli.codec.bounds import Size
from lowrank_cli.codec.predictive import decode as predictor
from lowrank_cli.codec.predictive import encode as predictor_search
from lowrank_cli.codec.problem import Ends, Problem
from lowrank_cli.codec.slab import decode as transform
from lowrank_cli.codec.slab import encode as transform_search
from lowrank_cli.runtime.types import Array

_CLOSE = 1.2  # an estimate within this factor of the other coder's bytes is worth a trial


class Candidate(NamedTuple):
    coder: Coder
    data: bytes
    decoded: Array | None = None  # where the coder knows it without decoding


def candidates(problem: Problem, knows_free: bool) -> Iterator[Candidate]:
    """Bodies that should meet the bound, the best first. `knows_free`: the decoder has the same free mask."""
    transformed = (Candidate(Coder.TRANSFORM, data) for data in transform_search.candidates(problem))
    predicted = (Candidate(Coder.PREDICTOR, *each) for each in predictor_search.candidates(problem))
    if not knows_free:
        yield from transformed
    elif not problem.effort.searches or not (problem.bound.value or problem.values.dtype.kind in "biu"):
        yield from predicted
    elif isinstance(problem.bound, Size):
        yield from transformed
    else:
        first = list(islice(transformed, 1))
        if not first or predictor_search.estimate(problem) < _CLOSE * len(first[0].data):
            first += islice(predicted, 1)
        yield from chain(sorted(first, key=lambda each: len(each.data)), transformed, predicted)


def decode_body(
    coder: Coder, data: bytes, shape: Shape, dtype: np.dtype[Any], free: Array | None, ends: Ends
) -> Array:
    if coder == Coder.EXACT:
        return lossless.unpack(data, shape, dtype)
    if coder == Coder.TRANSFORM:
        return transform.decode(data, shape, dtype, ends)
    return predictor.decode(data, shape, dtype, free)
