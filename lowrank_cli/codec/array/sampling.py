"""Samples that no period of the array can mislead."""

import math

import numpy as np

from lowrank_cli.runtime.types import Array

_GOLDEN = (5**0.5 - 1) / 2
_RUN, _LONE_RUN = 24, 512  # entries that stay together along each axis of a crop, or along its only axis


def scattered(flat: Array, runs: int, length: int = 1) -> Array:
    """A run from each of so many equal parts. A fixed step could meet only one column, or only the margin."""
    return flat if len(flat) <= runs * length else flat[_places(len(flat), runs, length, 0)]


def _places(count: int, runs: int, length: int, phase: float) -> Array:
    edges = np.arange(runs + 1) * count // runs
    shares = (np.arange(1, runs + 1) * _GOLDEN + phase) % 1
    starts = edges[:-1] + (shares * (np.diff(edges) - length + 1)).astype(np.intp)
    places: Array = starts if length == 1 else np.add.outer(starts, np.arange(length)).ravel()
    return places


def crop(shape: tuple[int, ...], size: int, phase: float) -> tuple[Array, ...]:
    """An index of at most so many entries, as scattered runs along each axis. Each phase gives others."""
    sides, picks = list(shape), []
    while math.prod(sides) > size:
        sides[sides.index(max(sides))] = max(sides) * 7 // 8
    for axis, (whole, side) in enumerate(zip(shape, sides, strict=True)):
        runs = max(1, side // (_RUN if side < math.prod(sides) else _LONE_RUN))
        picks.append(_places(whole, runs, side // runs, phase * (1 + 6 * axis * _GOLDEN)))
    return np.ix_(*picks)
