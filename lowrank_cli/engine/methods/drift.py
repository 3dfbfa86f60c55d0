"""Partial reorthogonalisation: a Lanczos block passes over all of Q only when it may have drifted.

The three-term recurrence hands on the overlaps of the last two blocks with the older ones, enlarged.
While they stay below √eps, the Ritz values are those of an orthonormal basis (H. D. Simon, 1984).
"""

import math

import numpy as np

from lowrank_cli.engine import kernels
from lowrank_cli.engine.orthogonal import orthonormalise
from lowrank_cli.runtime.types import Array


class Drift:
    def __init__(self, unit: float) -> None:
        """`unit` is the arithmetic's eps, or 0 where Q must stay orthonormal to rounding."""
        self._unit = unit
        self._before = self._last = unit  # cautious estimates of the overlaps of the last two blocks
        self._worst = 0.0  # and of any block
        self._largest = self._smallest = 0.0  # singular values of the last block's R
        self.norm = 0.0  # of A Aᴴ, as far as it has shown

    def orthonormalise(self, Y: Array, Q: Array) -> Array:
        """Overwrite Y, which is orthogonal to the last two blocks, and return its R."""
        R = np.eye(Y.shape[1])
        if self._overlap(self._smallest) < math.inf:  # the last R is a good guess at this one
            s = kernels.svd(R := orthonormalise(Y)[1])[1]
            if (overlap := self._overlap(s[-1])) < math.inf:
                self._advance(overlap, s)
                return R
        C, triangle = orthonormalise(Y, Q)
        s, taken = kernels.svd(triangle @ R)[1], np.linalg.norm(C @ R)
        # What is taken off along Q brings Q's own overlaps with it.
        self._advance(self._unit + self._worst * (taken / s[-1] if taken < s[-1] else 1), s)
        return np.asarray(triangle @ R)

    def widen(self) -> None:
        """The next block has random columns, which overlap everything."""
        self._smallest = 0.0

    def narrow(self) -> None:
        """A direction is left out, so the recurrence no longer holds."""
        self.norm = math.inf

    def _advance(self, overlap: float, s: Array) -> None:
        self._before, self._last, self._worst = self._last, float(overlap), max(self._worst, float(overlap))
        self._largest, self._smallest = float(s[0]), float(s[-1])

    def _overlap(self, smallest: float) -> float:
        """Of a block whose R has this smallest singular value; infinite if it is too large to bear."""
        inherited = self.norm * self._last + self._largest * self._before
        return inherited / float(smallest) if inherited < math.sqrt(self._unit) * smallest else math.inf
