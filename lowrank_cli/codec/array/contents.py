"""What the tiles of an entry were coded with, from their first bytes."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from lowrank_cli.codec.array.directory import MOST_TILES, Entry
from lowrank_cli.codec.array.file import FileReader
from lowrank_cli.codec.array.parts import BandParts, Coder, Parts, Stage, coded_as, folded
from lowrank_cli.codec.array.tiling import Shape, shape_of
from lowrank_cli.codec.damage import Damaged, refusing_damage
from lowrank_cli.codec.fields import Fields
from lowrank_cli.codec.slab.decode import describe

_HEAD = 128  # bytes, which hold any transform's header


@dataclass(frozen=True)
class Composition:
    bases: tuple[str, ...]  # for each axis, the one that most tiles have
    ranks: tuple[int, ...]  # for each axis, the largest in a tile with that basis
    tiles: int
    lossy_tiles: int | None  # if all were looked at


def composition(reader: FileReader, entry: Entry, most: int | None = None) -> Composition:
    """Of more than `most` tiles, so many are looked at. A damaged one is passed over, if there are others."""
    step, lossy = max(1, -(-entry.count // (most or MOST_TILES))), list[list[tuple[str, int]]]()
    is_alone = entry.count == len(reader.directory.entries) == 1
    for place, box in islice(zip(entry.places, entry.boxes(), strict=True), 0, None, step):
        with refusing_damage(reader.name) if is_alone else suppress(Damaged):
            lossy += filter(None, [_axes(reader.glimpse(place), shape_of(box), entry, reader.version)])
    bases, ranks = ["none"] * len(entry.shape), list(entry.shape)
    # A sparse matrix's entries in a row say nothing of its axes.
    for axis, found in enumerate(zip(*(axes for axes in lossy if len(axes) == len(bases)), strict=True)):
        bases[axis] = Counter(basis for basis, _ in found).most_common(1)[0][0]
        ranks[axis] = max(rank for basis, rank in found if basis == bases[axis])
    return Composition(tuple(bases), tuple(ranks), entry.count, len(lossy) if step == 1 else None)


def _axes(fields: Fields, shape: Shape, entry: Entry, version: int) -> list[tuple[str, int]]:
    if entry.tile is None:
        if not (band := BandParts.read(fields, head=True)).count:
            return []
        shape = band.shape
    parts = Parts.read(fields, version, _HEAD)
    if parts.coder != Coder.TRANSFORM:
        return [("none", side) for side in shape if parts.coder == Coder.PREDICTOR and entry.bound.value]
    body = parts.body[any(parts.held) :]  # after the byte that a transform with ends begins with
    bases, ranks = describe(body, *coded_as(parts.stage, folded(shape), entry.dtype))
    axes = list(zip(bases, map(int, ranks), strict=True))
    axes = axes[:-1] if parts.stage == Stage.LOGARITHM and entry.dtype.kind == "c" else axes
    return axes[:1] * (len(shape) - len(axes)) + axes  # merged axes share their basis
