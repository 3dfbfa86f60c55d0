"""From an array and a target to a file, judged by what its slabs decode to."""

import io
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, BinaryIO, TypeVar

from lowrank_cli.codec.array.contents import Composition, composition
from lowrank_cli.codec.array.dense import encode_dense, least_bytes
from lowrank_cli.codec.array.file import FRAME_BYTES, FileReader, FileWriter
from lowrank_cli.codec.array.header import Header, Provenance
from lowrank_cli.codec.array.measure import Distance, present, squares
from lowrank_cli.codec.array.shares import Moments, error_bound, share_error, share_size
from lowrank_cli.codec.array.source import Slab, Source
from lowrank_cli.codec.array.target import Target
from lowrank_cli.codec.array.tiling import SPARSE_COST, Workspace, boxes, choose_tile
from lowrank_cli.codec.fields import numbers
from lowrank_cli.codec.slab.bound import Bound
from lowrank_cli.engine.threads import in_order
from lowrank_cli.engine.watcher import Watcher
from lowrank_cli.errors import ToleranceNotMet
from lowrank_cli.wording import dimensions

T = TypeVar("T")
_EMPTY_BAND = 9  # bytes


@dataclass(frozen=True)
class Written:
    header: Header
    size: int
    error: Distance
    composition: Composition

    @property
    def met(self) -> bool:
        return self.error.meets(self.header.target, self.size)


def write_array(
    file: BinaryIO,
    source: Source,
    target: Target,
    provenance: Provenance,
    memory: int | None,
    watcher: Watcher,
) -> Written:
    """The best file found, which may miss a size. `memory` is for the whole process."""
    encoder = _Encoder(source, Workspace.within(memory, source.held_bytes), watcher)
    header = Header(source.shape, source.dtype, target, encoder.tile, provenance)
    writer, error = FileWriter(file, header), Distance()
    bounds = encoder.bounds(target, len(header.to_bytes()))
    for data, own in encoder.each(lambda index, slab: encoder.encode(slab, bounds[index]), "compressing"):
        writer.add(data)
        error += own
    if not bounds:
        writer.add(b"")
    reader = FileReader(file, "The compressed array")
    coded = composition(reader)
    for axis, (side, basis, rank) in enumerate(zip(source.shape, coded.bases, coded.ranks, strict=True)):
        watcher.explain(f"axis {axis} of {side}: {basis}, rank {rank}")
    return Written(reader.header, reader.size, error, coded)


def to_bytes(source: Source, target: Target) -> bytes:
    written = write_array(file := io.BytesIO(), source, target, Provenance(), None, Watcher())
    if not written.met:
        raise ToleranceNotMet(f"The array {why_missed(written)}", file.getvalue())
    return file.getvalue()


def why_missed(written: Written) -> str:
    if (target := written.header.target).kind == "size":
        return f"takes at least {written.size} bytes, with its gaps and metadata. Raise --size."
    return f"misses {target}: the error is {written.error.relative:.4g}. Accept more, or use --max-error 0."


class _Encoder:
    def __init__(self, source: Source, workspace: Workspace, watcher: Watcher) -> None:
        self.source, self.watcher = source, watcher
        cost = SPARSE_COST if source.sparse else 1
        self._entries = workspace.slab_entries(cost * source.count, source.dtype)
        self.tile = None if source.sparse else choose_tile(source.shape, self._entries)
        self._places: list[Any] = list(
            source.bands(self._entries // cost) if self.tile is None else boxes(source.shape, self.tile)
        )
        count = len(self._places)
        self._workers = min(workspace.workers(self._entries, source.dtype), max(1, count))
        if count > 1:
            each = f"of {dimensions(self.tile)}" if self.tile else "of rows"
            watcher.explain(f"{count:,} slabs {each}, {self._workers} at a time")

    def each(self, task: Callable[[int, Any], T], activity: str) -> Iterator[T]:
        """`task` of the number and the content of every slab."""
        source, count = self.source, len(self._places)
        slabs = enumerate(map(source.band if source.sparse else source.slab, self._places))
        total = source.count * source.dtype.itemsize
        with self.watcher.working(activity):
            for done, result in enumerate(in_order(lambda pair: task(*pair), slabs, self._workers), 1):
                self.watcher.transferred(total * done // count, total)
                yield result

    def bounds(self, target: Target, header_bytes: int) -> list[Bound]:
        count = len(self._places)
        if target.kind == "max-error" or not count:
            return [Bound("max", target.value)] * count
        if target.kind == "size":
            size = math.floor(target.value) - header_bytes
            size = max(0, size - count * (FRAME_BYTES + len(numbers(max(0, size)))))
            return [Bound("size", size)] if count == 1 else share_size(self._moments(sized=True), size)
        if count > 1:
            return share_error(self._moments(sized=False), target.value)
        (energy,) = self.each(lambda _, slab: _energy(self._entries_of(slab)), "measuring")
        return [error_bound(Fraction(target.value) ** 2 * energy)]

    def encode(self, slab: Any, bound: Bound) -> tuple[bytes, Distance]:
        if self.source.sparse:
            from lowrank_cli.codec.array.sparse import encode_band  # SciPy is loaded only when it is needed

            coded = encode_band(slab, bound, self._entries)
        else:
            coded = encode_dense(slab, bound)
        return coded.data, coded.error

    def _moments(self, sized: bool) -> list[Moments]:
        def measure(_: int, slab: Any) -> Moments:
            least = 0 if not sized else _EMPTY_BAND if self.source.sparse else least_bytes(slab)
            return Moments.of(self._entries_of(slab), self.source.sparse, least)

        return list(self.each(measure, "measuring"))

    def _entries_of(self, slab: Any) -> Slab:
        return Slab.of(slab.data) if self.source.sparse else slab


def _energy(slab: Slab) -> Fraction:
    return squares(present(slab.values, slab.gaps))
