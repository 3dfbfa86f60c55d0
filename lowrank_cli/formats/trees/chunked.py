"""A dense array in a tree, read a box of whole chunks at a time."""

import itertools
import math
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from lowrank_cli.formats.conventions.packing import Coding
from lowrank_cli.formats.conventions.tree import Candidate
from lowrank_cli.formats.io.rows import SHORTEST_RUN, TiledRows, block_height
from lowrank_cli.formats.io.spool import Spool
from lowrank_cli.formats.trees.container import Container
from lowrank_cli.runtime.chunks import spans
from lowrank_cli.runtime.types import Array

Box: TypeAlias = tuple[range, ...]  # a range of each axis


class ChunkedRows(TiledRows):
    def __init__(self, container: Container, variable: Candidate, coding: Coding) -> None:
        self._shape = shape = variable.shape or ()
        super().__init__(shape, coding.dtype, container.origin)
        self.portable = container.portable
        self._container, self._path, self._coding = container, variable.node.path, coding
        self._transposed = variable.transposed
        chunks = variable.node.chunks or (*[1] * (len(shape) - 1), SHORTEST_RUN)
        self._chunks = tuple(map(min, chunks[::-1] if self._transposed else chunks, shape))
        # The fewest consecutive columns that are made of whole chunks.
        axis = next((axis for axis in range(1, len(shape)) if shape[axis] > 1), len(shape))
        self.grain = self._chunks[0], math.prod(self._chunks[axis : axis + 1] + shape[axis + 1 :])

    def tile(self, rows: range, columns: range) -> Array:
        box, skipped = _box_around(columns, self._shape[1:])
        return self._read((rows, *box)).reshape(len(rows), -1)[:, skipped : skipped + len(columns)]

    def blocks(self, max_bytes: int, start: int = 0, stop: int | None = None) -> Iterator[Array]:
        height = block_height(max_bytes, self.columns, self.dtype)
        for band in spans(range(self.rows)[start:stop], height, self.grain[0]):
            if len(band) <= height:
                yield self.tile(band, range(self.columns))
            else:
                yield from self._by_boxes(band, height)

    def _by_boxes(self, band: range, height: int) -> Iterator[Array]:
        """Serve a band too tall for a block from a temporary copy, so that each chunk is read once.

        It is cut along every axis, since even a strip one grain wide may not fit.
        """
        boxes = _boxes(self._shape[1:], self._chunks[1:], height * self.columns // len(band))
        spool, starts = Spool(self.dtype, self.origin), []
        for box in boxes:
            starts.append(len(spool))
            spool.append(self._read((band, *box)))
        for rows in spans(range(len(band)), height):
            block = np.empty((len(rows), *self._shape[1:]), self.dtype)
            for box, start in zip(boxes, starts, strict=True):
                part = block[:, *_slices(box)]
                part[...] = spool.read(start + rows.start * part[0].size, part.size).reshape(part.shape)
            yield block.reshape(len(rows), -1)

    def _read(self, box: Box) -> Array:
        with self._container.reading():
            stored = self._container.node(self._path).read(_slices(box[::-1] if self._transposed else box))
            values = self._coding.decode(stored)
        return values.T if self._transposed else values


def _slices(box: Box) -> tuple[slice, ...]:
    return tuple(slice(span.start, span.stop) for span in box)


def _box_around(span: range, shape: tuple[int, ...]) -> tuple[Box, int]:
    """The least box that holds these positions of the flattened shape, and how many it holds before them."""
    if not shape:
        return (), 0
    inner = math.prod(shape[1:])
    first, last = span[0] // inner, span[-1] // inner
    if first < last:
        return (range(first, last + 1), *map(range, shape[1:])), span.start - first * inner
    box, skipped = _box_around(range(span.start - first * inner, span.stop - first * inner), shape[1:])
    return (range(first, first + 1), *box), skipped


def _boxes(shape: tuple[int, ...], chunks: tuple[int, ...], size: int) -> list[Box]:
    """Boxes of whole chunks that cover the shape, each of at most `size` entries if a chunk is."""
    sides = list(chunks)
    for axis in reversed(range(len(shape))):
        sides[axis] = min(shape[axis], chunks[axis] * max(1, size // math.prod(sides)))
    cuts = (spans(range(length), side) for length, side in zip(shape, sides, strict=True))
    return list(itertools.product(*cuts))
