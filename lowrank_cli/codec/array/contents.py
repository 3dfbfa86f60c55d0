"""What the slabs of a file were coded with, without decoding them."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from lowrank_cli.codec.array.file import FileReader
from lowrank_cli.codec.array.parts import BandParts, Parts, folded
from lowrank_cli.codec.array.tiling import Shape, boxes, shape_of
from lowrank_cli.codec.damage import refusing_damage
from lowrank_cli.codec.slab.decode import describe


@dataclass(frozen=True)
class Composition:
    bases: tuple[str, ...]  # for each axis, the one that most slabs have
    ranks: tuple[int, ...]  # for each axis, the largest in a slab with that basis
    slabs: int
    lossy_slabs: int


def composition(reader: FileReader) -> Composition:
    shape, dtype, tile = reader.header.shape, reader.header.dtype, reader.header.tile
    with refusing_damage(reader.name):
        if tile is None:
            bands = (band for band in map(BandParts.read, reader.slabs()) if band.count)
            slabs = ((band.entries, band.shape) for band in bands)
        else:
            slabs = (
                (data, shape_of(box)) for data, box in zip(reader.slabs(), boxes(shape, tile), strict=True)
            )
        lossy = [axes for data, own in slabs if (axes := _axes(Parts.read(data), own, dtype))]
    bases, ranks = ["none"] * len(shape), list(shape)
    # A sparse matrix's entries in a row say nothing of its axes.
    for axis, found in enumerate(zip(*(axes for axes in lossy if len(axes) == len(shape)), strict=True)):
        bases[axis] = Counter(basis for basis, _ in found).most_common(1)[0][0]
        ranks[axis] = max(rank for basis, rank in found if basis == bases[axis])
    return Composition(tuple(bases), tuple(ranks), len(reader), len(lossy))


def _axes(parts: Parts, shape: Shape, dtype: np.dtype[Any]) -> list[tuple[str, int]]:
    if not parts.lossy:
        return []
    axes = [
        (basis, int(rank)) for basis, rank in zip(*describe(parts.body, folded(shape), dtype), strict=True)
    ]
    return axes[:1] * (len(shape) - len(axes)) + axes  # merged axes share their basis
