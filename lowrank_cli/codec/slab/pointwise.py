"""A bound on each entry's error: a transform does most of it, and corrections fix the outliers.

A correction is a whole number of steps of twice the bound. Corrections alone are plain scalar
quantisation, which is best where no transform helps.
"""

import math
from dataclasses import replace

import numpy as np

from lowrank_cli.codec.slab import tucker
from lowrank_cli.codec.slab.estimate import StepRule
from lowrank_cli.codec.slab.header import code_of, step_of
from lowrank_cli.codec.slab.plan import SlabPlan, make_plan
from lowrank_cli.codec.slab.slab import Slab
from lowrank_cli.codec.slab.stream import Stream
from lowrank_cli.runtime.types import Array

# Tuning constants. A larger step leaves more to correct.
_FIRST_STEP = 1.35  # times the bound
_STRIDE, _MOST_STRIDES = 1.3, 5
_WORTHWHILE = 0.997  # a stride must shrink the size to this share

_ROUNDING = 2.0**-42  # four times the spacing of the largest numbers in units, which are below 2⁹


def within_max(slab: Slab, limit: float) -> list[bytes]:
    """Encodings that should meet the bound, the shortest first."""
    allowance = _allowance(slab, limit)
    if allowance < 2 * _ROUNDING:
        return []
    step, correction = _FIRST_STEP * allowance, code_of(2 * (allowance - _ROUNDING))
    slab.fill_gaps(_always(step))
    # Whole numbers are never half an odd step from a multiple of it, so they need no margin.
    found = [_corrections_alone(slab, code_of(2 * allowance) if slab.dtype.kind in "biu" else correction)]
    for _ in range(2):
        plan = make_plan(slab, _always(step))
        if plan.header.axes == slab.header.axes:
            break  # no transform helps
        data, strides = _descend(slab, plan, limit, correction)
        del plan
        found.append(data)
        if abs(strides) < 2 or len(data) > len(found[0]):
            break
        step *= _STRIDE**strides  # far enough to call for other ranks
    return sorted(found, key=len)


def _always(step: float) -> StepRule:
    return lambda counts, truncated: step


def _descend(slab: Slab, plan: SlabPlan, limit: float, correction: int) -> tuple[bytes, int]:
    """The shortest encoding on the way downhill from the plan's step, and how many strides away it is."""
    best, at = _corrected(slab, plan, plan.step, limit, correction), 0
    for direction in (1, -1):
        while abs(at) < _MOST_STRIDES:
            data = _corrected(slab, plan, plan.step * _STRIDE ** (at + direction), limit, correction)
            if len(data) > _WORTHWHILE * len(best):
                break
            best, at = data, at + direction
        if at:
            break
    return best, at


def _allowance(slab: Slab, limit: float) -> float:
    """How far, in units, a number may be off before it is rounded to the slab's type."""
    if slab.dtype.kind in "biu":
        return slab.in_units(math.floor(limit) + 0.5)
    allowance = slab.in_units(limit) / math.sqrt(slab.parts)
    # Rounding at most doubles an error, since the true value is one of those that it can round to.
    return max(allowance - slab.spacing() / 2, allowance / 2)


def _corrections(slab: Slab, approximation: Array, limit: float, code: int) -> Array:
    corrections = slab.real()
    corrections -= approximation
    corrections /= step_of(code)
    _round_outwards(slab, corrections)
    for piece, errors in slab.errors(approximation, 1.0, math.inf):
        corrections.reshape(-1, slab.parts)[piece][errors <= limit] = 0
    return np.rint(corrections, out=corrections)


def _round_outwards(slab: Slab, corrections: Array) -> None:
    """An entry at an end of the range must reach it, and may pass it."""
    for end, outwards in zip(slab.ends, (np.floor, np.ceil), strict=True):
        if end is not None:
            outwards(corrections, out=corrections, where=slab.flat.reshape(corrections.shape) == end)


def _corrected(slab: Slab, plan: SlabPlan, step: float, limit: float, correction: int) -> bytes:
    code, points = plan.quantise(step)
    corrections = _corrections(
        slab, slab.snapped(plan.synthesise(points), step_of(code)) * step_of(code), limit, correction
    )
    return plan.pack(code, points, correction, corrections) if corrections.any() else plan.pack(code, points)


def _corrections_alone(slab: Slab, code: int) -> bytes:
    header, stream = replace(slab.header, correction=code), Stream()
    corrections = slab.real()
    corrections /= step_of(code)
    _round_outwards(slab, corrections)
    stream.corrections(header.axes, tucker.to_bands(np.rint(corrections, out=corrections), header.axes))
    return header.pack() + stream.finish()
