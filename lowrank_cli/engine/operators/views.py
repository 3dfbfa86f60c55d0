"""Other views of an operator, for finding directions: in single precision, and its adjoint."""

from dataclasses import replace

import numpy as np

from lowrank_cli.engine.kernels import adjoint, with_precision
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.runtime.types import Array


class Single(Operator):
    """factor × base, where `base` narrows, and `factor` keeps the products within float32's range."""

    def __init__(self, base: Operator, factor: float) -> None:
        context = replace(base.context, rescaling=base.context.rescaling * factor)
        super().__init__(base.shape, with_precision(base.dtype, np.float32), context)
        self.base, self.factor = base, factor
        self.squared_norm, self.nonzeros = base.squared_norm * factor**2, base.nonzeros

    def _count_pass(self) -> None:
        self.base._count_pass()

    def _times(self, X: Array) -> Array:
        return self.base._times(self._narrowed(X))

    def _project(self, Y: Array) -> Array:
        return self.base._project(self._narrowed(Y))

    def _narrowed(self, X: Array) -> Array:
        return (X if self.factor == 1 else X * self.factor).astype(self.dtype, copy=False)

    def part(self, rows: slice, columns: slice) -> Array:
        return self._narrowed(self.base.part(rows, columns))


class Adjoint(Operator):
    def __init__(self, base: Operator) -> None:
        super().__init__(base.shape[::-1], base.dtype, base.context)
        self.base, self.squared_norm, self.nonzeros = base, base.squared_norm, base.nonzeros

    def _count_pass(self) -> None:
        self.base._count_pass()

    def _times(self, X: Array) -> Array:
        return adjoint(self.base._project(X))

    def _project(self, Y: Array) -> Array:
        return adjoint(self.base._times(Y))

    def part(self, rows: slice, columns: slice) -> Array:
        return adjoint(self.base.part(columns, rows))
