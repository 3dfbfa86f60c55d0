"""What the array codec takes: a variable, and its slabs with their gaps."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from lowrank_cli.codec.array.header import DTYPES, MOST_AXES
from lowrank_cli.codec.array.tiling import MOST_ENTRIES, Box, Shape
from lowrank_cli.errors import InputError
from lowrank_cli.formats.io.rows import cuts
from lowrank_cli.formats.metadata import Metadata
from lowrank_cli.formats.variable import Variable
from lowrank_cli.runtime.types import Array


@dataclass(frozen=True)
class Slab:
    values: Array
    gaps: Array | None = None  # the entries that are kept exactly, and do not count in any norm
    fill: Any = None  # the value that marks a gap, besides NaN and the infinities
    unused: Array | None = None  # the places that nobody reads, and that may decode to anything

    @classmethod
    def of(cls, values: Array, fill: Any = None, kept: Array | None = None) -> Self:
        masks = [~np.isfinite(values)] if values.dtype.kind in "fc" else []
        masks += [] if fill is None else [values == fill]
        masks = [mask for mask in (*masks, kept) if mask is not None and mask.any()]
        return cls(values, np.asarray(np.logical_or.reduce(masks)) if masks else None, fill)

    def reshaped(self, shape: Shape) -> Self:
        gaps = None if self.gaps is None else self.gaps.reshape(shape)
        return replace(self, values=self.values.reshape(shape), gaps=gaps)


def as_variable(array: Any) -> Variable:
    """What a program hands over: anything that NumPy makes an array of, or a SciPy sparse matrix."""
    if hasattr(array, "tocsr"):
        from scipy.sparse import csr_array

        if array.ndim != 2:
            raise InputError(f"The sparse array has shape {array.shape}, not two dimensions. Reshape it.")
        matrix = csr_array(array)
        if not matrix.has_canonical_format:
            (matrix := matrix.copy()).sum_duplicates()
        return Variable(matrix)
    fill = None
    if isinstance(array, np.ma.MaskedArray) and np.ma.is_masked(array):
        fill = np.nan if array.dtype.kind in "fc" else array.filled()[array.mask][0]
        array = array.filled(fill)
    return Variable(np.asarray(array), metadata=Metadata(fill_value=fill))


def check_codable(variable: Variable) -> None:
    if variable.dtype not in DTYPES:
        raise InputError(
            f"The array holds {variable.dtype}, which is not compressed. Convert it to integers, "
            "or to floats or complex numbers of at most double precision."
        )
    if (axes := len(variable.shape)) > MOST_AXES:
        raise InputError(f"The array has {axes} axes, and the limit is {MOST_AXES}. Reshape it.")


def bands(matrix: Variable, entries: int) -> Iterator[Box]:
    """Rows of a sparse matrix that have about so many entries, with each row counted as one more."""
    start = 0
    for block in matrix.values.blocks(16 * entries) if matrix.streamed else [matrix.values]:
        loads = block.indptr + np.arange(block.shape[0] + 1)
        for first, last in pairwise(cuts(loads, entries)):
            if loads[last] - loads[first] > MOST_ENTRIES:
                raise InputError(f"A row has more than the limit of {MOST_ENTRIES:,} entries. Transpose it.")
            yield (slice(start + first, start + last),)
        start += block.shape[0]
