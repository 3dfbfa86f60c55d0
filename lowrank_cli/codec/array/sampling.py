"""A sample of a flat array that no period of the array can mislead."""

import numpy as np

from lowrank_cli.runtime.types import Array

_GOLDEN = (5**0.5 - 1) / 2


def scattered(flat: Array, runs: int, length: int = 1) -> Array:
    """A run from each of so many equal parts. A fixed step could meet only one column, or only the margin."""
    if len(flat) <= runs * length:
        return flat
    edges = np.arange(runs + 1) * len(flat) // runs
    shares = np.arange(1, runs + 1) * _GOLDEN % 1
    starts = edges[:-1] + (shares * (np.diff(edges) - length + 1)).astype(np.intp)
    sample: Array = flat[np.add.outer(starts, np.arange(length)).ravel()]
    return sample
