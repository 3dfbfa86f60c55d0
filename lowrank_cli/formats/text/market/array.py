"""Dense Matrix Market files: the values column after column, or those of the lower triangle."""

from collections.abc import Iterator

import numpy as np

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io.rows import SHORTEST_RUN, FlatRows, TiledRows
from lowrank_cli.formats.io.spool import Spool
from lowrank_cli.formats.text.lines import Chunk
from lowrank_cli.formats.text.market.entries import read_entries
from lowrank_cli.formats.text.market.header import Header
from lowrank_cli.runtime.chunks import spans
from lowrank_cli.runtime.types import Array, RowSource


def read_array(chunks: Iterator[Chunk], header: Header, context: ReadContext) -> Array | RowSource:
    rows, columns = header.shape
    size = rows * columns * header.dtype.itemsize
    in_memory = context.budget.fits_while_parsing(size if header.symmetry == "general" else size * 3 // 2)
    if not in_memory:
        context.budget.require_disk(header.count * header.dtype.itemsize)
    spool = Spool(header.dtype, context, lambda _: in_memory)
    for entries in read_entries(chunks, header, context, most=rows * columns):
        spool.append(entries.values)
    if header.symmetry != "general" and len(spool) == header.count:
        triangle = _TriangleRows(spool, header, context)
        return triangle.whole() if in_memory else triangle
    matrix = FlatRows(spool, header.shape, context, by_columns=True)
    if header.symmetry != "general":
        _check_triangles(matrix, header, context)
    return spool.array().reshape(columns, rows).T if in_memory else matrix


def _check_triangles(matrix: TiledRows, header: Header, context: ReadContext) -> None:
    for rows in spans(range(matrix.rows), SHORTEST_RUN):
        for columns in spans(range(rows.stop), SHORTEST_RUN):
            differs = matrix.tile(rows, columns) != header.mirror(matrix.tile(columns, rows)).T
            if differs.any():
                row, column = np.argwhere(differs)[0] + (rows.start + 1, columns.start + 1)
                raise context.error(
                    f"the banner says {header.symmetry}, but both triangles are listed and they disagree at "
                    f"({row}, {column}). Correct the values, or change the banner to general."
                )
    context.warn(f"The banner says {header.symmetry}, but both triangles are listed. Each was taken once.")


class _TriangleRows(TiledRows):
    grain = (SHORTEST_RUN, 1)

    def __init__(self, spool: Spool, header: Header, context: ReadContext) -> None:
        super().__init__(header.shape, header.dtype, context)
        self._spool, self._header = spool, header
        self._gap = int(header.symmetry == "skew-symmetric")  # its diagonal is not listed

    def tile(self, rows: range, columns: range) -> Array:
        values = self._header.mirror(self._transposed(columns, rows, below=1))
        values += self._transposed(rows, columns, below=self._gap).T
        return values

    def _transposed(self, rows: range, columns: range, below: int) -> Array:
        """The transpose of a tile, with zeros for all that is not at least `below` under the diagonal."""
        values = np.zeros((len(columns), len(rows)), self.dtype)
        for column, run in zip(range(columns.start, rows.stop - below), values, strict=False):
            first = max(rows.start, column + below)
            column_start = column * (self.rows - self._gap) - column * (column - 1) // 2
            self._spool.read_into(column_start + first - column - self._gap, run[first - rows.start :])
        return values
