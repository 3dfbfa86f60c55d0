"""An array in memory."""

from functools import cached_property

from lowrank_cli.engine import kernels
from lowrank_cli.engine.operators.base import Context, Operator
from lowrank_cli.engine.types import Array


class Dense(Operator):
    def __init__(self, matrix: Array, context: Context | None = None) -> None:
        super().__init__(matrix.shape, matrix.dtype, context)
        self.matrix = matrix

    @cached_property
    def squared_norm(self) -> float:
        return kernels.squared_norm(self.matrix)

    def _times(self, X: Array) -> Array:
        return kernels.product(self.matrix, X)

    def _project(self, Y: Array) -> Array:
        return kernels.adjoint(Y) @ self.matrix

    def part(self, rows: slice, columns: slice) -> Array:
        return self.matrix[rows, columns]
