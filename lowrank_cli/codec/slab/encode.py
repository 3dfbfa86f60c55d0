"""From an array to bytes."""

import math
from collections.abc import Iterator

import numpy as np

from lowrank_cli.codec.bounds import MAX_AIM, NORM_AIM, Bound, Norm, Size
from lowrank_cli.codec.slab.pointwise import within_max
from lowrank_cli.codec.slab.rate_control import within_norm, within_size
from lowrank_cli.codec.slab.slab import Slab, squared_share
from lowrank_cli.runtime.types import Array


def candidates(values: Array, bound: Bound, gaps: Array | None = None) -> Iterator[bytes]:
    """Encodings that should meet a Norm, a MaxError or a Size, the best first. The caller gives the verdict.

    The error at `gaps` does not count. Every other entry must be finite.
    """
    slab, limit = Slab(values, gaps), bound.value
    offset_alone, integers = slab.header.pack(), slab.dtype.kind in "biu"
    errors = slab.errors(np.broadcast_to(0.0, (len(slab.flat), slab.parts)), 1.0)  # of the offset alone
    if isinstance(bound, Size):
        varies = limit > len(offset_alone) and any(part.any() for _, part in errors)
        if varies and (data := within_size(slab, int(min(limit, 2**60)))):
            yield data
        if len(offset_alone) <= limit:
            yield offset_alone
    elif not isinstance(bound, Norm):
        limit *= 1 if integers and limit < 2**53 else MAX_AIM  # such integers are subtracted exactly
        yield from (
            [offset_alone] if all(part.max() <= limit for _, part in errors) else within_max(slab, limit)
        )
    elif squared_share(errors, limit := limit * NORM_AIM, enough=1) <= 1:
        yield offset_alone
    elif integers and limit < 1:  # then no integer may change
        yield from within_max(slab, limit)
    else:
        yield from within_norm(slab, limit)
        yield from within_max(slab, limit / math.sqrt(len(slab.flat)))
