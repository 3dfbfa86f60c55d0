"""A SciPy LinearOperator: products are all that it offers."""

from dataclasses import replace
from typing import Any

import numpy as np

from lowrank_cli.engine import kernels
from lowrank_cli.engine.kernels import adjoint
from lowrank_cli.engine.operators.base import Context, Operator
from lowrank_cli.engine.operators.centred import Centred, cancellation_of
from lowrank_cli.engine.operators.entries import largest_entry, rescaling_for
from lowrank_cli.errors import InputError
from lowrank_cli.runtime.types import Array

_PROBES = 8
_FEW_PRODUCTS = 100  # with a shorter side than this, the true norm costs no more than Lanczos
_MOST_CANCELLATION = 1e5  # beyond which the means must be found entry by entry


class Implicit(Operator):
    matrix_free = True

    def __init__(self, operator: Any, context: Context) -> None:
        super().__init__(operator.shape, kernels.with_precision(operator.dtype, np.float64), context)
        self._operator = operator
        # Two products find the rescaling, and check that they belong to one matrix.
        X = kernels.gaussian(np.random.default_rng(0), self.shape[1], 2, self.dtype)
        Y = self @ X
        if not np.isfinite(Y).all():
            raise InputError("The operator's products hold NaN or infinity. Check its matvec.")
        self.context.rescaling = rescaling_for(largest_entry(Y))
        Y *= self.context.rescaling
        gram = adjoint(Y) @ Y
        if not np.linalg.norm(self.project(Y) @ X - gram) <= 0.01 * np.linalg.norm(gram):
            raise InputError(
                "The operator's rmatvec is not the adjoint of its matvec. Check them, and that each "
                "returns a new array."
            )

    def _times(self, X: Array) -> Array:
        Y: Array = self.context.rescaling * np.asarray(self._operator.matmat(X), self.dtype)
        return Y

    def _project(self, Y: Array) -> Array:
        try:
            return self.context.rescaling * adjoint(np.asarray(self._operator.rmatmat(Y), self.dtype))
        except (NotImplementedError, TypeError) as error:
            raise InputError("The operator cannot apply its adjoint. Give it rmatvec or rmatmat.") from error

    def part(self, rows: slice, columns: slice) -> Array:
        """By products with columns of the identity (Remark 3.1), on whichever side needs fewer."""
        m, n = self.shape
        down, across = range(m)[rows], range(n)[columns]
        if len(down) < len(across):
            return self._project(np.eye(m, len(down), -down.start, self.dtype))[:, columns]
        return self._times(np.eye(n, len(across), -across.start, self.dtype))[rows]

    @property
    def rounding(self) -> float:
        """The operator rounds in its own precision."""
        own = self._operator.dtype if self._operator.dtype.kind in "fc" else np.float64
        return super().rounding * max(1.0, kernels.eps(own) / kernels.eps(self.dtype))


def probed(A: Operator, center: bool, seed: int) -> Operator | None:
    """A, centred if so asked, with Hutchinson's estimate for its norm. None if the true one is better.

    That is enough for a fixed rank, where no error is promised and the norm only guides the iteration.
    """
    if min(A.shape) < _FEW_PRODUCTS:
        return None
    rng, (m, n) = np.random.default_rng([seed, 1]), A.shape  # independent of the method's own Ω
    G = A @ kernels.gaussian(rng, n, _PROBES, A.dtype) / np.sqrt(_PROBES)
    raw = norm = kernels.squared_norm(G)
    if center:
        norm = kernels.squared_norm(G := G - G.mean(axis=0))
        if raw >= _MOST_CANCELLATION**2 * norm:
            return None
        shift = A.project(np.full((m, 1), 1 / m))[0]
        context = replace(A.context, mean=shift / A.context.rescaling)
        A = Centred(A, shift, norm, cancellation_of(raw, norm), context)
    A.probes, A.squared_norm = G, norm
    return A
