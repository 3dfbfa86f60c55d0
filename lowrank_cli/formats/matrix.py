"""The matrix that a variable stands for: its first axis against all the others, transposed if so asked."""

from dataclasses import replace
from typing import Any

import numpy as np

from lowrank_cli.formats.budget import unfolded
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io.rows import FlatRows, TiledRows
from lowrank_cli.formats.io.spool import Spool
from lowrank_cli.formats.metadata import Axis, Metadata
from lowrank_cli.formats.variable import Variable
from lowrank_cli.runtime.chunks import CHUNK_BYTES
from lowrank_cli.runtime.types import Array, RowSource
from lowrank_cli.runtime.wording import dimensions


def as_matrix(variable: Variable, to_factor: bool = True) -> Variable:
    context, shape = variable.context, variable.shape
    if len(shape) < 2:
        raise context.error(f"the array has shape {shape}, but a matrix has two dimensions. Reshape it.")
    if len(shape) > 2:
        context.note(
            f"Took the {dimensions(shape)} array as its first axis against all the others: "
            f"{dimensions(unfolded(shape))}."
        )
        if shape[0] == 1 and to_factor:
            context.warn(
                "The first axis has length 1, so the matrix is a single row, which rank 1 gives exactly. "
                "To find structure among the other axes, save the array without the first."
            )
    values, axes = variable.matrix, (Axis(labels=variable.row_labels), Axis(labels=variable.column_labels))
    if context.options.transpose:
        values, axes = _transposed(values, context), axes[::-1]
    return replace(variable, values=values, metadata=Metadata(axes), stored_shape=None, image=None)


def _transposed(matrix: Any, context: ReadContext) -> Any:
    if not isinstance(matrix, RowSource):
        return matrix.T if isinstance(matrix, np.ndarray) else matrix.T.tocsr()
    if matrix.nonzeros is not None:
        from lowrank_cli.formats.io.sparse_rows import transposed  # SciPy is slow to import

        return transposed(matrix, context)
    if not isinstance(matrix, TiledRows):
        spool = Spool(matrix.dtype, context)
        for block in matrix.blocks(CHUNK_BYTES):
            spool.append(block)
        matrix = FlatRows(spool, (len(spool) // matrix.columns, matrix.columns), context)
    return _TransposedRows(matrix)


class _TransposedRows(TiledRows):
    def __init__(self, base: TiledRows) -> None:
        super().__init__((base.columns, base.rows), base.dtype, base.origin)
        self._base, self.grain, self.portable = base, base.grain[::-1], base.portable

    def tile(self, rows: range, columns: range) -> Array:
        return self._base.tile(columns, rows).T
