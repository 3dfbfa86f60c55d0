"""The step at which a budget of squared error, or of bytes, is just used up."""

import math
from collections.abc import Callable
from typing import TypeVar

from lowrank_cli.codec.search import Guess, search
from lowrank_cli.codec.slab import estimate
from lowrank_cli.codec.slab.header import step_of
from lowrank_cli.codec.slab.plan import Plan, make_plan
from lowrank_cli.codec.slab.slab import Slab, squared_share
from lowrank_cli.engine.types import Array

T = TypeVar("T")

_WASTE = 0.004  # the search stops within this share of the best size
_FEW_BITS = 24  # or within these
_TICKS = 1 << 20  # in the first guess, since the search counts in whole numbers
_REACH = 16  # a step this many times off the guess wants other bases and ranks
_SECOND_TRIES = (1, 4, 64)  # how much the guess errs on the safe side


class _OutOfReach(Exception):
    pass


def within_norm(slab: Slab, limit: float) -> bytes | None:
    if not (budget := slab.in_units(limit) ** 2):
        return None
    for caution in _SECOND_TRIES:

        def rule(counts: Array, lost: float, allowed: float = budget / caution) -> float:
            # Truncation is judged before the step is known, so it can take more than is allowed.
            return estimate.largest_step(
                lambda step: estimate.error(counts, step) <= max(allowed - lost, allowed / 64)
            )

        if data := _meet_norm(slab, make_plan(slab, rule), limit, budget):
            return data
    return None


def _meet_norm(slab: Slab, plan: Plan, limit: float, budget: float) -> bytes | None:
    latest: dict[float, tuple[int, list[Array]]] = {}  # to keep an earlier core too would take its memory

    def attempt(step: float) -> tuple[float, float]:
        latest.clear()
        code, points = latest[step] = plan.quantise(step)
        load = squared_share(slab.errors(plan.synthesise(points), step_of(code)), limit)
        if load > 1 and step <= max(plan.finest, plan.step / _REACH):
            raise _OutOfReach
        return load, step

    spare_bits = _FEW_BITS + _WASTE * float(estimate.bits(plan.counts, plan.step))
    slack = min(max(spare_bits * estimate.PRICE * plan.step**2 / budget, 1e-4), 0.1)
    step = _search(attempt, plan.step, max(_slope(estimate.error, plan) / budget, 0.01), slack)
    return plan.pack(*(latest.get(step) or plan.quantise(step))) if step else None


def within_size(slab: Slab, size: int) -> bytes | None:
    finest = slab.spacing() / 8  # rounding to the slab's type hides the gain from a smaller step
    for caution in _SECOND_TRIES:

        def rule(counts: Array, lost: float, allowed: float = 8 * size / caution) -> float:
            return max(finest, estimate.largest_step(lambda step: estimate.bits(counts, step) > allowed))

        if data := _meet_size(make_plan(slab, rule), size, finest):
            return data
    return None


def _meet_size(plan: Plan, size: int, finest: float) -> bytes | None:
    def attempt(step: float) -> tuple[float, bytes]:
        data = plan.pack(*plan.quantise(max(step, finest)))
        if len(data) > size and step >= plan.step * _REACH:
            raise _OutOfReach
        return 1 if len(data) <= size and step <= max(finest, plan.finest) else len(data) / size, data

    return _search(
        attempt, plan.step, min(_slope(estimate.bits, plan) / (8 * size), -0.01), min(_WASTE + 4 / size, 0.5)
    )


def _slope(measure: Callable[[Array, float], Array], plan: Plan) -> float:
    """Against the logarithm of the step."""
    return (
        float(
            measure(plan.counts, plan.step * math.exp(0.1)) - measure(plan.counts, plan.step / math.exp(0.1))
        )
        / 0.2
    )


def _search(attempt: Callable[[float], tuple[float, T]], step: float, slope: float, slack: float) -> T | None:
    def in_ticks(ticks: int) -> tuple[float, tuple[float, T]]:
        load, result = attempt(step * ticks / _TICKS)
        return load, (load, result)

    try:
        load, result = search(in_ticks, Guess(_TICKS, slope), slack)
    except _OutOfReach:
        return None
    return result if load <= 1 else None
