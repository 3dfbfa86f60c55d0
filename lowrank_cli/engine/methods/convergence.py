"""The convergence test on the Ritz values: whether more blocks would still lower the trimmed rank."""

import math
from typing import NamedTuple

import numpy as np

from lowrank_cli.engine import tuning
from lowrank_cli.engine.indicator import squared_errors
from lowrank_cli.engine.run import State
from lowrank_cli.runtime.types import Array


class _Cluster(NamedTuple):
    """A cluster of Ritz values that may have further members."""

    level: float  # just below it
    members: int  # how many values reach that level
    since: int  # the step at which new random vectors were called for
    until: int  # the step by which they would have found more


class Convergence:
    """Follows the squared error at the trimmed rank k, and extrapolates what is still to be gained.

    A gain of σₖ² is worth one unit of rank.
    """

    def __init__(self, state: State) -> None:
        self._state = state
        self._checkpoints = [0]  # the sizes of the basis at which checks fell due
        self._spectra: dict[int, Array] = {}
        self.final_size = math.inf  # the size of basis that is forecast to suffice
        self._starts: list[int] = []  # how many random vectors had been drawn by each step
        self._cluster: _Cluster | None = None
        self.cluster_saturated = False  # a cluster has a member for each random starting vector

    def reached(self, random_starts: int) -> bool:
        state, cap = self._state, self._state.options.rank_cap
        self.cluster_saturated = False
        self._starts.append(random_starts)
        if due := state.rank >= tuning.CHECK_SPACING * self._checkpoints[-1]:
            self._checkpoints.append(state.rank)
        if not (state.met or (cap and state.rank >= cap)):
            return False
        if not state.options.trim or state.rank >= self.final_size:
            return True
        E, energies = state.indicator.E, state.indicator.energies
        promising = tuning.PROMISING_SHARE * state.target > E or self._is_rest_at(energies[-1])
        if self.final_size < math.inf or not (due or promising):
            return False
        if self._cluster and len(self._starts) <= self._cluster.until + 1:
            self._checkpoints = [state.rank]  # the history restarts, as new members may yet appear
            return False
        spectrum = self._spectrum(state.rank)
        k = state.rank_within(squared_errors(E, spectrum)) or 1
        if self._proven(spectrum, k):
            return True
        self.cluster_saturated = self._needs_more_starts(spectrum, k)
        flat = self._is_rest_at(spectrum[-1]) and spectrum[k // 2] <= tuning.FLAT_TAIL * spectrum[-1]
        if flat and not (state.options.rank or self._cluster):
            return True  # on a flat tail any direction is as good as another
        if due and not self.cluster_saturated:
            self.final_size = self._forecast(k, self._allowance(k) * spectrum[k - 1])
        return bool(state.rank >= self.final_size)

    def _needs_more_starts(self, spectrum: Array, k: int) -> bool:
        """Whether a saturated cluster calls for new random vectors, and for steps in which they converge."""
        cluster, step = self._cluster, len(self._starts) - 1
        complete = cluster.members if cluster and (spectrum >= cluster.level).sum() <= cluster.members else 0
        # Starting vectors count only from the first half of the steps: later ones have not converged.
        converged_starts = self._starts[max(step // 2, cluster.since + 1 if cluster else 0)]
        if not (level := _saturated_cluster(spectrum[complete:], k - complete, converged_starts)):
            return False
        # A random vector has 1/√n of a missing member. By the Chebyshev bound that grows by e^rate a step
        # against the unconverged Ritz values. The gap is taken as 0.5% at least, to keep the wait finite.
        next_value = max(spectrum[max(k, len(spectrum) // 2) - 1], 1e-6 * level)
        rate = 2 * math.acosh(math.sqrt(max(level / next_value, 1.005)))
        patience = min(step, 2 + math.ceil(math.log(4 * math.sqrt(min(self._state.A.shape))) / rate))
        self._cluster = _Cluster(level, int((spectrum >= level).sum()), step, step + patience)
        return True

    def _allowance(self, k: int) -> float:
        """The gain that may be forgone, in σₖ²: under 1% of the rank, plus one."""
        if self._state.options.rank:
            return tuning.FIXED_RANK_ALLOWANCE
        return min(0.3 + 0.01 * k, tuning.ALLOWANCE * (1 + k // 100))

    def _proven(self, spectrum: Array, k: int) -> bool:
        """Whether rank k is as good as optimal, whatever else A holds."""
        state, noise = self._state, self._state.A.rounding * self._state.A.squared_norm
        if noise >= state.indicator.E and spectrum[-1] <= state.A.rounding * noise / 1000:
            return True  # all that is left is rounding error
        if state.options.rank or k == state.options.max_rank:
            left = state.indicator.E + state.indicator.error_bound
            return bool(left <= tuning.FIXED_RANK_ALLOWANCE * spectrum[k - 1])
        # A's singular values are at least B's, so B's own tail bounds the optimal rank from below.
        return k <= tuning.PROVEN_RANK * max(1, state.rank_within(squared_errors(0.0, spectrum)))

    def _is_rest_at(self, level: float) -> bool:
        """Whether E is what it would be if every value outside the basis were at this level."""
        state = self._state
        return bool(abs(state.indicator.E - (min(state.A.shape) - state.rank) * level) < 0.3 * level)

    def _forecast(self, k: int, allowed: float) -> float:
        """The size of basis at which no more than `allowed` is left to gain; infinite if that is far off.

        Gains are taken to shrink geometrically, which errs on the safe side: Lanczos speeds up.
        """
        if len(self._checkpoints) < 3 or self._checkpoints[-2] < k:
            return math.inf
        first, second, third = self._checkpoints[-3:]
        # Gains from below k columns come of adding columns, and make convergence look faster than it is.
        horizon = tuning.FORECAST_CHECKS if first >= k and not self._cluster else 0
        first = max(first, k)
        before, last, now = (self._error_at(k, size) for size in (first, second, third))
        pace, earlier_pace = (last - now) / (third - second), (before - last) / max(second - first, 1)
        ratio = min(max(pace / earlier_pace if earlier_pace > 0 else 1.0, 0.2), 0.9)
        ratio **= tuning.SUPERLINEAR if k >= tuning.LARGE_RANK and not self._state.options.rank else 1
        to_come = (last - now) * ratio / (1 - ratio)
        steps = math.log(allowed / to_come, ratio) if to_come > allowed > 0 else 0.0
        return third + steps * (third - second) if steps <= horizon else math.inf

    def _error_at(self, k: int, size: int) -> float:
        """The squared error of the best rank-k part of the first `size` rows, less the present E."""
        dropped = self._spectrum(size)[k:].sum() if size > k else 0.0
        return float(dropped + self._state.indicator.energies[size:].sum())

    def _spectrum(self, size: int) -> Array:
        if size not in self._spectra:
            self._spectra[size] = self._state.ritz_values(size)
        return self._spectra[size]


def _saturated_cluster(spectrum: Array, k: int, random_starts: int) -> float:
    """A level just below a tight cluster above σₖ with a member for every random starting vector; or 0.

    Lanczos finds no more copies of a singular value than that, and near copies only slowly.
    """
    if k < (members := max(2, random_starts)):
        return 0.0
    last = np.arange(members - 1, k)
    width = spectrum[last - members + 1] - spectrum[last]
    gap = spectrum[last] - spectrum[np.minimum(last + members // 2, len(spectrum) - 1)]
    tight = (width <= tuning.CLUSTER_WIDTH * gap) & (gap > tuning.CLUSTER_GAP * spectrum[last])
    full = tight & (spectrum[last] > 1.01 * spectrum[k - 1])  # more copies of σₖ itself would gain nothing
    return float((spectrum[last] - 0.05 * gap)[full][0]) if full.any() else 0.0
