"""The error indicator E = ‖A‖² − ‖B‖² (Theorem 1), with a bound on its own rounding error (Theorem 3)."""

import math

import numpy as np

from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.types import Array


class Indicator:
    """Unless `rigorous`, it bounds nothing, and whatever it leads to must be checked by one that is."""

    def __init__(self, A: Operator, rigorous: bool) -> None:
        self._A, self.rigorous = A, rigorous
        self.energies = np.empty(0)  # ‖B[j]‖² for each row
        self._accumulated_error = 0.0  # from rows of B that were not computed as QᴴA
        self._coarse_rounding = self._coarse_energy = 0.0  # of rows computed in a lower precision than A's
        self._start = 0  # the rank at which E was last measured
        self._measured: float | None = None

    def add(self, energies: Array, error_bound: float = 0.0, rounding: float = 0.0) -> None:
        if rounding:
            self._coarse_rounding = max(self._coarse_rounding, rounding)
            self._coarse_energy += float(energies.sum())
        self.energies = np.append(self.energies, energies)
        self._accumulated_error += error_bound

    def restart(self, measured: float) -> None:
        self._start, self._measured, self._accumulated_error = len(self.energies), measured, 0.0
        self._coarse_energy = 0.0

    @property
    def coarse(self) -> bool:
        return self._coarse_rounding > 0

    @property
    def E(self) -> float:
        start = self._A.squared_norm if self._measured is None else self._measured
        return start - float(self.energies[self._start :].sum())

    @property
    def error_bound(self) -> float:
        if not self.rigorous:
            return 0.0
        bound = self._bound(self._A.rounding, float(self.energies[self._start :].sum()))
        bound += self._bound(self._coarse_rounding, self._coarse_energy) + self._accumulated_error
        # An E below −bound is impossible, and must never pass for a small error.
        return bound if -bound <= self.E else self._A.squared_norm - self.E

    def bound_for(self, energy: float) -> float:
        """For any rows with this much energy."""
        return self._bound(max(self._A.rounding, self._coarse_rounding), energy)

    def _bound(self, rounding: float, energy: float) -> float:
        """Rows round at the size of A, and Cauchy–Schwarz gives the rest."""
        return rounding * math.sqrt(self._A.squared_norm) * math.sqrt(energy)

    def relative(self, E: float) -> float:
        return math.sqrt(max(E, 0) / self._A.squared_norm) if self._A.squared_norm else 0.0


def squared_errors(E: float, energies: Array) -> Array:
    """The squared error at ranks 0, 1, 2, ..., where E is the error with every row kept."""
    errors: Array = max(E, 0.0) + np.append(np.cumsum(energies[::-1])[::-1], 0.0)
    return errors


def rank_within(errors: Array, target: float, cap: int | None = None) -> int:
    """Row-by-row truncation: the first rank whose squared error is within the target, or else the last."""
    rank = min(int(np.count_nonzero(errors > target)), len(errors) - 1)
    return min(rank, cap or rank)
