"""Dense matrices outside memory, served in blocks of rows however they are laid out."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol, TypeAlias

import numpy as np

from lowrank_cli.formats.budget import unfolded
from lowrank_cli.formats.io.spool import Spool
from lowrank_cli.formats.origin import Origin
from lowrank_cli.runtime.chunks import CHUNK_BYTES, spans
from lowrank_cli.runtime.types import Array, RowSource

Box: TypeAlias = tuple[slice, ...]  # a slice of each axis, with its start and its stop
SHORTEST_RUN = 512  # numbers; below this, the cost of a read is the call and not the bytes


class Flat(Protocol):
    """A flat array that can be read from any position."""

    dtype: np.dtype[Any]

    def read_into(self, start: int, values: Array) -> None: ...


class TiledRows(RowSource):
    """A matrix of which any rectangle can be read, cheaply if it is made of whole `grain`s."""

    rows: int
    grain = (1, 1)

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype[Any], origin: Origin) -> None:
        self.rows, self.columns = unfolded(shape)
        self.dtype = dtype.newbyteorder("=")
        self.origin = Origin(origin.name)

    @abstractmethod
    def tile(self, rows: range, columns: range) -> Array: ...

    def blocks(self, max_bytes: int, start: int = 0, stop: int | None = None) -> Iterator[Array]:
        wanted = range(self.rows)[start:stop]
        height = block_height(max_bytes, self.columns, self.dtype)
        for band in spans(wanted, height, self.grain[0]):
            if len(band) <= height:
                yield self.tile(band, range(self.columns))
            else:
                yield from self._through_spool(band, height)

    def _through_spool(self, band: range, height: int) -> Iterator[Array]:
        """Serve a band too tall for a block from a temporary copy, so that each grain is read once."""
        strips = list(spans(range(self.columns), height * self.columns // len(band), self.grain[1]))
        spool = Spool(self.dtype, self.origin)
        for strip in strips:
            spool.append(self.tile(band, strip))
        for rows in spans(range(len(band)), height):
            block = np.empty((len(rows), self.columns), self.dtype)
            for strip in strips:
                part = spool.read(len(band) * strip.start + rows.start * len(strip), len(rows) * len(strip))
                block[:, strip.start : strip.stop] = part.reshape(len(rows), -1)
            yield block

    def whole(self) -> Array:
        matrix = np.empty((self.rows, self.columns), self.dtype)
        height = block_height(CHUNK_BYTES, self.columns, self.dtype)
        for band in spans(range(self.rows), height, self.grain[0]):
            matrix[band.start : band.stop] = self.tile(band, range(self.columns))
        return matrix


class FlatRows(TiledRows):
    """An array stored with its last axis fastest, or by columns: with its first."""

    def __init__(
        self, flat: Flat, shape: tuple[int, ...], origin: Origin, *, by_columns: bool = False
    ) -> None:
        super().__init__(shape, flat.dtype, origin)
        self.flat, self.by_columns = flat, by_columns
        self.grain = (min(SHORTEST_RUN, self.rows), 1) if by_columns else (1, SHORTEST_RUN)
        # Stored by columns, the last axes come in the reverse order.
        self._folds = shape[1:] if by_columns and len(shape) > 2 else None

    def tile(self, rows: range, columns: range) -> Array:
        lines, run, length = (columns, rows, self.rows) if self.by_columns else (rows, columns, self.columns)
        values = np.empty((len(lines), len(run)), self.flat.dtype)
        if len(run) == length and not self._folds:
            self.flat.read_into(lines.start * length, values.reshape(-1))
        else:
            for line, part in zip(self._stored(lines), values, strict=True):
                self.flat.read_into(line * length + run.start, part)
        return native(values.T if self.by_columns else values)

    def box(self, box: Box, shape: tuple[int, ...]) -> Array:
        """Of an array of this shape. The box's part of each row must be one run."""
        sides = [side.stop - side.start for side in box]
        start = sum(side.start * math.prod(shape[axis + 1 :]) for axis, side in enumerate(box) if axis)
        return self.tile(
            range(box[0].start, box[0].stop), range(start, start + math.prod(sides[1:]))
        ).reshape(sides)

    def _stored(self, lines: range) -> Iterable[int]:
        if not self._folds:
            return lines
        return map(int, np.ravel_multi_index(np.unravel_index(lines, self._folds), self._folds, order="F"))


def flattened(source: RowSource, shape: tuple[int, ...], origin: Origin) -> FlatRows:
    """A temporary copy, made in small pieces however long the rows are."""
    spool, most = Spool(source.dtype, origin), CHUNK_BYTES // 8
    if isinstance(source, TiledRows) and source.columns > most:
        for band in spans(range(source.rows), 1, source.grain[0]):
            for strip in spans(range(source.columns), most // len(band), source.grain[1]):
                for row, values in zip(band, source.tile(band, strip), strict=True):
                    spool.write(row * source.columns + strip.start, values)
    else:
        for block in source.blocks(CHUNK_BYTES):
            spool.append(block)
    return FlatRows(spool, shape, origin)


class PipedRows(RowSource):
    """Rows that pass by once. `produce` takes the height wanted, and may yield taller blocks."""

    rereadable = False

    def __init__(
        self, produce: Callable[[int], Iterable[Array]], rows: int | None, columns: int, dtype: np.dtype[Any]
    ) -> None:
        self.rows, self.columns, self.dtype = rows, columns, dtype.newbyteorder("=")
        self._producers = [produce]

    def blocks(self, max_bytes: int, start: int = 0, stop: int | None = None) -> Iterator[Array]:
        if not self._producers or start or stop not in (None, self.rows):
            raise RuntimeError("A pipe can be read only once, from its start to its end.")
        height = block_height(max_bytes, self.columns, self.dtype)
        count = 0
        for block in _regrouped(self._producers.pop()(height), height):
            count += len(block)
            yield block
        self.rows = count


def _regrouped(blocks: Iterable[Array], height: int) -> Iterator[Array]:
    held: list[Array] = []
    room = height
    for block in blocks:
        while len(block) >= room:
            held.append(block[:room])
            yield _joined(held)
            block, room = block[room:], height
        if len(block):
            held.append(block)
            room -= len(block)
    if held:
        yield _joined(held)


def _joined(held: list[Array]) -> Array:
    block = held[0] if len(held) == 1 else np.concatenate(held)
    held.clear()
    return block


def cuts(costs: Array, capacity: int) -> list[int]:
    """Positions that cut a running total into steps of at most `capacity`, where a single item allows."""
    ends = [0]
    while (last := ends[-1]) < len(costs) - 1:
        ends.append(max(last + 1, int(np.searchsorted(costs, costs[last] + capacity, "right")) - 1))
    return ends


def block_height(max_bytes: int, columns: int, dtype: np.dtype[Any]) -> int:
    return max(1, max_bytes // (columns * max(dtype.itemsize, 16 if dtype.kind == "c" else 8)))


def native(values: Array) -> Array:
    """The same numbers in this machine's byte order, swapped in place."""
    return (
        values if values.dtype.isnative else values.byteswap(inplace=True).view(values.dtype.newbyteorder())
    )
