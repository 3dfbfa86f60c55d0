"""The coders of a tile's body, and the choice between them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from lowrank_cli.codec.array import lossless
from lowrank_cli.codec.array.parts import Coder
from lowrank_cli.codec.array.sampling import crop
from lowrank_cli.codec.array.tiling import Shape
from lowrank_cli.codec.bounds import EXACT, MaxError, Norm, Size
from lowrank_cli.codec.predictive import decode as predictor
from lowrank_cli.codec.predictive import encode as predictor_search
from lowrank_cli.codec.problem import Ends, Problem
from lowrank_cli.codec.slab import decode as transform
from lowrank_cli.runtime.types import Array

# Tuning constants.
_TRIAL, _TRIAL_SHARE = 1 << 14, 64  # entries that both coders are tried on, or one in so many if that is more
_CROPS = 6  # of which the busiest is taken, since most bytes go to such parts
# The transform must take under this share of the predictor's bytes on a crop, which gives that one little
# time to learn. Under a norm a near tie goes to the transform, whose trellis gains on any data.
_CLEARLY = {MaxError: 0.9, Norm: 0.99}
# The static predictor is twenty times quicker. A large tile gets it if a crop grows by no more than this.
_LARGE, _LITTLE_MORE = 1 << 19, 1.04
_HEADERS = 8  # bytes, within which a trial shows nothing


class Candidate(NamedTuple):
    coder: Coder
    data: bytes
    decoded: Array | None = None  # where the coder knows it without decoding


def candidates(problem: Problem, knows_free: bool) -> Iterator[Candidate]:
    """Bodies that should meet the bound, the best first. `knows_free`: the decoder has the same free mask."""
    transformed, predicted = _transformed(problem), _predicted(problem)
    values, bound = problem.values, problem.bound
    if not knows_free:
        return transformed
    is_small = values.size <= 1.5 * _TRIAL
    if not problem.effort.searches or (is_small and not bound.value):
        return predicted
    if is_small and not isinstance(bound, Size):
        first = sorted([*islice(transformed, 1), *islice(predicted, 1)], key=lambda each: len(each.data))
        return chain(first, transformed, predicted)
    trial, is_large = _trial(problem), values.size >= _LARGE
    may_transform = trial.bound.value or values.dtype.kind in "iu"
    to_beat = _bytes(_predicted(trial)) if may_transform or is_large else 0
    if may_transform and _bytes(_transformed(trial)) < _CLEARLY[type(trial.bound)] * to_beat + _HEADERS:
        return chain(transformed, predicted)
    if is_large and _bytes(_predicted(_static(trial))) + _HEADERS < _LITTLE_MORE * to_beat:
        predicted = _predicted(_static(problem))
    return chain(predicted, transformed) if bound.value else predicted


def exact_bytes(values: Array, free: Array | None) -> float:
    """About what the predictor takes without loss."""
    return predictor_search.estimate(Problem(values, EXACT, free))


def _transformed(problem: Problem) -> Iterator[Candidate]:
    from lowrank_cli.codec.slab import encode  # which loads the engine

    yield from (Candidate(Coder.TRANSFORM, data) for data in encode.candidates(problem))


def _predicted(problem: Problem) -> Iterator[Candidate]:
    return (Candidate(Coder.PREDICTOR, *each) for each in predictor_search.candidates(problem))


def _static(problem: Problem) -> Problem:
    return replace(problem, effort=replace(problem.effort, adaptive=False))


def _bytes(found: Iterator[Candidate]) -> float:
    return next((len(each.data) for each in found), math.inf)


def _trial(problem: Problem) -> Problem:
    """The busiest of a few crops. A size stands for the error that the predictor would leave at that size."""
    values, free, bound = problem.values, problem.free, problem.bound
    if isinstance(bound, Size):
        fits = exact_bytes(values, free) < bound.value
        bound = EXACT if fits else Norm(min(1e308, predictor_search.estimate(problem)))
    count = max(1, values.size - (0 if free is None else np.count_nonzero(free)))
    error = bound.value if isinstance(bound, MaxError) else bound.value / math.sqrt(count)

    def bits(box: tuple[Array, ...]) -> float:
        with np.errstate(all="ignore"):
            numbers = values[box].real.astype(float) / (error or 0.5)
            steps = np.diff((numbers if free is None else np.where(free[box], np.nan, numbers)).ravel())
            return float(np.nansum(np.log1p(np.abs(steps))))

    size = max(_TRIAL, values.size // _TRIAL_SHARE)
    box = max((crop(values.shape, size, number / _CROPS) for number in range(_CROPS)), key=bits)
    values, free = values[box], None if free is None else free[box]
    if not isinstance(bound, MaxError):
        own = values.size - (0 if free is None else np.count_nonzero(free))
        bound = Norm(bound.value * math.sqrt(own / count))
    return replace(problem, values=values, free=free, bound=bound, by_column=False)


def decode_body(
    coder: Coder, data: bytes, shape: Shape, dtype: np.dtype[Any], free: Array | None, ends: Ends
) -> Array:
    if coder == Coder.EXACT:
        return lossless.unpack(data, shape, dtype)
    if coder == Coder.TRANSFORM:
        return transform.decode(data, shape, dtype, ends)
    return predictor.decode(data, shape, dtype, free)
