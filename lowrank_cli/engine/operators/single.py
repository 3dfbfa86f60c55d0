"""An operator applied in single precision, for finding directions."""

import numpy as np

from lowrank_cli.engine.kernels import with_precision
from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.types import Array


class Single(Operator):
    """factor × base, where `base` narrows, and `factor` keeps the products within float32's range."""

    def __init__(self, base: Operator, factor: float) -> None:
        super().__init__(base.shape, with_precision(base.dtype, np.float32), base.context)
        self.base, self.factor = base, factor
        self.squared_norm, self.nonzeros = base.squared_norm * factor**2, base.nonzeros

    def _times(self, X: Array) -> Array:
        return self.base._times(self._narrowed(X))

    def _project(self, Y: Array) -> Array:
        return self.base._project(self._narrowed(Y))

    def _narrowed(self, X: Array) -> Array:
        return (X if self.factor == 1 else X * self.factor).astype(self.dtype, copy=False)

    def part(self, rows: slice, columns: slice) -> Array:
        return self._narrowed(self.base.part(rows, columns))
