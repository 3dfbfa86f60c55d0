"""Values for the entries whose error does not count, chosen to be cheap to code."""

import math

import numpy as np

from lowrank_cli.codec.slab import estimate, tucker
from lowrank_cli.codec.slab.estimate import StepRule
from lowrank_cli.codec.slab.header import Axes
from lowrank_cli.runtime.compiling import compiled
from lowrank_cli.runtime.types import Array

# Tuning constants. The threshold falls by a constant factor each round.
_FIRST, _ROUGH = 5, 0.2  # thresholds, in spreads of the values
_NEAR, _LAST = 20, 2.5  # and in steps
_FACTOR, _MOST_ROUNDS = 1.8, 24
_FEW = 0.02  # so small a share of gaps is quick to settle
_MOMENTUM = 0.8


def fill_roughly(real: Array, places: Array, axes: Axes, rule: StepRule) -> None:
    """Before the bases are chosen: with wavelets, starting from the mean. The gaps hold zeros."""
    real.put(places, real.sum() / max(1, real.size - len(places)))
    wavelets, spread = tuple(axis._replace(basis="wavelet") for axis in axes), float(real.std())
    step = rule(estimate.joint_histogram(tucker.to_bands(real, wavelets)), 0.0)
    first, last = _FIRST * spread, min(_ROUGH * spread, _NEAR * step)
    if spread:
        rounds = min(round(math.log(first / last, _FACTOR)) + 1, _MOST_ROUNDS)
        _inpaint(real, places, wavelets, {}, np.geomspace(first, last, rounds))


def fill_closely(real: Array, places: Array, axes: Axes, factors: tucker.Factors, step: float) -> None:
    """In the chosen bases, down to the size of what the quantiser drops."""
    rounds = 5 if len(places) > _FEW * real.size else 2
    _inpaint(real, places, axes, factors, step * np.geomspace(_NEAR, _LAST, rounds))


def _inpaint(real: Array, places: Array, axes: Axes, factors: tucker.Factors, thresholds: Array) -> None:
    """Iterative shrinkage: drop the small coefficients, and take what then appears in the gaps."""
    previous = None
    for threshold in thresholds:
        bands = tucker.to_bands(tucker.project(real, axes, factors), axes)
        bands = [band.copy() if np.may_share_memory(band, real) else band for band in bands]
        for band in bands:
            _shrink(band.reshape(-1), threshold**2 + 1e-300)
        found = tucker.synthesise(bands, axes, factors, np.matmul).take(places)
        at_an_end = previous is None or threshold == thresholds[-1]
        real.put(places, found if at_an_end else found + _MOMENTUM * (found - previous))
        previous = found


@compiled(allocates=False)
def _shrink(values: Array, noise: float) -> None:
    for i in range(len(values)):
        values[i] *= values[i] ** 2 / (values[i] ** 2 + noise)
