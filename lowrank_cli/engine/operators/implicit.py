"""A SciPy LinearOperator: products are all that it offers."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from lowrank_cli.engine import kernels
from lowrank_cli.engine.kernels import adjoint, as_double
from lowrank_cli.engine.operators.base import ALL, Operator, spans
from lowrank_cli.engine.operators.entries import largest_entry, scale_for
from lowrank_cli.engine.types import Array
from lowrank_cli.errors import InputError


class Implicit(Operator):
    def __init__(self, operator: Any, center: bool = False) -> None:
        super().__init__(operator.shape, kernels.with_precision(operator.dtype, np.float64))
        self._operator = operator
        self._shift = np.zeros(self.shape[1], self.dtype)
        self._probe()
        if center:
            # From the entries, and about the first row, so that a constant column's mean is that constant.
            self._shift = self.part(slice(1), ALL)[0]
            self.passes += 2
            offset = np.zeros_like(self._shift)
            for rows, columns in self._pieces():
                offset[columns] += self.part(rows, columns).sum(axis=0) / self.shape[0]
            self._shift = self._shift + offset
            self.mean = self._shift / self.scale
        self.squared_norm = self.squared_residual(np.empty((self.shape[0], 0)), np.empty((0, self.shape[1])))

    def _probe(self) -> None:
        """Find the scale, and check that the two products belong to one matrix."""
        X = kernels.gaussian(np.random.default_rng(0), self.shape[1], 2, self.dtype)
        Y = self @ X
        if not np.isfinite(Y).all():
            raise InputError("The operator's products hold NaN or infinity. Check its matvec.")
        self.scale = scale_for(largest_entry(Y))
        Y *= self.scale
        gram = adjoint(Y) @ Y
        if not np.linalg.norm(self.project(Y) @ X - gram) <= 0.01 * np.linalg.norm(gram):
            raise InputError(
                "The operator's rmatvec is not the adjoint of its matvec. Check them, and that each "
                "returns a new array."
            )

    def _pieces(self) -> list[tuple[slice, slice]]:
        m, n = self.shape
        return [(span, ALL) if m < n else (ALL, span) for span in spans(min(m, n), max(m, n))]

    def _times(self, X: Array) -> Array:
        Y: Array = self.scale * np.asarray(self._operator.matmat(X), self.dtype)
        if self._shift.any():
            Y -= self._shift @ X
        return Y

    def _project(self, Y: Array) -> Array:
        try:
            B = self.scale * adjoint(np.asarray(self._operator.rmatmat(Y), self.dtype))
        except (NotImplementedError, TypeError) as error:
            raise InputError("The operator cannot apply its adjoint. Give it rmatvec or rmatmat.") from error
        return B - np.outer(Y.sum(axis=0).conj(), self._shift) if self._shift.any() else B

    def sketch(self, omega: Array, less: tuple[Array, Array] | None = None) -> tuple[Array, Array]:
        self.passes += 1  # the two products cannot share a sweep
        return super().sketch(omega, less)

    def part(self, rows: slice, columns: slice) -> Array:
        """By products with columns of the identity (Remark 3.1), on whichever side needs fewer."""
        m, n = self.shape
        down, across = range(m)[rows], range(n)[columns]
        if len(down) < len(across):
            return self._project(np.eye(m, len(down), -down.start, self.dtype))[:, columns]
        return self._times(np.eye(n, len(across), -across.start, self.dtype))[rows]

    def squared_residual(self, Q: Array, B: Array) -> float:
        self.passes += 1
        Q, B = as_double(Q), as_double(B)
        return sum(kernels.squared_norm(self.part(i, j) - Q[i] @ B[:, j]) for i, j in self._pieces())

    def slabs(self) -> Iterator[Array]:
        self.passes += 1
        whole = self.part(ALL, ALL)
        yield whole if self.shape[0] > self.shape[1] else adjoint(whole)

    @property
    def rounding(self) -> float:
        """The operator rounds in its own precision, at the size of the matrix before centring."""
        own = self._operator.dtype if self._operator.dtype.kind in "fc" else np.float64
        means = self.shape[0] * kernels.squared_norm(self._shift)
        coarser = max(1.0, kernels.eps(own) / kernels.eps(self.dtype))
        return super().rounding * coarser * math.sqrt(1 + means / (self.squared_norm or math.inf))
