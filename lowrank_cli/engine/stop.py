"""When Algorithm 1 stops, and a forecast of how far off that is."""

import math

from lowrank_cli.engine import bounds, precision
from lowrank_cli.engine.basis import most_rows
from lowrank_cli.engine.indicator import Indicator
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.options import Options
from lowrank_cli.engine.types import Array


class Stop:
    def __init__(self, A: Operator, options: Options, indicator: Indicator) -> None:
        self._A, self._options, self._indicator = A, options, indicator
        self._result_dtype = precision.result_dtype(A, options)

    @property
    def target(self) -> float:
        """The squared error allowed; 0 at a fixed rank."""
        return (self._options.tol or 0.0) ** 2 * self._A.squared_norm

    @property
    def error_bound(self) -> float:
        """How far the squared error of the factors, as they will be returned, may exceed E."""
        if not self._indicator.rigorous:
            return 0.0
        output = bounds.output_rounding(self._A.dtype, self._result_dtype, self._A.squared_norm, self.target)
        return self._indicator.error_bound + output

    @property
    def met(self) -> bool:
        return len(self._indicator.energies) > 0 and self._indicator.E + self.error_bound <= self.target

    @property
    def rows_allowed(self) -> int:
        """How many more rows may be added: up to the rank cap, with oversampling if it is trimmed away."""
        cap, spare = self._options.rank_cap, self._options.extra_samples if self._options.trim else 0
        most = min(cap + spare, *self._A.shape) if cap else most_rows(self._A)
        return most - len(self._indicator.energies)

    @property
    def done(self) -> bool:
        return self.met or self.rows_allowed <= 0

    def rows_to_go(self) -> int:
        energies = self._indicator.energies
        rows: float = min(self.rows_allowed, min(self._A.shape) - len(energies))
        if len(energies) and self._options.tol:
            rows = min(rows, forecast(energies, self._indicator.E, self.target))
        return max(0, math.ceil(rows))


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
