"""A bound on each entry's error: a transform does most of it, and corrections fix the outliers.

A correction is a whole number of steps of twice the bound.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lowrank_cli.codec.array.sampling import scattered
from lowrank_cli.codec.slab import estimate, tucker
from lowrank_cli.codec.slab.estimate import StepRule
from lowrank_cli.codec.slab.header import code_of, step_of
from lowrank_cli.codec.slab.plan import SlabPlan, make_plan
from lowrank_cli.codec.slab.slab import Slab
from lowrank_cli.codec.slab.stream import Stream
from lowrank_cli.runtime.types import Array

# Tuning constants. A larger step leaves more to correct, and the total size is flat near its least.
_FIRST_STEP = 1.35  # times the bound, for choosing bases and ranks: what they truncate must be corrected
_COARSER = 1.3  # the step of the core, against that
_OUTLIERS = 0.012  # for each bit of the core: with fewer, the step is too small
_WORTHWHILE, _LONGEST_STRIDE, _MOST_PLANS = 1.5, 8, 3
_SAMPLE = 1 << 18

_ROUNDING = 2.0**-42  # four times the spacing of the largest numbers in units, which are below 2⁹


def within_max(slab: Slab, limit: float) -> Iterator[bytes]:
    """An encoding that should meet the bound, if the slab's precision allows one."""
    allowance = _allowance(slab, limit)
    if allowance < 2 * _ROUNDING:
        return
    step, correction = _FIRST_STEP * allowance, code_of(2 * (allowance - _ROUNDING))
    slab.fill_gaps(_always(step))
    for plans in range(1, _MOST_PLANS + 1):
        found = _encoded(slab, make_plan(slab, _always(step)), correction, plans == _MOST_PLANS)
        if isinstance(found, bytes):
            yield found
            return
        step *= found


def _encoded(slab: Slab, plan: SlabPlan, correction: int, last: bool) -> bytes | float:
    """Or the factor by which the plan's step is too small."""
    if plan.header.axes == slab.header.axes:  # no transform helps, and then neither does a core
        header, stream = replace(slab.header, correction=correction), Stream()
        corrections = _corrections(slab, slab.real() / step_of(correction))
        stream.corrections(header.axes, tucker.to_bands(corrections, header.axes))
        return header.pack() + stream.finish()
    code, points = plan.quantise(_COARSER * plan.step)
    errors = _errors(slab, plan, points, step_of(code), step_of(correction))
    if not last and (stride := _stride(plan, errors)) >= _WORTHWHILE:
        return stride
    corrections = _corrections(slab, errors)
    return plan.pack(code, points, correction, corrections) if corrections.any() else plan.pack(code, points)


def _always(step: float) -> StepRule:
    return lambda counts, truncated: step


def _allowance(slab: Slab, limit: float) -> float:
    """How far, in units, a number may be off before it is rounded to the slab's type."""
    if slab.dtype.kind in "biu":
        return slab.in_units(math.floor(limit) + 0.5)
    allowance = slab.in_units(limit) / math.sqrt(slab.parts)
    # Rounding at most doubles an error, since the true value is one of those that it can round to.
    return max(allowance - slab.spacing() / 2, allowance / 2)


def _errors(slab: Slab, plan: SlabPlan, points: list[Array], step: float, correction: float) -> Array:
    """What the core leaves, in steps of the corrections."""
    errors = slab.snapped(plan.synthesise(points), step)
    errors *= -step
    with np.errstate(all="ignore"):  # gaps may hold anything
        for piece, part in slab.pieces():
            own = errors.reshape(-1, slab.parts)[piece]
            own += part
            own /= correction
    errors.put(slab.gap_places, 0)
    return errors


def _stride(plan: SlabPlan, errors: Array) -> float:
    """By how much the step can grow before the outliers cost what the core saves.

    That is far only where a few coefficients share the error among all entries, as at a low rank.
    """
    sizes = np.abs(scattered(errors.reshape(-1), _SAMPLE // 64, 64))
    affordable = int(_OUTLIERS * float(estimate.bits(plan.counts, plan.step)) * len(sizes) / errors.size)
    if np.count_nonzero(sizes > 0.5 / _WORTHWHILE) > affordable or affordable >= len(sizes):
        return 1
    return 0.5 / max(float(np.partition(sizes, -1 - affordable)[-1 - affordable]), 0.5 / _LONGEST_STRIDE)


def _corrections(slab: Slab, errors: Array) -> Array:
    """An entry at an end of the range must reach it, and may pass it."""
    for end, outwards in zip(slab.ends, (np.floor, np.ceil), strict=True):
        if end is not None:
            outwards(errors, out=errors, where=slab.flat.reshape(errors.shape) == end)
    return np.rint(errors, out=errors)
