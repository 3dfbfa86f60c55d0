"""The cosines within a patch, and the filter across its edges."""

from functools import cache

import numpy as np

from lowrank_cli.runtime.types import Array

LAP_ONE = 1 << 11
# Below 1, this makes the windows fade to nothing at their ends, so that patch edges do not show.
_TAPER = 0.75


def cosines(size: int) -> Array:
    """The orthonormal DCT-II, one vector a row."""
    index = np.arange(size)
    vectors: Array = np.sqrt(2 / size) * np.cos(np.pi / size * np.outer(index, index + 0.5))
    vectors[0] = np.sqrt(1 / size)
    return vectors


@cache
def edge_filter(size: int, taper: float = _TAPER) -> Array:
    """The filter across a patch edge, in units of 1/LAP_ONE. What is even about the edge passes unchanged.

    It is the post-filter of a time-domain lapped transform (Tran, Liang and Tu, 2003).
    """
    half = size // 2
    middles = np.arange(half) + 0.5
    dct4 = np.sqrt(2 / half) * np.cos(np.pi / half * np.outer(middles, middles))
    dct4[0] *= taper
    odd = np.rint(LAP_ONE // 2 * cosines(half).T @ dct4).astype(np.int64)
    even = LAP_ONE // 2 * np.eye(half, dtype=np.int64)
    same, across = even + odd, even - odd
    return np.block([[same, across[:, ::-1]], [across[::-1], same[::-1, ::-1]]])
