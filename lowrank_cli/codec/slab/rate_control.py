"""Rate control: the step at which a budget of squared error, or of bytes, is just used up."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np

from lowrank_cli.codec.search import Guess, search
from lowrank_cli.codec.slab import estimate, tucker, wavelet
from lowrank_cli.codec.slab.header import step_of
from lowrank_cli.codec.slab.plan import SlabPlan, make_plan
from lowrank_cli.codec.slab.slab import Slab
from lowrank_cli.runtime.types import Array

T = TypeVar("T")
Load = Callable[[list[Array], float], float]  # the share of the budget that a core with this step takes

_WASTE = 0.004  # the search stops within this share of the best size
_FEW_BITS = 24  # or within these
_RESOLVED = 1e-10  # a difference of two energies is good for this share of them
_TICKS = 1 << 20  # in the first guess, since the search counts in whole numbers
_REACH = 16  # a step this many times off the guess wants other bases and ranks
_SAFETY_FACTORS = (1, 4, 64)  # by which the first guess divides the budget
_SIZE_PLANS = 3


class _OutOfReach(Exception):
    pass


def within_norm(slab: Slab, limit: float) -> Iterator[bytes]:
    """Encodings that should meet the bound, each more careful than the one before."""
    budget = slab.in_units(limit) ** 2
    for safety in _SAFETY_FACTORS if budget else ():

        def rule(counts: Array, lost: float, allowed: float = budget / safety) -> float:
            # Truncation is judged before the step is known, so it can take more than is allowed.
            left = max(allowed - lost, allowed / 64)
            return estimate.largest_step(lambda step: estimate.error(counts, step) <= left)

        plan = make_plan(slab, rule)
        if core_load := _core_load(slab, plan, budget):
            yield from _meet_norm(plan, core_load, budget)
        yield from _meet_norm(plan, partial(_real_load, slab, plan, limit), budget)


def _real_load(slab: Slab, plan: SlabPlan, limit: float, points: list[Array], step: float) -> float:
    return slab.load(slab.snapped(plan.synthesise(points), step), step, limit)


def _core_load(slab: Slab, plan: SlabPlan, budget: float) -> Load | None:
    """Singular vectors and cosines are orthonormal, so the error can be found without expanding them.

    That leaves out gaps and clipping, and takes rounding for noise.
    """
    integers, size = slab.dtype.kind in "biu", math.prod(plan.header.shape)
    rounding, (shape, axes) = size * slab.spacing() ** 2 / 12, tucker.layout(plan.header.axes)
    if not slab.is_plain or rounding > budget / 100 or (integers and math.prod(shape) > size / 2):
        return None

    def load(points: list[Array], step: float) -> float:
        errors = wavelet.synthesise(
            [p * step - b for p, b in zip(points, plan.bands, strict=True)], shape, axes
        )
        return (float(np.vdot(errors, errors)) + plan.truncated + 1.2 * rounding) / budget

    return load if budget > _RESOLVED * plan.energy else None


def _meet_norm(plan: SlabPlan, load_of: Load, budget: float) -> Iterator[bytes]:
    latest: dict[float, tuple[int, list[Array]]] = {}  # to keep an earlier core too would take its memory

    def attempt(step: float) -> tuple[float, float]:
        latest.clear()
        latest[step] = plan.quantise(step)
        load = load_of(latest[step][1], step_of(latest[step][0]))
        if load > 1 and step <= max(plan.finest, plan.step / _REACH):
            raise _OutOfReach
        return load, step

    spare_bits = _FEW_BITS + _WASTE * float(estimate.bits(plan.counts, plan.step))
    slack = min(max(spare_bits * estimate.PRICE * plan.step**2 / budget, 1e-4), 0.1)
    if step := _search(attempt, plan.step, max(_slope(estimate.error, plan) / budget, 0.01), slack):
        yield plan.pack(*(latest.pop(step, None) or plan.quantise(step)))


def within_size(slab: Slab, size: int) -> bytes | None:
    finest = slab.spacing() / 8  # rounding to the slab's type hides the gain from a smaller step
    allowed, best = 8.0 * size, b""

    def rule(counts: Array, lost: float) -> float:
        return max(finest, estimate.largest_step(lambda step: estimate.bits(counts, step) > allowed))

    # The vectors are stored for the plan's step, and can leave the core too much room or none.
    for _ in range(_SIZE_PLANS):
        plan = make_plan(slab, rule)
        data = _meet_size(plan, size, finest) or b""
        best = max(best, data, key=len)
        if len(best) > 0.9 * size or (data and plan.step <= max(finest, plan.finest)):
            break
        allowed *= size / len(data) if data else 1 / 6
        del plan
    return best or None


def _meet_size(plan: SlabPlan, size: int, finest: float) -> bytes | None:
    def attempt(step: float) -> tuple[float, bytes]:
        data = plan.pack(*plan.quantise(max(step, finest)))
        if len(data) > size and step >= plan.step * _REACH:
            raise _OutOfReach
        if len(data) <= size and step <= max(finest, plan.finest):
            return 1, data  # more bytes would not help
        return len(data) / size, data

    slope, slack = min(_slope(estimate.bits, plan) / (8 * size), -0.01), min(_WASTE + 4 / size, 0.5)
    return _search(attempt, plan.step, slope, slack)


def _slope(measure: Callable[[Array, float], Array], plan: SlabPlan) -> float:
    """Against the logarithm of the step."""
    below, above = (float(measure(plan.counts, plan.step * math.exp(change))) for change in (-0.1, 0.1))
    return (above - below) / 0.2


def _search(attempt: Callable[[float], tuple[float, T]], step: float, slope: float, slack: float) -> T | None:
    def in_ticks(ticks: int) -> tuple[float, tuple[float, T]]:
        load, result = attempt(step * ticks / _TICKS)
        return load, (load, result)

    try:
        load, result = search(in_ticks, Guess(_TICKS, slope), slack)
    except _OutOfReach:
        return None
    return result if load <= 1 else None
