"""How many more rows the tolerance will need, judged from the decay so far."""

import math

from lowrank_cli.engine.types import Array


def rows_to_go(energies: Array, E: float, target: float) -> float:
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
    folds = math.log(E / target)
    return reach * (math.expm1(slope * folds) / slope if slope else folds)
