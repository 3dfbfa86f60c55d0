"""Stopping rules: what a tolerance means. Loads no NumPy, so that options are checked at once.

Methods lower ‖A − QB‖², which the indicator follows. So every rule names a `target` for that, which is
enough to meet it. A rule in another norm also overrides `met`, `rank_within` and `verify`, to stop sooner.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from numbers import Real
from typing import TYPE_CHECKING

from lowrank_cli.errors import UsageError

if TYPE_CHECKING:
    from lowrank_cli.engine.forms import Form
    from lowrank_cli.engine.operators.base import Operator
    from lowrank_cli.runtime.types import Array

SMALLEST_TOL = 1e-12  # below it, rounding alone can use up the tolerance


def check_tolerance(tol: object) -> None:
    if not (isinstance(tol, Real) and 0 < float(tol) < 1):
        raise UsageError(
            f"--tol {tol} is out of range. It is a relative error between 0 and 1: write 0.05 or 5%."
        )
    if float(tol) < SMALLEST_TOL:
        raise UsageError(
            f"--tol {tol} is below {SMALLEST_TOL:g}, the smallest that float64 can promise. "
            f"Use {SMALLEST_TOL:g} or more."
        )


def rank_within(errors: Array, target: float) -> int:
    """Row-by-row truncation: the first rank whose squared error is within the target, or else the last."""
    return min(int((errors > target).sum()), len(errors) - 1)


class Criterion(ABC):
    """Every squared error that it is given already includes the bound on its rounding."""

    check = staticmethod(check_tolerance)

    def __init__(self, tol: float) -> None:
        self.tol = tol

    @abstractmethod
    def target(self, A: Operator) -> float:
        """A squared Frobenius error that meets the rule. A is the user's matrix × A.context.rescaling."""

    def met(self, A: Operator, Q: Array, E: float) -> bool:
        """Whether the basis Q, which leaves the squared error E, may stop growing."""
        return self.target(A) >= E

    def rank_within(self, A: Operator, errors: Array) -> int:
        """The least rank that meets the rule, or else the last, given the squared errors from rank 0 up."""
        return rank_within(errors, self.target(A))

    def verify(self, A: Operator, result: Form, E: float) -> bool:
        """The verdict on the factors as they will be written, whose squared error is E."""
        return self.target(A) >= E

    def digits_needed(self, A: Operator | None) -> float:
        """How many digits of ‖A‖ the arithmetic must keep. Without A, the most that any matrix could need."""
        if A is None or not self.target(A):
            return -math.log10(SMALLEST_TOL)
        return math.log10(A.squared_norm / self.target(A)) / 2

    def finer_than(self, tol: float, A: Operator | None = None) -> bool:
        """Whether it needs more digits than this relative tolerance does."""
        return self.digits_needed(A) > -math.log10(tol)


class Relative(Criterion):
    """‖A − QB‖_F ≤ tol ‖A‖_F."""

    def target(self, A: Operator) -> float:
        return self.tol**2 * A.squared_norm

    def digits_needed(self, A: Operator | None) -> float:
        return -math.log10(self.tol)


class FixedRank(Criterion):
    """Promises no error. Only a zero residual ends the growth before the rank is reached."""

    def target(self, A: Operator) -> float:
        return 0.0

    def rank_within(self, A: Operator, errors: Array) -> int:
        return len(errors) - 1

    def verify(self, A: Operator, result: Form, E: float) -> bool:
        return True

    def digits_needed(self, A: Operator | None) -> float:
        return 0.0


CRITERIA: dict[str, type[Criterion]] = {"relative": Relative}
