"""One array with all that is known of it: what readers return, and what the codec and the writers take."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from lowrank_cli.formats.budget import unfolded
from lowrank_cli.formats.context import ReadContext, ReadLog
from lowrank_cli.formats.io.rows import Box, FlatRows, block_height, flattened
from lowrank_cli.formats.metadata import Metadata
from lowrank_cli.formats.picture.samples import Picture
from lowrank_cli.runtime.chunks import CHUNK_BYTES, spans
from lowrank_cli.runtime.types import Array, RowSource

EXACT_INTEGERS = 2**53  # from here on, one double stands for several


class LazyArray(ABC):
    """An array outside memory, of which any box can be read: cheaply if it is made of whole `chunks`."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...] | None = None

    @abstractmethod
    def read(self, box: Box) -> Array:
        """A fresh array."""

    def blocks(self) -> Iterator[Array]:
        return _blocks(self.read, self.shape, self.dtype, self.chunks)


class Format(NamedTuple):
    name: str  # for people
    suffix: str = ".npy"  # of the nearest format that is written
    family: Literal["array", "table", "image", "AnnData"] = "array"  # a table's cells are read as doubles


@dataclass(frozen=True)
class Variable:
    # An array of any shape, a canonical CSR array, a RowSource of the first axis against all the others,
    # a LazyArray, or blocks on their way to a writer. Gaps hold NaN, except in a data set.
    values: Any
    format: Format = field(default=Format("array"))
    metadata: Metadata = field(default_factory=Metadata)
    stored_shape: tuple[int, ...] | None = None  # needed where a RowSource stands for other than two axes
    picture: dict[str, Any] | None = None  # how an image's planes were stacked
    image: Picture | None = None  # the image itself, with what stacking leaves out, such as alpha
    variables_in_rows: bool = False  # as the format prescribes, so that a PCA needs --transpose
    context: ReadContext = field(default_factory=lambda: ReadContext.of(Path("-")))  # set by `load`

    @property
    def log(self) -> ReadLog:
        return self.context.log

    @property
    def input_bytes(self) -> int:
        """What it takes in its file: the whole, unless that holds other matrices too."""
        log = self.log
        if not log.holds_others:
            return log.input_bytes
        entries = self.nonzeros or math.prod(self.shape)
        return min(log.input_bytes, log.stored_bytes or self.held_bytes or entries * self.dtype.itemsize)

    @property
    def streamed(self) -> bool:
        return isinstance(self.values, RowSource)

    @property
    def shape(self) -> tuple[int, ...]:
        if self.streamed:
            return self.stored_shape or (self.values.rows, self.values.columns)
        return tuple(map(int, self.values.shape))

    @property
    def nonzeros(self) -> int | None:
        """How many entries are stored, if the matrix is sparse."""
        return self.values.nonzeros if self.streamed else getattr(self.values, "nnz", None)

    @property
    def sparse(self) -> bool:
        return self.nonzeros is not None

    @property
    def dtype(self) -> np.dtype[Any]:
        """In this machine's byte order."""
        stored: np.dtype[Any] = self.values.dtype
        return np.dtype(f"{stored.kind}{stored.itemsize}") if stored.kind in "biufc" else stored

    @property
    def fill(self) -> Any:
        """The stored value that marks a gap, besides NaN and the infinities."""
        if (fill := self.metadata.fill_value) is None or self.sparse:
            return None
        if self.dtype.kind in "iu":  # the widest fill values have been rounded to doubles
            fill = min(max(int(fill), np.iinfo(self.dtype).min), np.iinfo(self.dtype).max)
        with np.errstate(over="ignore"):
            return self.dtype.type(fill)

    @property
    def held_bytes(self) -> int:
        if self.streamed or isinstance(self.values, LazyArray):
            return 0
        parts = (self.values.data, self.values.indices, self.values.indptr) if self.sparse else (self.values,)
        return sum(part.nbytes for part in parts)

    def read(self, box: Box) -> Any:
        """The stored values in a slice of each axis, or some whole rows of a sparse matrix."""
        if self.sparse:
            from scipy.sparse import vstack

            if self.streamed:
                return vstack(list(self.values.blocks(CHUNK_BYTES, box[0].start, box[0].stop)), format="csr")
            return self.values[box[0]]
        if isinstance(self.values, LazyArray):
            return self.values.read(box).astype(self.dtype, copy=False)
        values = self._flat.box(box, self.shape) if self.streamed else self.values[*box, ...]
        return values.astype(self.dtype, copy=False)

    def blocks(self) -> Iterator[Any]:
        """All of it along its first axis: one block if it has no axes, and none if it has no entries."""
        if isinstance(self.values, LazyArray):
            return (block.astype(self.dtype, copy=False) for block in self.values.blocks())
        if self.sparse:
            return iter(self.values.blocks(CHUNK_BYTES) if self.streamed else [self.values])
        return _blocks(self.read, self.shape, self.dtype)

    @cached_property
    def _flat(self) -> FlatRows:
        """A box cuts across chunks and lines, and may be read twice. Only plain rows make that cheap."""
        if isinstance(self.values, FlatRows) and not self.values.by_columns:
            return self.values
        self.context.budget.require_disk(math.prod(self.shape) * self.values.dtype.itemsize)
        return flattened(self.values, self.shape, self.context)

    @property
    def matrix(self) -> Any:
        """The first axis against all the others."""
        return (
            self.values.reshape(unfolded(self.shape)) if isinstance(self.values, np.ndarray) else self.values
        )

    @property
    def labels(self) -> dict[str, list[str]]:
        return self.metadata.labels

    @property
    def row_labels(self) -> list[str] | None:
        return self.labels.get("row_labels")

    @property
    def column_labels(self) -> list[str] | None:
        return self.labels.get("column_labels")


def _blocks(
    read: Callable[[Box], Array],
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    chunks: tuple[int, ...] | None = None,
) -> Iterator[Array]:
    whole = tuple(slice(0, side) for side in shape)
    if not shape:
        yield read(whole)
    elif all(shape):
        height = block_height(CHUNK_BYTES, math.prod(shape[1:]), dtype)
        for rows in spans(range(shape[0]), height, chunks[0] if chunks else 1):
            yield read((slice(rows.start, rows.stop), *whole[1:]))
