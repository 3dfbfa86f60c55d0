"""The transpose of an operator, for working on a matrix's shorter side."""

from lowrank_cli.engine.operators.base import Operator
from lowrank_cli.engine.types import Array


class Transposed(Operator):
    def __init__(self, base: Operator) -> None:
        super().__init__(base.shape[::-1], base.dtype, base.context)
        self.base, self.squared_norm, self.nonzeros = base, base.squared_norm, base.nonzeros

    def _times(self, X: Array) -> Array:
        return self.base._project(X.conj()).T

    def _project(self, Y: Array) -> Array:
        return self.base._times(Y.conj()).T

    def part(self, rows: slice, columns: slice) -> Array:
        return self.base.part(columns, rows).T
