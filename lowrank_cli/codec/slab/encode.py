"""From an array to bytes."""

import struct
import zlib
from dataclasses import dataclass

import numpy as np

from lowrank_cli.codec.slab.bound import Bound
from lowrank_cli.codec.slab.decode import decode, describe
from lowrank_cli.engine.types import Array
from lowrank_cli.engine.watcher import Watcher


@dataclass(frozen=True)
class Encoded:
    data: bytes
    decoded: Array  # what `decode` returns for `data`
    bases: tuple[str, ...]  # for each axis: "singular", "cosine", "wavelet" or "none"
    ranks: tuple[int, ...]


def encode(
    values: Array, bound: Bound, gaps: Array | None = None, watcher: Watcher | None = None
) -> Encoded | None:
    """None if lossy coding cannot meet the bound. The error at `gaps` does not count."""
    counted = np.ones(values.shape, bool) if gaps is None else ~gaps
    exact = np.where(counted, values, 0).astype(complex if values.dtype.kind == "c" else float, order="C")
    real = exact.view(float)
    peak = float(np.abs(real).max()) or 1.0
    step = {"norm": 3.4 * bound.value / real.size**0.5, "max": 2 * bound.value, "size": peak / 1e6}[
        bound.kind
    ]
    while peak / 2**52 < step < np.inf:
        data = struct.pack("<d", step) + zlib.compress(np.rint(real / step).astype("<i8").tobytes(), 1)
        decoded = decode(data, values.shape, values.dtype)
        errors = np.abs(decoded - exact)[counted] / peak
        load = {"norm": np.linalg.norm(errors) * peak, "max": errors.max(initial=0) * peak, "size": len(data)}
        if load[bound.kind] <= bound.value:
            return Encoded(data, decoded, *describe(data, values.shape, values.dtype))
        step *= 2 if bound.kind == "size" else 0.8
    return None
