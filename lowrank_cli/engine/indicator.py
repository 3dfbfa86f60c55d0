"""The error indicator E = ‖A‖² − ‖B‖² (Theorem 1), with a bound on its own rounding error (Theorem 3)."""

import math

import numpy as np

from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.runtime.types import Array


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


def forecast(energies: Array, E: float, target: float) -> float:
    """Rows until the indicator falls from E to `target`, given ‖B[j]‖² of the rows so far.

    Call E / ‖B[j]‖² the reach: the rows that would use up E at the present pace. It changes
    linearly with the rank for all the usual spectra, with slope −1 for a flat one, 0 for
    exponential decay and above 0 for a power law. One formula therefore extrapolates them all.
    """
    if target >= E:
        return 0.0
    window = len(energies) // 3
    if not window or target <= 0:
        return math.inf
    recent, earlier = energies[-window:].sum(), energies[-2 * window : -window].sum()
    if min(recent, earlier) <= 1e-12 * E:
        return math.inf
    reach = window / math.log1p(recent / E)
    earlier_reach = window / math.log1p(earlier / (E + recent))
    slope = min(max((reach - earlier_reach) / window, -1.0), 0.5)
    reach = max(reach + slope * window / 2, 1.0)  # from the window's middle to its end
    e_folds = math.log(E / target)
    return reach * (math.expm1(slope * e_folds) / slope if slope else e_folds)
