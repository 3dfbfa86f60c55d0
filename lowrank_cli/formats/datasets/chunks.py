"""From blocks of any height to boxes of whole chunks, so that a writer compresses each chunk once."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from lowrank_cli.formats.budget import Budget
from lowrank_cli.formats.io.rows import Box
from lowrank_cli.runtime.chunks import row_chunks, slices_of
from lowrank_cli.runtime.scratch import on_disk
from lowrank_cli.runtime.types import Array

_BAND_BOXES = 8  # a band of chunks that is larger than so many boxes waits on disk


def whole_chunks(
    blocks: Iterable[Array], shape: tuple[int, ...], chunks: Iterable[int] | None, budget: Budget
) -> Iterator[tuple[Box, Array]]:
    """Boxes that cover the shape, each with a fresh array of at most `budget.work_bytes`, or of one chunk.

    Without chunks, the boxes are consecutive runs of the flattened array.
    """
    grain = tuple(map(min, chunks, shape)) if chunks else (1,) * len(shape)
    if not shape or not all(shape):
        yield from (((), np.array(block).reshape(())) for block in blocks if not shape)
        return
    top = 0
    for band in _bands(blocks, shape, grain[0], budget):
        sides = list(grain)
        for axis in reversed(range(len(shape))):
            fitting = budget.work_bytes // max(1, band.itemsize * math.prod(sides))
            sides[axis] = min(band.shape[axis], grain[axis] * max(1, fitting))
        for rows, *others in itertools.product(*map(slices_of, band.shape, sides)):
            part = band[rows, *others]
            values = _copy(part, np.empty(part.shape, part.dtype))
            yield (slice(top + rows.start, top + rows.stop), *others), values
        top += len(band)
    if top != shape[0]:
        raise ValueError(f"a variable has {top} rows where {shape[0]} belong")


def _bands(blocks: Iterable[Array], shape: tuple[int, ...], height: int, budget: Budget) -> Iterator[Array]:
    """The same rows, cut only at multiples of `height`."""
    waiting, held = None, 0
    for block in blocks:
        rest = block.reshape(len(block), *shape[1:])
        while len(rest):
            if not held and len(rest) >= height:
                yield rest[: (taken := len(rest) - len(rest) % height)]
            else:
                waiting = _room(rest, height, budget) if waiting is None else waiting
                taken = min(len(rest), height - held)
                _copy(rest[:taken], waiting[held : held + taken])
                if not (held := (held + taken) % height):
                    yield waiting
            rest = rest[taken:]
    if waiting is not None and held:
        yield waiting[:held]


def _room(like: Array, height: int, budget: Budget) -> Array:
    shape = (height, *like.shape[1:])
    if like.dtype.hasobject or height * like[:1].nbytes <= _BAND_BOXES * budget.work_bytes:
        return np.empty(shape, like.dtype)
    return on_disk((height, like[:1].size), like.dtype).reshape(shape)


def _copy(source: Array, target: Array) -> Array:
    """Either may be mapped from a file, and is then not left in memory."""
    for rows in row_chunks(source, target):
        target[rows] = source[rows]
    return target
