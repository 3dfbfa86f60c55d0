"""Finds, from a sample, the evenly spaced values that an array's entries already lie on."""

import numpy as np

from lowrank_cli.codec.array.sampling import scattered
from lowrank_cli.codec.predictive.scales import MOST_POWER, TENS, Grid, Significant, Whole, blocks, ordinals
from lowrank_cli.runtime.types import Array

_NEARLY_ALL = 0.95
_PROBES = 128


def whole(values: Array) -> Whole:
    """Of integers: exactly, since the search for a common divisor mostly ends in the first block."""
    low, high, step = values.min(keepdims=True), values.max(keepdims=True), 0
    first = int(ordinals(low)[0])
    for block in [slice(0, 64), *blocks(len(values))]:
        above = (ordinals(values[block]) - first).view(np.uint64)
        if not step or (above // step * step != above).any():
            step = int(np.gcd.reduce(above, initial=step))
        if step == 1:
            break
    return Whole(first, step or 1, int(high[0]) - int(low[0]))


def decimal(sample: Array) -> Grid | None:
    """Decimals with a fixed number of places, whole numbers among them. The sample is sorted and distinct."""
    probes, most = scattered(sample, _PROBES), 2.0 ** np.finfo(sample.dtype).nmant
    tens = TENS[:, None]
    digits = np.rint(probes * tens)
    exact = ((digits / tens).astype(sample.dtype) == probes) & (
        np.abs(digits) * np.minimum(tens, 4) < 2 * most
    )
    if not len(enough := np.flatnonzero(exact.sum(axis=1) > _NEARLY_ALL * len(probes))):
        return None
    places = int(enough[0])
    digits = np.rint(sample * TENS[places])
    digits = digits[((digits / TENS[places]).astype(sample.dtype) == sample) & (np.abs(digits) < 2 * most)]
    step = int(np.gcd.reduce(np.diff(digits.astype(np.int64)))) if len(digits) > 16 else 1
    return Grid(float(digits[0] % step), float(step), places)


def significant(sample: Array) -> Significant | None:
    probes = scattered(sample[sample != 0], _PROBES)
    if len(probes) < 8:
        return None
    power = int(max(np.floor(np.log10(np.abs(sample[sample != 0], dtype=float).min())) - 1, -MOST_POWER))

    def fits(digits: int) -> bool:
        scale = Significant(digits, power)
        return bool(np.mean(scale.values(scale.indices(probes), sample.dtype) == probes) > _NEARLY_ALL)

    most = np.finfo(sample.dtype).precision - (sample.itemsize == 8)
    return (
        next(Significant(digits, power) for digits in range(1, most + 1) if fits(digits))
        if fits(most)
        else None
    )


def even(sample: Array) -> Grid | None:
    """Any spacing, as of packed data or of a coordinate. Entries lie on it but for their rounding."""
    if len(sample) < 8:
        return None
    points, rounding = sample.astype(float), float(np.spacing(np.abs(sample[[0, -1]]).max()))
    gaps = np.diff(points)
    if not 8 * rounding < (step := gaps.min()) < np.inf:
        return None
    for reach in (1.5, 6, 40, 1000, np.inf):  # each estimate is good enough to count the steps in wider gaps
        near = gaps[gaps < reach * step]
        if not len(near) or np.abs(near / step - (counts := np.rint(near / step))).max() > 0.3:
            return None
        step = near.sum() / counts.sum()
    grid = Grid(float(points[0]), float((points[-1] - points[0]) / counts.sum()))
    return (
        grid
        if np.abs(grid.values(grid.indices(points), points.dtype) - points).max() <= 4 * rounding
        else None
    )
