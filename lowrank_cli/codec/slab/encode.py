"""From an array to bytes."""

import math
from collections.abc import Iterator

import numpy as np

from lowrank_cli.codec.bounds import MAX_AIM, NORM_AIM, Bound, MaxError, Size
from lowrank_cli.codec.problem import NO_ENDS, Problem
from lowrank_cli.codec.slab.pointwise import within_max
from lowrank_cli.codec.slab.rate_control import within_norm, within_size
from lowrank_cli.codec.slab.slab import Slab

# How near an end a number moves to it, in 64ths of the step. Further spares repairs, and adds error.
_REACH = {"norm": 32, "max": 32}


def candidates(problem: Problem) -> Iterator[bytes]:
    """Encodings that should meet the bound, the best first. The caller gives the verdict."""
    reach = _REACH["max" if isinstance(problem.bound, MaxError) else "norm"]
    prefix = b"" if problem.ends == NO_ENDS else bytes([reach])
    return (prefix + data for data in _candidates(Slab(problem, reach), problem.bound, len(prefix)))


def _candidates(slab: Slab, bound: Bound, spent: int) -> Iterator[bytes]:
    offset_alone, integers, limit = slab.header.pack(), slab.dtype.kind in "biu", bound.value
    nothing = np.broadcast_to(0.0, (len(slab.flat), slab.parts))
    errors = (part.max() for _, part in slab.errors(nothing, 1.0, math.inf))  # of the offset alone
    if isinstance(bound, Size):
        limit -= spent
        if limit > len(offset_alone) and any(errors) and (data := within_size(slab, int(min(limit, 2**60)))):
            yield data
        if len(offset_alone) <= limit:
            yield offset_alone
    elif isinstance(bound, MaxError):
        limit *= 1 if integers and limit < 2**53 else MAX_AIM  # such integers are subtracted exactly
        yield from [offset_alone] if all(error <= limit for error in errors) else within_max(slab, limit)
    elif slab.load(nothing, 1.0, limit := limit * NORM_AIM, enough=1) <= 1:
        yield offset_alone
    elif integers and limit < 1:  # then no integer may change
        yield from within_max(slab, limit)
    else:
        yield from within_norm(slab, limit)
        yield from within_max(slab, limit / math.sqrt(len(slab.flat)))
