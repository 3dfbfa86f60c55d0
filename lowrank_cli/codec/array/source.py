"""An array that is to be compressed or checked, served slab by slab from memory or from disk."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np

from lowrank_cli.codec.array.header import DTYPES, MOST_AXES
from lowrank_cli.codec.array.tiling import MOST_ENTRIES, Box, Shape, shape_of
from lowrank_cli.engine.memory import CHUNK_BYTES
from lowrank_cli.engine.types import Array, RowSource
from lowrank_cli.errors import InputError
from lowrank_cli.formats.dataset import Dataset
from lowrank_cli.formats.io.rows import FlatRows, TiledRows, cuts, spans
from lowrank_cli.formats.io.spool import Spool
from lowrank_cli.formats.metadata import Metadata

EXACT_INTEGERS = 2**53  # from here on, one double stands for several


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


class Source:
    """`kept` marks entries to keep exactly, as if they were gaps."""

    def __init__(self, dataset: Dataset, kept: Array | None = None) -> None:
        self._dataset, self._kept, metadata = dataset, kept, dataset.metadata
        self.shape, self.sparse = dataset.shape, dataset.nonzeros is not None
        self.count = math.prod(self.shape) if dataset.nonzeros is None else dataset.nonzeros + self.shape[0]
        has_fill = metadata.fill_value is not None and not self.sparse
        stored = np.dtype(
            metadata.integer_type if has_fill and metadata.integer_type else dataset.values.dtype
        )
        self.dtype = np.dtype(f"{stored.kind}{stored.itemsize}") if stored.kind in "biufc" else stored
        if self.dtype not in DTYPES:
            raise InputError(
                f"The array holds {stored}, which is not compressed. Convert it to integers, "
                "or to floats or complex numbers of at most double precision."
            )
        if len(self.shape) > MOST_AXES:
            raise InputError(
                f"The array has {len(self.shape)} axes, and the limit is {MOST_AXES}. Reshape it."
            )
        self._fill = typed_fill(metadata.fill_value, self.dtype) if has_fill else None

    @classmethod
    def of(cls, array: Any) -> Self:
        """What a program hands over: anything that NumPy makes an array of, or a SciPy sparse matrix."""
        if hasattr(array, "tocsr"):
            from scipy.sparse import csr_array

            if array.ndim != 2:
                raise InputError(f"The sparse array has shape {array.shape}, not two dimensions. Reshape it.")
            matrix = csr_array(array)
            if not matrix.has_canonical_format:
                (matrix := matrix.copy()).sum_duplicates()
            return cls(Dataset(matrix, "sparse"))
        fill = None
        if isinstance(array, np.ma.MaskedArray) and np.ma.is_masked(array):
            fill = np.nan if array.dtype.kind in "fc" else array.filled()[array.mask][0]
            array = array.filled(fill)
        return cls(Dataset(np.asarray(array), "array", Metadata(fill_value=fill)))

    @property
    def held_bytes(self) -> int:
        values = self._dataset.values
        if self._dataset.streamed:
            return 0
        return int(
            values.data.nbytes + values.indices.nbytes + values.indptr.nbytes
            if self.sparse
            else values.nbytes
        )

    def slab(self, box: Box) -> Slab:
        values = self._read(box) if self._dataset.streamed else self._dataset.values[*box, ...]
        if values.dtype.kind == "f" and self.dtype.kind != "f":  # integers, made floats only to hold NaN
            gaps = np.isnan(values)
            values = np.where(gaps, 0, values)
            if self.dtype.itemsize == 8 and np.abs(values).max(initial=0) >= EXACT_INTEGERS:
                raise InputError(
                    "The array has integers beyond 2⁵³ and may have gaps, so it is read as doubles, "
                    "which round them. Save the integers as .npy."
                )
            values = values.astype(self.dtype)
            values[gaps] = self._fill
        kept = None if self._kept is None else self._kept[box]
        return Slab.of(values.astype(self.dtype, copy=False), self._fill, kept)

    def bands(self, entries: int) -> Iterator[range]:
        """Rows of a sparse matrix that have about so many entries, with each row counted as one more."""
        start = 0
        values = self._dataset.values
        for block in values.blocks(16 * entries) if self._dataset.streamed else [values]:
            loads = block.indptr + np.arange(block.shape[0] + 1)
            for first, last in pairwise(cuts(loads, entries)):
                if loads[last] - loads[first] > MOST_ENTRIES:
                    raise InputError(
                        f"A row has more than the limit of {MOST_ENTRIES:,} entries. Transpose it."
                    )
                yield range(start + first, start + last)
            start += block.shape[0]

    def band(self, rows: range) -> Any:
        from scipy.sparse import vstack

        values = self._dataset.values
        if self._dataset.streamed:
            return vstack(list(values.blocks(CHUNK_BYTES, rows.start, rows.stop)), format="csr")
        return values[rows.start : rows.stop]

    def _read(self, box: Box) -> Array:
        shape = shape_of(box)
        start = sum(side.start * math.prod(self.shape[axis + 1 :]) for axis, side in enumerate(box) if axis)
        rows, columns = range(box[0].start, box[0].stop), range(start, start + math.prod(shape[1:]))
        return self._flat.tile(rows, columns).reshape(shape)

    @cached_property
    def _flat(self) -> FlatRows:
        """A slab cuts across chunks and lines, and is read twice. Only plain rows make that cheap."""
        rows, context = self._dataset.values, self._dataset.context
        if isinstance(rows, FlatRows) and not rows.by_columns:
            return rows
        context.budget.require_disk(math.prod(self.shape) * rows.dtype.itemsize)
        spool = Spool(rows.dtype, context)
        for start, values in _runs(rows):
            spool.write(start, values)
        return FlatRows(spool, self.shape, context)


def _runs(source: RowSource) -> Iterator[tuple[int, Array]]:
    """All the entries in small pieces, each with its place in the flat array."""
    most, start = CHUNK_BYTES // 8, 0
    if isinstance(source, TiledRows) and source.columns > most:
        for band in spans(range(source.rows), 1, source.grain[0]):
            for strip in spans(range(source.columns), most // len(band), source.grain[1]):
                for row, values in zip(band, source.tile(band, strip), strict=True):
                    yield row * source.columns + strip.start, values
        return
    for block in source.blocks(CHUNK_BYTES):
        yield start, block
        start += block.size


def typed_fill(fill: Any, dtype: np.dtype[Any]) -> Any:
    if dtype.kind in "iu":  # the widest fill values have been rounded to doubles
        return dtype.type(min(max(int(fill), np.iinfo(dtype).min), np.iinfo(dtype).max))
    with np.errstate(over="ignore"):
        return dtype.type(fill)
