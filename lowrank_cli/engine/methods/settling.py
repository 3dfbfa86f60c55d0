"""When to stop a Krylov iteration: once more blocks would no longer lower the trimmed rank."""

import numpy as np

from lowrank_cli.engine.basis import Basis, rank_within, squared_errors
from lowrank_cli.engine.types import Array

_SPACING = 1.08  # each check solves an eigenproblem, so the basis grows by this factor between them


class Settling:
    """Follows the error at the trimmed rank k, and extrapolates what is still to be gained.

    A gain of σₖ² is worth one unit of rank.
    """

    def __init__(self, basis: Basis) -> None:
        self._basis = basis
        self._marks = [0]  # the ranks at which checks fell due
        self._spectra: dict[int, Array] = {0: np.empty(0)}
        self.crowded = False  # a singular value may have more copies than were searched for

    def settled(self, random_starts: int) -> bool:
        basis, cap = self._basis, self._basis.options.rank_cap
        self.crowded = False
        due = basis.rank >= _SPACING * self._marks[-1] and basis.rank > self._marks[-1]
        if due:
            self._marks.append(basis.rank)
        if not (basis.met or (cap and basis.rank >= cap)):
            return False
        if not basis.options.trim:
            return True
        if not due and basis.E > 0.01 * basis.target:
            return False
        spectrum = self._spectrum(basis.rank)
        k = rank_within(squared_errors(basis.E, spectrum), basis.target, cap) or 1
        if self._proven(spectrum, k):
            return True
        self.crowded = _crowded(spectrum[:k], random_starts)
        if self.crowded:
            self._marks = [basis.rank]  # the gains so far say nothing of the copies not yet seen
        return due and self._gain_to_come(k) <= self._allowance(k) * spectrum[k - 1]

    def _allowance(self, k: int) -> float:
        """In units of σₖ². At a fixed rank the singular values themselves are wanted."""
        return 0.3 + 0.006 * k if self._basis.options.tol else 1e-3

    def _proven(self, spectrum: Array, k: int) -> bool:
        """A's singular values are at least B's, so B's own tail bounds the optimal rank from below."""
        basis = self._basis
        if not basis.options.tol:
            return bool(basis.E + basis.doubt <= 1e-3 * spectrum[k - 1]) or _negligible(basis, spectrum)
        bound = rank_within(squared_errors(0.0, spectrum), basis.target)
        return (
            bound > k
            or (basis.met and k <= 1.006 * bound and k != basis.options.max_rank)
            or k <= 1 <= basis.met
        )

    def _gain_to_come(self, k: int) -> float:
        if len(self._marks) < 3 or self._marks[-2] < k:
            return np.inf
        before, last, now = (self._error_at(k, rank) for rank in self._marks[-3:])
        gain, earlier_gain = last - now, before - last
        ratio = min(max(gain / earlier_gain if earlier_gain > 0 else 1.0, 0.2), 0.9)
        return gain * ratio / (1 - ratio)

    def _error_at(self, k: int, rank: int) -> float:
        """The squared error of the best rank-k part of the first `rank` rows, less the present E."""
        return float(self._spectrum(rank)[k:].sum() + self._basis.energies[rank:].sum())

    def _spectrum(self, rank: int) -> Array:
        if rank not in self._spectra:
            self._spectra[rank] = self._basis.spectrum(rank)
        return self._spectra[rank]


def _negligible(basis: Basis, spectrum: Array) -> bool:
    """Whether the basis already reaches down to rounding error."""
    return bool(spectrum[-1] <= basis.A.rounding**2 * basis.A.squared_norm / 1000)


def _crowded(spectrum: Array, random_starts: int) -> bool:
    """Lanczos finds no more copies of a singular value than it had random starting vectors."""
    copies = max(2, random_starts)
    first, last = spectrum[: max(0, len(spectrum) - copies + 1)], spectrum[copies - 1 :]
    return bool(np.any((first <= 1.002 * last) & (last > 1.01 * spectrum[-1])))
