"""Floats that take few values, as after quantising: these values in order, and each entry's place."""

import zlib

import numpy as np

from lowrank_cli.codec.array.sampling import scattered
from lowrank_cli.runtime.types import Array

_RUNS, _RUN = 32, 256  # of a sample, and the entries of each
_MOST_DISTINCT = 0.9  # of a sample; that admits about 40,000 equally likely values


def may_fit(values: Array, limit: float) -> bool:
    """Whether a sample has so few values that the whole may take no more than `limit` bytes."""
    if values.dtype.kind != "f" or values.itemsize < 4 or len(values) < _RUN:
        return False
    distinct, places = split(scattered(values, _RUNS, _RUN))
    once = np.count_nonzero(np.bincount(places) == 1)
    # Values that were seen once stand for others that the sample missed.
    if once > _MOST_DISTINCT * np.count_nonzero(places != np.bincount(places).argmax()):
        return False
    size = len(zlib.compress(places.view(np.uint8).reshape(len(places), -1).tobytes("F"), 1))
    return size * len(values) / len(places) + distinct.nbytes / 2 < 1.3 * limit


def split(values: Array) -> tuple[Array, Array]:
    """By their bits, which tell the zeros apart, and one NaN from another."""
    bits = values.view(f"i{values.itemsize}")
    distinct, _ = np.unique(bits, return_counts=True)  # which sorts, and that is quicker than hashing
    places = np.searchsorted(distinct, bits).astype(np.min_scalar_type(len(distinct) - 1))
    return distinct.view(values.dtype), places
