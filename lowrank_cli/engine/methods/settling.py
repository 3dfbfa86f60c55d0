"""When to stop a Krylov iteration: once more blocks would no longer lower the trimmed rank."""

import math
from typing import NamedTuple

import numpy as np

from lowrank_cli.engine.basis import Basis, rank_within, squared_errors
from lowrank_cli.engine.types import Array

_SPACING = 1.1  # each check solves an eigenproblem, so the basis grows by this factor between them
_SPEED_UP = 1.25  # credited to Lanczos where the allowance has room for a misjudgement
_FORESIGHT = 1.5  # how many such spacings a forecast is trusted for


class _Watch(NamedTuple):
    """A cluster that may have further members."""

    level: float  # just below it
    members: int  # how many values reach that level
    since: int  # the step at which new random vectors were called for
    until: int  # the step by which they would have found more


class Settling:
    """Follows the squared error at the trimmed rank k, and extrapolates what is still to be gained.

    A gain of σₖ² is worth one unit of rank.
    """

    def __init__(self, basis: Basis) -> None:
        self._basis = basis
        self._marks = [0]  # the sizes of the basis at which checks fell due
        self._spectra: dict[int, Array] = {0: np.empty(0)}
        self.stop = math.inf  # the size of basis that is forecast to suffice
        self._starts: list[int] = []  # how many random vectors had been drawn by each step
        self._watch: _Watch | None = None
        self.crowded = False  # a singular value may have more copies than were searched for

    def settled(self, random_starts: int) -> bool:
        basis, cap = self._basis, self._basis.options.rank_cap
        self.crowded = False
        self._starts.append(random_starts)
        if due := basis.rank >= _SPACING * self._marks[-1]:
            self._marks.append(basis.rank)
        if not (basis.met or (cap and basis.rank >= cap)):
            return False
        if not basis.options.trim or basis.rank >= self.stop:
            return True
        if self.stop < math.inf or not (due or 0.01 * basis.target > basis.E):
            return False
        if self._watch and len(self._starts) <= self._watch.until + 1:
            self._marks = [basis.rank]  # past gains say nothing of unseen copies
            return False
        spectrum = self._spectrum(basis.rank)
        k = rank_within(squared_errors(basis.E, spectrum), basis.target, cap) or 1
        if self._proven(spectrum, k):
            return True
        self.crowded = self._watch_for_copies(spectrum, k)
        if due and not self.crowded:
            self.stop = self._forecast(k, self._allowance(k) * spectrum[k - 1])
        return basis.rank >= self.stop

    def _watch_for_copies(self, spectrum: Array, k: int) -> bool:
        """Whether a full cluster calls for new random vectors, and for time in which they can add to it."""
        watch, step = self._watch, len(self._starts) - 1
        complete = watch.members if watch and (spectrum >= watch.level).sum() <= watch.members else 0
        # Vectors drawn lately have found nothing yet, and do not count.
        seasoned = self._starts[max(step // 2, watch.since + 1 if watch else 0)]
        if not (level := _full_cluster(spectrum[complete:], k - complete, seasoned)):
            return False
        # Chebyshev's rate at which the cluster outgrows what Q has not caught, from a start of 1/√n.
        rival = max(spectrum[max(k, len(spectrum) // 2) - 1], 1e-6 * level)
        rate = 2 * math.acosh(math.sqrt(max(level / rival, 1.005)))
        patience = min(step, 2 + math.ceil(math.log(4 * math.sqrt(min(self._basis.A.shape))) / rate))
        self._watch = _Watch(level, int((spectrum >= level).sum()), step, step + patience)
        return True

    def _allowance(self, k: int) -> float:
        """In units of σₖ²: under 1% of the rank, plus one. At a fixed rank the values themselves count."""
        return min(0.3 + 0.01 * k, 0.85 * (1 + k // 100)) if self._basis.options.tol else 1e-3

    def _proven(self, spectrum: Array, k: int) -> bool:
        """Whether rank k is as good as optimal, whatever else A holds."""
        basis = self._basis
        noise = basis.A.rounding * basis.A.squared_norm
        if noise >= basis.E and spectrum[-1] <= basis.A.rounding * noise / 1000:
            return True  # all that is left is rounding error
        if not basis.options.tol or k == basis.options.max_rank:
            return bool(basis.E + basis.doubt <= 1e-3 * spectrum[k - 1])
        # A's singular values are at least B's, so B's own tail bounds the optimal rank from below.
        return k <= 1.006 * max(1, rank_within(squared_errors(0.0, spectrum), basis.target))

    def _forecast(self, k: int, allowed: float) -> float:
        """The size of basis at which no more than `allowed` is left to gain; infinite if that is far off.

        Gains are taken to shrink geometrically, which errs on the safe side: Lanczos speeds up.
        """
        if len(self._marks) < 3 or self._marks[-2] < k:
            return math.inf
        first, second, third = self._marks[-3:]
        before, last, now = (self._error_at(k, size) for size in (first, second, third))
        pace, earlier_pace = (last - now) / (third - second), (before - last) / (second - first)
        ratio = min(max(pace / earlier_pace if earlier_pace > 0 else 1.0, 0.2), 0.9)
        ratio **= _SPEED_UP if k >= 100 and self._basis.options.tol else 1
        to_come = (last - now) * ratio / (1 - ratio)
        steps = math.log(allowed / to_come, ratio) if to_come > allowed > 0 else 0.0
        # Until the basis has k columns, gains are large for want of columns, and flatter the ratio.
        return (
            third + steps * (third - second)
            if steps <= (_FORESIGHT if first >= k and not self._watch else 0)
            else math.inf
        )

    def _error_at(self, k: int, size: int) -> float:
        """The squared error of the best rank-k part of the first `size` rows, less the present E."""
        return float(self._spectrum(size)[k:].sum() + self._basis.energies[size:].sum())

    def _spectrum(self, size: int) -> Array:
        if size not in self._spectra:
            self._spectra[size] = self._basis.spectrum(size)
        return self._spectra[size]


def _full_cluster(spectrum: Array, k: int, random_starts: int) -> float:
    """A level just below a tight cluster above σₖ with a member for every random starting vector; or 0.

    Lanczos finds no more copies of a singular value than that, and near copies only slowly.
    """
    if k < (members := max(2, random_starts)):
        return 0.0
    last = np.arange(members - 1, k)
    width = spectrum[last - members + 1] - spectrum[last]
    gap = spectrum[last] - spectrum[np.minimum(last + members // 2, len(spectrum) - 1)]
    full = (width <= 0.15 * gap) & (gap > 0.002 * spectrum[last]) & (spectrum[last] > 1.01 * spectrum[k - 1])
    return float((spectrum[last] - 0.05 * gap)[full][0]) if full.any() else 0.0
