"""From an array to bytes."""

import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lowrank_cli.codec.slab.bound import Bound
from lowrank_cli.codec.slab.budget import within_norm, within_size
from lowrank_cli.codec.slab.decode import decode, describe
from lowrank_cli.codec.slab.pointwise import within_max
from lowrank_cli.codec.slab.slab import Slab, squared_share
from lowrank_cli.engine.types import Array
from lowrank_cli.engine.watcher import Watcher

# For whoever checks the error with other rounding: in a long sum, and in one subtraction.
_MARGINS = {"norm": 1e-6, "max": 1e-12, "size": 0}


@dataclass(frozen=True)
class Encoded:
    data: bytes
    decoded: Array  # what `decode` returns for `data`
    bases: tuple[str, ...]  # for each axis: "singular", "cosine", "wavelet" or "none"
    ranks: tuple[int, ...]


def encode(
    values: Array, bound: Bound, gaps: Array | None = None, watcher: Watcher | None = None
) -> Encoded | None:
    """None if lossy coding cannot meet the bound. The error at `gaps` does not count.

    Every other entry must be finite. The bound is checked on the array that the bytes decode to.
    """
    slab, limit = Slab(values, gaps), min(float(bound.value), sys.float_info.max)
    if not (slab.dtype.kind in "biu" and bound.kind == "max" and limit < 2**53):  # there the check is exact
        limit *= 1 - _MARGINS[bound.kind]
    bound = Bound(bound.kind, limit)
    for data in _candidates(slab, bound):
        decoded = decode(data, slab.shape, slab.dtype)
        if _meets(slab, bound, data, decoded):
            encoded = Encoded(data, decoded, *describe(data, slab.shape, slab.dtype))
            _explain(encoded, watcher or Watcher())
            return encoded
    return None


def _candidates(slab: Slab, bound: Bound) -> Iterator[bytes]:
    offset_alone, limit = slab.header.pack(), bound.value
    nothing = np.broadcast_to(0.0, (len(slab.flat), slab.parts))
    if _within(slab.errors(nothing, 1.0), Bound("max", 0) if bound.kind == "size" else bound):
        yield offset_alone
    elif bound.kind == "size":
        if limit > len(offset_alone) and (data := within_size(slab, int(min(limit, 2**60)))):
            yield data
        yield offset_alone
    elif bound.kind == "max" or (slab.dtype.kind in "biu" and limit < 1):  # then no integer may change
        yield from within_max(slab, limit)
    else:
        yield from within_norm(slab, limit)
        yield from within_max(slab, limit / math.sqrt(len(slab.flat)))


def _meets(slab: Slab, bound: Bound, data: bytes, decoded: Array) -> bool:
    return len(data) <= bound.value if bound.kind == "size" else _within(slab.errors_of(decoded), bound)


def _within(errors: Iterator[tuple[slice, Array]], bound: Bound) -> bool:
    if bound.kind == "max":
        return all(part.max() <= bound.value for _, part in errors)
    return squared_share(errors, bound.value, enough=1) <= 1


def _explain(encoded: Encoded, watcher: Watcher) -> None:
    names = {
        "singular": "singular vectors",
        "cosine": "cosines",
        "wavelet": "wavelets",
        "none": "no transform",
    }
    for i, (n, basis, rank) in enumerate(
        zip(encoded.decoded.shape, encoded.bases, encoded.ranks, strict=True)
    ):
        watcher.explain(f"axis {i}: {names[basis]}, rank {rank} of {n}")
