"""The quantiser step at which a limit on the error, or on the size, is just met."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

T = TypeVar("T")
LARGEST_STEP = 1 << 40
_MOST_TRIALS = 12  # a drawing's error moves in jumps and may never land near the limit
_LONGEST_STRIDE = math.log(16)


class Guess(NamedTuple):
    """Where to start. Thereabouts, the error rises, or the size falls, as step ** slope."""

    step: int
    slope: float


def search(attempt: Callable[[int], tuple[float, T]], guess: Guess, slack: float) -> T:
    """The result whose ratio is at most 1 and within `slack` of it, or else the nearest to that.

    `attempt(step)` gives the ratio, measured over allowed, and the result. This is the secant method
    on their logarithms, kept within a bracket.
    """
    step, slope = guess
    aim = math.log(1 - slack / 2)
    passed = failed = previous = None
    tried: set[int] = set()
    while step not in tried and (passed is None or len(tried) < _MOST_TRIALS):
        tried.add(step)
        ratio, result = attempt(step)
        x, y = math.log(step), math.log(min(max(ratio, 1e-9), 1e9))
        if ratio <= 1 or passed is None:
            best = result
        del result  # a result that is not kept must not weigh on the next attempt
        if 1 - slack <= ratio <= 1:
            break
        passed, failed = (x, failed) if ratio <= 1 else (passed, x)
        if previous is not None:
            secant = (y - previous[1]) / (x - previous[0])
            slope = secant if secant / slope > 0.1 else slope / 10
        previous = x, y
        x += min(max((aim - y) / slope, -_LONGEST_STRIDE), _LONGEST_STRIDE)
        if passed is not None and failed is not None and not 0 < (x - passed) / (failed - passed) < 1:
            x = (passed + failed) / 2
        elif round(math.exp(x)) == step:
            x = math.log(max(1, step + math.copysign(1, (aim - y) / slope)))
        step = min(max(round(math.exp(x)), 1), LARGEST_STEP)
    return best
